"""All earlier scores of a stream, kept so that the next ones are ranked quickly."""

from __future__ import annotations

from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.module import place
from .._base.numerics import comparable, to_float64
from .ranks import sorted_values
from .sequential import merge_sorted, ranked_after

# Each sorted run is this many times longer than the next, so that there are few runs to search
# and each score is merged O(log t) times.
_RUN_RATIO = 16
_SHORT_RUN = 256
_TYPE_CODES = {torch.float32: "f", torch.float64: "d", torch.int64: "q"}


class Run:
    """Ascending scores, shape ``(*streams, n)``."""

    def __init__(self, scores: Tensor) -> None:
        self.scores = scores

    def __reduce__(self) -> tuple[type[Run], tuple[Tensor]]:
        return Run, (self.scores,)

    @cached_property
    def numbers(self) -> Sequence[float]:
        """One stream's scores for ``bisect``. A copy, since torch may move a tensor's memory."""
        scores = comparable(self.scores).cpu()
        return array(_TYPE_CODES[scores.dtype], scores.numpy().tobytes())


class History(NamedTuple):
    """An immutable value. Python compares its numbers exactly, as the kernels do tensors."""

    runs: tuple[Run, ...] = ()
    streams: torch.Size | None = None
    # Single scores of a single stream, ascending, that have not joined the runs yet.
    recent: tuple[float, ...] = ()
    recent_dtype: torch.dtype = torch.float64

    def rank(
        self, calibration: Run, scores: Tensor, generator: torch.Generator
    ) -> tuple[Tensor, History]:
        """The sequential p-values of ``scores``, ``(*streams, T)``, and the history with them."""
        runs = [place(run, scores.device) for run in self.as_runs()]
        p_values = ranked_after([calibration.scores, *runs], scores, generator)
        if scores.numel() == 0:
            return p_values, self
        return p_values, self._with_runs(_joined(runs, sorted_values(scores)))

    def rank_one(
        self,
        calibration: Run,
        score: float,
        dtype: torch.dtype,
        streams: torch.Size,
        generator: torch.Generator,
    ) -> tuple[float, History]:
        """:meth:`rank` for one score of one stream, where tensor calls would dominate."""
        if self.recent and (len(self.recent) >= _SHORT_RUN or dtype != self.recent_dtype):
            settled = self._with_runs(self.as_runs())
            return settled.rank_one(calibration, score, dtype, streams, generator)
        earlier = above = tied = 0
        for numbers in (calibration.numbers, *[run.numbers for run in self.runs], self.recent):
            place = bisect_right(numbers, score)
            earlier += len(numbers)
            above += len(numbers) - place
            if place and numbers[place - 1] == score:
                tied += place - bisect_left(numbers, score, 0, place)
        draw = 1 - torch.rand((), dtype=torch.float64, device="cpu", generator=generator).item()
        recent = (*self.recent[:place], score, *self.recent[place:])
        p_value = min(((tied + 1) * draw + above) / (earlier + 1), 1.0)
        return p_value, History(self.runs, streams, recent, dtype)

    def as_runs(self) -> list[Tensor]:
        """All the scores as sorted runs of one dtype, longest first."""
        runs = [run.scores for run in self.runs]
        if not self.recent or self.streams is None:
            return runs
        newest = torch.tensor(self.recent, dtype=self.recent_dtype, device="cpu")
        return _joined([run.cpu() for run in runs], newest.view(*self.streams, -1))

    def _with_runs(self, runs: Sequence[Tensor]) -> History:
        kept = {id(run.scores): run for run in self.runs}  # with their copies for bisect
        return History(tuple(kept.get(id(x)) or Run(x) for x in runs), runs[0].shape[:-1])

    @staticmethod
    def of(runs: Sequence[Tensor]) -> History:
        return History(tuple(map(Run, runs)), runs[0].shape[:-1] if runs else None)


def _joined(runs: list[Tensor], newest: Tensor) -> list[Tensor]:
    if runs and runs[0].dtype != newest.dtype:
        runs, newest = [to_float64(run) for run in runs], to_float64(newest)
    runs = list(runs)
    while runs and runs[-1].shape[-1] < max(_RUN_RATIO * newest.shape[-1], _SHORT_RUN):
        newest = merge_sorted(runs.pop(), newest)
    return [*runs, newest]
