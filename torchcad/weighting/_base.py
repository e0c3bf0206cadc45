"""The steps that all weight estimators share."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from .._checksum import checksum
from .._containers import as_tensor
from .._seeds import Streams, derive_seed, seeded
from .._settings import Settings
from .._warnings import warn
from ..adapters._batches import model_input
from ..adapters._classifiers import Logits, join_samples
from ..adapters._detectors import check_optional_callable
from ..adapters._modules import Feeder, evaluating
from ..adapters._running import map_batches, private_randomness, row_limit
from ..adapters._samples import Samples, read_samples
from ..adapters._schema import Schema
from ..adapters._scorer import BatchFunction
from ..functional._checks import check_integer, check_number, check_scores
from ..functional._moments import area_under_roc, quantile
from ..functional._numerics import CPU, to_device, widest_float
from ._subsample import subsample

Weigh = Callable[[Tensor], Tensor]  # from embedded samples to their weights
_SEPARABLE_AUC = 0.98


@dataclass(eq=False)
class WeightEstimator(Settings):
    def _embedding(self) -> Any:
        """A context with a function from a batch to what the weights are computed from."""
        raise NotImplementedError

    def _fit(self, calibration: Tensor, test: Samples, device: torch.device, seed: int) -> Weigh:
        raise NotImplementedError

    def _checksum(self) -> int:
        """Of the modules whose output on the calibration samples is kept."""
        parts = (x for name, x in self.get_params().items() if name.endswith(("features", "fn")))
        modules = [part for part in parts if isinstance(part, nn.Module)]
        return checksum(x for module in modules for x in (*module.parameters(), *module.buffers()))

    def _embed(self, samples: Samples, device: torch.device) -> Tensor:
        with self._embedding() as embed:
            return map_batches(samples, embed, row_limit(device), device)

    def estimate(self, calibration: Any, test: Any, *, seed: int | None = None) -> tuple[Any, Any]:
        """The weights of the ``calibration`` samples and of the ``test`` samples."""
        schema, streams = Schema(), Streams(seed)
        device = test.device if isinstance(test, Tensor) else CPU
        with private_randomness(streams.optional_seed("loading"), device):
            first = read_samples(calibration, schema, in_order=True)
            embedded = self._embed(first, device)
            if len(embedded) == 0:
                raise ValueError("calibration is empty: expected at least one sample")
            schema.is_frozen = True
            second = read_samples(test, schema, in_order=True)
            weigh = self._fit(embedded, second, device, streams.seed("weights"))
            with self._embedding() as embed:
                weights = map_batches(second, lambda x: weigh(embed(x)), row_limit(device), device)
            return first.present(weigh(embedded)), second.present(weights)


@dataclass(eq=False)
class KnownWeights(WeightEstimator):
    """A known density ratio, with which the guarantee is exact. Nothing is fitted or clipped.

    Args:
        fn: From a tensor of samples to one non-negative weight each, in any common unit.

    Example:
        >>> KnownWeights(lambda x: x[:, 0]).estimate(torch.ones(2, 3), torch.full((1, 3), 2.0))
        (tensor([1., 1.]), tensor([2.]))
    """

    fn: Callable[[Tensor], Any]

    def __post_init__(self) -> None:
        if not callable(self.fn):
            raise TypeError(f"fn must be a function from samples to weights, got {self.fn!r}")

    @contextmanager
    def _embedding(self) -> Iterator[BatchFunction]:
        with _calling(self.fn, "fn") as call:

            def weights(batch: Any) -> Tensor:
                values = call(batch)
                if values.numel() != len(values):
                    raise ValueError(f"fn must give one weight a sample, got {tuple(values.shape)}")
                return values.reshape(-1)

            yield weights

    def _fit(self, calibration: Tensor, test: Samples, device: torch.device, seed: int) -> Weigh:
        return lambda weights: weights


@contextmanager
def _calling(function: Callable[[Tensor], Any] | None, name: str) -> Iterator[BatchFunction]:
    """Apply a user's function to each batch's input, as a frozen model if it is a module."""
    module = function if isinstance(function, nn.Module) else nn.Identity()
    feed = Feeder(module)

    def call(batch: Any) -> Tensor:
        inputs = model_input(batch)
        if function is None:
            return inputs
        values = as_tensor(function(feed(inputs)), f"the result of {name}").detach()
        if values.shape[:1] != inputs.shape[:1]:
            raise ValueError(
                f"{name} must give one row for each of {len(inputs)} samples, so that the weights "
                f"have the right length, got shape {tuple(values.shape)}"
            )
        return values

    with evaluating(module):
        yield call


@dataclass(eq=False)
class ClassifierWeights(WeightEstimator):
    """Weights from the log odds of a classifier of test against calibration samples."""

    clip_quantile: float | None = field(default=0.05, kw_only=True)
    features: Callable[[Tensor], Any] | None = field(default=None, kw_only=True)
    max_samples: int = field(default=50_000, kw_only=True)

    def __post_init__(self) -> None:
        clip = self.clip_quantile
        if clip is not None and not 0 <= check_number(clip, "clip_quantile") < 0.5:
            raise ValueError(f"clip_quantile must be in [0, 0.5) or None, got {clip}")
        check_optional_callable(self.features, "features")
        check_integer(self.max_samples, "max_samples", 2)

    def _fit_logits(self, inputs: Tensor, labels: Tensor, seed: int) -> Logits:
        raise NotImplementedError

    def _embedding(self) -> Any:
        return _calling(self.features, "features")

    def _fit(self, calibration: Tensor, test: Samples, device: torch.device, seed: int) -> Weigh:
        generator = seeded(derive_seed(seed, "subsample"))
        with self._embedding() as embed:
            shifted = subsample(test, embed, self.max_samples, row_limit(device), generator)
        if shifted is None:
            return lambda rows: rows.new_ones(len(rows), dtype=widest_float(rows.device))
        if len(shifted) == 1:
            raise ValueError(
                "weights cannot be estimated from a single test sample: pass a batch, or use "
                "KnownWeights"
            )
        shifted = to_device(shifted, device) if shifted.is_cpu else shifted
        kept = torch.randperm(len(calibration), generator=generator)[: self.max_samples]
        original = to_device(calibration[kept.sort().values], shifted.device)
        inputs, labels = join_samples(original, shifted)
        logits_of = self._fit_logits(inputs, labels, seed)
        dtype = widest_float(inputs.device)
        size = row_limit(inputs.device)(max(inputs[0].numel(), 1))

        def logits(rows: Tensor) -> Tensor:
            blocks = [logits_of(to_device(block, inputs.device)) for block in rows.split(size)]
            return to_device(torch.cat(blocks), inputs.device).to(dtype)

        fitted = check_scores(logits(inputs), "the weight estimator's output")
        before, after = fitted[: len(original)], fitted[len(original) :]
        if min(len(before), len(after)) >= 10 and area_under_roc(before, after) > _SEPARABLE_AUC:
            warn(
                "The calibration and test samples are nearly separable, or the classifier "
                "overfits. Reweighting cannot repair a lack of overlap, so the false discovery "
                "rate may exceed alpha. Calibrate on data like the test data."
            )
        low, high = fitted.new_full((), -math.inf), fitted.new_full((), math.inf)
        if self.clip_quantile is not None:
            ordered = fitted.sort().values
            low, high = (quantile(ordered, q) for q in (self.clip_quantile, 1 - self.clip_quantile))
        # A density ratio averages 1 over the calibration distribution.
        centre = before.clamp(low, high).logsumexp(0) - math.log(len(before))
        limit = math.log(torch.finfo(dtype).max) / 2.1  # so that ratios of weights stay finite
        return lambda rows: (logits(rows).clamp(low, high) - centre).clamp_(-limit, limit).exp_()
