"""Seeded programs for what was new in release 0.4.0, which wrote their files.

Pickles refer to this module's functions and classes by name, so none may be renamed.
"""

import pandas as pd
import torch
from sklearn.linear_model import LogisticRegression

import torchcad as tc

from .programs import BATCH, NORMAL, Detector, Stateful, detect, fitted, frame, trusted
from .programs_0_3 import choice, on_a_fleet, page, review_outputs

SUBJECTS = torch.arange(120) // 2


def mixed(x):
    table = frame(x)
    start = pd.Series(pd.date_range("2024-05-01", periods=len(x), freq="h"))
    return table.assign(
        b=table["b"].where(table["b"] > -1),
        c=table["c"].round().map("shop {:+.0f}".format),
        d=start + pd.to_timedelta((60 * table["d"]).round(), "min"),
        start=start,
    )


def of_a_table(own):
    result, reasons = own.detect(mixed(BATCH), 0.4, max_share=0.5), own.explain(mixed(BATCH))
    found = {"p_values": result.p_values, "selected": result.selected, "reasons": reasons}
    return {name: torch.tensor(values.to_numpy()) for name, values in found.items()}


def on_a_table(model):
    return Detector(lambda: fitted(model, data=mixed(NORMAL)), dict, of_a_table)


def by_subject(own):
    return {"p_values": own.detect(BATCH, 0.4, subjects=SUBJECTS[:24] + 100).p_values}


def recalibrated_learner():
    learner = tc.AdaDetect(LogisticRegression(), seed=7).fit(NORMAL[:40])
    return learner.calibrate(NORMAL[40:], subjects=SUBJECTS[40:])


DETECTORS = {
    "table_neighbors": on_a_table(tc.NeighborsDetector()),
    "table_mahalanobis": on_a_table(tc.MahalanobisDetector()),
    "table_cells": on_a_table(tc.CellDetector()),
    "cosine": Detector(lambda: fitted(tc.NeighborsDetector(metric="cosine")), dict, detect()),
    "best_of_a_table": Detector(
        lambda: tc.BestOf(seed=7).fit(mixed(NORMAL), mixed(BATCH[:3] + 1)), trusted, of_a_table
    ),
    "best_without_split": Detector(
        lambda: tc.BestOf(n_calib="all", seed=7).fit(NORMAL), dict, choice
    ),
    "best_by_subject": Detector(
        lambda: tc.BestOf(
            {"cells": tc.CellDetector(), "far": tc.MahalanobisDetector()}, seed=7
        ).fit(NORMAL, subjects=SUBJECTS),
        dict,
        by_subject,
    ),
    "recalibrated_learner": Detector(recalibrated_learner, trusted, by_subject),
}

STATEFUL = {
    "event_monitor": Stateful(
        lambda: tc.EventMonitor(on_a_fleet(), false_events=1, per="2D", gap=2),
        lambda own: page(own, slice(None, 62)),
        lambda own: page(own, slice(62, None)),
    )
}

PICKLED = {
    "screening": (
        lambda: tc.screen(BATCH, 5, seed=7),
        lambda own: {"rows": own.rows, "scores": own.scores, "reasons": own.reasons},
    ),
    "review_with_reasons": (
        lambda: fitted(tc.CellDetector()).review(BATCH, 5),
        lambda own: review_outputs(own) | {"reasons": own.to_frame()["reason"].tolist()},
    ),
    "exported_cells": (
        lambda: fitted(tc.CellDetector()).as_module(),
        lambda own: {"p_values": own(BATCH)},
    ),
}
