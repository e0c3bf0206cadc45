"""Choosing among models without labels."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal, cast

from typing_extensions import Self

from .. import _engine as engine
from .._base.seeds import SeedSequence, derive_seed
from .._base.types import Device, FilePath, Groups, Record, rowwise
from .._engine import Adaptive, BestOfResult, Candidate, Member, Name, Setup, State
from .._engine.refitting import is_refitted, without_split
from .._engine.results import chooses
from .._format.encoding import Encoder
from .._run.scoring import QUIET
from ..adapters._side_by_side import naming_candidate
from ..layer._batch import Procedure
from ..resampling import Split
from ._adadetect import AdaDetect
from ._defaults import WITHOUT_SPLIT, default_candidates, stacked, supervised_candidates
from ._detector import ConformalDetector, as_detector
from ._explaining import explain
from ._front import Front, candidate_of, record_of
from ._records import encode_record, refitted_record, save
from ._released import Contest
from ._review import Review, review

if TYPE_CHECKING:
    from ..diagnosis import Diagnosis


class BestOf(Front):
    """Selects with whichever of several models finds most, and keeps the FDR at most ``alpha``.

    Trying several models and keeping the one that selects most has no guarantee. Here each test
    sample chooses its model in a way that cannot tell it from a calibration sample (OptCS; Bai &
    Jin, arXiv:2411.17983). The guarantee is exact for any number of models, and needs no labels.

    ``x`` is anything that :class:`ConformalDetector` takes.

    Args:
        candidates: From names to models: anything that ``ConformalDetector`` takes, or an
            :class:`AdaDetect`. To set a model's ``score_polarity`` or ``subject_score``, wrap it
            in a ``ConformalDetector``. None gives six models for tables and embeddings: two
            distances to neighbours, the Mahalanobis distance, an isolation forest, the cell score,
            and an AdaDetect that sees the scores of the other five.
        n_calib: The normal rows on which :meth:`fit` calibrates, as a count or a share. With
            ``"all"`` there is no split: each candidate is fitted anew on all normal rows and the
            batch together. The default candidates are then the three distances.
        seed: Makes fitting reproducible, and gives the same batch the same answer in every call.
        device: Where torch models run; by default each one's own device.
        progress: Whether to show progress bars; if None, on a terminal or in a notebook.
        batch_size: Rows scored at once; by default chosen from the size of a sample.

    Example:
        >>> import torch
        >>> normal = torch.randn(1000, 4, generator=torch.Generator().manual_seed(0))
        >>> batch = torch.tensor([[0.0, 0.0, 0.0, 0.0], [9.0, 9.0, 9.0, 9.0]])
        >>> BestOf(seed=0).fit(normal).select(batch, alpha=0.1)
        tensor([False,  True])
    """

    _how_to_fit = "call fit(x), or calibrate(x) for trained models."

    def __init__(
        self,
        candidates: Mapping[str, object] | None = None,
        *,
        n_calib: float | Literal["all"] = 0.5,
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
        return self._with_params(params)

    def __setstate__(self, attributes: Record) -> None:
        super().__setstate__(attributes)
        if isinstance(released := attributes.get("_state"), Contest):
            self._state = released.state()

    def __getitem__(self, name: str) -> ConformalDetector | AdaDetect:
        """That candidate as an ordinary detector.

        If you chose it by its results, its calibration has had a part in the choice. Call
        ``calibrate`` on fresh normal data to make its guarantee exact again.
        """
        if name not in (members := self.state_.members):
            raise KeyError(f"there is no candidate {name!r}, only {list(members)}")
        state = self.state_.alone(name)
        if not state.first.is_pooled:
            return as_detector(state, self._options())
        if is_refitted(state.first):
            raise ValueError(
                f'under n_calib="all" the candidate {name!r} is fitted anew on each batch, so '
                "there is no fixed model or calibration. For those, give n_calib a share."
            )
        estimator = cast(AdaDetect, copy.copy(state.first.setup.detector))
        estimator.state_ = state
        return estimator

    if not TYPE_CHECKING:

        def __getattr__(self, name):
            if name == "state_":  # Python comes here when a property raises an AttributeError
                return Front.state_.fget(self)
            message = f"'BestOf' object has no attribute {name!r}"
            if not name.startswith("_") and hasattr(ConformalDetector, name):
                model = (
                    "ConformalDetector(model)" if self.n_calib == "all" else "best[result.chosen]"
                )
                message += f". That needs one model, as in {model}.{name}"
            raise AttributeError(message)

    def fit(self, x: object, anomalies: object = None, *, subjects: Groups | None = None) -> Self:
        """Train all candidates on one part of the normal data, and calibrate on the rest.

        A torch module without a training loop is taken as trained. It must not have seen ``x``.

        Args:
            x: Normal samples.
            anomalies: A few known anomalies, in the form of ``x``. They add two candidates that
                learn from them, ``"known_trees"`` and ``"known_neighbors"``. Both read the
                samples as flat rows.
            subjects: As in :meth:`ConformalDetector.fit`.
        """
        models = default_candidates() if self.candidates is None else self._given()
        if isinstance(self.n_calib, str):
            self._state = self._without_split(models, x, anomalies, subjects)
            return self
        if anomalies is not None:
            for name, model in supervised_candidates(anomalies, x).items():
                models.setdefault(name, model)
        candidates = self._candidates(models, trained=False)
        if self.candidates is None:
            candidates["adadetect"] = stacked(cast(Adaptive, candidates["adadetect"]))
        split, options = Split(self.n_calib), self._options()
        self._state = engine.fit(candidates, x, split, options, self.seed, subjects=subjects)
        return self

    def calibrate(self, x: object, *, subjects: Groups | None = None, append: bool = False) -> Self:
        """Calibrate trained models on normal data that none of them has seen.

        After :meth:`fit` those are the trained copies; otherwise ``candidates`` as they stand.

        Args:
            x: Held-out normal samples.
            subjects: As in :meth:`fit`.
            append: Add them to the calibration, in place of replacing it.
        """
        before, options = self._state, self._options()
        if append and before is not None:
            self._state = engine.append(before, x, options, subjects=subjects)
            return self
        if before is not None and before.owns_models:
            candidates = {x: own.candidate(unchanged=False) for x, own in before.members.items()}
        elif self.candidates is None:
            raise ValueError("the default candidates are not trained: call fit(x) first")
        else:
            candidates = self._candidates(self._given(), trained=True)
        self._state = engine.calibrate(
            candidates, x, options, self.seed, subjects=subjects, before=before
        )
        return self

    @rowwise
    def select(
        self,
        x: object,
        alpha: float = 0.05,
        *,
        subjects: Groups | None = None,
        max_share: float | None = None,
    ) -> object:
        """A mask of the anomalies in ``x``, with a false discovery rate of at most ``alpha``."""
        return self._detect(x, alpha, max_share, subjects=subjects, with_p_values=False).selected

    @chooses
    def detect(
        self,
        x: object,
        alpha: float = 0.05,
        *,
        subjects: Groups | None = None,
        max_share: float | None = None,
    ) -> BestOfResult[object]:
        """:meth:`select`, with the scores and p-values, and the candidate that did the work."""
        return self._detect(x, alpha, max_share, subjects=subjects)

    def review(
        self,
        x: object,
        k: int,
        *,
        confidence: float = 0.95,
        subjects: Groups | None = None,
        max_share: float | None = None,
    ) -> Review:
        """The ``k`` most unusual rows of ``x``, by the candidate that promises most among them.

        The bound allows for that choice. The estimate does not, so it is too high if there are
        few anomalies.

        Args:
            k: How many rows. Fewer come back if ``x`` has fewer.
        """
        return review(self.state_, x, k, confidence, self._options(), None, subjects, max_share)

    def diagnose(
        self,
        x: object,
        alpha: float = 0.05,
        *,
        subjects: Groups | None = None,
        max_share: float | None = None,
    ) -> Diagnosis:
        """Explain what :meth:`select` gives, by the scores of the candidate that is ``chosen``."""
        from ..diagnosis._estimators import diagnose

        return diagnose(
            self.state_, x, Procedure(alpha, max_share=max_share), self._options(), None, subjects
        )

    def explain(self, x: object) -> Any:
        """What each column adds to a row's score, in the shape and container of ``x``.

        Each row is explained by the built-in candidate under which it is most unusual, and in that
        candidate's units. Without built-in ones, the other models take their place; see
        :meth:`ConformalDetector.explain`. It needs no earlier selection.
        """
        return explain(self.state_, x, self._options())

    def save(self, path: FilePath) -> None:
        """Write all candidates to one file, atomically, for :func:`torchcad.load`."""
        save(self, BestOf, path)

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

    def _candidates(self, models: Mapping[str, object], *, trained: bool) -> dict[Name, Candidate]:
        root, candidates = SeedSequence(self.seed).root, {}
        for name, model in models.items():
            seed = None if root is None else derive_seed(root, name)
            with naming_candidate(name):
                candidates[name] = candidate_of(model, self.device, seed, trained=trained)
        return cast("dict[Name, Candidate]", candidates)

    def _without_split(
        self, models: dict[str, object], x: object, anomalies: object, subjects: Groups | None
    ) -> State:
        if self.n_calib != "all":
            raise ValueError(f'n_calib must be a count, a share or "all", got {self.n_calib!r}')
        if anomalies is not None:
            raise ValueError(
                'anomalies= needs training rows to tell them from, and n_calib="all" leaves none. '
                "Give n_calib a share such as 0.5."
            )
        if self.candidates is None:
            models = {name: models[name] for name in WITHOUT_SPLIT}
        candidates = {}
        for name, candidate in self._candidates(models, trained=False).items():
            with naming_candidate(name):
                candidates[name] = without_split(candidate)
        state = engine.calibrate(candidates, x, self._options(), self.seed, subjects=subjects)
        return State(state.members, state.seeds, owns_models=True)

    def _detect(
        self, x: object, alpha: float, max_share: float | None, **arguments: Any
    ) -> BestOfResult[object]:
        result = engine.detect(
            self.state_, x, Procedure(alpha, max_share=max_share), self._options(), **arguments
        )
        return cast("BestOfResult[object]", result)

    def _record(self, encode: Encoder, signatures: Record | None) -> Record:
        state, records = self.state_, {}
        for name, member in cast("Mapping[str, Member]", state.members).items():
            with naming_candidate(name):
                if is_refitted(member):
                    records[name] = refitted_record(member, encode)
                else:
                    records[name] = record_of(self[name], encode)
            del records[name]["modules"]  # they stand once, for all candidates
        names = None if self.candidates is None else [x for x in self.candidates if x in records]
        arguments = {name: getattr(self, name) for name in ("n_calib", "progress", "batch_size")}
        arguments |= {"candidates": names, "seed": state.seeds.root}
        record = encode_record("BestOf", {"draws": dict(state.seeds.used)}, arguments, encode)
        return record | {"candidates": records}


def as_estimator(state: State, setup: Setup) -> ConformalDetector | BestOf:
    """The front for a state that was calibrated elsewhere, with one member or with named ones."""
    if not state.is_contest:
        return as_detector(state, QUIET)
    names = cast("list[str]", list(state.members))
    return as_best_of(state, names, seed=setup.seed, device=setup.device, progress=False)


def as_best_of(state: State, names: list[str] | None, **arguments: Any) -> BestOf:
    """``names`` are those of the members that count as given, or None for the default ones."""
    best = BestOf(**arguments)
    best.state_ = state
    members = state.members
    if names is not None:
        best.candidates = {
            name: members[name].setup.detector if is_refitted(members[name]) else best[name]
            for name in names
        }
    return best
