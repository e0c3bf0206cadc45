"""Scores of made-up samples, which show on loading whether the supplied code is the saved one."""

import math

import torch
from torch import Tensor

from .._data.schema import Schema
from .._run.randomness import seeded_globals
from ._scorer import ModelScorer

_ROWS = 4
_TOLERANCE = 0.05  # wide enough for another device's kernels in half precision


def canary_scores(scorer: ModelScorer, schema: Schema) -> Tensor | None:
    """None for a model that is noisy, is saved whole, or cannot score arbitrary numbers."""
    if not scorer.is_network or schema.shape is None or None in schema.shape:
        return None
    shape = (_ROWS, *(size or 1 for size in schema.shape))
    samples = (torch.arange(math.prod(shape), dtype=torch.float64).view(shape) ** 2 * 0.618) % 1
    batch = schema.conform(samples.float(), has_fixed_shape=False)
    try:
        with seeded_globals(0, scorer.device), scorer.scoring() as score:
            first, second = (score(batch).cpu().double() for _ in range(2))
    except Exception:
        return None
    return first if first.isfinite().all() and torch.equal(first, second) else None


def check_canary(saved: Tensor | None, scorer: ModelScorer, schema: Schema) -> None:
    found = None if saved is None else canary_scores(scorer, schema)
    if saved is None or found is None:
        return
    if (found - saved).abs().max() > _TOLERANCE * saved.abs().max() + 1e-6:
        raise ValueError(
            "the supplied module and functions do not match the saved ones: they give other "
            f"scores for the same samples ({found.tolist()}, not {saved.tolist()}). Check score, "
            "forward, layer settings, and any state outside the state_dict."
        )
