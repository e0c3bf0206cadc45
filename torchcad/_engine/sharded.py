"""The runner of a sharded module. Every rank makes every call, with its own rows."""

from collections.abc import Sequence, Sized
from contextlib import AbstractContextManager
from typing import NamedTuple, NoReturn, cast

import torch
from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler

from .._base.checks import check_scores
from .._base.numerics import CPU
from .._base.seeds import SeedSequence, derive_seed, draw_seed
from .._base.warnings import warn
from .._data.bad_cells import naming_bad_cells
from .._data.batches import Batch
from .._data.loaders import is_indexed, row_sampler
from .._data.samples import Samples
from .._run.batching import RowBuffer, RunOptions
from .._run.lockstep import hash_rows, in_lockstep
from .._run.scoring import Observer, Scorer, score_all
from .._run.sharded import is_sharded, raise_unsupported
from ..adapters._scorer import AnomalyScorer, ModelScorer
from ..distributed._collectives import agreement, gather_objects, gather_shards, own_rank
from .runners import CALIBRATION, Collective, Replicas, Runner, Scores, Share
from .setup import Setup

# Among k shards, chance repeats a row across shards about k times as often as within one. This
# factor on top of that keeps clean data with a few repeats from being reported.
_OVERLAP_MARGIN = 4


class _Shard(NamedTuple):
    """What a rank's ``DistributedSampler`` says of its rows."""

    sampler_rank: int | None = None
    # If the last row is padding: the sampler rank that has the original, and its place there.
    original: tuple[int, int] | None = None


def _shard_of(x: object, n_rows: int) -> _Shard:
    if not (
        isinstance(x, DataLoader) and isinstance(sampler := row_sampler(x), DistributedSampler)
    ):
        return _Shard()
    n_dealt, n_items = len(sampler), len(cast(Sized, sampler.dataset))
    last = sampler.rank + (n_dealt - 1) * sampler.num_replicas
    is_dropped = is_indexed(x) and x.drop_last and n_dealt % (x.batch_size or 1) > 0
    if last < n_items or is_dropped:
        return _Shard(sampler.rank)
    if n_rows != n_dealt:
        raise ValueError(
            f"the loader made {n_rows} rows of {n_dealt} items, so the DistributedSampler's "
            "padding cannot be told from the other rows. Use sampler=range(rank, n, world_size)."
        )
    place, owner = divmod(last % n_items, sampler.num_replicas)
    return _Shard(sampler.rank, (owner, place))


class _RowHashes:
    """An observer."""

    def __init__(self) -> None:
        self.rows = RowBuffer()

    def observe(self, batch: Batch, scores: Tensor) -> None:
        self.rows.append(hash_rows(batch))


class _Joined(NamedTuple):
    scores: Tensor  # of all ranks' rows, each once
    own: Tensor  # where this rank's rows are among them
    hashes: list[Tensor]  # of the rows that count, by shard


def _join(scores: Tensor, hashes: Tensor, shard: _Shard) -> _Joined:
    """Padding is left out, and so is a shard with the same rows as an earlier one, in any order."""
    shards, all_scores = gather_objects(shard), gather_shards(scores, None)
    kept_scores, kept_hashes, places = [], [], []
    known: dict[tuple[int | None, bytes], Tensor] = {}  # the places of a shard's rows, by hash
    n_kept = 0
    for other, values, marks in zip(shards, all_scores, gather_shards(hashes, None), strict=True):
        n_rows = len(values) - (other.original is not None)
        ordered, order = marks[:n_rows].sort(stable=True)
        key = (other.sampler_rank, ordered.numpy().tobytes())
        if key not in known:
            known[key], n_kept = n_kept + order, n_kept + n_rows
            kept_scores.append(values[:n_rows])
            kept_hashes.append(ordered)
        places.append(known[key][order.argsort()])
    # Checked for every rank's padding, so that all ranks raise alike.
    owners = [other.sampler_rank for other in shards]
    if any(other.original and other.original[0] not in owners for other in shards):
        raise ValueError(
            "the ranks' DistributedSamplers do not cover the dataset. Give each the number of "
            "data-parallel ranks as num_replicas, and its own place among them as rank."
        )
    own = places[own_rank(None)]
    if shard.original is not None:
        owner, place = shard.original
        own = torch.cat([own, places[owners.index(owner)][place : place + 1]])
    return _Joined(torch.cat(kept_scores), own, kept_hashes)


def _warn_of_overlap(hashes: list[Tensor]) -> None:
    distinct = [shard.unique() for shard in hashes]
    n_distinct = sum(map(len, distinct))
    within, across = (
        sum(map(len, hashes)) - n_distinct,
        n_distinct - len(torch.cat(distinct).unique()),
    )
    if across > _OVERLAP_MARGIN * len(hashes) * (within + 1):
        warn(
            f"{across:,} calibration rows are also on another rank, and count twice, so p-values "
            "can be too small. Give the ranks shards that do not overlap, or all the same rows."
        )


class Sharded(Collective):
    """Each call judges the rows of all ranks, and returns the results for this rank's."""

    def __init__(self, scorers: Sequence[ModelScorer], share: Share | None) -> None:
        super().__init__(scorers[0].device, share)
        self._modules = [module for scorer in scorers for module in scorer.modules()]

    def refuse(self, purpose: str) -> NoReturn:
        raise_unsupported(purpose)

    def common_setup(self, setup: Setup, scorer: AnomalyScorer | None) -> Setup:
        """It always has a seed, since all ranks must break ties alike."""
        with agreement(self.device, None) as report:
            report.same = {"estimation": repr(setup.estimation), "seed": repr(setup.seed)}
            report.same["score_polarity"] = scorer is not None and scorer.members[0].is_reversed
            report.own["seed"] = draw_seed() if setup.seed is None else setup.seed
        return setup._replace(seed=report.everyone[0]["seed"])

    def calibration_seed(self, seeds: SeedSequence) -> int:
        return seeds.seed("calibration")

    def trying(self, scorer: Scorer) -> AbstractContextManager[Scorer]:
        return in_lockstep(scorer, self._modules)

    def score(
        self,
        scorer: Scorer,
        samples: Samples,
        options: RunOptions,
        observers: Sequence[Observer],
        seed: int | None,
        what: str,
    ) -> Scores:
        hashes = _RowHashes()
        with in_lockstep(scorer, self._modules) as lockstep, naming_bad_cells(samples):
            # Noise must be independent between shards, and equal on ranks that share a batch.
            seed = None if seed is None else derive_seed(seed, lockstep.sharers[0])
            scores = score_all(lockstep, samples, options, [*observers, hashes], seed)
            shard = _shard_of(samples.source, len(check_scores(scores, what)))
        joined = _join(scores, hashes.rows.result(CPU).long(), shard)
        if what == CALIBRATION:
            with self.agreement():  # a warning may be set to raise
                _warn_of_overlap(joined.hashes)
        return Scores({None: joined.scores}, joined.own)


def runner_for(scorers: Sequence[ModelScorer], share: Share | None = None) -> Runner:
    if is_sharded(module for scorer in scorers for module in scorer.modules()):
        return Sharded(scorers, share)
    if share is not None and share.n_ranks > 1:
        return Replicas(scorers[0].device, share)
    return Runner(share)
