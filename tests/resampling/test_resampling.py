import statistics

import numpy as np
import pytest
import torch
from pyod.models.knn import KNN
from sklearn.base import clone
from sklearn.ensemble import IsolationForest
from torch import nn

import torchcad as tc
from torchcad import (
    AutoencoderDetector,
    ConformalDetector,
    ConformalWarning,
    CrossValidation,
    DerandomizedSplits,
    JackknifeBootstrap,
    Split,
    TorchDetector,
    logistic_weight_estimator,
)
from torchcad.adapters._stacking import Stack
from torchcad.metrics import false_discovery_rate, statistical_power

from .. import definitions
from ..helpers import (
    Distance,
    FirstFeature,
    assert_at_most,
    assert_equal,
    autoencoder,
    batch_with_anomalies,
    ignore_floor,
    ignore_moved,
)

pytestmark = ignore_floor
STRATEGIES = {
    "split": Split(0.5),
    "cv+": CrossValidation(4),
    "cv": CrossValidation(4, "single_model"),
    "jackknife+": CrossValidation.jackknife(),
    "jackknife": CrossValidation.jackknife("single_model"),
    "jab+": JackknifeBootstrap(20),
    "jab": JackknifeBootstrap(20, "single_model"),
    "derandomized": DerandomizedSplits(3, 0.5),
}
IDS = np.arange(30.0)[:, None]


class Recorder:
    """Scores a row by its id, plus a million if it was trained on, plus a mark of this model."""

    def __init__(self, mark=0):
        self.mark = mark

    def fit(self, x):
        self.rows = x[:, 0].tolist()

    def decision_function(self, x):
        return x[:, 0] + 1e6 * np.isin(x[:, 0], self.rows) + self.mark * np.sin(sum(self.rows))


@pytest.mark.parametrize("name", STRATEGIES)
def test_no_calibration_score_comes_from_a_model_that_saw_its_row(name):
    detector = ConformalDetector(Recorder(), STRATEGIES[name], seed=0).fit(IDS)
    scores = detector.layer_.calibration_scores
    assert scores.max() < 30
    if name not in ("split", "derandomized"):
        assert scores.tolist() == list(range(30))
    if name in ("cv", "jackknife", "jab"):
        assert [model.rows for model in detector.models_] == [list(range(30))]


def test_bootstrap_scores_are_out_of_bag_means_of_the_rows_left_out():
    detector = ConformalDetector(Recorder(0.3), JackknifeBootstrap(3), seed=0).fit(IDS)
    each = [
        [m.decision_function(row[None])[0] for m in detector.models_ if row[0] not in m.rows]
        for row in IDS
    ]
    expected = sorted(statistics.mean(scores) for scores in each if scores)
    assert len(expected) < 30
    assert detector.layer_.calibration_scores.tolist() == pytest.approx(expected)


@pytest.mark.parametrize("aggregation", ["median", "mean", "min", "max"])
def test_aggregations(aggregation):
    detector = ConformalDetector(
        Recorder(1), CrossValidation(4), aggregation=aggregation, batch_size=3
    )
    x = IDS + 0.5
    each = [model.decision_function(x) for model in detector.fit(IDS).models_]
    np.testing.assert_allclose(detector.score_samples(x), getattr(np, aggregation)(each, axis=0))


@pytest.mark.parametrize("k", [4, None])
def test_paired_is_the_textbook_cv_plus(k):
    detector = ConformalDetector(Recorder(100), CrossValidation(k), aggregation="paired").fit(IDS)
    x = np.linspace(-1.01, 31.01, 40)[:, None]
    counts = sum(
        model.decision_function(row[None]) >= model.decision_function(x)
        for model in detector.models_
        for row in IDS
        if row[0] not in model.rows
    )
    assert_equal(detector.compute_p_values(x), (1 + counts) / 31)


@ignore_moved
def test_derandomized_averages_e_values():
    detector = ConformalDetector(Recorder(3), DerandomizedSplits(3, 0.5, alpha_bh=0.25)).fit(IDS)
    x, each = np.linspace(0.01, 60.01, 20)[:, None], []
    for model in detector.models_:
        held_out = model.decision_function(IDS[~np.isin(IDS[:, 0], model.rows)])
        each.append(
            definitions.e_values(held_out.tolist(), model.decision_function(x).tolist(), 0.25)
        )
    result = detector.detect(x, 0.5)
    np.testing.assert_allclose(result.e_values, np.mean(each, 0))
    assert result.selected.tolist() == definitions.bh(
        [1 / max(e, 1e-9) for e in np.mean(each, 0)], 0.5
    )
    assert result.selected.any() and result.p_values is None
    assert detector.select(x[:0]).shape == (0,)


