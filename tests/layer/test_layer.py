import copy
import io
import math
import re

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

from torchcad import (
    ConditionalEmpirical,
    ConformalLayer,
    ConformalWarning,
    Empirical,
    Probabilistic,
    ReconstructionError,
)
from torchcad.functional import bh, p_values
from torchcad.metrics import false_discovery_rate, statistical_power

from .. import definitions
from ..helpers import (
    assert_at_most,
    assert_equal,
    autoencoder,
    draws,
    generator,
    ignore_moved,
    normal,
)

KINDS = {
    "classical": (Empirical(), lambda k: {}),
    "conditional": (ConditionalEmpirical("mc", draws=200), lambda k: {}),
    "kernel": (Probabilistic(), lambda k: {}),
    "weighted": (Empirical(), lambda k: {"weights": torch.linspace(0.1, 2, k)}),
    "integer groups": (Empirical(), lambda k: {"groups": torch.arange(k) % 3 * 7}),
    "string groups": (Empirical(), lambda k: {"groups": ["ab"[i % 2] for i in range(k)]}),
}


@pytest.fixture(params=KINDS)
def calibrated(request, device):
    estimation, extras = KINDS[request.param]
    layer = ConformalLayer(estimation).calibrate(normal(200, device=device), **extras(200))
    return layer, normal(30, device=device), extras(30)


def test_state_survives_casts_copies_and_files(calibrated, device):
    layer, scores, extras = calibrated
    expected, file = layer(scores, **extras), io.BytesIO()
    torch.save(nn.Sequential(layer).state_dict(), file)
    fresh = nn.Sequential(ConformalLayer().calibrate(normal(3))).to(device)
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    cast = nn.Sequential(copy.deepcopy(layer)).half().to(torch.bfloat16).type(torch.float16)
    for twin in (fresh[0], cast[0]):
        assert twin.calibration_scores.dtype == torch.float64
        with torch.autocast(device.type, torch.bfloat16):
            assert_equal(twin(scores, **extras), expected)


def test_compiles_and_exports(calibrated):
    layer, scores, extras = calibrated
    if isinstance(extras.get("groups"), list):
        pytest.skip("a graph cannot take strings")
    expected = layer(scores, **extras)
    scores[0] = expected[0] = math.nan
    torch.compiler.reset()
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    exported = torch.export.export(layer, (scores,), extras).module()
    for graph in (compiled, exported):
        torch.testing.assert_close(graph(scores, **extras), expected, equal_nan=True)


def test_whole_model_with_the_default_compiler_and_any_batch_size():
    errors = ReconstructionError(autoencoder())
    model = nn.Sequential(errors, ConformalLayer().calibrate(errors(torch.randn(99, 4))))
    x = torch.randn(50, 4)
    expected = definitions.p_values(model[1].calibration_scores.tolist(), errors(x).tolist())
    shapes = ({0: torch.export.Dim("batch")},)
    exported = torch.export.export(model, (x[:5],), dynamic_shapes=shapes).module()
    for graph in (model, exported, torch.compile(model, fullgraph=True)):
        assert graph(x).tolist() == pytest.approx(definitions.floats(expected))


@pytest.mark.parametrize("estimation", [Empirical(), ConditionalEmpirical("simes")])
@pytest.mark.parametrize("alpha", [0.1, 0.25, 0.3, 0.999])
def test_threshold_is_p_at_most_alpha(device, estimation, alpha):
    layer = ConformalLayer(estimation).calibrate(torch.randint(40, (99,), device=device))
    scores = torch.arange(-2, 84, device=device) / 2
    assert_equal(scores > layer.threshold(alpha), layer(scores) <= alpha)


def test_threshold_below_the_floor_warns_and_flags_nothing():
    layer = ConformalLayer().calibrate(normal(9))
    with pytest.warns(ConformalWarning, match="at least 19 are"):
        assert not math.inf > layer.threshold(0.05)


def test_floor_warns_once_with_a_size_that_does():
    scores = torch.cat([torch.zeros(998), torch.full((2,), 9.0)])
    layer = ConformalLayer().calibrate(torch.rand(100))
    with pytest.warns(ConformalWarning, match="calibration points would select") as caught:
        layer.select(scores, 0.1)
        layer.select(scores, 0.1)
    assert [warning.filename for warning in caught] == [__file__]
    size = int(re.findall(r"About ([\d,]+)", str(caught[0].message))[0].replace(",", ""))
    assert 4999 <= size <= 3 * 4999  # 4,999 is the least that does
    assert layer.calibrate(torch.rand(size)).select(scores, 0.1).sum() == 2
    assert not layer.select(torch.zeros(5), 0.1).any()  # nothing is at the floor, so no warning


def test_containers_come_back_as_they_came():
    layer = ConformalLayer().calibrate([0.1, 0.2, 0.3])
    assert layer(np.array([0.3, 0.31])).tolist() == [0.5, 0.25]
    assert layer(0.3) == 0.5
    pd.testing.assert_series_equal(layer(pd.Series([0.3], ["a"])), pd.Series([0.5], ["a"]))


def test_calibration_is_a_sorted_copy_without_gradients():
    scores = torch.tensor([3.0, 1.0, 2.0], requires_grad=True)
    layer = ConformalLayer().calibrate(scores)
    scores.data.zero_()
    assert layer.calibration_scores.tolist() == [1, 2, 3]
    assert not layer.calibration_scores.requires_grad


