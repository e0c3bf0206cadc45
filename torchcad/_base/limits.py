"""Sizes above which a request can only be a mistake. They are refused before memory is taken."""

from .checks import check_integer

MAX_BINS = 10**7
MAX_EPSILONS = 10**6
MAX_STREAM_STATE = 10**9  # the numbers that a martingale keeps, over all its streams
MAX_CALIBRATION = 2**31
MAX_DRAWS = 10**8
MAX_MODELS = 10**5


def check_size(value: object, name: str, limit: int, minimum: int = 1) -> int:
    if (size := check_integer(value, name, minimum)) > limit:
        raise ValueError(f"{name} must be at most {limit:,}, got {size:,}")
    return size
