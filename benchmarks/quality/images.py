"""ConformalPostProcessor beside anomalib's own, when only normal images are at hand.

Run from the checkout, in an environment with anomalib: python -m benchmarks.quality.images
"""

import argparse
import logging
import tempfile
import warnings
from collections import defaultdict
from pathlib import Path

import lightning
import torch
from anomalib.data import FolderDataset, InferenceBatch
from anomalib.data.utils.synthetic import SyntheticAnomalyDataset
from anomalib.engine import Engine
from anomalib.models import Padim, Patchcore
from anomalib.post_processing import PostProcessor
from torch.utils.data import DataLoader

from examples.textures import SIZE, tiles, with_defects, write
from torchcad import ConformalWarning
from torchcad.anomalib import ConformalPostProcessor

MODELS = {
    "PaDiM": (Padim, {"layers": ["layer1", "layer2"], "n_features": 50}),
    "PatchCore": (Patchcore, {"layers": ["layer2"], "coreset_sampling_ratio": 0.05}),
}
TRAINING, VALIDATION, NORMAL, DEFECTIVE = 200, 199, 1000, 300


def dataset(folder, images):
    write(folder, images)
    return FolderDataset(folder.name, normal_dir=folder)


def loader(data):
    return DataLoader(data, 50, collate_fn=data.collate_fn)


def engine(root):
    quiet = {"enable_progress_bar": False, "enable_model_summary": False}
    return Engine(default_root_dir=root, accelerator="cpu", **quiet)


def trained(name, data, root):
    kind, arguments = MODELS[name]
    model = kind(
        backbone="resnet18",
        pre_trained=False,
        pre_processor=kind.configure_pre_processor((SIZE, SIZE)),
        post_processor=False,
        visualizer=False,
        **arguments,
    )
    engine(root).fit(model, loader(data), [])
    return model


@torch.no_grad()
def raw_predictions(model, data):
    outputs = [model.eval().model(model.pre_processor.transform(x.image)) for x in loader(data)]
    scores = torch.cat([x.pred_score for x in outputs]).flatten()
    return InferenceBatch(scores, anomaly_map=torch.cat([x.anomaly_map for x in outputs]))


def post_processors(model, normal, root):
    """Each in turn, calibrated by anomalib's engine from the same normal images."""

    def validated(post_processor, data):
        model.post_processor = post_processor
        engine(root).validate(model, loader(data), verbose=False)
        return post_processor

    yield "anomalib's default", validated(PostProcessor(), normal)
    synthetic = SyntheticAnomalyDataset.from_dataset(normal)
    yield "anomalib's, synthetic defects", validated(PostProcessor(), synthetic)
    conformal = validated(ConformalPostProcessor(), normal)
    for alpha in (0.01, 0.05, 0.1):
        conformal.alpha = alpha
        yield f"conformal, alpha {alpha:g}", conformal


def shares(decided, defects):
    labels, masks = decided.pred_label, decided.pred_mask
    flagged = (
        labels[:NORMAL],
        masks[:NORMAL].flatten(1).any(1),
        labels[NORMAL:],
        (masks[NORMAL:] & defects).flatten(1).any(1),
    )
    return torch.stack([x.double().mean() for x in flagged])


def compare(name, texture, draws, root):
    """Rows of shares, one for each draw of the validation images."""
    lightning.seed_everything(0, verbose=False)
    generator = torch.Generator().manual_seed(0)
    training = dataset(root / "training", tiles(texture, TRAINING, generator, training=True))
    model = trained(name, training, root)
    flawed, defects = with_defects(tiles(texture, DEFECTIVE, generator), generator)
    test = dataset(root / "test", torch.cat([tiles(texture, NORMAL, generator), flawed]))
    predictions = raw_predictions(model, test)
    for draw in range(draws):
        normal = dataset(root / f"validation{draw}", tiles(texture, VALIDATION, generator))
        for method, post_processor in post_processors(model, normal, root):
            yield method, shares(post_processor(predictions), defects)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--draws", type=int, default=5, help="of validation images, per texture")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    warnings.simplefilter("error", ConformalWarning)
    print(
        "| Model | Thresholds | Normal, labelled | Normal, masked | Defects labelled "
        "| Defects masked |\n|---|---|---|---|---|---|"
    )
    for name in arguments.models:
        results = defaultdict(list)
        for texture in ("brick", "grass", "gravel"):
            with tempfile.TemporaryDirectory() as root:
                for method, row in compare(name, texture, arguments.draws, Path(root)):
                    results[method].append(row)
        for method, rows in results.items():
            percent = 100 * torch.stack(rows)
            means, errors = percent.mean(0), percent.std(0) / len(rows) ** 0.5
            cells = [f"{means[i]:.1f}% ± {errors[i]:.1f}" for i in (0, 1)]
            cells += [f"{mean:.0f}%" for mean in means[2:]]
            print(f"| {name} | {method} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
