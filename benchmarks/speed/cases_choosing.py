"""Choosing among scores, and the distance detectors."""

from functools import partial

import torch
from sklearn.neighbors import NearestNeighbors

import torchcad as tc
from torchcad import functional as F


def _select_each(calibration, scores):
    for own, row in zip(calibration, scores, strict=True):
        F.select(own, row, 0.1)


def select_best(run):
    for k, n, m, share in [
        (8, 10**5, 10**6, 0.02),
        (32, 10**5, 10**6, 0.02),
        (8, 10**5, 4 * 10**6, 0.02),
        (8, 10**5, 10**6, 0.5),
        (5, 1000, 1000, 0.1),
    ]:
        calibration = torch.stack([run.normal(n) for _ in range(k)])
        scores = torch.stack([run.normal(m) for _ in range(k)])
        scores[:, : int(share * scores.shape[1])] += torch.linspace(0, 5, k).to(scores)[:, None]
        ours, theirs = run.time(
            partial(F.select_best, calibration, scores, 0.1),
            partial(_select_each, calibration, scores),
            repeats=3,
        )
        work = f"`select_best`, K = {k}, n = {n:,}, m = {m:,}, {share:.0%} anomalies"
        run.within(work, ours, "K calls of `select`", theirs, 10 if share == 0.02 else None)


def _products(queries, reference):
    for block in queries.split(1000):
        block @ reference.T


def neighbors(run):
    for n, d, m, target in [(20_000, 256, 10_000, 1.3), (20_000, 8, 10_000, None)]:
        reference, queries = (torch.randn(run.size(size), d).to(run.device) for size in (n, m))
        detector = tc.NeighborsDetector(standardize=False).fit(reference)
        rival = NearestNeighbors(n_neighbors=5).fit(reference.cpu().numpy())
        ours, product, theirs = run.time(
            partial(detector.decision_function, queries),
            partial(_products, queries, reference),
            partial(rival.kneighbors, queries.cpu().numpy()),
            repeats=3,
        )
        work = f"`NeighborsDetector`, {n:,} × {d} reference, {m:,} queries"
        run.within(work, ours, "their matrix product", product, target)
        run.within(work, ours, "scikit-learn", theirs, target and 1)


CASES = {case.__name__: case for case in (select_best, neighbors)}
