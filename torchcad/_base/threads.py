"""Library models on all the threads that torch may use."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch

from .types import Array

_LEAST_ROWS = 4096  # for each thread, since a forest's call has a fixed cost that they do not share


def in_threads(function: Callable[[Array], Array], rows: Array) -> Array:
    """``function(rows)``, for a function that treats each row by itself and releases the GIL."""
    size = rows.shape[0]
    n_threads = min(torch.get_num_threads(), size // _LEAST_ROWS)
    if n_threads < 2:
        return function(rows)
    parts = [rows[at * size // n_threads : (at + 1) * size // n_threads] for at in range(n_threads)]
    with ThreadPoolExecutor(n_threads) as pool:
        return np.concatenate(list(pool.map(function, parts)))
