"""Seeded programs in the API of release 9fefcfb, which wrote the files in ``tests/fixtures``.

Pickles refer to this module's functions by name, so neither may be renamed.
"""

from collections.abc import Callable
from typing import NamedTuple

import pandas as pd
import torch
from pyod.models.gmm import GMM
from sklearn.linear_model import LogisticRegression
from sklearn.mixture import GaussianMixture
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchcad as tc
from torchcad import martingales, weighting

from ..helpers import Distance, autoencoder, generator

NORMAL = torch.randn(120, 4, generator=generator(1))
BATCH = torch.randn(24, 4, generator=generator(2)) + 4 * (torch.arange(24) < 8)[:, None]
P_VALUES = torch.rand(40, generator=generator(3), dtype=torch.float64) ** 2
ALARM = martingales.AlarmConfig(ville_threshold=20)


def score(module, batch):
    return module(batch).square().sum(1) + batch.square().sum(1)


def noisy_score(module, batch):
    return score(module, batch) + torch.rand(len(batch))


def pair_score(module, batch):
    x, _ = batch
    return score(module, x)


def train(module, data):
    module[0].weight.data += data.mean() + torch.rand(())


def ratio(x):
    return x[:, 0].sigmoid()


def difference(a, b):
    return (a - b).abs()


def frame(x):
    return pd.DataFrame(x.double().numpy(), columns=list("abcd"))


def loader(x):
    return DataLoader(TensorDataset(x, torch.zeros(len(x))), batch_size=16)


def trainable(**options):
    return tc.AutoencoderDetector(autoencoder(), epochs=2, standardize=True, **options)


def fitted(model, *parts, data=NORMAL, groups=None, **options):
    return tc.ConformalDetector(model, *parts, seed=7, **options).fit(data, groups=groups)


def calibrated(model, data=NORMAL):
    return tc.ConformalDetector(model, seed=7).calibrate(data)


def weighted(estimator):
    return fitted(trainable(), tc.Split(0.5), None, estimator)


def outputs(result):
    return {
        name: torch.as_tensor(value.to_numpy().copy() if hasattr(value, "iloc") else value)
        for name in ("scores", "p_values", "selected", "e_values", "weights")
        if (value := getattr(result, name)) is not None
    }


def detect(x=BATCH, **options):
    return lambda detector: outputs(detector.detect(x, 0.4, **options))


def with_module(**extra):
    return lambda: {"module": autoencoder()} | extra


def trusted():
    return {"trust": True}


class Detector(NamedTuple):
    """Stored by ``save`` and by ``pickle``."""

    make: Callable
    supplied: Callable = with_module()
    use: Callable = detect()


DETECTORS = {
    "split": Detector(lambda: fitted(trainable(error=difference)), with_module(error=difference)),
    "cross_validation": Detector(lambda: fitted(trainable(), tc.CrossValidation(3))),
    "single_model": Detector(lambda: fitted(trainable(), tc.CrossValidation(3, "single_model"))),
    "paired": Detector(lambda: fitted(trainable(), tc.CrossValidation(3), aggregation="paired")),
    "bootstrap": Detector(
        lambda: fitted(trainable(), tc.JackknifeBootstrap(3), aggregation="mean")
    ),
    "derandomized": Detector(lambda: fitted(trainable(), tc.DerandomizedSplits(2, 0.5, 0.1))),
    "randomized": Detector(lambda: fitted(trainable(), None, tc.Empirical("randomized"))),
    "simes": Detector(lambda: fitted(trainable(), None, tc.ConditionalEmpirical("simes"))),
    "mc": Detector(lambda: fitted(trainable(), None, tc.ConditionalEmpirical(draws=200))),
    "kernel": Detector(lambda: fitted(trainable(), None, tc.Probabilistic())),
    "string_groups": Detector(
        lambda: fitted(trainable(), groups=list("xy") * 60), use=detect(groups=list("yx") * 12)
    ),
    "integer_groups": Detector(
        lambda: fitted(trainable(), tc.CrossValidation(2), groups=[3, 8] * 60),
        use=detect(groups=[8, 3] * 12),
    ),
    "known_weights": Detector(
        lambda: weighted(weighting.KnownWeights(ratio)), with_module(fn=ratio)
    ),
    "logistic_weights": Detector(lambda: weighted(tc.logistic_weight_estimator(max_samples=20))),
    "forest_weights": Detector(lambda: weighted(tc.forest_weight_estimator(5))),
    "sklearn_weights": Detector(
        lambda: weighted(weighting.SklearnWeightEstimator(LogisticRegression())),
        with_module(trust=True),
    ),
    "torch_weights": Detector(
        lambda: weighted(weighting.TorchWeightEstimator(dropout_classifier(), epochs=2)),
        lambda: {"module": autoencoder(), "weight_module": dropout_classifier()},
    ),
    "bagged_weights": Detector(
        lambda: weighted(
            weighting.BootstrapBaggedWeightEstimator(
                tc.logistic_weight_estimator(features=ratio), 2
            )
        ),
        with_module(features=ratio),
    ),
    "bare_module": Detector(lambda: calibrated(autoencoder())),
    "reconstruction": Detector(lambda: calibrated(tc.ReconstructionError(autoencoder(), "mae"))),
    "trained_adapter": Detector(lambda: calibrated(trainable().fit(NORMAL[:50]), NORMAL[50:])),
    "torch_detector": Detector(
        lambda: fitted(tc.TorchDetector(autoencoder(), score, train=train)),
        with_module(score=score, train=train),
    ),
    "noisy_score": Detector(
        lambda: calibrated(tc.TorchDetector(autoencoder(), noisy_score)),
        with_module(score=noisy_score),
    ),
    "loader": Detector(
        lambda: calibrated(tc.TorchDetector(autoencoder(), pair_score), loader(NORMAL)),
        with_module(score=pair_score),
        detect(loader(BATCH)),
    ),
    "pipeline": Detector(
        lambda: fitted(make_pipeline(StandardScaler(), GaussianMixture(2)), data=frame(NORMAL)),
        trusted,
        detect(frame(BATCH).iloc[:, ::-1]),
    ),
    "pyod": Detector(lambda: fitted(GMM(2), tc.CrossValidation(2)), trusted),
    "protocol": Detector(lambda: fitted(Distance(), score_polarity="higher_is_normal"), trusted),
    "adadetect": Detector(lambda: tc.AdaDetect(LogisticRegression(), seed=7).fit(NORMAL), trusted),
    "torch_adadetect": Detector(
        lambda: tc.AdaDetect(dropout_classifier(), seed=7, epochs=2).fit(NORMAL),
        lambda: {"module": dropout_classifier()},
    ),
}


