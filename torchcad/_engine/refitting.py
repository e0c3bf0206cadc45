"""Full conformal: a model is fitted on each pool, so that no normal row is lost to training."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._base.numerics import CPU
from .._base.seeds import SeedSequence
from .._data.arrays import ArrayRows
from .._data.schema import Schema
from .._kernels.ranks import search_rows, sorted_values
from .._run.scoring import QUIET, score_all
from ..adapters._scorer import TrainingTask
from .frozen import Model
from .members import Candidate, Member
from .pooled import Adaptive, Pooled
from .setup import Setup

_LARGEST = 1e150  # so that a column's variance stays finite in float64


@dataclass(frozen=True)
class Refit:
    """The learner that fits a detector on the pool, and scores the pool with it."""

    setup: Setup

    def score_pool(
        self, reference: Tensor, pool: Tensor, schema: Schema, seeds: SeedSequence
    ) -> Tensor:
        rows, seed = ArrayRows(_with_ties(pool), schema), seeds.seed("model")
        task = TrainingTask(torch.arange(len(pool), device=CPU), seed)
        ((_, scorer),) = self.setup.scorer(trained=False).train(rows, [task], 1, QUIET)
        return score_all(scorer.for_own_rows(), rows, seed=seed)


def _with_ties(pool: Tensor) -> Tensor:
    """A value becomes its float32 copy, if its column holds that too.

    Rows that recur in another dtype would otherwise have copies on their own side only.
    """
    if pool.dtype != torch.float64:
        return pool
    columns = pool.reshape(len(pool), -1).T.clamp(-_LARGEST, _LARGEST).contiguous()
    ordered, narrow = sorted_values(columns.nan_to_num(torch.inf)), columns.float().double()
    has_copy = search_rows(ordered, narrow, True) > search_rows(ordered, narrow, False)
    return narrow.where(has_copy & narrow.isfinite(), columns).T.reshape(pool.shape)


def without_split(candidate: Candidate) -> Candidate:
    """The candidate for which all normal rows calibrate. One that learns nothing stays as it is."""
    if not isinstance(candidate, Model):
        raise ValueError(
            'n_calib="all" leaves no training rows, which AdaDetect needs to tell the pool from. '
            "Leave it out, or give n_calib a share such as 0.5."
        )
    if not candidate.needs_training:
        return candidate
    # A pool is one tensor, so a model gets no other container.
    untouched = tuple(kind for kind in candidate.schema.untouched if kind == "cells")
    return Adaptive(
        setup=candidate.setup,
        schema=Schema(untouched=untouched),
        learner=Refit(candidate.setup),
        reference=torch.empty(0, device=CPU),
    )


def is_refitted(member: Member) -> bool:
    return isinstance(member, Pooled) and isinstance(member.learner, Refit)
