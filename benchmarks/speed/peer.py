"""Runs in the peer's Python: times the work of nonconform's that each line of input asks for."""

import contextlib
import importlib
import json
import sys
from importlib.metadata import version
from pathlib import Path

import numpy as np
from measure import best, measure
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


def _answer(works, name, path, repeats):
    work, values = works[name](*np.load(path).values()), []
    if repeats is None:
        return best(work)

    def run():
        result = work()
        if isinstance(result, float):
            values.append(result)

    return [*measure(run, repeats=repeats)[0], values]


if __name__ == "__main__":
    if version("nonconform") != "2.0.0":
        sys.exit(f"expected nonconform 2.0.0, found {version('nonconform')}")
    works = dict(globals())
    for more in sorted(Path(__file__).parent.glob("peer_*.py")):
        works |= importlib.import_module(more.stem).WORKS
    for line in sys.stdin:
        with contextlib.redirect_stdout(sys.stderr):
            answer = _answer(works, *json.loads(line))
        print(json.dumps(answer), flush=True)