@pytest.mark.parametrize("tie_break", ["classical", "randomized"])
@pytest.mark.parametrize("label", [int, str, lambda x: np.int16(-x)])
def test_groups_rank_within_themselves(device, tie_break, label):
    s, t = torch.randint(9, (60,)).tolist(), torch.randint(10, (25,)).tolist()
    g, h = [i % 7 % 4 * 5 for i in range(60)], [i % 4 * 5 for i in range(25)]
    u = draws(generator(), 25).tolist() if tie_break == "randomized" else [1] * 25
    expected = [
        definitions.p_values([x for x, own in zip(s, g, strict=True) if own == k], [y], draws=[v])[
            0
        ]
        for y, k, v in zip(t, h, u, strict=True)
    ]
    layer = ConformalLayer(Empirical(tie_break), generator=generator())
    layer.calibrate(torch.tensor(s, device=device), groups=list(map(label, g)))
    found = layer(torch.tensor(t, device=device), groups=np.array(list(map(label, h))))
    assert found.tolist() == pytest.approx(definitions.floats(expected))
    with pytest.raises(ValueError, match="77"):
        layer(torch.zeros(1), groups=[label(77)])


def test_many_groups_in_a_large_batch():
    calibration, scores = normal(1000, 8), normal(1000, 300)
    labels = torch.arange(1000)[:, None] * 3
    layer = ConformalLayer().calibrate(calibration.flatten(), groups=labels.expand(-1, 8).flatten())
    expected = (1 + (calibration[:, None] >= scores[..., None]).sum(-1)).double() / 9
    assert_equal(layer(scores, groups=labels.expand(-1, 300)), expected)


@pytest.mark.filterwarnings("ignore:Nothing was selected")
@ignore_moved
def test_groups_hold_the_fdr_where_pooling_fails():
    own, other = (torch.arange(600) < 200).long(), (torch.arange(100) >= 30).long()
    labels, outcomes = torch.arange(100) < 20, {"grouped": [], "pooled": []}
    for _ in range(300):
        calibration, scores = normal(600) + 5 * own, normal(100) + 5 * other + 4 * labels
        layer = ConformalLayer().calibrate(calibration, groups=own)
        outcomes["grouped"].append(layer.select(scores, 0.1, groups=other))
        outcomes["pooled"].append(layer.calibrate(calibration).select(scores, 0.1))
    grouped, pooled = (torch.stack(x) for x in outcomes.values())
    assert_at_most(false_discovery_rate(labels, grouped), 0.1)
    assert (
        statistical_power(labels, grouped).mean() > 0.8 > statistical_power(labels, pooled).mean()
    )


ONES = torch.ones(3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: x.calibrate([1, math.nan]), "NaN"),
        (lambda x: x.calibrate([]), "empty"),
        (lambda x: x.calibrate(ONES[:, None]), "squeeze"),
        (lambda x: x.select(ONES[:, None]), "squeeze"),
        (lambda x: x.calibrate(ONES, weights=-ONES), "negative"),
        (lambda x: x.calibrate(ONES, groups=[1, 2]), "one label a sample"),
        (lambda x: x.calibrate(ONES, groups=[1, "a", None]), "all integers or all strings"),
        (lambda x: x.calibrate(ONES, groups=ONES), "integers or strings"),
        (lambda x: x.calibrate(ONES, groups=[1, 1, 1], weights=ONES), "groups cannot"),
        (lambda x: x(ONES, weights=ONES), "test points only"),
        (lambda x: x(ONES, groups=[1, 1, 1]), "test points only"),
        (lambda x: x.select(ONES, method="holm"), "method"),
        (lambda x: x.select(ONES, pruning="none"), "pruning"),
        (lambda x: x.load_state_dict({"calibration_scores": ONES}), "Missing"),
        (lambda x: ConformalLayer()(ONES), "not calibrated"),
        (lambda x: ConformalLayer(Probabilistic()).load_state_dict(x.state_dict()), "Empirical"),
        (lambda x: ConformalLayer().calibrate(ONES, weights=ONES).threshold(0.5), "weights"),
    ],
)
def test_errors_leave_the_state(call, message):
    layer = ConformalLayer().calibrate([1, 2, 3, 4])
    with pytest.raises((ValueError, TypeError, RuntimeError), match=message):
        call(layer)
    assert layer([0, 4, 5]).tolist() == [1, 0.4, 0.2]


@pytest.mark.parametrize("kind", sorted(KINDS.keys() - {"classical"}))
def test_storey_is_refused_without_classical_p_values(kind):
    estimation, extras = KINDS[kind]
    layer = ConformalLayer(estimation).calibrate(normal(30), **extras(30))
    with pytest.raises(ValueError, match="storey.*no guarantee"):
        layer.select(normal(5), method="storey", **extras(5))


def test_the_callers_buffer_can_still_be_resized():
    buffer = torch.empty(0)
    for m in (100, 200, 20_000, 40_000):
        torch.rand(m, out=buffer.resize_(m))
        layer = ConformalLayer().calibrate(buffer)
        assert layer(buffer).min() >= 2 / (m + 1) and len(layer.select(buffer, 0.9)) == m
        assert len(bh(buffer, 0.1)) == len(p_values(buffer, buffer)) == m
