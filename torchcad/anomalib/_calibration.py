"""What the normal validation images leave behind, and the decisions that follow from it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from hashlib import blake2b
from os.path import abspath

import torch
from anomalib.data import Batch, InferenceBatch
from torch import Tensor

from .._base.checks import check_scores
from .._base.module import ExactModule
from .._base.numerics import CPU, is_traced
from .._base.types import Record
from ..layer._map import ConformalMap

DEFAULT_ALPHA = 0.05


def file_keys(paths: Sequence[str] | None) -> list[int]:
    """A number for each file, so that a checkpoint can know its images and hold no paths."""
    names = (abspath(path).encode(errors="surrogateescape") for path in paths or ())
    digests = (blake2b(name, digest_size=8).digest() for name in names)
    return [int.from_bytes(digest, "little", signed=True) for digest in digests]


def read_predictions(predictions: InferenceBatch | Batch) -> tuple[Tensor, Tensor | None]:
    """A model's image scores and maps, as plain tensors in the float32 of anomalib's batches."""
    scores, maps = predictions.pred_score, predictions.anomaly_map
    if scores is None and maps is None:
        raise ValueError("the model must give pred_score or anomaly_map, got neither")
    if maps is not None:
        maps = check_scores(_plain(maps), "anomaly_map")
    scores = maps.flatten(1).amax(1) if scores is None else _plain(scores)
    # Some models squeeze a batch of one image to a scalar.
    return check_scores(scores if scores.dim() else scores[None], "pred_score"), maps


def _plain(values: Tensor) -> Tensor:
    is_plain = is_traced() or type(values) is Tensor
    return (values if is_plain else values.as_subclass(Tensor)).float()


class ImageCalibration(ExactModule):
    """The calibration of image scores and of pixels, and the level that they are used at."""

    pixel_range: Tensor
    files: Tensor
    depends_on_batch = False  # also for the pickles of 0.2, which lack it

    def __init__(self, alpha: float = DEFAULT_ALPHA, tolerated: int | None = None) -> None:
        super().__init__()
        self.alpha = alpha
        self.is_outdated = False
        self.export_differs = False
        # An image's score is a map of one pixel. read_predictions has checked for NaN.
        self.images = ConformalMap(validate=False)
        self.pixels = ConformalMap(tolerated, validate=False)
        self.register_buffer("pixel_range", torch.empty(0, dtype=torch.float32))
        self.register_buffer("files", torch.empty(0, dtype=torch.int64))

    def update(self, scores: Tensor, maps: Tensor | None, files: list[int]) -> None:
        """Add at least one normal image."""
        if maps is not None:
            self.pixels.update(maps)
            self._widen_range(maps)
        self.images.update(_column(scores))
        self._add_files(torch.tensor(files, dtype=torch.int64, device=CPU))

    def merge(self, other: ImageCalibration) -> None:
        self.pixels.merge(other.pixels)
        self.images.merge(other.images)
        if other.pixels.n_images:
            self._widen_range(other.pixel_range)
        self._add_files(other.files)
        self.export_differs |= other.export_differs
        self.depends_on_batch |= other.depends_on_batch

    def count_known(self, files: list[int]) -> int:
        """How many of ``files`` were calibration images."""
        return int(
            torch.isin(torch.tensor(files, dtype=torch.int64, device=CPU), self.files.cpu()).sum()
        )

    def decide(self, scores: Tensor, maps: Tensor | None) -> InferenceBatch:
        """Labels and masks, with scores and maps on anomalib's scale."""
        shown, labels = self._decide(self.images, _column(scores), self.images.calibration_scores)
        decided = InferenceBatch(shown.reshape(scores.shape), labels.reshape(scores.shape))
        if maps is None:
            return decided
        shown, masks = self._decide(self.pixels, maps, self.pixel_range)
        return decided._replace(anomaly_map=shown, pred_mask=masks)

    def p_values(self, scores: Tensor, maps: Tensor | None) -> tuple[Tensor, Tensor | None]:
        return self.images(_column(scores))[:, 0], None if maps is None else self.pixels(maps)

    def _decide(self, level: ConformalMap, values: Tensor, ends: Tensor) -> tuple[Tensor, Tensor]:
        """``values`` in [0, 1] with the threshold at 0.5, and which of them exceed it.

        An arctangent, where anomalib clips, keeps the order of all values and so every AUROC.
        """
        flagged = level.mask(values, self.alpha)
        threshold, ends = level.threshold(self.alpha).to(values.device), ends.to(values.device)
        width = ends[-1] - ends[0]
        width = torch.where((width > 0) & (width < math.inf), width, 1)
        is_reachable = threshold < math.inf
        centre = torch.where(is_reachable, threshold, ends[-1])
        shown = torch.atan((values - centre) * (math.pi / width)) / math.pi + 0.5
        return (shown * torch.where(is_reachable, 1, 0.5)).clamp(0, 1), flagged

    def _widen_range(self, values: Tensor) -> None:
        ends = torch.cat([self.pixel_range.to(values.device), torch.stack(values.aminmax())])
        self._replace_buffers({"pixel_range": torch.stack(ends.aminmax())})

    def _add_files(self, files: Tensor) -> None:
        self._replace_buffers({"files": torch.cat([self.files, files.to(self.files.device)])})

    def _settings(self) -> Record:
        names = ("alpha", "is_outdated", "export_differs", "depends_on_batch")
        return {name: getattr(self, name) for name in names}

    def _restore(self, settings: Record, buffers: dict[str, Tensor]) -> None:
        self._replace_buffers(buffers)
        self.alpha, self.is_outdated = settings["alpha"], settings["is_outdated"]
        self.export_differs = settings["export_differs"]
        self.depends_on_batch = settings.get("depends_on_batch", False)


def _column(scores: Tensor) -> Tensor:
    return scores.reshape(scores.shape[0], 1)