@pytest.mark.parametrize(
    ("strategy", "aggregation"),
    [
        (Split(0.5), "median"),
        (CrossValidation(5), "median"),
        (CrossValidation(5), "paired"),
        (CrossValidation(5, "single_model"), "median"),
        (JackknifeBootstrap(15), "mean"),
        (DerandomizedSplits(5, 0.5, alpha_bh=0.05), "median"),
    ],
)
@ignore_moved
def test_fdr_and_power(strategy, aggregation):
    selections = []
    for _ in range(150):
        x, labels = batch_with_anomalies(100, 30, shift=2.5)
        detector = ConformalDetector(Distance(), strategy, aggregation=aggregation)
        selections.append(detector.fit(torch.randn(300, 4)).select(x, 0.1))
    assert_at_most(false_discovery_rate(labels, torch.stack(selections)), 0.1)
    assert statistical_power(labels, torch.stack(selections)).mean() > 0.8


@ignore_moved
def test_derandomized_selections_vary_less_between_seeds():
    variance = {"one": 0, "many": 0}
    for _ in range(5):
        train, (x, labels) = torch.randn(600, 4), batch_with_anomalies(300, 100, shift=2.5)
        for name, strategy in (("one", Split(0.5)), ("many", DerandomizedSplits(20, 0.5, 0.05))):
            runs = torch.stack(
                [
                    ConformalDetector(Distance(), strategy, seed=s).fit(train).select(x, 0.1)
                    for s in range(10)
                ]
            )
            assert statistical_power(labels, runs).mean() > 0.8
            variance[name] += runs.double().var(0).sum()
    assert variance["many"] < 0.7 * variance["one"]


@pytest.mark.parametrize("weights", [None, logistic_weight_estimator()])
@pytest.mark.parametrize("strategy", [CrossValidation(3), JackknifeBootstrap(6, "single_model")])
@pytest.mark.parametrize(
    "model",
    [
        KNN(),
        TorchDetector(FirstFeature(), train=lambda *_: None),
        AutoencoderDetector(autoencoder(), epochs=2),
    ],
)
def test_every_kind_of_model(model, strategy, weights):
    x, labels = batch_with_anomalies(300, 30, shift=9)
    detector = ConformalDetector(model, strategy, weight_estimator=weights, seed=0).fit(
        torch.randn(600, 4)
    )
    assert statistical_power(labels, detector.select(x, 0.2)) > 0.9


def test_members_have_own_seeds_and_n_jobs_changes_nothing(capsys):
    x, model = torch.randn(60, 3), IsolationForest(n_estimators=5, random_state=1)
    serial, parallel = (
        ConformalDetector(model, JackknifeBootstrap(6), seed=0, n_jobs=n_jobs, progress=True).fit(x)
        for n_jobs in (1, 2)
    )
    assert_equal(serial.compute_p_values(x), parallel.compute_p_values(x))
    assert len({member.random_state for member in parallel.models_}) == 6
    assert "fitting" in capsys.readouterr().err


class Branching(nn.Linear):
    def forward(self, x):
        return super().forward(x) if x.sum().item() < 1e9 else x


@pytest.fixture
def stack_sizes(monkeypatch):
    """The number of members in each batched call that succeeded."""
    sizes, call = [], Stack.__call__

    def spy(self, *arguments, **options):
        result = call(self, *arguments, **options)
        sizes.append(len(self.members))
        return result

    monkeypatch.setattr(Stack, "__call__", spy)
    return sizes


@pytest.mark.parametrize(
    ("make", "is_batched"),
    [
        (autoencoder, True),
        (
            lambda: nn.Sequential(nn.Linear(4, 3, bias=False), nn.BatchNorm1d(3), nn.Linear(3, 4)),
            True,
        ),
        (
            lambda: nn.Sequential(*[nn.Linear(4, 4)] * 2, nn.Linear(4, 4).requires_grad_(False)),
            True,
        ),
        (lambda: Branching(4, 4), False),
    ],
)
@pytest.mark.parametrize(
    "strategy", [CrossValidation(5), JackknifeBootstrap(4), DerandomizedSplits(3)]
)
def test_batched_training_equals_one_at_a_time(device, make, is_batched, strategy, stack_sizes):
    module, x = make().double().to(device), torch.randn(83, 4, device=device)  # uneven folds
    options = {"epochs": 3, "batch_size": 11, "lr": 0.01, "standardize": True}
    results = []
    for vectorize in (False, True):
        assert not stack_sizes
        model = AutoencoderDetector(module, vectorize=vectorize, **options)
        detector = ConformalDetector(model, strategy, seed=0).fit(x)
        results.append([[m.state_dict() for m in detector.models_], detector.score_samples(x)])
    assert (len(stack_sizes) > 10) == is_batched
    torch.testing.assert_close(*results)


