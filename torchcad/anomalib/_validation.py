"""One pass over the validation images, on any number of processes."""

from __future__ import annotations

from collections.abc import Sized
from typing import cast

import torch
import torch.distributed as dist
from anomalib.data import Batch
from anomalib.pre_processing import PreProcessor
from PIL import Image
from torch.utils.data import DistributedSampler

from ._calibration import ImageCalibration, file_keys, read_predictions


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
    probe = torch.rand(1, 3, height, width, generator=torch.Generator().manual_seed(0))
    ours, exported = pre_processor.transform(probe), pre_processor(probe)
    return ours.shape != exported.shape or not torch.allclose(ours, exported, atol=1e-2)


class ValidationPass:
    """Collects the normal images of one loader, each exactly once."""

    def __init__(self, loader: object, pre_processor: PreProcessor | None, tolerated: int) -> None:
        self._pre_processor = pre_processor
        self._sampler = getattr(loader, "sampler", None)
        self._own = ImageCalibration(tolerated=tolerated)
        self._n_seen = 0

    def add(self, batch: Batch) -> None:
        if batch.gt_label is None:
            raise ValueError(
                "validation batches must have gt_label, got None. Only images that are known to "
                "be normal may calibrate, so label those 0."
            )
        scores, maps = read_predictions(batch)
        is_normal = ~batch.gt_label.cpu().reshape(len(scores), -1).any(1)
        rows = (is_normal & ~self._is_padding(len(scores))).nonzero()[:, 0]
        if self._n_seen == 0:
            self._own.export_differs = _export_differs(self._pre_processor, batch)
        self._n_seen += len(scores)
        if len(rows):
            files = files_of(batch)
            files = [files[row] for row in rows.tolist()] if files else []
            self._own.update(scores[rows], None if maps is None else maps[rows], files)

    def result(self, alpha: float, device: torch.device) -> ImageCalibration:
        """The calibration on all processes' images, the same on each."""
        parts = [self._own]
        if dist.is_available() and dist.is_initialized():
            parts *= dist.get_world_size()
            dist.all_gather_object(parts, self._own.cpu())
            if not isinstance(self._sampler, DistributedSampler):
                del parts[1:]  # every process may have read the same images
        # Tensors of inference mode could not be broadcast when training goes on.
        with torch.inference_mode(False):
            whole = ImageCalibration(alpha, self._own.pixels.tolerated)
            for part in parts:
                whole.merge(part)
            return whole.to(device)

    def _is_padding(self, count: int) -> torch.Tensor:
        """A ``DistributedSampler`` repeats images to give every process equally many."""
        sampler = self._sampler
        if not isinstance(sampler, DistributedSampler):
            return torch.zeros(count, dtype=torch.bool)
        dealt = sampler.rank + sampler.num_replicas * (self._n_seen + torch.arange(count))
        return dealt >= len(cast(Sized, sampler.dataset))
