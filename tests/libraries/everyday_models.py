"""Models and data of transformers, accelerate, PyTorch Geometric, datasets and timm.

`.ci/extended` runs it. Every model is untrained, so nothing is downloaded.
"""

from functools import partial

import datasets
import pytest
import timm
import torch
import transformers
from accelerate import Accelerator
from accelerate.state import AcceleratorState
from scipy.spatial.distance import cdist
from sklearn.covariance import LedoitWolf
from torch import nn
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader, TensorDataset
from torch_geometric.data import Data
from torch_geometric.loader import DataLoader as GraphLoader
from torch_geometric.nn import GCN, global_mean_pool

import torchcad as tc

from .. import definitions, manual
from ..helpers import assert_equal, autoencoder, ignore_floor

pytestmark = ignore_floor
N_TRAIN, N_CALIB, N_TEST, N_ANOMALIES, ALPHA = 60, 59, 21, 8, 0.2
KINDS = [tc.NeighborsDetector, tc.MahalanobisDetector]


def assert_follows_the_definition(detector, calibration_scores, scores, batches):
    """``batches`` are the same test samples, in several forms or batch sizes."""
    p = definitions.p_values(calibration_scores.tolist(), scores.tolist())
    selected = definitions.bh(p, definitions.exact(ALPHA))
    assert 0 < sum(selected) < len(selected)
    for batch in batches:
        assert detector.score_samples(batch).tolist() == pytest.approx(scores.tolist(), rel=1e-3)
        assert detector.compute_p_values(batch).tolist() == pytest.approx(definitions.floats(p))
        assert detector.select(batch, alpha=ALPHA).tolist() == selected


def with_its_reload(detector, folder, **code):
    detector.save(folder / "file")
    return detector, tc.load(folder / "file", **code)


def distances(kind, train, *others):
    """The scores that ``kind`` should give to these embeddings, by scipy and scikit-learn."""
    train, *others = (x.double().numpy() for x in (train, *others))
    train, *others = ((x - train.mean(0)) / train.std(0) for x in (train, *others))
    if kind is tc.MahalanobisDetector:
        return [LedoitWolf().fit(train).mahalanobis(x) ** 0.5 for x in others]
    return [torch.tensor(cdist(x, train)).sort().values[:, :5].mean(1) for x in others]


def assert_best_of(best, scores, batch, network=None, n_batches=None):
    """``scores`` are each candidate's calibration and test scores, from the bare model."""
    calls = []
    if network is not None:
        network.register_forward_hook(lambda *_: calls.append(1))
    result = best.detect(batch, alpha=ALPHA)
    assert network is None or len(calls) == n_batches
    each = {x: definitions.p_values(a.tolist(), b.tolist()) for x, (a, b) in scores.items()}
    level = definitions.exact(ALPHA)
    assert result.counts == {name: sum(definitions.bh(p, level)) for name, p in each.items()}
    for name, p in each.items():
        assert best[name].compute_p_values(batch).tolist() == pytest.approx(definitions.floats(p))
    assert result.selected[:N_ANOMALIES].sum() > N_ANOMALIES / 2


# transformers


def bert(kind=transformers.BertModel, **options):
    sizes = {"hidden_size": 16, "intermediate_size": 32, "num_attention_heads": 2}
    config = transformers.BertConfig(
        vocab_size=100, num_hidden_layers=2, initializer_range=0.2, **sizes
    )
    return kind(config, **options)


def texts(n, n_anomalies=0):
    """Anomalies repeat one word that normal texts lack."""
    lengths = torch.randint(8, 20, (n,)).tolist()
    ids = [torch.randint(1, 6, (length,)) for length in lengths]
    return [torch.full_like(x, 50 + row) if row < n_anomalies else x for row, x in enumerate(ids)]


def padded(samples):
    ids = pad_sequence(samples, batch_first=True)
    parts = {"input_ids": ids, "token_type_ids": 0 * ids, "attention_mask": (ids > 0).long()}
    return transformers.BatchEncoding(parts)


def text_loader(samples, size=16):
    return DataLoader(samples, size, collate_fn=padded)


@torch.no_grad()
def unpadded(model, samples, read):
    """Each text by itself, so that there is no padding to get wrong."""
    model.eval()
    return torch.cat([read(model(x[None], output_hidden_states=True)) for x in samples])


