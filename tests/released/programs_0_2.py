"""Seeded programs for what was new in release 2c6885b, which wrote their files.

Pickles refer to this module's functions and classes by name, so none may be renamed.
"""

import numpy as np
import pandas as pd
import polars as pl
import torch
from sklearn.compose import make_column_transformer
from sklearn.mixture import GaussianMixture
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from torch import nn
from torch.utils.data import DataLoader, Dataset

import torchcad as tc
from torchcad import weighting

from ..helpers import Distance, autoencoder, generator
from .programs import (
    BATCH,
    NORMAL,
    Detector,
    Stateful,
    calibrated,
    detect,
    fitted,
    frame,
    layer,
    noisy_score,
    outputs,
    trainable,
    trusted,
    watcher,
    weighted,
    with_module,
)

TIMES = pd.date_range("2024-03-30", periods=len(NORMAL), freq="h", tz="Europe/Rome")
SERIES = torch.randn(400, 2, generator=generator(4))
INCIDENT = torch.randn(100, 2, generator=generator(5)) + 9 * (torch.arange(100) == 50)[:, None]
MAPS = torch.rand(30, 4, 4, generator=generator(6))
INDEXES = {
    "times": TIMES,
    "dates": pd.Index(pd.date_range("2024", periods=len(NORMAL)).date),
    "periods": pd.period_range("2024-01", periods=len(NORMAL), freq="M"),
    "levels": pd.MultiIndex.from_product([["a", "b"], range(len(NORMAL) // 2)]),
}


class EveryOther(tc.resampling.Strategy):
    def split(self, n, groups, generator):
        yield torch.arange(0, n, 2), torch.arange(1, n, 2)


class Jittered(Dataset):
    def __init__(self, x):
        self.x = x

    def __len__(self):
        return len(self.x)

    def __getitem__(self, row):
        return self.x[row] + 0.1 * torch.randn(4)


def set_centre(module, x):
    module.centre, module.radius = x.mean(0), float(x.std())


def distance_from_centre(module, x):
    return (module(x) - module.centre).norm(dim=1) / module.radius


def numpy_noise(module, x):
    return module(x)[:, 0] + torch.tensor(np.random.rand(len(x)))


def mean_embedding(module, tokens):
    return module(tokens).mean((1, 2))


def tokens(x):
    return x.abs().clamp(max=8).long()


def with_text(x):
    return pl.DataFrame({"heat": x[:, 0].double().numpy(), "line": ["a", "b"] * (len(x) // 2)})


def text_pipeline():
    encode = make_column_transformer((OneHotEncoder(), ["line"]), remainder="passthrough")
    return make_pipeline(encode, GaussianMixture())


def indexed(index):
    """Its suspects must come back as labels of ``index``."""

    def use(detector):
        return detect()(detector) | {
            "suspects": torch.tensor(index.get_indexer(detector.suspects(5)))
        }

    return Detector(lambda: fitted(trainable(), data=frame(NORMAL).set_index(index)), use=use)


def cleaned(*parts, **options):
    detector = fitted(trainable(), *parts, **options)
    return detector.drop_calibration_rows(detector.suspects(2))


def by_subject():
    detector = tc.ConformalDetector(trainable(), tc.Split(0.5), seed=7, subject_score="max")
    return detector.fit(NORMAL, subjects=[f"patient {row // 3}" for row in range(len(NORMAL))])


def on_windows():
    return fitted(Distance(), tc.Split(0.5, shuffle=False, gap=4), data=tc.windows(SERIES, 4))


def event_outputs(events):
    names = ("start", "stop", "peak", "peak_score", "expected_false")
    return {name: torch.as_tensor(getattr(events, name)) for name in names} | {
        "mask": torch.as_tensor(events.mask())
    }


def find_events(detector):
    return detector.detect_events(tc.windows(INCIDENT, 4), false_events=1)


DETECTORS = {
    **{f"index_of_{name}": indexed(index) for name, index in INDEXES.items()},
    "subjects": Detector(by_subject, use=detect(subjects=torch.arange(len(BATCH)) // 3)),
    "cleaned": Detector(cleaned),
    "cleaned_paired": Detector(lambda: cleaned(tc.CrossValidation(3), aggregation="paired")),
    "cleaned_derandomized": Detector(lambda: cleaned(tc.DerandomizedSplits(2, 0.5, 0.1))),
    "events": Detector(on_windows, trusted, lambda own: event_outputs(find_events(own))),
    "robust_weights": Detector(lambda: weighted(tc.RobustWeightEstimator())),
    "robust_with_base": Detector(
        lambda: weighted(tc.RobustWeightEstimator(tc.logistic_weight_estimator()))
    ),
    "frozen_weights": Detector(lambda: weighted(weighting.RobustWeightEstimator().frozen(BATCH))),
    "own_strategy": Detector(lambda: fitted(trainable(), EveryOther()), with_module(trust=True)),
    "out_of_bag_median": Detector(
        lambda: fitted(trainable(), tc.JackknifeBootstrap(3, out_of_bag="median"))
    ),
    "mc_band": Detector(lambda: fitted(trainable(), None, tc.ConditionalEmpirical(draws=200))),
    "text_table": Detector(
        lambda: fitted(text_pipeline(), data=with_text(NORMAL)),
        trusted,
        lambda own: {"p_values": own.compute_p_values(with_text(BATCH)).to_torch()},
    ),
    "plain_attributes": Detector(
        lambda: fitted(tc.TorchDetector(autoencoder(), distance_from_centre, train=set_centre)),
        with_module(score=distance_from_centre),
    ),
    "torch_noise": Detector(
        lambda: calibrated(tc.TorchDetector(autoencoder(), noisy_score)),
        with_module(score=noisy_score),
    ),
    "numpy_noise": Detector(
        lambda: calibrated(tc.TorchDetector(autoencoder(), numpy_noise)),
        with_module(score=numpy_noise),
    ),
    "random_dataset": Detector(
        lambda: calibrated(autoencoder(), DataLoader(Jittered(NORMAL), 16)),
        use=lambda own: outputs(own.detect(DataLoader(Jittered(BATCH), 16), 0.4)),
    ),
    "tokens": Detector(
        lambda: calibrated(tc.TorchDetector(nn.Embedding(9, 2), mean_embedding), tokens(NORMAL)),
        lambda: {"module": nn.Embedding(9, 2), "score": mean_embedding},
        lambda own: {"scores": own.score_samples(tokens(BATCH))},
    ),
    "data_parallel": Detector(
        lambda: calibrated(nn.DataParallel(autoencoder())),
        lambda: {"module": nn.DataParallel(autoencoder())},
    ),
}

STATEFUL = {
    "map": Stateful(
        lambda: tc.ConformalMap(tolerated=1),
        lambda own: own.calibrate(MAPS),
        lambda own: {"p_values": own(1.2 * MAPS[:3]), "mask": own.mask(1.2 * MAPS[:3], 0.2)},
    ),
    "layer_exponential": layer(tc.Probabilistic(kernel="exponential")),
    "block_monitor": watcher(
        lambda: tc.ExchangeabilityMonitor(
            tc.ConformalLayer().calibrate(NORMAL[:, 0]), seed=7, block=5
        ),
        BATCH[:, 0],
    ),
}

PICKLED = {
    "fitted_table_adapter": (
        lambda: trainable().fit(frame(NORMAL)),
        lambda own: {"scores": torch.tensor(own.decision_function(frame(BATCH).iloc[:, ::-1]))},
    ),
    "found_events": (lambda: find_events(on_windows()), event_outputs),
    "table_windows": (
        lambda: tc.windows(frame(BATCH), 4, 2),
        lambda own: {"values": torch.tensor(own.values), "last": torch.tensor(own[1:].index)},
    ),
    "diagnosis": (
        lambda: fitted(trainable()).diagnose(BATCH, 0.4),
        lambda own: {"n_selected": own.n_selected, "curve": torch.tensor(own.curve)},
    ),
    "certificate_with_batch": (
        lambda: fitted(trainable()).fdp_bounds(BATCH, draws=50),
        lambda own: {"selected": own.select(0.1)},
    ),
}
