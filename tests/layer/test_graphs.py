"""Selection inside compiled, exported and vectorised programs, and p-values in ONNX."""

import math

import numpy as np
import pytest
import torch
from torch import nn
from torch.fx.experimental.proxy_tensor import make_fx

import torchcad as tc
from torchcad import functional as F

from .. import definitions
from ..helpers import assert_equal, autoencoder, normal

N, ALPHA = 199, 0.2
SOURCE = torch.Generator().manual_seed(0)
S = torch.randn(N, generator=SOURCE).round(decimals=1)
W = torch.rand(N, generator=SOURCE) + 0.5
STATIC = {"validate": False}
FIXED = {"pruning": "deterministic"}


def batch(m):
    scores = (torch.randn(m) + 4 * (torch.arange(m) % 3 == 0)).round(decimals=1)
    return scores, torch.rand(m) / 2 + 0.1


class Call(nn.Module):
    def __init__(self, work, estimation=None, **options):
        super().__init__()
        self.work = work
        self.s, self.w = nn.Buffer(S.clone()), nn.Buffer(W.clone())
        self.layer = tc.ConformalLayer(estimation, **STATIC).calibrate(S, **options)

    def forward(self, t, v):
        return self.work(self, t, v)


CALLS = {
    "p_values": lambda: Call(lambda own, t, v: F.p_values(own.s, t, **STATIC)),
    "weighted p_values": lambda: Call(
        lambda own, t, v: F.p_values(own.s, t, calibration_weights=own.w, weights=v, **STATIC)
    ),
    "select": lambda: Call(lambda own, t, v: F.select(own.s, t, ALPHA, **STATIC)),
    "bh": lambda: Call(lambda _, t, v: F.bh((-t).sigmoid() ** 2, ALPHA, **STATIC)),
    "wcs": lambda: Call(lambda own, t, v: F.wcs(own.s, t, own.w, v, ALPHA, **FIXED, **STATIC)),
    "layer": lambda: Call(lambda own, t, v: own.layer.select(t, ALPHA)),
    "layer by": lambda: Call(lambda own, t, v: own.layer.select(t, ALPHA, method="by")),
    "layer storey": lambda: Call(lambda own, t, v: own.layer.select(t, ALPHA, method="storey")),
    "layer band": lambda: Call(
        lambda own, t, v: own.layer.select(t, ALPHA), tc.ConditionalEmpirical("simes")
    ),
    "layer wcs": lambda: Call(
        lambda own, t, v: own.layer.select(t, ALPHA, weights=v, **FIXED), weights=W
    ),
    "layer groups": lambda: Call(
        lambda own, t, v: own.layer.select(t, ALPHA, groups=(v > 0.3).long()), groups=W > 1
    ),
}