def surprise(module, batch):
    logits, mask = module(**batch).logits, batch["attention_mask"]
    losses = nn.functional.cross_entropy(logits.mT, batch["input_ids"], reduction="none")
    return (losses * mask).sum(1) / mask.sum(1)


def test_a_score_of_a_bert(tmp_path):
    model = bert(transformers.BertForMaskedLM)
    with torch.no_grad():
        model.cls.predictions.bias[1:6] += 5  # it expects the normal words
    x, test = texts(N_CALIB), texts(N_TEST, N_ANOMALIES)
    detector = tc.ConformalDetector(tc.TorchDetector(model, surprise)).calibrate(text_loader(x))
    with torch.no_grad():
        model.eval()
        loss = [torch.stack([model(t[None], labels=t[None]).loss for t in ts]) for ts in (x, test)]
    code = {"module": bert(transformers.BertForMaskedLM), "score": surprise}
    for each in with_its_reload(detector, tmp_path, **code):
        batches = [text_loader(test, 5), text_loader(test, 1), padded(test)]
        assert_follows_the_definition(each, *loss, batches)


EMBEDDINGS = {
    "pooler": (True, None, lambda output: output.pooler_output),
    "no pooler": (False, None, lambda output: output.last_hidden_state.mean(1)),
    "layer": (True, "encoder.layer.0", lambda output: output.hidden_states[1].mean(1)),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", EMBEDDINGS)
def test_a_bert_as_features(kind, name, tmp_path):
    has_pooler, layer, read = EMBEDDINGS[name]
    model, fresh = (bert(add_pooling_layer=has_pooler) for _ in range(2))
    train, x, test = texts(N_TRAIN), texts(N_CALIB), texts(N_TEST, N_ANOMALIES)
    fitted = kind(features=(model, layer) if layer else model).fit(text_loader(train))
    detector = tc.ConformalDetector(fitted).calibrate(text_loader(x))
    scores = distances(kind, *(unpadded(model, part, read) for part in (train, x, test)))
    for each in with_its_reload(detector, tmp_path, module=fresh):
        assert_follows_the_definition(each, *scores, [text_loader(test, 5), padded(test)])


def test_best_of_runs_a_bert_once(tmp_path):
    model, fresh = bert(), bert()
    parts = train, x, test = texts(N_TRAIN), texts(N_CALIB), texts(N_TEST, N_ANOMALIES)
    pooled, early = (
        [unpadded(model, part, EMBEDDINGS[name][2]) for part in parts]
        for name in ("pooler", "layer")
    )
    centre = pooled[0].mean(0)

    def off_centre(module, batch):
        return (module(**batch).pooler_output - centre).norm(dim=1)

    candidates = {
        "pooled": tc.MahalanobisDetector(features=model).fit(text_loader(train)),
        "early": tc.NeighborsDetector(features=(model, "encoder.layer.0")).fit(text_loader(train)),
        "own": tc.TorchDetector(model, off_centre),
    }
    scores = {
        "pooled": distances(tc.MahalanobisDetector, *pooled),
        "early": distances(tc.NeighborsDetector, *early),
        "own": [(part - centre).norm(dim=1) for part in pooled[1:]],
    }
    best = tc.BestOf(candidates, seed=0).calibrate(text_loader(x))
    both = with_its_reload(best, tmp_path, module=fresh, score=off_centre)
    for each, network in zip(both, (model, fresh), strict=True):
        assert_best_of(each, scores, text_loader(test, 7), network, n_batches=3)


# timm

BACKBONES = {
    "resnet": partial(timm.create_model, "resnet10t", pretrained=False, num_classes=0),
    "vit": partial(
        timm.create_model,
        "vit_tiny_patch16_224",
        pretrained=False,
        num_classes=0,
        img_size=32,
        depth=2,
    ),
}
LAYERS = {"resnet": "layer1", "vit": "blocks.0"}


def image_parts():
    train, x, test = (torch.randn(n, 3, 32, 32) / 4 + 1 for n in (N_TRAIN, N_CALIB, N_TEST))
    test[:N_ANOMALIES, 0] -= 3
    return train, x, test


@torch.no_grad()
def image_embeddings(name, model, images, is_layer):
    model.eval()
    if not is_layer:
        return model(images)
    if name == "resnet":
        return model.forward_intermediates(images, [1], intermediates_only=True)[0].mean((2, 3))
    [(patches, first)] = model.forward_intermediates(
        images, [0], return_prefix_tokens=True, output_fmt="NLC", intermediates_only=True
    )
    return torch.cat([first, patches], 1).flatten(1)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("is_layer", [False, True])
@pytest.mark.parametrize("name", BACKBONES)
def test_a_timm_backbone_as_features(kind, name, is_layer, tmp_path):
    model, (train, x, test) = BACKBONES[name](), image_parts()
    fitted = kind(features=(model, LAYERS[name]) if is_layer else model).fit(train)
    detector = tc.ConformalDetector(fitted).calibrate(DataLoader(x, 16))
    assert model.training
    embedded = [image_embeddings(name, model, part, is_layer) for part in (train, x, test)]
    scores = list(map(kind().fit(embedded[0]).decision_function, embedded[1:]))
    for each in with_its_reload(detector, tmp_path, module=BACKBONES[name]()):
        assert_follows_the_definition(each, *scores, [test, DataLoader(test, 5)])


@pytest.mark.parametrize("name", BACKBONES)
def test_best_of_runs_a_timm_backbone_once(name, tmp_path):
    model, fresh, parts = BACKBONES[name](), BACKBONES[name](), image_parts()
    candidates, scores = {}, {}
    for kind, is_layer in zip(KINDS, (True, False), strict=True):
        features = (model, LAYERS[name]) if is_layer else model
        candidates[kind.__name__] = kind(features=features).fit(parts[0])
        train, *others = (image_embeddings(name, model, part, is_layer) for part in parts)
        scores[kind.__name__] = list(map(kind().fit(train).decision_function, others))
    best = tc.BestOf(candidates, seed=0).calibrate(parts[1])
    both = with_its_reload(best, tmp_path, module=fresh)
    for each, network in zip(both, (model, fresh), strict=True):
        assert_best_of(each, scores, DataLoader(parts[2], 7), network, n_batches=3)


# accelerate and datasets


def row_parts():
    x, test = torch.randn(N_CALIB, 4), torch.randn(N_TEST, 4)
    test[:N_ANOMALIES] += 6
    return x, test


@torch.no_grad()
def errors(model, parts, power=2):
    return [(model(x) - x).abs().pow(power).mean(1) for x in parts]


def assert_best_of_two_errors(model, parts, calibration, batch):
    named = {"mse": 2, "mae": 1}
    best = tc.BestOf({x: tc.ReconstructionError(model, x) for x in named}, seed=0)
    scores = {name: errors(model, parts, power) for name, power in named.items()}
    assert_best_of(best.calibrate(calibration), scores, batch)


@pytest.fixture(params=["no", "bf16"])
def accelerator(request):
    yield Accelerator(cpu=True, mixed_precision=request.param)
    AcceleratorState._reset_state(reset_partial_state=True)  # noqa: SLF001


def prepared(accelerator, x, size, **options):
    return accelerator.prepare(DataLoader(TensorDataset(x, torch.zeros(len(x))), size, **options))


def test_accelerate(accelerator, tmp_path):
    model, (x, test) = accelerator.prepare(autoencoder()), row_parts()
    calibration = prepared(accelerator, x, 16, shuffle=True)
    detector = tc.ConformalDetector(model).calibrate(calibration)
    batches = [prepared(accelerator, test, 5), test]
    for each in with_its_reload(detector, tmp_path, module=accelerator.prepare(autoencoder())):
        assert_follows_the_definition(each, *errors(model, (x, test)), batches)
    assert_best_of_two_errors(model, (x, test), calibration, batches[0])


def test_fit_trains_a_copy_of_a_prepared_model(accelerator):
    model, (x, test) = accelerator.prepare(autoencoder()), row_parts()
    before = errors(model, [test])[0]
    detector = tc.ConformalDetector(tc.AutoencoderDetector(model, epochs=3), seed=0)
    found = detector.fit(prepared(accelerator, x, 16, shuffle=True)).score_samples(test)
    assert_equal(errors(model, [test])[0], before)
    assert not torch.allclose(found, before)


@pytest.mark.parametrize("mistake", ["shuffle", "drop_last"])
def test_a_prepared_test_loader_must_keep_its_rows(accelerator, mistake):
    x, test = row_parts()
    detector = tc.ConformalDetector(autoencoder()).calibrate(x)
    with pytest.raises(ValueError, match=f"{mistake}=False"):
        detector.select(prepared(accelerator, test, 5, **{mistake: True}))


def as_dataset(x):
    columns = {"embedding": x.tolist(), "label": [0] * len(x), "text": ["a"] * len(x)}
    return datasets.Dataset.from_dict(columns)


DATASETS = {
    "default": as_dataset,
    "torch": lambda x: as_dataset(x).with_format("torch"),
    "numpy": lambda x: as_dataset(x).with_format("numpy"),
    "iterable": lambda x: as_dataset(x).to_iterable_dataset(),
    "loader": lambda x: DataLoader(as_dataset(x).with_format("torch"), 16),
}


@pytest.mark.parametrize("form", DATASETS.values(), ids=DATASETS)
def test_datasets(form, tmp_path):
    model, (x, test) = autoencoder(), row_parts()
    detector = tc.ConformalDetector(model).calibrate(form(x))
    for each in with_its_reload(detector, tmp_path, module=autoencoder()):
        batches = [form(test), DataLoader(DATASETS["torch"](test), 5), test]
        assert_follows_the_definition(each, *errors(model, (x, test)), batches)
    assert_best_of_two_errors(model, (x, test), form(x), form(test))
    found, expected = (
        tc.ConformalDetector(tc.NeighborsDetector(), seed=0).fit(data).compute_p_values(test)
        for data in (form(x), x)
    )
    assert_equal(found, expected)


@pytest.mark.parametrize("form", ["default", "iterable"])
def test_a_loader_over_lists_is_refused(form):
    loader = DataLoader(DATASETS[form](torch.randn(16, 4)), 4)
    with pytest.raises(ValueError, match='with_format\\("torch"\\)'):
        tc.ConformalDetector(autoencoder()).calibrate(loader)


# PyTorch Geometric


def graphs(n, n_anomalies=0):
    sizes = torch.randint(4, 12, (n,)).tolist()
    return [
        Data(torch.randn(k, 4) + 6 * (row < n_anomalies), torch.randint(k, (2, 2 * k)), y=0)
        for row, k in enumerate(sizes)
    ]


def graph_error(module, batch, power=2):
    each_node = (module(batch.x, batch.edge_index) - batch.x).abs().pow(power).mean(1, keepdim=True)
    return global_mean_pool(each_node, batch.batch)


@torch.no_grad()
def graph_errors(model, parts, power=2):
    return [
        torch.stack([(model(g.x, g.edge_index) - g.x).abs().pow(power).mean() for g in part])
        for part in parts
    ]


def test_whole_graphs(tmp_path):
    model, x, test = GCN(4, 8, 2, 4), graphs(N_CALIB), graphs(N_TEST, N_ANOMALIES)
    detector = tc.ConformalDetector(tc.TorchDetector(model, graph_error))
    detector.calibrate(GraphLoader(x, 16, shuffle=True))
    for each in with_its_reload(detector, tmp_path, module=GCN(4, 8, 2, 4), score=graph_error):
        batches = [GraphLoader(test, size) for size in (1, 5)]
        assert_follows_the_definition(each, *graph_errors(model, (x, test)), batches)


def test_best_of_on_graphs():
    model, x, test = GCN(4, 8, 2, 4), graphs(N_CALIB), graphs(N_TEST, N_ANOMALIES)
    powers = {"squared": 2, "absolute": 1}
    rules = {name: partial(graph_error, power=power) for name, power in powers.items()}
    best = tc.BestOf({name: tc.TorchDetector(model, rule) for name, rule in rules.items()}, seed=0)
    scores = {name: graph_errors(model, (x, test), power) for name, power in powers.items()}
    assert_best_of(best.calibrate(GraphLoader(x, 16)), scores, GraphLoader(test, 7), model, 3)


def test_the_manual():
    outputs = manual.run(manual.NEEDS_OTHER_LIBRARIES)
    assert outputs and [printed for _, printed in outputs] == [shown for shown, _ in outputs]
