"""The public torch detectors, and the choice of a scorer for whatever a user passes."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, TypeVar

import torch
from torch import nn

from .._seeds import draw_seed
from .._settings import Settings
from ..functional._checks import check_choice, check_integer, check_positive
from ._autoencoder import AutoencoderScorer, Recipe
from ._estimators import EstimatorScorer, is_estimator
from ._modules import resolve_device
from ._outputs import (
    ErrorFunction,
    ReconstructionError,
    check_error,
    check_module,
    own_output,
    score_or_reconstruction,
)
from ._running import map_batches
from ._samples import read_samples
from ._schema import Schema
from ._scorer import POLARITIES, Effort, Scorer, Task, is_reversed
from ._torch_scorer import ScoreFunction, TorchScorer, TrainFunction

_Self = TypeVar("_Self", bound="ModuleDetector")


def check_optional_callable(value: Any, name: str) -> None:
    if value is not None and not callable(value):
        raise TypeError(f"{name} must be a function or None, got {type(value).__name__}")


def check_training(epochs: int, lr: float, batch_size: int) -> None:
    check_integer(epochs, "epochs", 0)
    check_positive(lr, "lr")
    check_integer(batch_size, "batch_size")


@dataclass(eq=False)
class ModuleDetector(Settings):
    """A detector around a torch module. It also works on its own, as an ``AnomalyDetector``."""

    module: nn.Module

    _higher_is_normal = None  # type: bool | None
    _trained = None  # type: Any

    def _untrained(self, device: torch.device | None) -> TorchScorer:
        raise NotImplementedError

    def _scorer(self, device: torch.device | None, *, trained: bool) -> TorchScorer:
        scorer = self._untrained(device or resolve_device(getattr(self, "device", None)))
        if trained and self._trained is not None:
            scorer = scorer.with_learned(**self._trained[0])
            scorer.columns = self._trained[1].columns
        return scorer

    def fit(self: _Self, x: Any, y: Any = None) -> _Self:
        """Train a copy of the module on all of ``x`` and keep it as ``module_``."""
        rows = read_samples(x, Schema(), in_order=False).indexed()
        if len(rows) == 0:
            raise ValueError("x is empty: expected at least one training sample")
        task = Task(torch.arange(len(rows)), draw_seed())
        (scorer,) = self._scorer(None, trained=False).train(rows, [task], 1, Effort())
        rows.schema.is_frozen = True
        self._trained, self.module_ = (scorer.learned(), rows.schema), scorer.module
        return self

    def decision_function(self, x: Any) -> Any:
        """One raw score for each sample of ``x``."""
        scorer = self._scorer(None, trained=True).as_trained()
        samples = read_samples(x, self._trained[1] if self._trained else Schema(), in_order=True)
        with scorer.scoring() as score:
            return samples.present(
                map_batches(samples, score, scorer.row_limit(None), scorer.device)
            )


@dataclass(eq=False)
class AutoencoderDetector(ModuleDetector):
    """An autoencoder that trains itself with Adam and scores by reconstruction error.

    Every copy starts from the module's present weights, and has its own batch order and dropout.

    Args:
        module: Returns a tensor shaped like its input, or a tuple that starts with one.
        error: The score and the training loss; see :class:`ReconstructionError`.
        standardize: Centre and scale each feature, as learned from the training rows only.
        epochs: Passes over the training rows.
        lr: Adam's learning rate.
        batch_size: The most rows in a training step.
        device: Where to train and score; the module's own device by default.
        vectorize: Train and score an ensemble's members as one batched model where possible.
    """

    error: ErrorFunction = field(default="mse", kw_only=True)
    standardize: bool = field(default=False, kw_only=True)
    epochs: int = field(default=50, kw_only=True)
    lr: float = field(default=1e-3, kw_only=True)
    batch_size: int = field(default=64, kw_only=True)
    device: Any = field(default=None, kw_only=True)
    vectorize: bool = field(default=True, kw_only=True)

    _higher_is_normal = False

    def __post_init__(self) -> None:
        check_module(self.module)
        check_error(self.error)
        check_training(self.epochs, self.lr, self.batch_size)

    def _untrained(self, device: torch.device | None) -> TorchScorer:
        recipe = Recipe(*(getattr(self, name) for name in Recipe._fields))
        return AutoencoderScorer(self.module, recipe, device)


@dataclass(eq=False)
class TorchDetector(ModuleDetector):
    """Any torch module, with your own score and training loop.

    Args:
        module: The model.
        score: ``score(module, batch)`` gives one value a sample. It gets the whole batch, on the
            module's device. By default the module's own output is the score.
        train: ``train(module, data)`` trains the copy that it is given, in place. ``data`` is a
            tensor, a ``Dataset`` or a ``DataLoader``, as ``x`` was. Without it, ``fit`` is not
            available, but ``calibrate`` is.
        device: Where to train and score; the module's own device by default.
        keep_integers: Leave integer input in its own dtype, for a model that indexes with it.
    """

    score: ScoreFunction | None = None
    train: TrainFunction | None = field(default=None, kw_only=True)
    device: Any = field(default=None, kw_only=True)
    keep_integers: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        check_module(self.module)
        check_optional_callable(self.score, "score")
        check_optional_callable(self.train, "train")

    def _untrained(self, device: torch.device | None) -> TorchScorer:
        scorer = TorchScorer(self.module, self.score or own_output, self.train, device)
        scorer.keep_integers = self.keep_integers
        return scorer


def adapt(detector: Any, polarity: str | None, device: Any, *, trained: bool) -> Scorer:
    """The scorer for ``detector``. With ``trained``, whatever it has learned already is used."""
    check_choice(polarity, "score_polarity", POLARITIES)
    device = resolve_device(device)
    if isinstance(detector, ModuleDetector):
        scorer, known = detector._scorer(device, trained=trained), detector._higher_is_normal
    elif is_estimator(detector):
        return EstimatorScorer(detector, polarity, device)
    elif isinstance(detector, ReconstructionError):
        scorer, known = TorchScorer(detector, own_output, None, device), False
    elif isinstance(detector, nn.Module):
        scorer, known = TorchScorer(detector, score_or_reconstruction, None, device), None
    else:
        raise TypeError(
            "detector must be a torch module, an adapter, or an object with fit and "
            f"decision_function or score_samples, got {detector!r}"
        )
    scorer.is_reversed = is_reversed(polarity, known, detector)
    return scorer
