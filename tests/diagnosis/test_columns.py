import numpy as np
import pytest
import torch

from torchcad import ConformalLayer
from torchcad._data.columns import Columns, ColumnSample
from torchcad.diagnosis._batch import case_of
from torchcad.diagnosis._checks import run_checks
from torchcad.layer._batch import Procedure, read_batch

from ..helpers import assert_equal


def sampled(x, batch_size=None, length=None):
    sample = ColumnSample(length)
    for start in range(0, len(x), batch_size or len(x)):
        sample.add(x[start : start + (batch_size or len(x))])
    return sample


def moved(calibration, x, names=None):
    """The columns that are named when the scores show nothing."""
    layer = ConformalLayer().calibrate(torch.randn(len(calibration)))
    columns = Columns(sampled(calibration).summary(), sampled(x), names)
    batch = read_batch(layer.calibration, torch.randn(len(x)))
    case = case_of(batch, Procedure(0.1), batch.select(Procedure(0.1), None), "layer")
    findings = run_checks(case, columns).findings
    return {name for finding in findings for name in finding.columns}


def test_the_summary_holds_true_shares_and_no_row():
    x = torch.randn(1000, 6).round(decimals=1)
    summary = sampled(x).summary()
    assert_equal(summary.shares, (x.T[:, None] <= summary.cuts[..., None]).float().mean(-1))
    assert torch.cdist(x, summary.cuts.T).min() > 0.01
    assert summary.n_rows == 1000 and sampled(x).summary(300).n_rows == 300
    assert sampled(x[:19]).summary() is None


def test_batching_does_not_matter_and_memory_is_bounded():
    x = torch.arange(100_000.0)[:, None] * torch.ones(3)
    whole = sampled(x)
    assert 4000 < len(whole.rows()) <= 8192
    assert_equal(whole.rows(), x[whole.positions])
    for other in (sampled(x, 777), sampled(x.numpy(), 5000, len(x))):
        assert_equal(other.rows(), whole.rows())
    for period in (2, 7, 24):
        counts = (whole.positions % period).bincount()
        assert counts.max() < 1.1 * counts.min()
    assert whole.summary().cuts[0, 10] == pytest.approx(50_000, rel=0.01)


def test_large_images_give_a_small_summary():
    summary = sampled(torch.rand(1, 3, 512, 512).expand(40, -1, -1, -1), 8).summary()
    assert sum(torch.as_tensor(0 if part is None else part).numel() for part in summary) < 10_000


def test_the_input_is_not_kept():
    x = torch.randn(50, 2)
    sample, expected = sampled(x), x.clone()
    x.zero_()
    assert_equal(sample.rows(), expected)


@pytest.mark.parametrize("other", [None, torch.zeros(30, 3), torch.zeros(30, 2).to_sparse()])
def test_it_gives_up_on_other_samples(other):
    sample = sampled(torch.randn(50, 2))
    sample.add(other)
    sample.add(torch.randn(50, 2))
    assert sample.summary() is None


def table(rng, size):
    flags = rng.random(size) < 0.5
    return np.c_[rng.normal(size=(size, 3)), rng.exponential(size=size), flags, np.full(size, 0.1)]


CHANGES = {
    "mean": (0, lambda v: v + 0.7),
    "wider": (1, lambda v: v * 2),
    "narrower": (1, lambda v: v / 2),
    "missing": (2, lambda v: np.where(np.arange(len(v)) % 2, v, np.nan)),
    "unit": (3, lambda v: v * 3),
    "category": (4, lambda v: v * (np.arange(len(v)) % 3 == 0)),
    "constant": (5, lambda v: v + 0.01),
}


@pytest.mark.parametrize("name", CHANGES)
def test_exactly_the_moved_column_is_named(rng, name):
    (column, change), x = CHANGES[name], table(rng, 1000)
    x[:, column] = change(x[:, column])
    x[:50] += 8
    assert moved(table(rng, 1000), x.astype(np.float32), "abcdef") == {"abcdef"[column]}


def test_a_fifth_of_anomalies_moves_no_column(rng):
    def trial(size):
        x = table(rng, size)
        x[: size // 5] += 8
        return bool(moved(table(rng, size), x))

    assert sum(trial(size) for size in [100, 1000, 5000] * 10) <= 3


def test_text_beside_numbers(rng):
    def rows(shift):
        return np.array([[f"id {v}", v + shift, None] for v in rng.normal(size=500)], dtype=object)

    assert moved(rows(0), rows(2)) == {1}


@pytest.mark.parametrize(
    ("shape", "index", "name"),
    [
        ((), (), 0),
        ((4, 3), (2, 1), "x[:, 2, 1]"),
        ((3, 20, 20), (1,), "x[:, 1]"),
        ((100, 40), (slice(None), 7), "x[:, :, 7]"),
    ],
)
def test_samples_of_any_rank(shape, index, name):
    calibration, x = torch.randn(2, 400, *shape)
    assert moved(calibration, x) == set()
    x[(slice(None), *index)] += 0.15 if calibration[0].numel() > 256 else 2
    assert name in (found := moved(calibration, x))
    assert len(found) == 1 or shape == (3, 20, 20)  # a channel is a third of each line of pixels
