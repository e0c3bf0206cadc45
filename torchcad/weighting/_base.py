"""The steps that all weight estimators share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from typing import cast

import numpy as np
import torch
from torch import Tensor, nn

from .._base.checks import check_integer, check_number, check_optional_callable, check_scores
from .._base.containers import as_tensor, is_pandas
from .._base.generators import BorrowedGenerators
from .._base.numerics import CPU, to_device, widest_float
from .._base.seeds import SeedSequence, derive_seed, seeded
from .._base.settings import Settings
from .._base.types import Numbers
from .._base.warnings import warn
from .._data.batches import BatchFunction
from .._data.masks import sole_input
from .._data.reading import read_samples
from .._data.samples import Samples
from .._data.schema import Schema, SchemaLearner
from .._engine.setup import Reweighter
from .._kernels.moments import area_under_roc, quantile
from .._run.batching import row_limit
from .._run.modules import evaluating, to_module
from .._run.scoring import FunctionScorer, Observer, score_all
from ..adapters._classifiers import Logits
from ._subsample import subsample

Weigh = Callable[[Tensor], Tensor]  # from embedded samples to their weights
_SEPARABLE_AUC = 0.98


class Weighting(Settings, ABC):
    """What a detector needs of known and of estimated weights."""

    @abstractmethod
    def embedding(self) -> AbstractContextManager[BatchFunction]:
        """A context with a function from a batch to what the weights are computed from."""

    @abstractmethod
    def weigher(self, calibration: Tensor, test: Samples, device: torch.device, seed: int) -> Weigh:
        """From the embedded calibration samples and a test batch, a function that weighs both."""

    def bound_to(self, embedded: Tensor) -> Reweighter:
        """What weighs each test batch against those embedded calibration samples."""
        from ._reweighting import Reweighting  # which imports the subclasses

        return Reweighting(self, embedded)

    def embed(
        self, samples: Samples, device: torch.device, observers: Sequence[Observer] = ()
    ) -> Tensor:
        with self.embedding() as embed:
            return score_all(FunctionScorer(embed, device), samples, observers=observers)

    def estimate(
        self, calibration: object, test: object, *, seed: int | None = None
    ) -> tuple[object, object]:
        """The weights of the ``calibration`` samples and of the ``test`` samples."""
        seeds = SeedSequence(seed)
        device = test.device if isinstance(test, Tensor) else CPU
        with BorrowedGenerators(seeds.optional_seed("loading"), device):
            first = read_samples(calibration, Schema(), in_order=True)
            learner = SchemaLearner(first.schema, first.has_fixed_shape)
            embedded = self.embed(first, device, [learner])
            if len(embedded) == 0:
                raise ValueError("calibration is empty: expected at least one sample")
            second = read_samples(test, learner.schema(), in_order=True)
            weigh = self.weigher(embedded, second, device, seeds.seed("weights"))
            with self.embedding() as embed:
                weights = score_all(FunctionScorer(lambda x: weigh(embed(x)), device), second)
            return first.present(weigh(embedded)), second.present(weights)

    def frozen(self, reference: object, *, seed: int = 0) -> "FrozenWeights":
        """Fit the weights once, to ``reference``, and use them for every later batch.

        A sample's weight then no longer depends on its batch, which may be one sample. That is
        right only while new data are distributed like ``reference``.

        Args:
            reference: A batch of the shifted data, in any form that a detector reads. It needs no
                labels. Tensors, arrays and frames are copied.
            seed: For the fit.

        Example:
            >>> from torchcad import logistic_weight_estimator
            >>> x = torch.linspace(-2, 2, 100)[:, None]
            >>> _, weight = logistic_weight_estimator().frozen(x + 1).estimate(x, x[-1:])
            >>> bool(weight > 1)
            True
        """
        if isinstance(reference, np.ndarray) and reference.dtype.kind in "biuf":
            reference = as_tensor(reference, "reference")  # a tensor is saved without pickle
        if isinstance(reference, Tensor):
            reference = reference.detach().clone()
        elif is_pandas(reference):
            reference = reference.copy()
        return FrozenWeights(self, reference, seed)


@dataclass(eq=False)
class FrozenWeights(Weighting):
    """What ``estimator.frozen(reference)`` gives: weights that are fitted to one batch for all."""

    estimator: Weighting
    reference: object = field(repr=False)
    seed: int = 0

    def __post_init__(self) -> None:
        inner = self.estimator
        if not isinstance(inner, Weighting) or isinstance(inner, FrozenWeights | KnownWeights):
            raise TypeError(f"only weights that are fitted can be frozen, got {inner!r}")
        check_integer(self.seed, "seed", 0)
        if (length := self.samples(Schema()).length) is not None and length < 2:
            raise ValueError(f"reference must hold at least 2 samples, got {length}")

    def samples(self, schema: Schema) -> Samples:
        return read_samples(self.reference, schema, in_order=False)

    def embedding(self) -> AbstractContextManager[BatchFunction]:
        return self.estimator.embedding()

    def weigher(self, calibration: Tensor, test: Samples, device: torch.device, seed: int) -> Weigh:
        return self.estimator.weigher(calibration, self.samples(test.schema), device, self.seed)


def check_not_single(n_samples: int) -> None:
    if n_samples == 1:
        raise ValueError(
            "weights cannot be estimated from a single test sample: pass a batch, or use "
            "estimator.frozen(earlier_batch) or KnownWeights"
        )


@dataclass(eq=False)
class KnownWeights(Weighting):
    """A known density ratio, with which the guarantee is exact. Nothing is fitted or clipped.

    Args:
        fn: From a tensor of samples to one non-negative weight each, in any common unit.

    Example:
        >>> KnownWeights(lambda x: x[:, 0]).estimate(torch.ones(2, 3), torch.full((1, 3), 2.0))
        (tensor([1., 1.]), tensor([2.]))
    """

    fn: Callable[[Tensor], Numbers]

    def __post_init__(self) -> None:
        if not callable(self.fn):
            raise TypeError(f"fn must be a function from samples to weights, got {self.fn!r}")

    @contextmanager
    def embedding(self) -> Iterator[BatchFunction]:
        with _calling(self.fn, "fn") as call:

            def weights(batch: object) -> Tensor:
                values = call(batch)
                if values.numel() != len(values):
                    raise ValueError(f"fn must give one weight a sample, got {tuple(values.shape)}")
                return values.reshape(-1)

            yield weights

    def weigher(self, calibration: Tensor, test: Samples, device: torch.device, seed: int) -> Weigh:
        return lambda weights: weights


@contextmanager
def _calling(function: Callable[[Tensor], Numbers] | None, name: str) -> Iterator[BatchFunction]:
    """Apply a user's function to each batch's input, as a frozen model if it is a module."""
    module = function if isinstance(function, nn.Module) else nn.Identity()

    def call(batch: object) -> Tensor:
        inputs = sole_input(batch)
        if function is None:
            return inputs
        values = as_tensor(
            function(cast(Tensor, to_module(inputs, module))), f"the result of {name}"
        ).detach()
        if values.shape[:1] != inputs.shape[:1]:
            raise ValueError(
                f"{name} must give one row for each of {len(inputs)} samples, so that the weights "
                f"have the right length, got shape {tuple(values.shape)}"
            )
        return values

    with evaluating(module):
        yield call


@dataclass(eq=False)
class WeightEstimator(Weighting):
    """The base of an estimator of the density ratio: define :meth:`fit_log_ratio`.

    Args:
        clip_quantile: Clip weights to this quantile and its complement over both samples, or None.
        features: Maps a tensor of samples to the embeddings that the ratio is fitted on.
        max_samples: The most rows of each sample to fit on.

    Example:
        >>> class MeanShift(WeightEstimator):
        ...     def fit_log_ratio(self, calibration, test, seed):
        ...         return lambda rows: rows @ (test.mean(0) - calibration.mean(0))
    """

    clip_quantile: float | None = field(default=0.05, kw_only=True)
    features: Callable[[Tensor], Numbers] | None = field(default=None, kw_only=True)
    max_samples: int = field(default=50_000, kw_only=True)

    def __post_init__(self) -> None:
        clip = self.clip_quantile
        if clip is not None and not 0 <= check_number(clip, "clip_quantile") < 0.5:
            raise ValueError(f"clip_quantile must be in [0, 0.5) or None, got {clip}")
        check_optional_callable(self.features, "features")
        check_integer(self.max_samples, "max_samples", 2)

    @abstractmethod
    def fit_log_ratio(self, calibration: Tensor, test: Tensor, seed: int) -> Logits:
        """A function from rows to the log of test over calibration density, up to a constant.

        It is fitted anew for each test batch, and must leave the estimator as it is.

        Args:
            calibration: The calibration samples or their embeddings, one row each.
            test: Likewise for the batch.
            seed: For any random draws.
        """

    def embedding(self) -> AbstractContextManager[BatchFunction]:
        return _calling(self.features, "features")

    def weigher(self, calibration: Tensor, test: Samples, device: torch.device, seed: int) -> Weigh:
        generator = seeded(derive_seed(seed, "subsample"))
        with self.embedding() as embed:
            shifted = subsample(test, embed, self.max_samples, device, generator)
        if shifted is None:
            return lambda rows: rows.new_ones(len(rows), dtype=widest_float(rows.device))
        check_not_single(len(shifted))
        return self.fit_rows(calibration, shifted, device, generator, seed, self.clip_quantile)

    def fit_rows(
        self,
        calibration: Tensor,
        shifted: Tensor,
        device: torch.device,
        generator: torch.Generator,
        seed: int,
        clip: float | None,
    ) -> Weigh:
        """:meth:`weigher` for test rows that are embedded and subsampled already."""
        shifted = to_device(shifted, device) if shifted.is_cpu else shifted
        kept = torch.randperm(len(calibration), generator=generator, device=CPU)[: self.max_samples]
        original = to_device(calibration[kept.sort().values], shifted.device)
        logits_of, inputs = (
            self.fit_log_ratio(original, shifted, seed),
            torch.cat([original, shifted]),
        )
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
        if clip is not None:
            ordered = fitted.sort().values
            low, high = (quantile(ordered, q) for q in (clip, 1 - clip))
        # A density ratio averages 1 over the calibration distribution.
        centre = before.clamp(low, high).logsumexp(0) - math.log(len(before))
        limit = math.log(torch.finfo(dtype).max) / 2.1  # so that ratios of weights stay finite
        return lambda rows: (logits(rows).clamp(low, high) - centre).clamp_(-limit, limit).exp_()
