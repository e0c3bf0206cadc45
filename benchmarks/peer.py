"""Runs in the peer's Python: times one piece of nonconform's work, and prints JSON."""

import json
import sys
from importlib.metadata import version

import numpy as np
from measure import measure
from nonconform import fdr, martingales, monitoring, scoring
from scipy.stats import false_discovery_control


def p_values(calibration, scores):
    return lambda: scoring.calculate_p_val(scores, calibration)


def bh(p):
    return lambda: false_discovery_control(p) <= 0.05


def select(calibration, scores):
    return lambda: bh(scoring.calculate_p_val(scores, calibration))()


def weighted_p_values(calibration, scores, w, v):
    return lambda: scoring.calculate_weighted_p_val(scores, calibration, v, w)


def wcs(calibration, scores, w, v):
    p = weighted_p_values(calibration, scores, w, v)()
    arrays = {
        "test_scores": scores,
        "calib_scores": calibration,
        "test_weights": v,
        "calib_weights": w,
    }
    return lambda: fdr.weighted_false_discovery_control_from_arrays(
        p_values=p, **arrays, alpha=0.05, pruning=fdr.Pruning.HOMOGENEOUS, seed=0
    )


def _martingale(name):
    return getattr(martingales, str(name))(alarm_config=martingales.AlarmConfig(100))


def update_many(name, p):
    return lambda: _martingale(name).update_many(p)


def update(name, p):
    martingale, values = _martingale(name), p.tolist()
    return lambda: [martingale.update(value).triggered_alarms for value in values]


def sequential_p_values(scores):
    return lambda: monitoring.SequentialRankConformalizer(seed=0).update_many(scores)


def mc_band(calibration, draws):
    options = {"delta": 0.1, "method": "mc", "mc_num_simulations": int(draws)}
    return lambda: scoring.ConditionalEmpirical(**options).compute_p_values(
        calibration[:1], calibration
    )


def fdp_bound(p, n):
    return lambda: float(fdr.FDPCertificate.from_p_values(p, n_calibration=int(n)).bound_at(0.01))


if __name__ == "__main__":
    if version("nonconform") != "2.0.0":
        sys.exit(f"expected nonconform 2.0.0, found {version('nonconform')}")
    name, path, repeats = sys.argv[1:]
    work, values = globals()[name](*np.load(path).values()), []

    def run():
        result = work()
        if isinstance(result, float):
            values.append(result)

    (cost,) = measure(run, repeats=int(repeats))
    print(json.dumps([*cost, values]))
