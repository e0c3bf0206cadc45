"""anomalib's UCSDped data module and FUVAS model, on small videos that the tests write."""

import lightning
import numpy as np
import pytest
import torch
from anomalib.data import UCSDped
from anomalib.models import Fuvas
from PIL import Image
from torchvision.models.video import r3d_18

from torchcad.anomalib import ConformalPostProcessor

from .models import engine, joined

ALPHA, SIDE, FRAMES = 0.1, 32, 12


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    """Videos of noise. In the second half of each test video there is a white square."""
    root, rng = tmp_path_factory.mktemp("ucsd"), np.random.default_rng(0)
    for split, count in (("Train", 8), ("Test", 4)):
        for video in range(count):
            folder = root / "UCSDped2" / split / f"{split}{video:03}"
            folder.mkdir(parents=True)
            for frame in range(FRAMES):
                mask = np.zeros((SIDE, SIDE), dtype=np.uint8)
                if split == "Test":
                    mask[8:24, 8:24] = 255 * (frame >= FRAMES // 2)
                    masks = folder.with_name(f"{folder.name}_gt")
                    masks.mkdir(exist_ok=True)
                    Image.fromarray(mask).save(masks / f"{frame:03}.bmp")
                noise = rng.integers(100, 130, mask.shape, dtype=np.uint8)
                Image.fromarray(np.maximum(noise, mask)).save(folder / f"{frame:03}.tif")
    return root


@pytest.fixture
def model(monkeypatch):
    # FUVAS would download its backbone.
    monkeypatch.setattr("anomalib.models.video.fuvas.torch_model.swin3d_b", lambda **_: r3d_18())
    lightning.seed_everything(0, verbose=False)
    return Fuvas(
        backbone="swin3d_b",
        layer="layer1",
        pre_processor=Fuvas.configure_pre_processor((SIDE, SIDE)),
        post_processor=ConformalPostProcessor(ALPHA),
        visualizer=False,
    )


def clips(root, mode):
    return UCSDped(root, frames_between_clips=2, num_workers=0, val_split_mode=mode, seed=0)


@torch.no_grad()
def raw(model, loader):
    outputs = [model.eval().model(model.pre_processor.transform(x.image)) for x in loader]
    return joined(outputs, "pred_score"), joined(outputs, "anomaly_map")


def p_values(normal, values):
    return (1 + sum((score >= values).double() for score in normal)) / (len(normal) + 1)


def test_unlabelled_training_videos_calibrate(root, model, tmp_path):
    module, runner = clips(root, "from_train"), engine(tmp_path)
    runner.fit(model, datamodule=module)
    assert all(batch.gt_label is None for batch in module.val_dataloader())
    assert model.post_processor.n_images == 4 * FRAMES // 2

    batches = runner.predict(model, datamodule=module)
    normal_scores, normal_maps = raw(model, module.val_dataloader())
    scores, maps = raw(model, module.test_dataloader())
    torch.testing.assert_close(joined(batches, "p_value"), p_values(normal_scores, scores))
    pixel_p = p_values(normal_maps.flatten(1).amax(1), maps)
    assert torch.equal(joined(batches, "pred_mask").flatten(), pixel_p.flatten() <= ALPHA)
    assert joined(batches, "pred_label")[joined(batches, "gt_label")].all()
    (metrics,) = runner.test(model, datamodule=module, verbose=False)
    assert metrics["image_AUROC"] == pytest.approx(1)

    # The trainer still holds the data module, but nothing says that these clips are normal.
    other = clips(root, "from_train")
    other.setup()
    with pytest.raises(ValueError, match="must have gt_label"):
        runner.validate(model, other.val_dataloader())


def test_of_labelled_videos_only_normal_clips_calibrate(root, model, tmp_path):
    model.post_processor.alpha = 0.2
    engine(tmp_path).fit(model, datamodule=clips(root, "from_test"))
    assert model.post_processor.n_images == 2 * FRAMES // 4
