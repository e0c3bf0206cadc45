"""One pass over the validation images, on any number of processes."""

from __future__ import annotations

from collections.abc import Sized
from typing import cast

import torch
import torch.distributed as dist
from anomalib.data import Batch
from anomalib.data.utils import ValSplitMode
from anomalib.pre_processing import PreProcessor
from lightning.pytorch import LightningModule
from PIL import Image
from torch.utils.data import DistributedSampler

from .._base.numerics import CPU
from ._batch_dependence import depends_on_batch
from ._calibration import ImageCalibration, file_keys, read_predictions

DEPENDS_ON_BATCH = (
    "this model's score or map for an image depends on the other images in its batch, as CFlow's "
    "do, so only images that are scored one at a time can be compared"
)


def files_of(batch: Batch) -> list[int]:
    """Video clips and images in memory have none."""
    return file_keys(getattr(batch, "image_path", None))


def _export_differs(pre_processor: PreProcessor | None, batch: Batch) -> bool:
    """Whether a direct call or an export would prepare this batch's first file in another way."""
    paths = getattr(batch, "image_path", None)
    if not paths or not isinstance(pre_processor, PreProcessor) or not pre_processor.transform:
        return False
    try:
        with Image.open(paths[0]) as image:
            width, height = image.size
    except OSError:
        return False
    probe = torch.rand(1, 3, height, width, generator=torch.Generator().manual_seed(0), device=CPU)
    ours, exported = pre_processor.transform(probe), pre_processor(probe)
    return ours.shape != exported.shape or not torch.allclose(ours, exported, atol=1e-2)


def _is_split_from_training(loader: object, datamodule: object) -> bool:
    if getattr(datamodule, "val_split_mode", None) != ValSplitMode.FROM_TRAIN:
        return False
    # A trainer keeps its last data module, also when it is given another loader.
    dataset = getattr(loader, "dataset", None)
    return dataset is not None and dataset is getattr(datamodule, "val_data", None)


class ValidationPass:
    """Collects the normal images of one loader, each exactly once."""

    def __init__(self, loader: object, module: LightningModule, tolerated: int) -> None:
        self._module = module
        datamodule = getattr(module.trainer, "datamodule", None)
        self._is_from_training = _is_split_from_training(loader, datamodule)
        self._sampler = getattr(loader, "sampler", None)
        self._own = ImageCalibration(tolerated=tolerated)
        self._n_seen = 0
        self._largest_batch = 0

    def add(self, batch: Batch) -> None:
        scores, maps = read_predictions(batch)
        rows = (self._is_normal(batch, len(scores)) & ~self._is_padding(len(scores))).nonzero()[
            :, 0
        ]
        if self._n_seen == 0:
            self._own.export_differs = _export_differs(self._module.pre_processor, batch)
            self._own.depends_on_batch = depends_on_batch(self._module, batch)
        self._n_seen += len(scores)
        self._largest_batch = max(self._largest_batch, len(scores))
        if len(rows):
            files = files_of(batch)
            files = [files[row] for row in rows.tolist()] if files else []
            self._own.update(scores[rows], None if maps is None else maps[rows], files)

    def result(self, alpha: float, device: torch.device) -> ImageCalibration:
        """The calibration on all processes' images, the same on each."""
        parts = [(self._own, self._largest_batch)]
        if dist.is_available() and dist.is_initialized():
            parts *= dist.get_world_size()
            dist.all_gather_object(parts, (self._own.cpu(), self._largest_batch))
            if not isinstance(self._sampler, DistributedSampler):
                del parts[1:]  # every process may have read the same images
        # Tensors of inference mode could not be broadcast when training goes on.
        with torch.inference_mode(False):
            whole = ImageCalibration(alpha, self._own.pixels.tolerated)
            for part, _ in parts:
                whole.merge(part)
            whole.to(device)
        # After the exchange, so that all processes raise and none is left waiting.
        largest_batch = max(size for _, size in parts)
        if whole.depends_on_batch and largest_batch > 1:
            raise ValueError(
                f"{DEPENDS_ON_BATCH}. The validation batches have up to {largest_batch} images. "
                "Give the data module eval_batch_size=1."
            )
        return whole

    def _is_normal(self, batch: Batch, count: int) -> torch.Tensor:
        if batch.gt_label is not None:
            labels: torch.Tensor = batch.gt_label.cpu().reshape(count, -1)
            return ~labels.any(1)
        if self._is_from_training:  # anomalib's training videos are normal, and have no labels
            return torch.ones(count, dtype=torch.bool, device=CPU)
        raise ValueError(
            "validation batches must have gt_label, got None. Only images that are known to be "
            "normal may calibrate, so label those 0, or give the data module "
            "val_split_mode='from_train'."
        )

    def _is_padding(self, count: int) -> torch.Tensor:
        """A ``DistributedSampler`` repeats images to give every process equally many."""
        sampler = self._sampler
        if not isinstance(sampler, DistributedSampler):
            return torch.zeros(count, dtype=torch.bool, device=CPU)
        dealt = sampler.rank + sampler.num_replicas * (
            self._n_seen + torch.arange(count, device=CPU)
        )
        return dealt >= len(cast(Sized, sampler.dataset))
