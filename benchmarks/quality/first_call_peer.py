"""Runs in the peers' Python: their selections for each file that a line of input names."""

import contextlib
import json
import logging
import sys
from importlib.metadata import version

import numpy as np
from fcnd import FCND, IsoForestLearner
from nonconform import ConformalDetector, Split
from sklearn.ensemble import IsolationForest


def selections(path, alpha, seed):
    normal, *batches = np.load(path).values()
    detector = ConformalDetector(IsolationForest(), Split(0.5), seed=seed)
    detector.fit(normal)
    return {
        "nonconform": [detector.select(batch, alpha=alpha).tolist() for batch in batches],
        "fcnd": [without_split(normal, batch, alpha, seed).tolist() for batch in batches],
    }


def without_split(normal, batch, alpha, seed):
    method = FCND(IsoForestLearner(random_state=seed))
    rejected = method.detect(normal, batch, alpha=alpha, method="ebh").rejections
    return np.isin(np.arange(len(batch)), rejected)


if __name__ == "__main__":
    if version("nonconform") != "2.0.0":
        sys.exit(f"expected nonconform 2.0.0, found {version('nonconform')}")
    logging.disable()  # it logs each empty selection
    for line in sys.stdin:
        with contextlib.redirect_stdout(sys.stderr):
            answer = selections(*json.loads(line))
        print(json.dumps(answer), flush=True)