def assert_same_at_any_size(graph, call):
    for m in (30, 101):
        t, v = batch(m)
        t[3] = math.nan
        expected = call(t, v)
        assert expected.any() and (expected.is_floating_point() or not expected[3])
        torch.testing.assert_close(graph(t, v), expected, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("name", CALLS)
def test_compiles_whole_and_exports_for_any_batch_size(name):
    call, size = CALLS[name](), {0: torch.export.Dim("m")}
    torch.compiler.reset()
    assert_same_at_any_size(
        torch.compile(call, fullgraph=True, backend="eager", dynamic=True), call
    )
    exported = torch.export.export(call, batch(7), dynamic_shapes=(size, size))
    assert_same_at_any_size(exported.module(), call)


def test_a_compiled_selection_takes_any_alpha_and_random_pruning():
    layer = tc.ConformalLayer().calibrate(S, weights=torch.ones(N))
    torch.compiler.reset()
    compiled, (t, _) = torch.compile(layer.select, fullgraph=True, backend="aot_eager"), batch(60)
    p = definitions.p_values(S.tolist(), t.tolist())
    for alpha in (0.05, 0.3, 0.6):  # with equal weights, every pruning gives BH
        expected = definitions.bh(p, definitions.exact(alpha))
        assert compiled(t, alpha, weights=torch.ones(60)).tolist() == expected


def test_random_draws_export_for_any_batch_size():
    def work(own, t, v):
        return own.layer.select(t, ALPHA, weights=v, pruning="heterogeneous")

    call, size = Call(work, tc.Empirical("randomized"), weights=W), {0: torch.export.Dim("m")}
    exported = torch.export.export(call, batch(7), dynamic_shapes=(size, size)).module()
    inputs, results = batch(90), []
    for program in (call, exported):
        torch.manual_seed(1)
        results.append(program(*inputs))
    assert results[0].any()
    assert_equal(*results)


def test_tracing_with_real_tensors_records_no_constant():
    call = CALLS["layer"]()
    assert_equal(make_fx(call)(*batch(30))(*(other := batch(30))), call(*other))


@pytest.mark.filterwarnings("error:.*batching rule")  # where vmap falls back to a loop
@pytest.mark.parametrize("validate", [False, True])
def test_vmap_equals_a_loop(validate):
    s, t, w, v = normal(4, 99), 3 * normal(4, 20), normal(4, 99).exp(), normal(4, 20).exp()
    options = {"validate": validate}
    layer = tc.ConformalLayer(**options).calibrate(S)
    works = (
        lambda s, t, w, v: F.p_values(s, t, **options),
        lambda s, t, w, v: F.p_values(s, t, calibration_weights=w, weights=v, **options),
        lambda s, t, w, v: F.select(s, t, ALPHA, **options),
        lambda s, t, w, v: layer(t) * layer.select(t, ALPHA),
        lambda s, t, w, v: F.bh(F.p_values(s, t, **options), ALPHA, **options),
    )
    for work in works:
        for dims in ((0, 0, 0, 0), (None, 0, None, 0), (0, None, 0, None), (None, None, 0, 0)):
            pairs = list(zip((s, t, w, v), dims, strict=True))
            rows = [work(*(x[0 if dim is None else i] for x, dim in pairs)) for i in range(4)]
            found = torch.vmap(work, dims)(*(x[0] if dim is None else x for x, dim in pairs))
            assert found.any()
            assert_equal(found, torch.stack(rows))


@pytest.mark.parametrize("name", CALLS)
def test_deterministic_algorithms_change_nothing(name):
    call, inputs = CALLS[name](), batch(20_000)
    expected, before = call(*inputs), torch.are_deterministic_algorithms_enabled()
    torch.use_deterministic_algorithms(True)
    try:
        assert_equal(call(*inputs), expected)
        assert_equal(call(*(x[None] for x in inputs))[0], expected)
    finally:
        torch.use_deterministic_algorithms(before)


def in_onnxruntime(model, example, path):
    import onnxruntime

    shapes = tuple({0: torch.export.Dim("batch")} for _ in example)
    torch.onnx.export(model.eval(), example, path, dynamic_shapes=shapes, dynamo=True)
    session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
    names = [given.name for given in session.get_inputs()]
    return lambda *inputs: torch.from_numpy(
        session.run(None, {name: x.numpy() for name, x in zip(names, inputs, strict=False)})[0]
    )


def test_a_whole_model_in_onnxruntime(tmp_path):
    errors = tc.ReconstructionError(autoencoder())
    calibration = errors(torch.randn(60, 4))
    model = nn.Sequential(errors, tc.ConformalLayer().calibrate(calibration))
    run = in_onnxruntime(model, (torch.randn(5, 4),), tmp_path / "model.onnx")
    for m in (1, 64):
        x = 2 * torch.randn(m, 4)
        expected = definitions.p_values(calibration.tolist(), errors(x).tolist())
        assert run(x).tolist() == definitions.floats(expected)
    x[0, 0] = math.nan
    assert np.isnan(run(x)).nonzero().tolist() == [[0]]


def test_float64_state_and_equality_on_paper_in_onnxruntime(tmp_path):
    alpha = 0.7  # as float32 it is less, and would select nothing below
    call = Call(lambda own, t, v: own.layer(t) + own.layer.select(t, alpha))
    call.layer.calibrate(torch.arange(9, dtype=torch.float64) - 1e-9 * (torch.arange(9) % 2))
    run = in_onnxruntime(call, batch(7), tmp_path / "call.onnx")
    assert_same_at_any_size(run, call)
    t = torch.tensor([2.5, 2.5])
    assert run(t, t).tolist() == [0.7 + 1] * 2


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
def test_the_older_onnx_exporter_keeps_float64(tmp_path):
    import onnxruntime

    model, (t, _) = nn.Sequential(tc.ConformalLayer().calibrate(S)), batch(50)
    names = {"input_names": ["t"], "dynamic_axes": {"t": {0: "batch"}}}
    torch.onnx.export(model, (t[:5],), path := str(tmp_path / "model.onnx"), dynamo=False, **names)
    (found,) = onnxruntime.InferenceSession(path).run(None, {"t": t.numpy()})
    assert found.tolist() == definitions.floats(definitions.p_values(S.tolist(), t.tolist()))


def test_functions_compile_when_they_are_given_a_generator():
    def work(t, source):
        ones = torch.ones_like(t)
        p = F.p_values(S, t, randomized=True, generator=source, **STATIC)
        return p, F.wcs(S, t, torch.ones(N), ones, ALPHA, generator=source, **STATIC)

    torch.compiler.reset()
    t, _ = batch(60)
    p, selected = torch.compile(work, fullgraph=True, backend="eager")(t, torch.Generator())
    assert (p <= F.p_values(S, t)).all() and torch.equal(selected, F.select(S, t, ALPHA))
