"""Choosing among models without labels."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple, cast

import torch
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from torch import Tensor
from typing_extensions import Self

from .._base.checks import check_integer, check_probability
from .._base.numerics import CPU, to_device, with_slack
from .._base.seeds import SeedSequence
from .._base.types import Device, FilePath, Record, rowwise
from .._base.warnings import warn
from .._format.encoding import Encoder
from .._format.files import write_record
from .._kernels.best import sorted_select_best
from .._run.batching import RunOptions
from ..adapters._side_by_side import naming_candidate, stack_exactly
from ..diagnosis._cures import CURES
from ..diagnosis._evidence import explanation, find_obstacle
from ..layer._batch import Procedure, ScoredBatch
from ._adadetect import AdaDetect, adadetect_record, schema_of, with_rows
from ._appending import joined
from ._candidates import Fitted, as_detector, calibrate_candidates, fit_candidates, score_candidates
from ._defaults import default_candidates, numeric_schema, supervised_candidates
from ._detector import ConformalDetector
from ._records import PARTS, encode_record, record_of, warn_of_overrides
from ._result import BestOfResult, chooses, presented
from ._review import Review, review
from ._setup import Inputs
from ._state import FittedState


class Contest(NamedTuple):
    """All that a ``BestOf`` has learned, swapped in whole."""

    candidates: dict[str, Fitted]
    seeds: SeedSequence
    owns_models: bool


class BestOf(BaseEstimator):  # type: ignore[misc]
    """Selects with whichever of several models finds most, and keeps the FDR at most ``alpha``.

    Trying several models and keeping the one that selects most has no guarantee. Here each test
    sample chooses its model in a way that cannot tell it from a calibration sample (OptCS; Bai &
    Jin, arXiv:2411.17983). The guarantee is exact for any number of models, and needs no labels.

    ``x`` is anything that :class:`ConformalDetector` takes.

    Args:
        candidates: From names to models: anything that ``ConformalDetector`` takes, or an
            :class:`AdaDetect`. To set a model's ``score_polarity``, wrap it in a
            ``ConformalDetector``. None gives five models for tables and embeddings: two distances
            to neighbours, the Mahalanobis distance, an isolation forest and AdaDetect.
        n_calib: The normal rows on which :meth:`fit` calibrates, as a count or a share.
        seed: Makes fitting and every later call reproducible.
        device: Where torch models run; by default each one's own device.
        progress: Whether to show progress bars; if None, on a terminal or in a notebook.
        batch_size: Rows scored at once; by default chosen from the size of a sample.

    Example:
        >>> normal = torch.randn(1000, 4, generator=torch.Generator().manual_seed(0))
        >>> batch = torch.tensor([[0.0, 0.0, 0.0, 0.0], [9.0, 9.0, 9.0, 9.0]])
        >>> BestOf(seed=0).fit(normal).select(batch, alpha=0.1)
        tensor([False,  True])
    """

    _state: Contest | None = None

    def __init__(
        self,
        candidates: Mapping[str, object] | None = None,
        *,
        n_calib: float = 0.5,
        seed: int | None = None,
        device: Device = None,
        progress: bool | None = None,
        batch_size: int | None = None,
    ) -> None:
        self.candidates = candidates
        self.n_calib = n_calib
        self.seed = seed
        self.device = device
        self.progress = progress
        self.batch_size = batch_size

    def set_params(self, **params: object) -> Self:
        """Set parameters. All but ``progress`` and ``batch_size`` undo a fit."""
        super().set_params(**params)
        if set(params) - set(RunOptions._fields):
            self._state = None
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return self._state is not None

    @property
    def state_(self) -> Contest:
        """All that the fit produced. Its contents are private."""
        if self._state is None:
            raise NotFittedError(
                "This BestOf is not fitted: call fit(x), or calibrate(x) for trained models."
            )
        return self._state

    @state_.setter
    def state_(self, state: Contest) -> None:
        self._state = state

    def __getitem__(self, name: str) -> Fitted:
        """That candidate as an ordinary detector.

        If you chose it by its results, its calibration has had a part in the choice. Call
        ``calibrate`` on fresh normal data to make its guarantee exact again.
        """
        candidates = self.state_.candidates
        if name not in candidates:
            raise KeyError(f"there is no candidate {name!r}, only {list(candidates)}")
        return copy.copy(candidates[name])  # so that calibrating it leaves the shared split alone

    if not TYPE_CHECKING:

        def __getattr__(self, name):
            message = f"'BestOf' object has no attribute {name!r}"
            if not name.startswith("_") and hasattr(ConformalDetector, name):
                message += f". That needs one model, as in best[result.chosen].{name}"
            raise AttributeError(message)

    def fit(self, x: object, anomalies: object = None) -> Self:
        """Train all candidates on one part of the normal data, and calibrate on the rest.

        A torch module without a training loop is taken as trained. It must not have seen ``x``.

        Args:
            x: Normal samples.
            anomalies: A few known anomalies, in the form of ``x``. They add two candidates that
                learn from them, ``"known_trees"`` and ``"known_neighbors"``. Both read the
                samples as flat rows of numbers.
        """
        schema = numeric_schema(x) if self.candidates is None or anomalies is not None else None
        candidates = default_candidates() if self.candidates is None else self._given()
        if anomalies is not None and schema is not None:
            for name, candidate in supervised_candidates(anomalies, schema).items():
                candidates.setdefault(name, candidate)
        seeds, options = SeedSequence(self.seed), self._options()
        fitted = fit_candidates(candidates, x, self.n_calib, self.device, seeds, options)
        self._state = Contest(fitted, seeds, owns_models=True)
        return self

    def calibrate(self, x: object, *, append: bool = False) -> Self:
        """Calibrate trained models on normal data that none of them has seen.

        After :meth:`fit` those are the trained copies; otherwise ``candidates`` as they stand.

        Args:
            x: Held-out normal samples.
            append: Add them to the calibration, in place of replacing it.
        """
        before, options = self._state, self._options()
        is_kept = before is not None and (before.owns_models or append)
        if not is_kept and self.candidates is None:
            raise ValueError("the default candidates are not trained: call fit(x) first")
        candidates = self.state_.candidates if is_kept else self._given()
        fitted = calibrate_candidates(
            candidates, x, self.device, SeedSequence(self.seed), options, are_fitted=is_kept
        )
        if append and before is not None:
            first = next((x for x in fitted.values() if isinstance(x, ConformalDetector)), None)
            fitted = {
                name: _appended(before.candidates[name], own, options, warns=own is first)
                for name, own in fitted.items()
            }
        seeds = SeedSequence(self.seed, None if before is None else before.seeds.used)
        self._state = Contest(fitted, seeds, before is not None and before.owns_models)
        return self

    @rowwise
    def select(self, x: object, alpha: float = 0.05) -> object:
        """A mask of the anomalies in ``x``, with a false discovery rate of at most ``alpha``."""
        return self._detect(x, alpha, with_p_values=False).selected

    @chooses
    def detect(self, x: object, alpha: float = 0.05) -> BestOfResult[object]:
        """:meth:`select`, with the scores and p-values, and the candidate that did the work."""
        return self._detect(x, alpha, with_p_values=True)

    def review(self, x: object, k: int, *, confidence: float = 0.95) -> Review:
        """The ``k`` most unusual rows of ``x``, by the candidate that promises most among them.

        The bound allows for that choice. The estimate does not, so it is too high if there are
        few anomalies.

        Args:
            k: How many rows. Fewer come back if ``x`` has fewer.
        """
        state = self.state_
        with state.seeds.undone_on_error():
            batches, samples = score_candidates(state.candidates, x, state.seeds, self._options())
            return review(batches, Inputs(samples), k, confidence, state.seeds)

    def save(self, path: FilePath) -> None:
        """Write all candidates to one file, atomically, for :func:`torchcad.load`."""
        warn_of_overrides(self, BestOf)
        write_record(best_record(self), path)

    def _given(self) -> dict[str, object]:
        candidates = self.candidates
        if not isinstance(candidates, Mapping) or not all(isinstance(x, str) for x in candidates):
            raise TypeError(
                "candidates must be a dict from names to models, such as {'forest': "
                f"IsolationForest()}}, or None, got {candidates!r}"
            )
        if not candidates:
            raise ValueError("candidates is empty: expected a model, or None for the default ones")
        return dict(candidates)

    def _options(self) -> RunOptions:
        if self.batch_size is not None:
            check_integer(self.batch_size, "batch_size")
        return RunOptions(self.batch_size, None, self.progress)

    def _detect(self, x: object, alpha: float, *, with_p_values: bool) -> BestOfResult[object]:
        state = self.state_
        check_probability(alpha, "alpha")
        with state.seeds.undone_on_error():
            batches, samples = score_candidates(state.candidates, x, state.seeds, self._options())
            result = choose(batches, alpha, state.seeds, with_p_values)
        return cast("BestOfResult[object]", presented(result, samples.present))


def _appended(old: Fitted, new: Fitted, options: RunOptions, *, warns: bool) -> Fitted:
    if isinstance(old, AdaDetect):
        rows = to_device(cast(AdaDetect, new).calibration_, old.calibration_.device)
        rows = torch.cat([old.calibration_, rows])
        return with_rows(old, old.reference_, rows, schema_of(old), old.seed)
    state = old.state_
    state.guard.check()
    fit = joined(state.fit, new.state_.fit, warns=warns)
    return as_detector(FittedState(fit, state.seeds), options)


def choose(
    batches: Mapping[str, ScoredBatch],
    alpha: float,
    seeds: SeedSequence,
    with_p_values: bool = True,
) -> BestOfResult[Tensor]:
    """One selection from several scores of the same calibration and test samples."""
    devices = (batch.scores.device for batch in batches.values())
    device = next((device for device in devices if device.type != "cpu"), CPU)
    ordered = stack_exactly([batch.calibration.scores for batch in batches.values()], device)
    scores = stack_exactly([batch.scores for batch in batches.values()], device)
    generator, procedure = seeds.generator("pruning", device), Procedure(alpha)
    selected, choices = sorted_select_best(ordered, scores, with_slack(float(alpha)), generator)
    counts = {name: int(batch.select(procedure, None).sum()) for name, batch in batches.items()}
    chosen, p_values = max(counts, key=counts.__getitem__), None
    if len(selected) and not selected.any():
        _warn_of_obstacle(batches, counts, procedure)
    if with_p_values:
        each = stack_exactly([batch.p_values(None) for batch in batches.values()], device)
        p_values = each.gather(0, choices.unsqueeze(0)).squeeze(0)
    return BestOfResult(
        scores=batches[chosen].scores,
        p_values=p_values,
        selected=selected,
        alpha=alpha,
        calibration_scores=batches[chosen].calibration.scores,
        counts=counts,
        chosen=chosen,
    )


def _warn_of_obstacle(
    batches: Mapping[str, ScoredBatch], counts: dict[str, int], procedure: Procedure
) -> None:
    """Once for a calibration, if some candidate shows that the batch holds anomalies."""
    if any("floor" in batch.calibration.warned for batch in batches.values()):
        return
    standings = {
        x: own.standing(procedure)._replace(n_looks=len(counts)) for x, own in batches.items()
    }
    obstacles = {name: found for name, x in standings.items() if (found := find_obstacle(x))}
    if not obstacles:
        return
    for batch in batches.values():
        batch.calibration.warned.add("floor")
    # The clearest evidence: that of the rows which the fewest calibration rows outscore.
    name = min(
        obstacles, key=lambda x: (-counts[x], (obstacles[x].n_outscoring + 1) / obstacles[x].n_rows)
    )
    if not counts[name]:
        text = explanation(obstacles[name], standings[name], "best")
        warn(f"Nothing was selected. This is what the candidate {name!r} shows. {text}")
        return
    warn(
        f"Nothing was selected, though the candidate {name!r} alone would select {counts[name]:,} "
        "rows. The batch holds anomalies, but too few stand out to pay for the choice among "
        f"{len(counts)} candidates. {CURES['best'].more_data}"
    )


def best_record(best: BestOf) -> Record:
    state, encode, records = best.state_, Encoder(PARTS), {}
    options = RunOptions(best.batch_size, None, best.progress)
    for name, own in state.candidates.items():
        with naming_candidate(name):
            if isinstance(own, AdaDetect):
                records[name] = adadetect_record(own, encode)
            else:
                records[name] = record_of(own.state_, options, None, encode)
        del records[name]["modules"]  # they stand once, for all candidates
    names = None if best.candidates is None else [x for x in best.candidates if x in records]
    arguments = {name: getattr(best, name) for name in ("n_calib", "progress", "batch_size")}
    arguments |= {"candidates": names, "seed": state.seeds.root}
    record = encode_record("BestOf", {"draws": dict(state.seeds.used)}, arguments, encode)
    return record | {"candidates": records}


def restored_best(state: Record, arguments: Record, candidates: dict[str, Fitted]) -> BestOf:
    names = arguments["candidates"]
    best = BestOf(**arguments | {"candidates": names and {x: candidates[x] for x in names}})
    best.state_ = Contest(candidates, SeedSequence(best.seed, state["draws"]), owns_models=True)
    return best
