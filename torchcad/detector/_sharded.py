"""A detector around a sharded module. Every rank makes every call, with its own rows."""

from collections.abc import Sequence, Sized
from dataclasses import replace
from typing import NamedTuple, NoReturn, cast

import torch
from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler

from .._base.checks import check_probability, check_scores
from .._base.numerics import CPU
from .._base.seeds import SeedSequence, derive_seed, draw_seed
from .._base.types import Groups
from .._base.warnings import warn
from .._data.bad_cells import naming_bad_cells
from .._data.batches import Batch
from .._data.loaders import is_indexed, row_sampler
from .._data.reading import is_one_sample, read_calibration_samples, read_one_sample, read_samples
from .._data.samples import Samples
from .._data.schema import Schema
from .._mistakes.inputs import ScaleCheck
from .._run.batching import RowBuffer, RunOptions
from .._run.guard import ShardedGuard
from .._run.lockstep import hash_rows, in_lockstep
from .._run.scoring import Observer, Scorer, score_all
from .._run.sharded import is_sharded, raise_unsupported
from ..adapters._independence import Probe
from ..adapters._scorer import ModelScorer
from ..distributed._collectives import (
    agreement,
    gather_objects,
    gather_shards,
    is_distributed,
    own_rank,
)
from ..layer import ConformalLayer
from ..layer._batch import Procedure, ScoredBatch, read_batch
from ..resampling import Split
from ..resampling._calibration import examined
from ._building import CalibrationPass, blank_schema
from ._fit import Fit
from ._flagging import check_can_flag, flags
from ._result import ConformalResult, for_each_sample
from ._setup import Inputs, Setup
from ._state import CHANGED, FittedState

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

    def own_rows(self, values: Tensor) -> Tensor:
        return values[self.own.to(values.device)]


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


def _score_and_join(
    scorer: ModelScorer,
    samples: Samples,
    options: RunOptions,
    observers: Sequence[Observer],
    seed: int,
    name: str,
) -> _Joined:
    hashes = _RowHashes()
    with in_lockstep(scorer, scorer.modules()) as lockstep, naming_bad_cells(samples):
        # Noise must be independent between shards, and equal on ranks that share a batch.
        seed = derive_seed(seed, lockstep.sharers[0])
        scores = check_scores(
            score_all(lockstep, samples, options, [*observers, hashes], seed), name
        )
        shard = _shard_of(samples.source, len(scores))
    return _join(scores, hashes.rows.result(CPU).long(), shard)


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


def _common_schema(schemas: list[Schema]) -> Schema:
    """From those of the ranks that had rows."""
    first = schemas[0]
    if any(schema.columns != first.columns for schema in schemas):
        raise ValueError("x must have the same columns, in the same order, on every rank")
    shapes = [schema.shape for schema in schemas if schema.shape is not None]
    if len(shapes) < len(schemas) or len(set(map(len, shapes))) > 1:
        return replace(first, shape=None)
    shape = [sizes[0] if len(set(sizes)) == 1 else None for sizes in zip(*shapes, strict=True)]
    return replace(first, shape=shape)


def calibrate_shards(
    setup: Setup,
    scorer: ModelScorer,
    samples: Samples,
    options: RunOptions,
    observers: Sequence[Observer] = (),
) -> Fit:
    """The same fit on every rank, from each rank's ``samples``."""
    with agreement(scorer.device, None) as report:
        report.same = {"estimation": repr(setup.estimation), "seed": repr(setup.seed)}
        report.same["score_polarity"] = scorer.is_reversed
        report.own["seed"] = draw_seed() if setup.seed is None else setup.seed
        seen, probe = CalibrationPass(Inputs(samples), None), Probe()
    setup = setup._replace(seed=report.everyone[0]["seed"])  # all ranks must break ties alike
    seed = SeedSequence(setup.seed).seed("calibration")
    observers = [*observers, *seen.observers, probe]
    joined = _score_and_join(scorer, samples, options, observers, seed, "the calibration set")
    with in_lockstep(scorer, scorer.modules()) as lockstep:
        scorer = examined(scorer, joined.scores, probe, samples, seed, runner=lockstep)
        seen.warn_of_mistakes(scorer.training_schema)
        _warn_of_overlap(joined.hashes)
    found = (seen.schema() if len(joined.own) else None, scorer.sources or (), scorer.rounding)
    schemas, sources, roundings = zip(*gather_objects(found), strict=True)
    scorer = scorer.with_learned(
        sources=tuple(sorted(set().union(*sources))), rounding=max(roundings)
    )
    schema = _common_schema([x for x in schemas if x is not None] or [samples.schema])
    return Fit.from_scores(setup, scorer, schema, joined.scores)


def _refuse_labels(groups: Groups | None, subjects: Groups | None) -> None:
    if groups is not None or subjects is not None:
        raise_unsupported("groups" if groups is not None else "subjects")


