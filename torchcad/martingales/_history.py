"""All earlier scores of a stream, kept so that the next ones are ranked quickly."""

from __future__ import annotations

from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.host import array_view
from .._base.module import place
from .._base.numerics import CPU, comparable, to_float64, uniform
from .._kernels.ranks import sorted_values
from .._kernels.sequential import merge_sorted, ranked_after

# Each sorted run is this many times longer than the next, so that there are few runs to search
# and each score is merged O(log t) times.
_RUN_RATIO = 16
_SHORT_RUN = 256  # shorter runs are always merged, which costs less than searching one more
_PREFETCHED_DRAWS = 256  # one call to the RNG for each draw would dominate a single step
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
        return array(_TYPE_CODES[scores.dtype], array_view(scores).tobytes())


class Draws(NamedTuple):
    """The state of an RNG, as an immutable value."""

    state: Tensor
    ahead: Sequence[float] = ()  # the draws that follow ``state``, made in one call
    used: int = 0  # how many of them have been taken

    def generator(self) -> torch.Generator:
        generator = torch.Generator().set_state(self.state)
        if self.used:
            uniform((self.used,), CPU, generator)
        return generator

    def take(self) -> tuple[float, Draws]:
        """The next uniform draw, and the state after it."""
        state, ahead, used = self
        if used == len(ahead):
            generator = self.generator()
            state = generator.get_state()
            ahead = uniform((_PREFETCHED_DRAWS,), CPU, generator).tolist()
            used = 0
        return ahead[used], Draws(state, ahead, used + 1)


class History(NamedTuple):
    """The scores so far and the draws that break their ties, as an immutable value."""

    draws: Draws
    runs: tuple[Run, ...] = ()
    streams: torch.Size | None = None
    # Single scores of a single stream, ascending, that have not joined the runs yet.
    recent: Sequence[float] = ()
    recent_dtype: torch.dtype = torch.float64

    def rank(self, calibration: Run, scores: Tensor) -> tuple[Tensor, History]:
        """The sequential p-values of ``scores``, ``(*streams, T)``, and the history with them."""
        if scores.numel() == 1 and scores.is_cpu:
            p, history = self.rank_one(calibration, scores.item(), scores.dtype, scores.shape[:-1])
            return torch.full_like(scores, p, dtype=torch.float64), history
        runs = [place(run, scores.device) for run in self.as_runs()]
        generator = self.draws.generator()
        p_values = ranked_after([calibration.scores, *runs], scores, generator)
        if scores.numel() == 0:
            return p_values, self
        history = self.with_runs(_append_run(runs, sorted_values(scores)))
        return p_values, history._replace(draws=Draws(generator.get_state()))

    def rank_one(
        self, calibration: Run, score: float, dtype: torch.dtype, streams: torch.Size
    ) -> tuple[float, History]:
        """:meth:`rank` on plain numbers, which Python compares exactly, as the kernels do."""
        draws, runs, _, recent, recent_dtype = self
        if recent and (len(recent) >= _SHORT_RUN or dtype != recent_dtype):
            return self.with_runs(self.as_runs()).rank_one(calibration, score, dtype, streams)
        earlier = above = tied = 0
        for numbers in (calibration.numbers, *[run.numbers for run in runs], recent):
            at_most = bisect_right(numbers, score)
            earlier += len(numbers)
            above += len(numbers) - at_most
            if at_most and numbers[at_most - 1] == score:
                tied += at_most - bisect_left(numbers, score, 0, at_most)
        recent = list(recent)
        recent.insert(at_most, score)  # the loop searched ``recent`` last
        draw, draws = draws.take()
        p_value = min(((tied + 1) * draw + above) / (earlier + 1), 1.0)
        return p_value, History(draws, runs, streams, recent, dtype)

    def as_runs(self) -> list[Tensor]:
        """All the scores as sorted runs of one dtype, longest first."""
        runs = [run.scores for run in self.runs]
        if not self.recent or self.streams is None:
            return runs
        newest = torch.tensor(self.recent, dtype=self.recent_dtype, device=CPU)
        return _append_run([run.cpu() for run in runs], newest.view(*self.streams, -1))

    def with_runs(self, runs: Sequence[Tensor]) -> History:
        """The history whose scores are ``runs``."""
        # Reuse the runs that did not change, because they cache their copies for bisect.
        existing = {id(run.scores): run for run in self.runs}
        wrapped = tuple(existing.get(id(scores)) or Run(scores) for scores in runs)
        streams = runs[0].shape[:-1] if runs else None
        return History(self.draws, wrapped, streams)


def _append_run(runs: list[Tensor], newest: Tensor) -> list[Tensor]:
    """Append the run ``newest``, merging it with the last runs while those are too short."""
    if runs and runs[0].dtype != newest.dtype:
        runs = [to_float64(run) for run in runs]
        newest = to_float64(newest)
    runs = list(runs)
    while runs and runs[-1].shape[-1] < max(_RUN_RATIO * newest.shape[-1], _SHORT_RUN):
        newest = merge_sorted(runs.pop(), newest)
    return [*runs, newest]
