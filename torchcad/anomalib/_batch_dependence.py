"""Whether an image's score or map changes with the other images in its batch, as in CFlow."""

from __future__ import annotations

from functools import partial

import torch
from anomalib.data import Batch, InferenceBatch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.seed import isolate_rng
from torch import Tensor

from .._base.numerics import CPU
from ..adapters._independence import Probe

# The check scores these about ten times in every validation run, so they are few.
_N_IMAGES = 8


def depends_on_batch(module: LightningModule, batch: Batch) -> bool:
    """Check the network on the images of a ``batch`` that ``validation_step`` has just returned.

    It calls the bare network, since the step may log or update metrics. A prediction that does not
    come straight from ``module.model(batch.image)`` is therefore not checked.
    """

    def run(images: Tensor) -> dict[str, Tensor]:
        # The copy is for networks that change their input in place.
        return _means(module.get_submodule("model")(images.clone()), len(images))

    def score(field: str, images: Tensor) -> Tensor:
        return run(images)[field]

    images = batch.image.as_subclass(Tensor)
    varied = _varied(images)
    with isolate_rng(), module.trainer.precision_plugin.val_step_context():
        try:
            repeated = run(images)
            run(varied)
        except Exception:  # it needs other inputs, as CFM does, or more memory than there is
            return False
        probe = Probe()
        probe.observe(varied, torch.zeros(len(varied), device=CPU))  # check scores them itself
        for field, validated in _means(batch, len(images)).items():
            if field in repeated and torch.allclose(repeated[field].float(), validated, rtol=0.01):
                try:
                    probe.check(partial(score, field))
                except ValueError:
                    return True
    return False


def _varied(images: Tensor) -> Tensor:
    """Copies of ``images`` with from a quarter to four times their contrast.

    Normal images can be so alike that every batch of them has the same maximum, most of all in half
    precision. That would hide a dependence until an image is scored alone.
    """
    factors = torch.logspace(-2, 2, _N_IMAGES, base=2, device=CPU).tolist()
    return torch.stack([images[i % len(images)] * factor for i, factor in enumerate(factors)])


def _means(predictions: InferenceBatch | Batch, n_images: int) -> dict[str, Tensor]:
    """One number an image for each kind of prediction: its score, and the mean of its map."""
    return {
        field: values.as_subclass(Tensor).reshape(n_images, -1).mean(1)
        for field in ("pred_score", "anomaly_map")
        if (values := getattr(predictions, field)) is not None
    }
