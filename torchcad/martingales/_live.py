"""The locking and the shape checks that martingales and the monitor share."""

import threading
from typing import Any

import torch
from torch import Tensor

from .._base.checks import is_column
from .._base.module import ExactModule
from .._base.types import Record
from .._base.warnings import warn

_MANY_ROWS = 32  # up to here, (a, b, 1) is more likely a grid of streams than columns


class LiveModule(ExactModule):
    """A module with a lock, so that it is never saved, copied or loaded during an update."""

    def __init__(self) -> None:
        super().__init__()
        self._lock = threading.RLock()

    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        with self._lock:
            return super().state_dict(*args, **kwargs)

    def load_state_dict(self, *args: Any, **kwargs: Any) -> Any:
        with self._lock:
            return super().load_state_dict(*args, **kwargs)

    def __getstate__(self) -> Record:
        with self._lock:
            state = vars(self) | {"_buffers": dict(self._buffers), "_modules": dict(self._modules)}
        del state["_lock"]
        state.pop("_compiled_call_impl", None)  # as nn.Module does
        return state

    def __setstate__(self, state: Record) -> None:
        super().__setstate__(state | {"_lock": threading.RLock()})


def without_column(values: Tensor, streams: torch.Size | None, time_dims: int) -> Tensor:
    """Drop a trailing dimension of size 1 if ``values`` match ``streams`` only without it.

    ``time_dims`` is 1 if ``values`` have a time dimension after those of the streams, else 0.
    """
    shape = values.shape
    n_stream_dims = len(shape) - time_dims
    if n_stream_dims <= 0 or shape[-1] != 1 or shape[:n_stream_dims] == streams:
        return values
    return values[..., 0] if shape[: n_stream_dims - 1] == streams else values


def warn_of_first_column(values: Tensor, name: str) -> None:
    """Warn of a column in a first call, where it is read as one step of many streams."""
    shape = tuple(values.shape)
    if is_column(values) and (len(shape) == 2 or shape[-2] > _MANY_ROWS):
        warn(
            f"update_many takes time along the last dimension, so {name} of shape {shape} is one "
            f"step of {values.numel():,} streams. For a column in time order, call reset() and "
            f"pass {name}.squeeze(-1). For one step of many streams, use update."
        )
