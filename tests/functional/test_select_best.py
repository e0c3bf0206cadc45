"""``select_best`` against its definition, and its guarantee."""

from fractions import Fraction

import pytest
import torch

from torchcad import functional as F

from ..helpers import assert_at_most, assert_equal, draws, generator, ignore_moved, normal

pytestmark = ignore_moved


def bh_size(p_values, alpha):
    ordered, m = sorted(p_values), len(p_values)
    return max((k for k, p in enumerate(ordered, 1) if p <= alpha * k / m), default=0)


def by_definition(calibration, scores, alpha, draw, max_share=1):
    n, m, kept = len(calibration[0]), len(scores[0]), {}
    above = [
        [sum(s >= t for s in own) for t in row]
        for own, row in zip(calibration, scores, strict=True)
    ]
    for j in range(m):
        sizes = []
        for counts, row in zip(above, scores, strict=True):
            auxiliary = [
                Fraction(counts[i] + (row[j] >= row[i]), n + 1) for i in range(m) if i != j
            ]
            usual = sum(p > Fraction(1, 2) for p in auxiliary)
            has_moved = 2 * usual / m + 2 * (1 / m + 1 / n) ** 0.5 < 1 - max_share
            sizes.append(0 if has_moved else bh_size([0, *auxiliary], alpha))
        best = sizes.index(max(sizes))
        if Fraction(above[best][j] + 1, n + 1) <= alpha * sizes[best] / m:
            kept[j] = draw * sizes[best]
    size = max(r for r in range(m + 1) if sum(x <= r for x in kept.values()) >= r)
    return [j in kept and kept[j] <= size for j in range(m)]


@pytest.mark.parametrize("ties", [False, True])
def test_equals_its_definition(ties, rng, device):
    n_selected = 0
    for seed in range(150):
        k, n, m = rng.integers(1, 5), rng.integers(2, 60), rng.integers(1, 25)
        calibration, scores = normal(k, n), normal(k, m) + 3 * (torch.rand(k, m) < 0.4)
        if ties:
            calibration, scores = calibration.round(), scores.round()
        alpha, draw = Fraction(int(rng.integers(1, 6)), 10), float(draws(generator(seed), 1))
        expected = by_definition(calibration.tolist(), scores.tolist(), alpha, draw)
        pair = calibration.to(device), scores.to(device)
        assert F.select_best(*pair, float(alpha), generator=generator(seed)).tolist() == expected
        batched = F.select_best(pair[0], pair[1][None], float(alpha), generator=generator(seed))
        assert batched[0].tolist() == expected
        n_selected += sum(expected)
    assert n_selected > 300


@pytest.mark.parametrize("ties", [False, True])
def test_max_share_equals_its_definition(ties, rng, device):
    n_selected = n_changed = 0
    for seed in range(120):
        k, n, m = rng.integers(1, 4), rng.integers(30, 90), rng.integers(20, 50)
        calibration = normal(k, n)
        scores = normal(k, m) + 3 * (torch.rand(k, m) < 0.2) + 1.5 * torch.rand(k, 1)
        if ties:
            calibration, scores = calibration.round(), scores.round()
        alpha, draw = Fraction(int(rng.integers(1, 8)), 10), float(draws(generator(seed), 1))
        given, share = (calibration.tolist(), scores.tolist(), alpha, draw), rng.uniform(0.01, 0.4)
        expected = by_definition(*given, share)
        for own in (scores, scores[None]):
            pair, options = (calibration.to(device), own.to(device)), {"max_share": share}
            found = F.select_best(*pair, float(alpha), generator=generator(seed), **options)
            assert found.flatten().tolist() == expected
        n_selected += sum(expected)
        n_changed += expected != by_definition(*given)
    assert n_selected > 300 and n_changed > 20


def test_max_share_sets_a_drifted_score_aside_and_keeps_the_fdr():
    calibration, scores = normal(300, 3, 500), normal(300, 3, 200)
    scores[:, 0] += 2
    scores[:, 1, :20] += 5
    assert F.select_best(calibration, scores, 0.1)[:, 20:].double().mean() > 0.3
    selected = F.select_best(calibration, scores, 0.1, max_share=0.2)
    assert_at_most(selected[:, 20:].sum(1) / selected.sum(1).clamp(min=1), 0.1)
    assert selected[:, :20].double().mean() > 0.9


@pytest.mark.parametrize("m", [0, 1, 999, 50_000])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float16, torch.int64])
def test_one_score_gives_bh(m, dtype):
    calibration = (20 * normal(999)).to(dtype)
    scores = (20 * (normal(m) + 4 * (torch.arange(m) % 5 == 0))).to(dtype)
    expected = F.select(calibration, scores, 0.1)
    assert_equal(F.select_best(calibration[None], scores[None], 0.1), expected)
    assert_equal(F.select_best(calibration.repeat(3, 1), scores.repeat(3, 1), 0.1), expected)


def test_useless_scores_cost_neither_the_guarantee_nor_the_power():
    calibration, scores = normal(400, 30, 300), normal(400, 30, 40)
    assert F.select(calibration, scores, 0.2).any(-1).any(-1).double().mean() > 0.9
    assert_at_most(F.select_best(calibration, scores, 0.2).any(-1), 0.2)
    scores[:, 7, :10] += 4
    selected = F.select_best(calibration, scores, 0.2)
    assert_at_most(selected[:, 10:].sum(1) / selected.sum(1).clamp(min=1), 0.2)
    assert selected[:, :10].double().mean() > 0.9


def test_it_compiles_to_one_graph():
    def select(calibration, scores):
        return F.select_best(calibration, scores, 0.1, validate=False)

    calibration, scores = normal(3, 200), normal(3, 50)
    scores[1, :20] += 9
    compiled = torch.compile(select, fullgraph=True, backend="aot_eager")
    assert compiled(calibration, scores)[:20].all()
    assert not compiled(calibration, scores - 20).any()


def test_max_share_compiles_to_one_graph():
    def select(calibration, scores):
        return F.select_best(calibration, scores, 0.1, max_share=0.2, validate=False)

    compiled = torch.compile(select, fullgraph=True, backend="aot_eager", dynamic=True)
    for m in (100, 150):
        calibration, scores = normal(2, 400), normal(2, m)
        scores[0] += 9
        scores[1, :15] += 9
        selected = compiled(calibration, scores)
        assert selected[:15].all() and selected[15:].sum() < 10


def test_bad_input():
    with pytest.raises(ValueError, match=r"\(K, n\) and \(K, m\).*\(9,\) and \(4,\)"):
        F.select_best(normal(9), normal(4), 0.1)
    with pytest.raises(ValueError, match="one row for each"):
        F.select_best(normal(1, 9), normal(2, 4), 0.1)
    scores = torch.tensor([[9, torch.nan], [9, torch.nan]])
    with pytest.raises(ValueError, match="NaN"):
        F.select_best(normal(2, 99), scores, 0.1)
    assert F.select_best(normal(2, 99), scores, 0.1, validate=False).tolist() == [True, False]
