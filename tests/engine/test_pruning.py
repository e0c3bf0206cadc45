"""The pruning of ``BestOf``, which favours rows above the whole calibration."""

import pytest
import torch

from torchcad._kernels import best

from ..helpers import others

DRAWS = (torch.arange(1, 401, dtype=torch.float64) / 400).view(-1, 1, 1)  # each rounded up


def under_every_draw(calibration, scores, level, monkeypatch, favors_top=True):
    monkeypatch.setattr(best, "uniform", lambda *_: DRAWS)
    ordered, each = (x.expand(len(DRAWS), -1, -1) for x in (calibration.sort().values, scores))
    return best.sorted_select_best(ordered, each, level, None, favors_top=favors_top)[0]


@pytest.mark.parametrize("is_tied", [False, True])
def test_a_normal_row_adds_at_most_its_share_to_the_fdr(is_tied, monkeypatch):
    """Exactly: each row of the pool takes its turn in the batch, beside fixed others."""
    shares = []
    for trial in range(12):
        pool = torch.randn(40, 1) + 0.4 * torch.randn(40, 3)
        rest = torch.randn(11, 3) + 3.5 * (torch.arange(11) < 4 + trial % 5)[:, None]
        pool, rest = ((3 * x).round() if is_tied else x for x in (pool, rest))
        total = 0
        for row in pool.amax(1).topk(20).indices.tolist():  # a lower one is never selected
            batch = torch.cat([pool[row : row + 1], rest])
            selected = under_every_draw(others(pool, row).T, batch.T, 0.23, monkeypatch)
            total += (selected[:, 0] / selected.sum(1).clamp(min=1)).double().mean()
        shares.append(total / 40 / (0.23 / 12))
    assert 0.8 < max(shares) <= 1 + 1e-6


def test_clear_anomalies_survive_every_draw(monkeypatch):
    found = {True: [], False: []}
    for _ in range(12):
        calibration, scores = (torch.randn(n) + 0.5 * torch.randn(6, n) for n in (1500, 600))
        scores[:, :30] += 20
        for favors_top, own in found.items():
            selected = under_every_draw(calibration, scores, 0.1, monkeypatch, favors_top)
            own.append(selected[:, :30].double().mean())
    assert min(found[True]) == 1 and sum(found[False]) / 12 < 0.98