def calibrate_if_sharded(
    setup: Setup,
    options: RunOptions,
    before: FittedState | None,
    x: object,
    groups: Groups | None,
    subjects: Groups | None,
    append: bool,
) -> "ShardedState | None":
    """None if the module is a plain one."""
    if not is_distributed():
        return None
    if append and before is not None:
        before.refuse_sharded("append=True")  # even if a plain module has been assigned since
    owned = before.fit if before is not None and before.fit.owns_models else None
    scorer = setup.scorer(trained=True) if owned is None else owned.scorer.members[0]
    if not is_sharded(scorer.modules()):
        return None
    with agreement(scorer.device, None):
        _refuse_labels(groups, subjects)
        if setup.weight_estimator is not None:
            raise_unsupported("a weight_estimator")
        if append and before is not None:
            raise_unsupported("append=True")
        setup.check(grouped=False, by_subject=False)
        if not isinstance(setup.strategy, Split | None):
            setup.refuse_resampling("calibrate")
        if owned is not None:  # it was loaded or fitted, and sharded afterwards
            if len(owned.scorer.members) > 1:
                owned.setup.refuse_resampling("calibrate")
            setup = setup._replace(
                detector=owned.setup.detector, score_polarity=owned.setup.score_polarity
            )
        scorer = scorer.as_trained()
        schema = blank_schema(scorer) if owned is None else owned.schema
        samples = read_calibration_samples(x, schema, in_order=False)
    fit = replace(calibrate_shards(setup, scorer, samples, options), owns_models=owned is not None)
    return ShardedState(fit, SeedSequence(fit.setup.seed, before.seeds.used if before else None))


class ShardedState(FittedState):
    """Each call judges the rows of all ranks, and returns the results for this rank's."""

    def __init__(self, fit: Fit, seeds: SeedSequence) -> None:
        super().__init__(fit, seeds, ShardedGuard(fit.scorer.modules(), CHANGED))

    def refuse_sharded(self, purpose: str) -> NoReturn:
        raise_unsupported(purpose)

    def read(self, x: object, groups: Groups | None, subjects: Groups | None) -> Inputs:
        with agreement(self.fit.scorer.device, None):
            _refuse_labels(groups, subjects)
            return Inputs(read_samples(x, self.fit.schema, in_order=True))

    def checked_scores(self, samples: Samples, options: RunOptions) -> Tensor:
        joined = self._joined(samples, options)
        return joined.own_rows(joined.scores)

    def p_values(self, inputs: Inputs, options: RunOptions) -> Tensor:
        with self.seeds.undone_on_error():
            joined = self._joined(inputs.samples, options)
            return joined.own_rows(self.p_values_of(self._batch(joined)))

    def detect(
        self, inputs: Inputs, procedure: Procedure, options: RunOptions, with_p_values: bool
    ) -> ConformalResult[Tensor]:
        with agreement(self.fit.scorer.device, None) as report:
            self.check_procedure(procedure)
            report.same = {"alpha": float(procedure.alpha), "method": procedure.method}
        with self.seeds.undone_on_error():
            joined = self._joined(inputs.samples, options)
            result = self.decide(self._batch(joined), procedure, with_p_values)
        return for_each_sample(result, joined.own_rows)

    def flag(
        self,
        x: object,
        rate: float,
        confidence: float | None,
        groups: Groups | None,
        subjects: Groups | None,
        options: RunOptions,
    ) -> object:
        schema = self.fit.schema
        with agreement(self.fit.scorer.device, None) as report:
            _refuse_labels(groups, subjects)
            rate = check_probability(rate, "rate")
            if confidence is not None:
                confidence = check_probability(confidence, "confidence")
            check_can_flag(self.fit, confidence)
            report.same = {"rate": rate, "confidence": confidence}
            is_one = is_one_sample(x, schema)
            samples = (
                read_one_sample(x, schema) if is_one else read_samples(x, schema, in_order=True)
            )
        with self.seeds.undone_on_error():
            joined = self._joined(samples, options)
            mask = joined.own_rows(flags(self.fit, self._batch(joined), rate, confidence))
        return bool(mask) if is_one else samples.present(mask)

    def scores(
        self,
        samples: Samples,
        options: RunOptions,
        observers: Sequence[Observer] = (),
        scorer: Scorer | None = None,
    ) -> NoReturn:
        """The calls that come through here would see one shard only."""
        raise_unsupported("review, diagnose and detect_events")

    def exchangeable_layer(self, purpose: str, *, of_rows: bool = False) -> ConformalLayer:
        if of_rows:
            raise_unsupported(purpose)
        with agreement(self.fit.scorer.device, None):
            return super().exchangeable_layer(purpose)

    def _joined(self, samples: Samples, options: RunOptions) -> _Joined:
        scorer, scale = self.fit.scorer.members[0], ScaleCheck(samples.schema)
        with agreement(scorer.device, None):
            self.guard.check()
        joined = _score_and_join(scorer, samples, options, [scale], self.seeds.seed("scoring"), "x")
        with agreement(scorer.device, None):  # a warning may be set to raise
            scale.warn()
        return joined._replace(scores=self.with_ties(joined.scores))

    def _batch(self, joined: _Joined) -> ScoredBatch:
        self.warn_if_unlike(joined.scores)
        return read_batch(self.fit.layer.calibration, joined.scores)
