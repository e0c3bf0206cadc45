"""AdaDetect: a score that is learned from the test batch itself."""

from __future__ import annotations

import os
from typing import Any

import torch
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from torch import Tensor, nn

from .._decisions import check_procedure
from .._seeds import Streams, seeded
from ..adapters._batches import model_input
from ..adapters._classifiers import Logits, fit_estimator_logits, fit_module_logits, join_samples
from ..adapters._detectors import check_training
from ..adapters._estimators import is_outlier_model
from ..adapters._running import map_batches, private_randomness, row_limit
from ..adapters._samples import Samples, read_calibration_samples, read_samples
from ..adapters._schema import Schema
from ..functional._blocks import unsort
from ..functional._checks import describe_offenders
from ..functional._numerics import CPU, to_device
from ..layer import ConformalLayer
from ..resampling._strategies import Split, complement
from ..scoring import Empirical
from ._result import ConformalResult


class AdaDetect(BaseEstimator):
    """Learns what sets each test batch apart, and keeps exact FDR control (Marandon et al. 2024).

    A classifier learns to tell part of the normal data from a shuffled pool of the rest and the
    test batch. It finds anomalies that resemble each other, even where normal data is dense.
    It holds the normal data and each test batch in memory.

    Args:
        classifier: A scikit-learn classifier, or a module that gives one logit a sample or two.
            A fresh copy is trained for each batch.
        n_calib: The normal rows that join the pool and calibrate, as a count or a share.
        seed: Makes fitting and every later call reproducible.
        epochs: For a module: passes of Adam over the data.
        lr: For a module: the learning rate.
        batch_size: For a module: the most rows in a step.
    """

    def __init__(
        self,
        classifier: Any,
        n_calib: float = 0.5,
        seed: int | None = None,
        *,
        epochs: int = 20,
        lr: float = 1e-2,
        batch_size: int = 256,
    ) -> None:
        self.classifier = classifier
        self.n_calib = n_calib
        self.seed = seed
        self.epochs = epochs
        self.lr = lr
        self.batch_size = batch_size

    def fit(self, x: Any, y: Any = None) -> AdaDetect:
        """Split and keep the normal data ``x``. ``y`` is ignored."""
        check_training(self.epochs, self.lr, self.batch_size)
        methods = ("predict_proba", "decision_function")
        is_estimator = any(hasattr(self.classifier, name) for name in methods)
        is_classifier = is_estimator and not is_outlier_model(self.classifier)
        if not (is_classifier or isinstance(self.classifier, nn.Module)):
            raise TypeError(
                "classifier must be a torch module, or a supervised classifier, "
                f"got {self.classifier!r}"
            )
        schema, streams = Schema(), Streams(self.seed)
        rows = _load(read_calibration_samples(x, schema, in_order=False), streams)
        generator = seeded(streams.seed("split"))
        (index,) = Split(self.n_calib)._training_rows(len(rows), None, generator)
        schema.is_frozen = True
        self.reference_, self.calibration_ = rows[index], rows[complement(len(rows), index)]
        self._schema, self._streams = schema, streams
        return self

    def select(self, x: Any, alpha: float = 0.05, *, method: str = "bh") -> Any:
        """A mask of the anomalies in ``x``, with a false discovery rate of at most ``alpha``."""
        return self.detect(x, alpha, method=method).selected

    def detect(self, x: Any, alpha: float = 0.05, *, method: str = "bh") -> ConformalResult:
        """:meth:`select`, with the learned scores and their p-values."""
        self._check_fitted()
        check_procedure(Empirical(), alpha, method, "homogeneous", weighted=False, grouped=False)
        samples = read_samples(x, self._schema, in_order=True)
        test, n = _load(samples, self._streams), len(self.calibration_)
        test = test.reshape(len(test), *self.calibration_.shape[1:])
        pool = torch.cat([to_device(self.calibration_, test.device), test])
        # Training and scoring see the pool in random order, so neither can tell its parts apart.
        order = torch.randperm(len(pool), generator=seeded(self._streams.seed("pool")))
        pool, seed = pool[order], self._streams.seed("model")
        logits = self._train(*join_samples(to_device(self.reference_, pool.device), pool), seed)
        with private_randomness(seed, pool.device):
            size = row_limit(pool.device)(max(pool[0].numel(), 1))
            scores = torch.cat([logits(block) for block in pool.split(size)])
        scores = unsort(scores, order.to(scores.device))
        layer = ConformalLayer().calibrate(scores[:n])
        return ConformalResult(
            scores=scores[n:],
            p_values=layer(scores[n:]),
            selected=layer.select(scores[n:], alpha, method=method),
            alpha=alpha,
            calibration_scores=layer.calibration_scores,
        )._presented(samples.present)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the detector, with its normal data, to one file for :func:`torchcad.load`."""
        from ..persistence._records import save

        save(self, path)

    def _check_fitted(self) -> None:
        if not hasattr(self, "reference_"):
            raise NotFittedError("This AdaDetect is not fitted: call fit(x) on normal data.")

    def _train(self, inputs: Tensor, labels: Tensor, seed: int) -> Logits:
        if not isinstance(self.classifier, nn.Module):
            return fit_estimator_logits(self.classifier, inputs, labels, seed)
        options: dict[str, Any] = {
            "epochs": self.epochs,
            "lr": self.lr,
            "batch_size": self.batch_size,
        }
        return fit_module_logits(self.classifier, inputs, labels, seed, **options)


def _load(samples: Samples, streams: Streams) -> Tensor:
    with private_randomness(streams.optional_seed("loading"), CPU):
        rows = map_batches(samples, model_input, row_limit(CPU), CPU)
    if (is_nan := rows.isnan()).any():
        raise ValueError(f"x has {describe_offenders(is_nan, 'NaN value')}")
    return rows
