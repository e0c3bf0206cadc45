"""A short way for a few samples, where the general one would take longer than the model.

None stands for all that it does not cover, every kind of bad input included.
"""

import math

import numpy as np
import torch
from torch import Tensor

from .._base.containers import to_numpy
from .._data.reading import read_one_sample
from .._run.batching import RunOptions
from ..layer._batch import Procedure
from ..layer._direct import direct_select
from ._state import FittedState

_MOST_ROWS = 16
_DTYPES = {np.dtype(np.float32): torch.float32, np.dtype(np.float64): torch.float64}


def few_scores(
    state: FittedState, x: object, batch_size: int | None, *, is_one: bool = False
) -> Tensor | None:
    """The scores of a CPU tensor or array that is shaped and typed as at calibration."""
    if type(x) is np.ndarray and x.dtype in _DTYPES and x.flags.c_contiguous and x.flags.writeable:
        x = torch.from_numpy(x)
    if type(x) is not Tensor or not x.is_cpu or state.by_subject or state.reweighting:
        return None
    schema, scorer, shape = state.schema, state.scorer, list(x.shape)
    if is_one and shape == schema.shape:
        x, shape = x.unsqueeze(0), [1, *shape]
    is_known = shape[1:] == schema.shape and schema.packing == 0 and x.dtype == schema.dtype
    if not (
        is_known
        and shape
        and 0 < shape[0] <= min(1 if is_one else _MOST_ROWS, batch_size or _MOST_ROWS)
    ):
        return None
    if scorer.draws_from is None or scorer.draws_from:
        return None
    state.guard.check(shape[0])
    try:
        scores = scorer.score_batch(x)
    except (
        ValueError,
        RuntimeError,
        MemoryError,
    ):  # the general way explains it, or halves the batch
        return None
    return state.with_ties(scores) if scores.is_cpu else None


def one_p_value(state: FittedState, sample: object) -> float | None:
    ranks = state.layer.calibration.host_ranks(torch.float64)
    if ranks is None or (scores := few_scores(state, sample, 1, is_one=True)) is None:
        return None
    return ranks.p_value(scores.item()) if scores.is_floating_point() else None


def few_p_values(state: FittedState, x: object, batch_size: int | None) -> object:
    ranks = state.layer.calibration.host_ranks(torch.float64)
    if ranks is None or (scores := few_scores(state, x, batch_size)) is None:
        return None
    found = [ranks.p_value(score) for score in scores.tolist()]
    if None in found or not scores.is_floating_point():
        return None
    return torch.from_numpy(np.array(found)) if type(x) is Tensor else np.array(found)


def few_selected(
    state: FittedState, x: object, batch_size: int | None, procedure: Procedure
) -> object:
    calibration = state.layer.calibration
    if calibration.host_ranks(torch.float64) is None:
        return None
    level = procedure.check(calibration.estimation, weighted=False, grouped=False)
    if (scores := few_scores(state, x, batch_size)) is None:
        return None
    given = scores if type(x) is Tensor else to_numpy(scores)
    return direct_select(calibration, given, level, procedure.method, True)


def score_sample(state: FittedState, sample: object, options: RunOptions) -> Tensor:
    """The score of one sample, shape ``(1,)``, by the short way or the general one."""
    scores = few_scores(state, sample, 1, is_one=True)
    if scores is not None and not math.isnan(scores.item()):
        return scores
    return state.scores(read_one_sample(sample, state.schema), options)
