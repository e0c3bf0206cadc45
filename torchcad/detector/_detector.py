"""The estimator that wires a model, a strategy, an estimation and weights together."""

from __future__ import annotations

import copy
import os
from typing import Any

import torch
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from torch import Tensor

from .. import certificates
from .._labels import Labels, learn_codes, read_labels
from .._seeds import Streams
from ..adapters._detectors import adapt
from ..adapters._running import RowBuffer, private_randomness
from ..adapters._samples import Samples, read_calibration_samples, read_one_sample, read_samples
from ..adapters._schema import Schema
from ..adapters._scorer import Effort
from ..functional._checks import check_integer
from ..layer import ConformalLayer
from ..resampling._ensemble import Ensemble
from ..resampling._fitting import fit_strategy, score_held_out
from ..resampling._strategies import Strategy
from ._combinations import check_one_frozen_model, check_parts, resolve_strategy
from ._evidence import DerandomizedEvidence, Evidence, Procedure, WeightedEvidence
from ._result import ConformalResult


class ConformalDetector(BaseEstimator):
    """Turns any anomaly detector into p-values and selections with a controlled FDR.

    ``x`` is a tensor or array of any rank, a list, a DataFrame, a ``Dataset`` or a ``DataLoader``.
    Results come back as tensors on the input's device, as arrays, or as a Series; for datasets and
    loaders, as tensors on the model's device.

    Args:
        detector: A torch module, an adapter, or a scikit-learn, PyOD or protocol detector.
        strategy: From :mod:`torchcad.resampling`; ``Split()`` by default.
        estimation: From :mod:`torchcad.scoring`; ``Empirical()`` by default.
        weight_estimator: From :mod:`torchcad.weighting`, for covariate shift.
        aggregation: How several models' test scores combine: ``"median"``, ``"mean"``, ``"min"``,
            ``"max"``, or ``"paired"`` for cross-validation.
        score_polarity: ``"higher_is_anomalous"``, ``"higher_is_normal"``, ``"auto"`` (refuse a
            model that is not recognised) or None (take such a model's high scores as anomalous).
        device: Where torch models run and scores are ranked; the model's own device by default.
        seed: Makes fitting and every later call reproducible, without touching global generators.
        n_jobs: Processes for fitting several CPU models, as in joblib.
        progress: Whether to show progress bars; if None, on a terminal or in a notebook.
        batch_size: Rows scored at once; by default chosen from the size of a sample.

    Attributes:
        layer_: The calibrated :class:`ConformalLayer`, without weights.
        models_: The trained modules or estimators that score test samples.

    Example:
        >>> from sklearn.neighbors import KernelDensity
        >>> x = torch.randn(1000, 2, generator=torch.Generator().manual_seed(0))
        >>> detector = ConformalDetector(KernelDensity(), seed=0).fit(x)
        >>> detector.select(torch.tensor([[0.0, 0.0], [9.0, 9.0]]), alpha=0.05)
        tensor([False,  True])
    """

    def __init__(
        self,
        detector: Any,
        strategy: Strategy | None = None,
        estimation: Any = None,
        weight_estimator: Any = None,
        *,
        aggregation: str = "median",
        score_polarity: str | None = None,
        device: torch.device | str | None = None,
        seed: int | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        batch_size: int | None = None,
    ) -> None:
        self.detector = detector
        self.strategy = strategy
        self.estimation = estimation
        self.weight_estimator = weight_estimator
        self.aggregation = aggregation
        self.score_polarity = score_polarity
        self.device = device
        self.seed = seed
        self.n_jobs = n_jobs
        self.progress = progress
        self.batch_size = batch_size

    _evidence: Evidence | None = None
    # Whether the models are the detector's own, trained or loaded, or are still the caller's.
    _owns_models = False

    def set_params(self, **params: Any) -> ConformalDetector:
        """Set parameters. All but ``n_jobs``, ``progress`` and ``batch_size`` undo a fit."""
        super().set_params(**params)
        if set(params) - set(Effort._fields):
            self._evidence, self._owns_models = None, False
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return self._evidence is not None

    @property
    def layer_(self) -> ConformalLayer:
        return self._fitted().layer

    @property
    def models_(self) -> list[Any]:
        return [member.model for member in self._fitted().ensemble.members]

    def fit(self, x: Any, y: Any = None, *, groups: Any = None) -> ConformalDetector:
        """Train copies of the model on normal data, and calibrate them. ``y`` is ignored.

        With ``groups``, an integer or string label a row, p-values are valid within each group.
        """
        strategy, layer = self._checked_parts(groups)
        template = adapt(self.detector, self.score_polarity, self.device, trained=False)
        streams, embedded = Streams(self.seed), None
        with private_randomness(streams.optional_seed("loading"), template.device):
            rows = read_samples(x, Schema(), in_order=groups is not None).indexed()
            labels = None if groups is None else read_labels(groups, (len(rows),))
            codes = None if labels is None else learn_codes(labels)[1].cpu()
            ensemble, index, scores = fit_strategy(
                strategy, template, rows, codes, self.aggregation, streams, self._effort()
            )
            if self.weight_estimator is not None:
                embedded = self.weight_estimator._embed(rows.subset(index), ensemble.device)
        self._finish(ensemble, layer, scores, _take(labels, index), embedded, rows.schema, streams)
        self._owns_models = True
        return self

    def calibrate(self, x: Any, *, groups: Any = None) -> ConformalDetector:
        """Calibrate a trained model on normal data that it has never seen.

        After :meth:`fit` that model is the trained copy; otherwise it is ``detector`` as it stands.
        Call this again whenever its weights change.
        """
        strategy, layer = self._checked_parts(groups)
        check_one_frozen_model(strategy, None, "calibrate")
        previous = self._evidence
        if previous is not None and self._owns_models:
            scorer, schema = previous.ensemble.members[0], copy.copy(previous.schema)
            scorer = scorer.as_trained()
        else:
            scorer = adapt(
                self.detector, self.score_polarity, self.device, trained=True
            ).as_trained()
            schema = Schema(scorer.columns)
        # Later calls go on with fresh draws, while the same data gives the same calibration.
        streams, seeds = (
            Streams(self.seed, previous.streams.used if previous else None),
            Streams(self.seed),
        )
        embedded, estimator = RowBuffer(), self.weight_estimator
        with private_randomness(seeds.optional_seed("calibration"), scorer.device):
            samples = read_calibration_samples(x, schema, in_order=groups is not None)
            if estimator is None:
                scores = score_held_out(scorer, samples, self._effort())
            else:
                with estimator._embedding() as embed:
                    scores = score_held_out(
                        scorer, samples, self._effort(), also=lambda x: embedded.append(embed(x))
                    )
        features = None if estimator is None else embedded.result(scorer.device)
        self._finish(Ensemble([scorer]), layer, scores, groups, features, schema, streams)
        return self

    def score_samples(self, x: Any) -> Any:
        """The anomaly scores of ``x``: higher is more anomalous, whatever the model's own way."""
        evidence, samples = self._read(x)
        return samples.present(evidence.scores(samples))

    def compute_p_values(self, x: Any, *, groups: Any = None) -> Any:
        """The conformal p-values of ``x``."""
        evidence, samples = self._read(x)
        evidence.check(groups, None)
        return samples.present(evidence.p_values(evidence.observe(samples), groups))

    def compute_p_value(self, sample: Any, *, group: int | str | None = None) -> float:
        """The p-value of one sample. To watch a stream, use ``ExchangeabilityMonitor``."""
        evidence, groups = self._fitted(), None if group is None else [group]
        evidence.check(groups, None)
        seen = evidence.observe(read_one_sample(sample, evidence.schema))
        return float(evidence.p_values(seen, groups))

    def select(
        self,
        x: Any,
        alpha: float = 0.05,
        *,
        groups: Any = None,
        method: str = "bh",
        pruning: str = "homogeneous",
    ) -> Any:
        """A mask of the anomalies in ``x``, with a false discovery rate of at most ``alpha``.

        Args:
            x: The whole test batch. Selecting in parts is a different test.
            alpha: The target false discovery rate, in ``(0, 1)``.
            groups: Required if the calibration had groups.
            method: ``"bh"`` (WCS with a weight estimator), ``"by"`` or ``"storey"``.
            pruning: For WCS; see :func:`torchcad.functional.wcs`.
        """
        samples, result = self._decide(x, groups, Procedure(alpha, method, pruning), False)
        return samples.present(result.selected)

    def detect(
        self,
        x: Any,
        alpha: float = 0.05,
        *,
        groups: Any = None,
        method: str = "bh",
        pruning: str = "homogeneous",
    ) -> ConformalResult:
        """:meth:`select`, with the scores and p-values behind it, from one pass of the model."""
        samples, result = self._decide(x, groups, Procedure(alpha, method, pruning), True)
        return result._presented(samples.present)

    def fpr_bounds(
        self, confidence: float = 0.95, *, method: str = "simes"
    ) -> certificates.FPRCertificate:
        """Certify score thresholds; see :func:`torchcad.certificates.fpr_bounds`."""
        evidence = self._frozen("fpr_bounds")
        generator = evidence.streams.generator("certificate")
        return certificates.fpr_bounds(
            evidence.layer, confidence, method=method, generator=generator
        )

    def fdp_bounds(
        self, x: Any, confidence: float = 0.95, *, draws: int = 1000
    ) -> certificates.FDPCertificate:
        """Certify p-value cutoffs on ``x``; see :func:`torchcad.certificates.fdp_bounds`."""
        evidence = self._frozen("fdp_bounds")
        scores = evidence.scores(self._read(x)[1])
        generator = evidence.streams.generator("certificate")
        return certificates.fdp_bounds(
            evidence.layer, scores, confidence, draws=draws, generator=generator
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the calibrated detector to one file, atomically, for :func:`torchcad.load`."""
        from ..persistence._records import save

        save(self, path)

    def _effort(self) -> Effort:
        if self.batch_size is not None:
            check_integer(self.batch_size, "batch_size")
        return Effort(self.batch_size, self.n_jobs, self.progress)

    def _checked_parts(self, groups: Any) -> tuple[Strategy, ConformalLayer]:
        strategy, layer = resolve_strategy(self.strategy), ConformalLayer(self.estimation)
        check_parts(strategy, layer, self.weight_estimator, self.aggregation, groups is not None)
        return strategy, layer

    def _finish(
        self,
        ensemble: Ensemble,
        layer: ConformalLayer,
        scores: Tensor,
        groups: Any,
        embedded: Tensor | None,
        schema: Schema,
        streams: Streams,
    ) -> None:
        layer.calibrate(scores, groups=groups, generator=Streams(self.seed).generator("band"))
        if embedded is not None:
            embedded = embedded[scores.argsort(stable=True).to(embedded.device)]
        self._adopt(ensemble, layer, schema, streams, embedded)

    def _adopt(
        self,
        ensemble: Ensemble,
        layer: ConformalLayer,
        schema: Schema,
        streams: Streams,
        embedded: Tensor | None = None,
    ) -> None:
        parts = (ensemble, layer, schema, streams, self._effort())
        strategy: Any = resolve_strategy(self.strategy)
        if embedded is not None:
            self._evidence = WeightedEvidence(*parts, self.weight_estimator, embedded)
        elif strategy._gives_e_values:
            self._evidence = DerandomizedEvidence(*parts, strategy.alpha_bh)
        else:
            self._evidence = Evidence(*parts)

    def _fitted(self) -> Evidence:
        if self._evidence is None:
            raise NotFittedError(
                "This ConformalDetector is not fitted: call fit(x), or calibrate(x) for a model "
                "that is trained already."
            )
        self._evidence.effort = self._effort()
        return self._evidence

    def _frozen(self, purpose: str) -> Evidence:
        evidence = self._fitted()
        check_one_frozen_model(resolve_strategy(self.strategy), self.weight_estimator, purpose)
        evidence.ensemble.check_unchanged()
        return evidence

    def _read(self, x: Any) -> tuple[Evidence, Samples]:
        evidence = self._fitted()
        return evidence, read_samples(x, evidence.schema, in_order=True)

    def _decide(
        self, x: Any, groups: Any, procedure: Procedure, with_p_values: bool
    ) -> tuple[Samples, ConformalResult]:
        evidence, samples = self._read(x)
        evidence.check(groups, procedure)
        seen = evidence.observe(samples)
        return samples, evidence.decide(seen, groups, procedure, with_p_values=with_p_values)


def _take(labels: Labels | None, index: Tensor) -> Labels | None:
    if isinstance(labels, list):
        return [labels[row] for row in index.tolist()]
    return None if labels is None else labels[index]
