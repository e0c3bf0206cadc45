"""The public torch detectors, and the choice of a scorer for whatever a user passes."""

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar, get_args

import torch
from sklearn.base import BaseEstimator
from torch import nn
from typing_extensions import Self

from .._base.checks import check_choice, check_integer, check_optional_callable, check_training
from .._base.generators import BorrowedGenerators
from .._base.numerics import CPU, resolve_device
from .._base.seeds import draw_seed
from .._base.settings import Settings
from .._base.types import Device, Polarity, Record, rowwise
from .._data.reading import read_samples
from .._data.schema import Schema, SchemaLearner
from .._mistakes.inputs import ScaleCheck, warn_of_labelled_anomalies
from .._mistakes.rows import TrainingData
from .._run.batching import RunOptions
from .._run.scoring import score_all
from .._run.sharded import refuse_sharded
from ._autoencoder import AutoencoderScorer, Recipe
from ._encoding import ReadsCells
from ._estimators import EncodedScorer, EstimatorScorer
from ._forecast import ForecastScorer
from ._libraries import is_estimator
from ._outputs import (
    ErrorFunction,
    ReconstructionError,
    check_error,
    check_module,
    own_output,
    score_or_reconstruction,
)
from ._scorer import ModelScorer, TrainingTask, is_reversed
from ._torch_scorer import ScoreFunction, TorchScorer, TrainFunction

_SCHEMA_ROWS = 32  # enough to tell the samples' shape and scale


class TorchAdapter(Settings, ABC):
    """A detector that runs in torch. It also works on its own, as an ``AnomalyDetector``."""

    _higher_is_normal: ClassVar[bool | None] = None
    _trained: tuple[Record, Schema] | None = None

    @abstractmethod
    def _untrained(self, device: torch.device | None) -> TorchScorer: ...

    def __sklearn_tags__(self) -> object:
        """So that it can end a scikit-learn pipeline."""
        return BaseEstimator().__sklearn_tags__()

    def scorer(
        self, polarity: Polarity | None, device: torch.device | None, *, trained: bool
    ) -> TorchScorer:
        """How torchcad runs this detector. With ``trained``, what ``fit`` has learned is used."""
        scorer = self._untrained(device or resolve_device(getattr(self, "device", None)))
        if trained and self._trained is not None:
            scorer = scorer.with_learned(**self._trained[0])
            scorer.columns, scorer.training_schema = self._trained[1].columns, self._trained[1]
        scorer.is_reversed = is_reversed(polarity, self._higher_is_normal, self)
        return scorer

    def fit(self, x: object, y: object = None) -> Self:
        """Learn from all of ``x``. A module's trained copy is ``module_``. ``y`` is ignored."""
        template = self.scorer(None, None, trained=False)
        schema = Schema(untouched=template.untouched(trained=False))
        rows = read_samples(x, schema, in_order=False).indexed()
        warn_of_labelled_anomalies(y)
        if len(rows) == 0:
            raise ValueError("x is empty: expected at least one training sample")
        task = TrainingTask(torch.arange(len(rows), device=CPU), draw_seed())
        refuse_sharded(template.modules(), "fit")
        ((_, scorer),) = template.train(rows, [task], 1, RunOptions())
        learner = SchemaLearner(rows.schema, rows.has_fixed_shape)
        with BorrowedGenerators(0 if rows.runs_user_code else None, CPU):  # an extra look
            learner.observe(rows.take(task.rows[:_SCHEMA_ROWS]))
        schema = TrainingData(rows).remembered_in(learner.schema(), task.rows)
        self._trained, self.module_ = (scorer.learned(), schema), scorer.model
        return self

    @rowwise
    def decision_function(self, x: object) -> object:
        """One raw score for each sample of ``x``."""
        scorer = self.scorer(None, None, trained=True).as_trained()
        refuse_sharded(scorer.modules(), "decision_function")
        samples = read_samples(x, self._trained[1] if self._trained else Schema(), in_order=True)
        scale = ScaleCheck(samples.schema)
        scores = score_all(scorer, samples, observers=[scale])
        scale.warn()
        return samples.present(scores)


@dataclass(eq=False)
class ModuleDetector(TorchAdapter):
    module: nn.Module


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

    _: KW_ONLY
    error: ErrorFunction = "mse"
    standardize: bool = False
    epochs: int = 50
    lr: float = 1e-3
    batch_size: int = 64
    device: Device = None
    vectorize: bool = True

    _higher_is_normal: ClassVar[bool | None] = False

    def __post_init__(self) -> None:
        check_module(self.module)
        check_error(self.error)
        check_training(self.epochs, self.lr, self.batch_size)

    def _untrained(self, device: torch.device | None) -> TorchScorer:
        return AutoencoderScorer(self.module, self._recipe(), device)

    def _recipe(self) -> Recipe:
        return Recipe(*(getattr(self, name) for name in Recipe._fields))


@dataclass(eq=False)
class ForecastDetector(AutoencoderDetector):
    """Scores a window by the error of predicting its last steps from its earlier ones.

    It trains as :class:`AutoencoderDetector` does, with the same keywords: ``error``,
    ``standardize``, ``epochs``, ``lr``, ``batch_size``, ``device`` and ``vectorize``.

    Args:
        module: Maps ``(B, length - horizon, ...)`` to ``(B, horizon, ...)``, or to the same values
            in flat rows. With a horizon of 1 it may leave that axis out.
        horizon: The number of steps to predict.
    """

    horizon: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        check_integer(self.horizon, "horizon")

    def _untrained(self, device: torch.device | None) -> TorchScorer:
        return ForecastScorer(self.module, self._recipe(), device, self.horizon)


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
    _: KW_ONLY
    train: TrainFunction | None = None
    device: Device = None
    keep_integers: bool = False

    def __post_init__(self) -> None:
        check_module(self.module)
        check_optional_callable(self.score, "score")
        check_optional_callable(self.train, "train")

    def _untrained(self, device: torch.device | None) -> TorchScorer:
        scorer = TorchScorer(self.module, self.score or own_output, self.train, device)
        scorer.keep_integers = self.keep_integers
        return scorer


def adapt(
    detector: object, polarity: Polarity | None, device: Device, *, trained: bool
) -> ModelScorer:
    """The scorer for ``detector``. With ``trained``, whatever it has learned already is used."""
    check_choice(polarity, "score_polarity", (*get_args(Polarity), None))
    device = resolve_device(device)
    if isinstance(detector, TorchAdapter):
        return detector.scorer(polarity, device, trained=trained)
    if isinstance(detector, ReadsCells):
        return EncodedScorer(detector, polarity, device)
    if is_estimator(detector):
        return EstimatorScorer(detector, polarity, device)
    if isinstance(detector, ReconstructionError):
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
