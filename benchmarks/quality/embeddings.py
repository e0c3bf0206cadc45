"""Which detector suits 200 normal embeddings, and when a split pays.

It needs ``pip install transformers``, and downloads the weights of microsoft/resnet-50.
"""

import argparse
import warnings

import labelled_tables
import numpy as np
import pandas as pd
import torch
from first_call import ALPHA, print_table
from skimage import data
from sklearn.datasets import load_digits
from transformers import ResNetModel

import torchcad as tc

N_NORMAL, N_NEW, RATE = 200, 54, 0.02
N_ANOMALIES = (4, 12)  # of a batch of N_NEW
TILE, SIDE = 32, 96
MEAN, DEVIATION = 0.45, 0.225  # of the pixels that the network was trained on
MODELS = {
    "NeighborsDetector()": tc.NeighborsDetector(),
    "NeighborsDetector(1)": tc.NeighborsDetector(1),
    "NeighborsDetector(standardize=False)": tc.NeighborsDetector(standardize=False),
    "NeighborsDetector(1, standardize=False)": tc.NeighborsDetector(1, standardize=False),
    'NeighborsDetector(metric="cosine")': tc.NeighborsDetector(metric="cosine"),
    'NeighborsDetector(1, metric="cosine")': tc.NeighborsDetector(1, metric="cosine"),
    "MahalanobisDetector()": tc.MahalanobisDetector(),
}


def with_defect(rng, tile):
    """A scratch or a stain, lighter or darker than the surface."""
    rows, columns = np.mgrid[:TILE, :TILE] - rng.uniform(8, TILE - 8, (2, 1, 1))
    angle, distance = rng.uniform(0, np.pi), np.hypot(rows, columns)
    is_scratch = (abs(rows * np.cos(angle) + columns * np.sin(angle)) < 1) & (distance < 12)
    is_hit = is_scratch if rng.random() < 0.5 else distance < rng.uniform(3, 7)
    return np.where(is_hit, rng.choice([0.05, 0.95]), tile)


def image_sets(rng):
    """Normal images and anomalous ones. A defect has the position of the tile that it is on."""
    for name in ("brick", "grass", "gravel", "moon"):
        count = 512 // TILE
        tiles = getattr(data, name)().reshape(count, TILE, count, TILE).swapaxes(1, 2) / 255
        tiles = tiles.reshape(-1, TILE, TILE)
        yield "surfaces", tiles, np.stack([with_defect(rng, tile) for tile in tiles])
    digits = load_digits()
    for normal in ((0, 1), (2, 3), (4, 7), (6, 9)):
        is_normal = np.isin(digits.target, normal)
        others = rng.permutation(digits.images[~is_normal])[: is_normal.sum()]
        yield "digits", digits.images[is_normal] / 16, others / 16


def embedded(network, images):
    pixels = (torch.tensor(images).float()[:, None].expand(-1, 3, -1, -1) - MEAN) / DEVIATION
    with torch.no_grad():
        parts = (
            torch.nn.functional.interpolate(x, SIDE, mode="bilinear") for x in pixels.split(64)
        )
        return torch.cat([network(x).pooler_output.flatten(1) for x in parts]).numpy()


def selections(history, normal, anomalies, seed):
    for n_calib in (0.5, "all"):
        best = tc.BestOf(n_calib=n_calib, seed=seed).fit(history)
        for count in N_ANOMALIES:
            selected = best.select(np.concatenate([anomalies[:count], normal[count:N_NEW]]), ALPHA)
            false_share = selected[count:].sum() / max(selected.sum(), 1)
            name = f"BestOf(n_calib={n_calib!r}), {count} anomalies"
            yield name, selected[:count].mean(), false_share


def trial(rng, normal, anomalies):
    old, new = np.split(rng.permutation(len(normal))[: N_NORMAL + N_NEW], [N_NORMAL])
    seed = int(rng.integers(2**31))
    for name, model in MODELS.items():
        detector = tc.ConformalDetector(model, tc.Split(0.5), seed=seed).fit(normal[old])
        yield name, *(detector.flag(x[new], RATE).mean() for x in (anomalies, normal))
    yield from selections(normal[old], normal[new], anomalies[new], seed)


def table_trial(rng, name):
    normal, anomalies = (rng.permutation(x) for x in labelled_tables.labelled(name))
    return selections(normal[:N_NORMAL], normal[N_NORMAL:], anomalies, int(rng.integers(2**31)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=10)
    trials, rng, rows = range(parser.parse_args().trials), np.random.default_rng(0), []
    warnings.simplefilter("ignore", tc.ConformalWarning)
    network = ResNetModel.from_pretrained("microsoft/resnet-50").eval()
    for kind, *images in image_sets(rng):
        normal, anomalies = (embedded(network, x) for x in images)
        rows += [(kind, *row) for _ in trials for row in trial(rng, normal, anomalies)]
    for name in labelled_tables.REAL:
        rows += [("tables", *row) for _ in trials for row in table_trial(rng, name)]
    results = pd.DataFrame(rows, columns=["data", "method", "found", "false"])
    groups = results.groupby(["data", "method"], sort=False)
    print_table(
        ["Data", "Method", "Found", "False"],
        [
            [*keys, f"{own.found.mean():.2f} ± {own.found.sem():.2f}", f"{own.false.mean():.3f}"]
            for keys, own in groups
        ],
    )


if __name__ == "__main__":
    main()
