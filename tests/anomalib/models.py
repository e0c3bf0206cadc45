"""Small models of the real anomalib, and folders of photographs for them."""

import lightning
import torch
from anomalib.data import Folder
from anomalib.engine import Engine
from anomalib.models import Cflow, Dfkde, Fastflow, Fre, Padim, Patchcore

SIZE = (64, 64)
MODELS = {
    "padim": (Padim, {"layers": ["layer1"], "n_features": 16}),
    "patchcore": (Patchcore, {"layers": ["layer2"], "coreset_sampling_ratio": 0.02}),
    # Trained by gradient.
    "fre": (Fre, {"layer": "layer1", "input_dim": 64 * 8 * 8, "latent_dim": 16}),
    # Gives no maps.
    "dfkde": (Dfkde, {"layers": ["layer1"], "n_pca_components": 4}),
    "fastflow": (Fastflow, {"flow_steps": 1}),
    # Subtracts its maps from their maximum over the batch.
    "cflow": (Cflow, {"layers": ["layer2", "layer3"], "coupling_blocks": 1}),
}


def build(name, post_processor, **options):
    kind, arguments = MODELS[name]
    lightning.seed_everything(0, verbose=False)
    defaults = {"pre_processor": kind.configure_pre_processor(SIZE), "visualizer": False}
    return kind(
        backbone="resnet18",
        pre_trained=False,
        post_processor=post_processor,
        **defaults | arguments | options,
    )


def data(folders, **options):
    split = {"val_split_mode": "from_train", "val_split_ratio": 0.5, "seed": 0}
    return Folder(**folders, num_workers=0, **split | options)


def engine(root, **options):
    quiet = {"enable_progress_bar": False, "enable_model_summary": False}
    defaults = {"accelerator": "cpu", "max_epochs": 2, "default_root_dir": root}
    return Engine(**quiet | defaults | options)


def joined(batches, field):
    return torch.cat([getattr(batch, field).as_subclass(torch.Tensor) for batch in batches])


@torch.no_grad()
def raw(model, loader):
    """Labels, scores and maps, taken from the network without any post-processor."""
    batches = list(loader)
    outputs = [model.eval().model(model.pre_processor.transform(x.image)) for x in batches]
    maps = None if outputs[0].anomaly_map is None else joined(outputs, "anomaly_map")[:, 0]
    return joined(batches, "gt_label"), joined(outputs, "pred_score").flatten(), maps