def dropout_classifier():
    return nn.Sequential(nn.Dropout(0.2), nn.Linear(4, 1))


class Stateful(NamedTuple):
    """Stored by ``state_dict`` and by ``joblib``. ``start`` gives a ``make()`` its state."""

    make: Callable
    start: Callable
    use: Callable


def layer(estimation=None, calibration=None, test=None):
    return Stateful(
        lambda: tc.ConformalLayer(estimation),
        lambda own: own.calibrate(NORMAL[:, 0], generator=generator(), **calibration or {}),
        lambda own: {
            "p_values": own(BATCH[:, 0], generator=generator(), **test or {}),
            "selected": own.select(BATCH[:, 0], 0.4, generator=generator(), **test or {}),
        },
    )


def watcher(make, stream=P_VALUES):
    def use(own):
        step, trace = own.update(stream[12]), own.update_many(stream[13:])
        names = ("log_martingale", "log_restarted_martingale", "log_cusum", "log_shiryaev_roberts")
        return {"step": step.log_martingale} | {name: getattr(trace, name) for name in names}

    return Stateful(make, lambda own: own.update_many(stream[:12]), use)


def plain_layer():
    return tc.ConformalLayer().calibrate(NORMAL[:, 0])


def coordinate(module, batch):
    return batch[:, 0]


STATEFUL = {
    "layer": layer(),
    "layer_randomized": layer(tc.Empirical("randomized")),
    "layer_mc": layer(tc.ConditionalEmpirical(draws=200)),
    "layer_kernel": layer(tc.Probabilistic()),
    "layer_weights": layer(None, {"weights": ratio(-NORMAL)}, {"weights": ratio(-BATCH)}),
    "layer_groups": layer(None, {"groups": list("xy") * 60}, {"groups": list("yx") * 12}),
    "power": watcher(lambda: martingales.PowerMartingale(0.3, ALARM)),
    "simple_mixture": watcher(lambda: martingales.SimpleMixtureMartingale(None, ALARM)),
    "jumper": watcher(lambda: martingales.SimpleJumperMartingale(0.1, ALARM)),
    "plugin": watcher(lambda: martingales.PluginMartingale(4, ALARM)),
    "mixture": watcher(
        lambda: martingales.MixtureMartingale(
            [martingales.PowerMartingale(), martingales.PluginMartingale()], [1, 3], ALARM
        )
    ),
    "monitor": watcher(lambda: tc.ExchangeabilityMonitor(plain_layer(), seed=7), BATCH[:, 0]),
    "detector_monitor": watcher(
        lambda: tc.ExchangeabilityMonitor(
            calibrated(tc.TorchDetector(nn.Identity(), coordinate)), seed=7
        ),
        BATCH,
    ),
    "histogram": Stateful(
        lambda: tc.distributed.RankHistogram(plain_layer()),
        lambda own: own.update(BATCH[:12, 0]),
        lambda own: {"counts": own.update(BATCH[12:, 0]).counts, "threshold": own.threshold(0.4)},
    ),
}

# Stored by pickle alone: how to make each, and how to use it.
PICKLED = {
    "fitted_adapter": (
        lambda: trainable().fit(NORMAL),
        lambda own: {"scores": own.decision_function(BATCH)},
    ),
    "result": (lambda: fitted(trainable()).detect(BATCH, 0.4), outputs),
    "fpr_certificate": (
        lambda: fitted(trainable()).fpr_bounds(),
        lambda own: {"bounds": own.bound_at(BATCH[:, 0])},
    ),
    "fdp_certificate": (
        lambda: fitted(trainable()).fdp_bounds(BATCH, draws=50),
        lambda own: {"bounds": own.bound_at(P_VALUES)},
    ),
    "trace": (
        lambda: martingales.PowerMartingale(0.5, ALARM).update_many(P_VALUES),
        lambda own: {"path": own.log_martingale, "alarm": own.alarm("ville")},
    ),
}
