"""The post-processor: anomalib's hooks, checkpoints and export."""

from __future__ import annotations

import math

from anomalib.data import Batch, InferenceBatch
from anomalib.data.utils import ValSplitMode
from anomalib.post_processing import PostProcessor
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor

from .._base.checks import check_probability
from .._base.numerics import is_traced
from .._base.types import Record
from .._base.warnings import warn
from ..layer._map import images_needed
from ._calibration import DEFAULT_ALPHA, ImageCalibration, read_predictions
from ._validation import DEPENDS_ON_BATCH, ValidationPass, files_of

_CONFIG_KEY = "torchcad"
_PREFIX = "calibration."
_HOW_TO_CALIBRATE = "Run Engine.validate(model, datamodule=...) on normal images."
_HOW_TO_SPLIT = "Give the data module val_split_mode='from_train', and a seed."
_OUTDATED = (
    "The model was trained further after its last validation, so its labels and masks have no "
    f"guarantee. {_HOW_TO_CALIBRATE}"
)


class ConformalPostProcessor(PostProcessor):  # type: ignore[misc]
    """Takes the place of anomalib's post-processor, and needs normal images only.

    Every validation run calibrates it anew, on the images whose ``gt_label`` is normal. A new
    normal image then gets ``pred_label`` true with probability at most ``alpha``, and has more
    than ``tolerated`` pixels in ``pred_mask`` with probability at most ``alpha``.

    A model whose scores depend on the rest of their batch, such as CFlow, needs
    ``eval_batch_size=1``. Larger batches are refused.

    ``pred_score`` and ``anomaly_map`` keep their order and are brought to [0, 1], with the
    threshold at 0.5. The batches of ``Engine.predict`` also get ``p_value`` and ``p_value_map``.

    Args:
        alpha: The share of normal images that may be flagged. It needs at least ``1 / alpha - 1``
            normal validation images. If not given it is 0.05, or that of a loaded checkpoint.
        tolerated: How many flagged pixels a normal image may have. If not given it is 0, or that
            of a loaded checkpoint.
    """

    def __init__(self, alpha: float | None = None, *, tolerated: int | None = None) -> None:
        super().__init__()
        self._given_alpha = None if alpha is None else check_probability(alpha, "alpha")
        self._given_tolerated = tolerated
        self.calibration = ImageCalibration(self._given_alpha or DEFAULT_ALPHA, tolerated)
        self._pass: ValidationPass | None = None
        self._training_files: set[int] = set()
        self._from_checkpoint: dict[str, Tensor] = {}

    @property
    def alpha(self) -> float:
        """It can be set at any time, with no new calibration."""
        return self.calibration.alpha

    @alpha.setter
    def alpha(self, alpha: float) -> None:
        self.calibration.alpha = self._given_alpha = check_probability(alpha, "alpha")
        self._fill_inherited_buffers()

    @property
    def tolerated(self) -> int:
        return self.calibration.pixels.tolerated

    @property
    def n_images(self) -> int:
        """How many normal images the calibration holds."""
        return self.calibration.images.n_images

    def extra_repr(self) -> str:
        return f"alpha={self.alpha:g}, tolerated={self.tolerated}, n={self.n_images}"

    def forward(self, predictions: InferenceBatch) -> InferenceBatch:
        """Decide on a model's raw ``predictions``. This is what anomalib exports."""
        if self.calibration.export_differs and not is_traced():
            warn(
                "The calibration images were shrunk with antialiasing, which anomalib switches off "
                "in an exported or directly called model. That can flag most normal images. Train "
                "with Resize(size, antialias=False) in the pre-processor, or pass images that are "
                "already shrunk with antialiasing."
            )
        decided = self._decide(predictions)
        # Not an error, since the caller may have joined predictions that were made one at a time.
        if self.calibration.depends_on_batch and not is_traced() and len(decided.pred_score) > 1:
            warn(f"Pass one image in each call: {DEPENDS_ON_BATCH}.")
        return decided

    def p_values(self, predictions: InferenceBatch | Batch) -> tuple[Tensor, Tensor | None]:
        """The p-values of images, and of pixels if there are maps, from *raw* ``predictions``."""
        self._check_usable()
        return self.calibration.p_values(*read_predictions(predictions))

    def post_process_batch(self, batch: Batch) -> None:
        """Replace a batch's raw predictions with decided ones."""
        decided = self._decide(batch)
        if self.calibration.depends_on_batch and len(decided.pred_score) > 1:
            raise ValueError(
                f"{DEPENDS_ON_BATCH}. This batch has {len(decided.pred_score)} images. Give the "
                "data module eval_batch_size=1, or the loader batch_size=1."
            )
        batch.update(**decided._asdict())

    def _decide(self, predictions: InferenceBatch | Batch) -> InferenceBatch:
        self._check_usable()
        return self.calibration.decide(*read_predictions(predictions))

    def _check_usable(self) -> None:
        if not self.n_images:
            raise RuntimeError(f"the ConformalPostProcessor is not calibrated. {_HOW_TO_CALIBRATE}")
        inherited = (self.enable_normalization, self.enable_thresholding)
        if not all(inherited) or (self.image_sensitivity, self.pixel_sensitivity) != (0.5, 0.5):
            raise ValueError(
                "the ConformalPostProcessor takes its thresholds from alpha alone: leave "
                "the sensitivities at 0.5, and normalization and thresholding enabled"
            )
        if self.calibration.is_outdated and not is_traced():
            warn(_OUTDATED)

    # Lightning's hooks

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Batch, batch_idx: int
    ) -> None:
        self.calibration.is_outdated = True
        self._training_files.update(files_of(batch))

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self.n_images:
            warn(
                "Training ended with no normal validation image, so the ConformalPostProcessor is "
                f"not calibrated. {_HOW_TO_SPLIT}"
            )
        elif self.calibration.is_outdated:
            warn(_OUTDATED)

    def on_validation_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        loaders = trainer.val_dataloaders
        loader = loaders[0] if isinstance(loaders, list | tuple) else loaders
        started = ValidationPass(loader, pl_module, self.tolerated)
        self._pass = None if trainer.sanity_checking else started

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Batch,
        *args: object,
        **kwargs: object,
    ) -> None:
        if self._pass is not None:
            self._pass.add(outputs)

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        finished, self._pass = self._pass, None
        if finished is None:
            return
        calibration = finished.result(self.alpha, pl_module.device)
        if not calibration.images.n_images:
            warn(
                f"No validation image is normal, so none can calibrate. alpha={self.alpha:.3g} "
                f"needs {images_needed(self.alpha):,}. {_HOW_TO_SPLIT}"
            )
            return
        self.calibration = calibration
        self._fill_inherited_buffers()
        mode = getattr(getattr(trainer, "datamodule", None), "val_split_mode", None)
        if mode == ValSplitMode.SAME_AS_TEST:
            warn(
                "val_split_mode='same_as_test' makes the validation images the test images, so "
                f"test results will not show how new images fare. {_HOW_TO_SPLIT}"
            )
        if count := calibration.count_known(list(self._training_files)):
            warn(
                f"{count:,} of the normal validation images are also training images. They score "
                f"too low, so more than alpha of new normal images will be flagged. {_HOW_TO_SPLIT}"
            )

    def on_test_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Batch,
        *args: object,
        **kwargs: object,
    ) -> None:
        self.post_process_batch(outputs)
        if self.calibration.count_known(files_of(outputs)):
            warn(
                "Some test images were also validation images, so these results do not show how "
                f"new images fare. {_HOW_TO_SPLIT}"
            )

    def on_predict_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Batch,
        *args: object,
        **kwargs: object,
    ) -> None:
        images, pixels = self.p_values(outputs)
        self.post_process_batch(outputs)
        # Lightning moves the predictions that it keeps to the CPU, but only their own fields.
        outputs.p_value = images.cpu()
        outputs.p_value_map = None if pixels is None else pixels.cpu()

    # Checkpoints. anomalib rebuilds a model from one with its own post-processor and loads the
    # weights strictly. So there the calibration travels in the configuration, and the thresholds
    # in the inherited buffers, which gives that post-processor the same labels and masks.

    def _fill_inherited_buffers(self) -> None:
        images, pixels = self.calibration.images, self.calibration.pixels
        for name, level, ends in (
            ("image", images, images.calibration_scores),
            ("pixel", pixels, self.calibration.pixel_range),
        ):
            values = [math.nan] * 3
            if len(ends):
                values = [float(x) for x in (ends[0], ends[-1], level.threshold(self.alpha))]
            names = (f"{name}_min", f"{name}_max", f"_{name}_threshold")
            for buffer, value in zip(names, values, strict=True):
                self.get_buffer(buffer).fill_(value)

    def checkpoint_config(self) -> Record:
        config: Record = super().checkpoint_config()
        return config | {_CONFIG_KEY: dict(self.calibration.state_dict())}

    def load_checkpoint_config(self, config: Record) -> None:
        self._from_checkpoint = config.get(_CONFIG_KEY, {})

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: Record
    ) -> None:
        for key in self.calibration.state_dict(prefix=f"post_processor.{_PREFIX}"):
            checkpoint["state_dict"].pop(key, None)

    def _load_from_state_dict(
        self, state_dict: Record, prefix: str, *args: object, **kwargs: object
    ) -> None:
        own = prefix + _PREFIX
        given = {key.removeprefix(own): x for key, x in state_dict.items() if key.startswith(own)}
        saved, self._from_checkpoint = given or self._from_checkpoint, {}
        if any(key.startswith(prefix) for key in state_dict):
            self.calibration = self._restored(saved).to(self.image_min.device)
            # torch goes on to load this module's children from the same dictionary.
            state_dict.update(self.calibration.state_dict(prefix=own))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
        self._fill_inherited_buffers()

    def _restored(self, saved: dict[str, Tensor]) -> ImageCalibration:
        """The saved calibration under this module's own arguments; an empty one if none fits."""
        if saved:
            calibration = ImageCalibration()
            calibration.load_state_dict(saved)
            calibration.alpha = self._given_alpha or calibration.alpha
            if self._given_tolerated in (None, calibration.pixels.tolerated):
                return calibration
            warn(
                f"The checkpoint was calibrated for tolerated={calibration.pixels.tolerated}, not "
                f"{self._given_tolerated}, so its calibration is left out. {_HOW_TO_CALIBRATE}"
            )
        return ImageCalibration(self.alpha, self.tolerated)
