"""Seeded programs for what was new in release 4a76f19, which wrote their files.

Pickles refer to this module's functions and classes by name, so none may be renamed.
"""

import datetime as dt

import pandas as pd
import torch
from sklearn.linear_model import LogisticRegression
from torch import nn

import torchcad as tc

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
    outputs,
    score,
    trainable,
    trusted,
    with_module,
)
from .programs_0_2 import event_outputs

DAYS = [dt.date(2024, 1, 1), dt.date(2024, 1, 2)]
FIXED = ("neighbors", "nearest", "mahalanobis", "isolation_forest")


def fleet(n_steps, seed, incident=None):
    values = torch.randn(2, n_steps, generator=generator(seed), dtype=torch.float64)
    if incident is not None:
        values[1, incident : incident + 3] += 12
    times = pd.date_range("2024-05-01", periods=n_steps, freq="h")
    return pd.DataFrame(
        {"at": [*times, *times], "pump": ["a"] * n_steps + ["b"] * n_steps, "flow": values.ravel()}
    )


def fleet_windows(table):
    return tc.windows(table, 3, time="at", by="pump", max_gap="2h")


def on_a_fleet():
    split = tc.Split(0.5, shuffle=False, gap=3)
    return fitted(tc.NeighborsDetector(), split, data=fleet_windows(fleet(300, 7)))


def page(monitor, steps):
    readings = fleet(60, 8, incident=29).sort_values("at", kind="stable")[steps]
    news = [monitor.update(row, time="at", series="pump") for row in readings.to_dict("records")]
    ended = [event for step in news for event in step.ended if event.peak_score > 5]
    return {name: torch.tensor([getattr(x, name) for x in ended]) for name in ("start", "stop")}


def of_candidates(*names, x=BATCH):
    """What a ``BestOf`` holds of each of those candidates."""
    return lambda best: {
        f"{name} {key}": value
        for name in names
        for key, value in outputs(best[name].detect(x, 0.4)).items()
    }


def rows_of(detector):
    return {"reference": detector.reference_, "calibration": detector.calibration_}


def choice(best):
    result = best.detect(BATCH, 0.4)
    counts = torch.tensor(list(result.counts.values()))
    return {"scores": result.scores, "p_values": result.p_values, "counts": counts}


def of_one_network():
    network = autoencoder()
    candidates = {
        "error": network,
        "own": tc.TorchDetector(network, score),
        "hidden": tc.NeighborsDetector(features=(network, "1")),
    }
    return tc.BestOf(candidates, seed=7).fit(NORMAL)


def appended_best():
    best = tc.BestOf({"far": tc.MahalanobisDetector(), "near": tc.NeighborsDetector(2)}, seed=7)
    return best.fit(NORMAL[:80]).calibrate(NORMAL[80:], append=True)


def trained_elsewhere():
    wrapped = tc.ConformalDetector(Distance().fit(NORMAL[:20].numpy()), score_polarity=None)
    return tc.BestOf({"wrapped": wrapped, "bare": autoencoder()}, seed=7).calibrate(NORMAL[20:])


def with_a_learner():
    candidates = {"learned": tc.AdaDetect(LogisticRegression()), "far": tc.MahalanobisDetector()}
    return tc.BestOf(candidates, seed=7).fit(NORMAL)


def answers(detector):
    return {
        "flags": detector.flag(BATCH, 0.2),
        "reviewed": detector.review(BATCH, 5).rows,
        "exported": detector.as_module()(BATCH),
    }


def forecaster():
    return nn.Sequential(nn.Flatten(), nn.Linear(8, 4))


def review_outputs(review):
    return {"rows": review.rows, "p_values": review.p_values, "at_least": review.at_least}


def first_error(module, batch):
    return (module(batch[0]) - batch[0])[:, 0].abs()


def second_error(module, batch):
    return (module(batch[0]) - batch[0])[:, 1].abs()


NAMED_SCORES = {"first": first_error, "second": second_error}

DETECTORS = {
    "neighbors": Detector(lambda: fitted(tc.NeighborsDetector()), dict),
    "mahalanobis": Detector(lambda: fitted(tc.MahalanobisDetector()), dict, answers),
    "features": Detector(lambda: fitted(tc.MahalanobisDetector(features=autoencoder()))),
    "explained": Detector(
        lambda: fitted(trainable()), use=lambda own: {"cells": own.explain(BATCH)}
    ),
    "appended": Detector(
        lambda: calibrated(autoencoder(), NORMAL[:50]).calibrate(NORMAL[50:], append=True),
        use=lambda own: detect()(own) | {"suspects": own.suspects(5)},
    ),
    "date_groups": Detector(
        lambda: fitted(trainable(), groups=DAYS * 60), use=detect(groups=DAYS * 12)
    ),
    "forecast": Detector(
        lambda: fitted(
            tc.ForecastDetector(forecaster(), epochs=2),
            tc.Split(0.5, shuffle=False, gap=3),
            data=tc.windows(NORMAL, 3),
        ),
        lambda: {"module": forecaster()},
        detect(tc.windows(BATCH, 3)),
    ),
    "fleet": Detector(
        on_a_fleet,
        dict,
        lambda own: {"scores": torch.tensor(own.score_samples(fleet_windows(fleet(9, 8))).values)},
    ),
    "best_default": Detector(
        lambda: tc.BestOf(seed=7).fit(frame(NORMAL)), trusted, of_candidates(*FIXED, x=frame(BATCH))
    ),
    "best_known": Detector(
        lambda: tc.BestOf({"far": tc.MahalanobisDetector()}, seed=7).fit(NORMAL, BATCH[:3] + 1),
        trusted,
        of_candidates("far", "known_trees", "known_neighbors"),
    ),
    "best_of_one_network": Detector(of_one_network, with_module(score={"own": score}), choice),
    "best_appended": Detector(appended_best, dict, choice),
    "best_calibrated": Detector(trained_elsewhere, with_module(trust=True), choice),
    "best_with_a_learner": Detector(
        with_a_learner, trusted, lambda own: of_candidates("far")(own) | rows_of(own["learned"])
    ),
    "bounded_adadetect": Detector(
        lambda: tc.AdaDetect(LogisticRegression(), seed=7, max_samples=30).fit(NORMAL),
        trusted,
        rows_of,
    ),
}

STATEFUL = {
    "event_monitor": Stateful(
        lambda: tc.EventMonitor(on_a_fleet(), false_events=1, per="2D", gap=2),
        lambda own: page(own, slice(None, 62)),
        lambda own: page(own, slice(62, None)),
    )
}

PICKLED = {
    "review": (lambda: fitted(trainable()).review(BATCH, 5), review_outputs),
    "best_result": (
        lambda: appended_best().detect(BATCH, 0.4),
        lambda own: {"p_values": own.p_values, "most": own.counts[own.chosen]},
    ),
    "exported": (
        lambda: fitted(tc.NeighborsDetector()).as_module(),
        lambda own: {"p_values": own(BATCH)},
    ),
    "fitted_neighbors": (
        lambda: tc.NeighborsDetector().fit(frame(NORMAL)),
        lambda own: {"scores": torch.tensor(own.decision_function(frame(BATCH)).values)},
    ),
    "keyed_windows": (
        lambda: fleet_windows(fleet(9, 8)),
        lambda own: {"values": torch.tensor(own[2:].values)},
    ),
    "events_with_times": (
        lambda: tc.functional.events(NORMAL[:, 0], BATCH[:, 0], false_events=1, index=range(24)),
        event_outputs,
    ),
}