def test_dropout_differs_between_batched_members(stack_sizes):
    model = AutoencoderDetector(nn.Sequential(nn.Dropout(), nn.Linear(4, 4)), epochs=5, lr=0.1)
    first, second = ConformalDetector(model, CrossValidation(2)).fit(torch.ones(20, 4)).models_
    assert stack_sizes and not torch.allclose(first[1].weight, second[1].weight)


def test_groups_shrink_to_fit_memory(monkeypatch, stack_sizes):
    call = Stack.__call__

    def limited(self, *arguments, **options):
        if len(self.members) > 3:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return call(self, *arguments, **options)

    model, x = AutoencoderDetector(autoencoder(), epochs=2), torch.randn(50, 4)
    expected = ConformalDetector(model, JackknifeBootstrap(8), seed=0).fit(x).score_samples(x)
    stack_sizes.clear()
    monkeypatch.setattr(Stack, "__call__", limited)
    found = ConformalDetector(model, JackknifeBootstrap(8), seed=0).fit(x).score_samples(x)
    torch.testing.assert_close(found, expected)
    assert set(stack_sizes) == {2}


class Annealed(nn.Linear):
    temperature = 1.0

    def forward(self, x):
        self.temperature = self.temperature * 1.1 if self.training else self.temperature
        return super().forward(x) / self.temperature


class RunningMean(nn.Linear):
    def __init__(self):
        super().__init__(4, 4)
        self.register_buffer("mean", torch.zeros(4))

    def forward(self, x):
        if self.training:
            self.mean = 0.9 * self.mean + 0.1 * x.mean(0)
        return super().forward(x) + self.mean


class NamedTwice(nn.Module):
    def __init__(self):
        super().__init__()
        self.net = autoencoder()
        self.encoder = self.net[0]

    def forward(self, x):
        return self.net(x)


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize(
    "make",
    [
        lambda: Annealed(4, 4),
        RunningMean,
        NamedTwice,
        lambda: nn.utils.weight_norm(nn.Linear(4, 4)),
        lambda: torch.jit.script(autoencoder()),
    ],
)
def test_unusual_modules_give_what_the_loop_gives(make):
    module, x = make(), torch.randn(60, 4) + 3
    batched, looped = (
        ConformalDetector(
            AutoencoderDetector(module, epochs=3, vectorize=vectorize), CrossValidation(3), seed=0
        ).fit(x)
        for vectorize in (True, False)
    )
    for _ in range(2):
        torch.testing.assert_close(batched.score_samples(x), looped.score_samples(x))


def test_derandomized_splits_warn_of_the_floor():
    detector = ConformalDetector(Distance(), DerandomizedSplits()).fit(torch.randn(1000, 4))
    with pytest.warns(ConformalWarning, match="resolution floor"):
        assert not detector.select(batch_with_anomalies(500, 3, shift=20)[0]).any()


class LastRows(tc.resampling.Strategy):
    def __init__(self, sizes):
        self.sizes = sizes

    def split(self, n, groups, generator):
        return [(range(n - size), range(n - size, n)) for size in self.sizes]


def test_a_strategy_of_the_users_own(tmp_path):
    x = np.random.randn(50, 3)
    detector = clone(tc.ConformalDetector(Distance(), LastRows([10]))).fit(x)
    expected = np.sort(Distance().fit(x[:40]).decision_function(x[40:]))
    assert_equal(detector.layer_.calibration_scores, expected)
    assert detector.layer_.calibration.origin == "held_out"

    detector.set_params(strategy__sizes=[10, 5]).fit(x).save(tmp_path / "file")
    first, second = (Distance().fit(x[:end]).decision_function(x) for end in (40, 45))
    expected = np.sort([*first[40:45], *(first[45:] + second[45:]) / 2])
    loaded = tc.load(tmp_path / "file", trust=True)
    np.testing.assert_allclose(loaded.layer_.calibration_scores, expected)
    with pytest.raises(ValueError, match="one frozen model"):
        loaded.fpr_bounds()


@pytest.mark.parametrize(
    ("splits", "message"),
    [
        ([([0, 1, 2], [2, 3])], "same rows"),
        ([([0, 1], [2, 50])], "from 0 to 49"),
        ([(np.arange(50) < 40, np.arange(50) >= 40)], "positions"),
        ([], "number of splits"),
    ],
)
def test_a_faulty_strategy_is_refused(splits, message):
    class Given(tc.resampling.Strategy):
        def split(self, n, groups, generator):
            return splits

    with pytest.raises(ValueError, match=message):
        tc.ConformalDetector(Distance(), Given()).fit(np.random.randn(50, 3))
