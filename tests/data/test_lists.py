"""Samples that hold plain lists of numbers, which torch's own collation transposes."""

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, Dataset

import torchcad as tc

from .. import definitions
from ..helpers import assert_equal, autoencoder, normal
from .test_inputs import Stream


class Indexed(Dataset):
    def __init__(self, samples):
        self.samples = samples

    def __len__(self):
        return len(self.samples)

    def __getitem__(self, row):
        return self.samples[row]


class Total(nn.Module):
    def forward(self, x):
        return x.reshape(len(x), -1).sum(1)


PACKINGS = {
    "bare": lambda row: row,
    "pair": lambda row: (row, 1),
    "dict": lambda row: {"embedding": row, "label": 1, "name": "a"},
    "dict in a pair": lambda row: ({"x": row}, 1),
}
packings = pytest.mark.parametrize("pack", PACKINGS.values(), ids=PACKINGS)


def samples_of(x, pack):
    return [pack(row) for row in x.tolist()]


@packings
@pytest.mark.parametrize("container", [Indexed, Stream])
@pytest.mark.parametrize("shape", [(1,), (4,), (4, 2)])
def test_lists_count_as_tensors(container, pack, shape):
    x, test = normal(30, *shape), normal(4, *shape)  # as many rows as columns hides a transposition
    detector = tc.ConformalDetector(tc.TorchDetector(Total()), batch_size=4)
    detector.calibrate(container(samples_of(x, pack)))
    expected = definitions.p_values(Total()(x).tolist(), Total()(test).tolist())
    found = detector.compute_p_values(container(samples_of(test, pack)))
    assert found.tolist() == pytest.approx(definitions.floats(expected))


@pytest.mark.parametrize("container", [Indexed, Stream, list])
@pytest.mark.parametrize("packing", ["pair", "dict"])
@pytest.mark.parametrize("trains", [False, True])
def test_fit_is_as_on_tensors(container, packing, trains):
    x, pack = normal(60, 4), PACKINGS[packing]
    model = tc.AutoencoderDetector(autoencoder(), epochs=1) if trains else tc.NeighborsDetector()
    found, expected = (
        tc.ConformalDetector(model, seed=0).fit(container(samples)).score_samples(x + 1)
        for samples in (samples_of(x, pack), [pack(row) for row in x])
    )
    assert_equal(found, expected)


@packings
@pytest.mark.parametrize("container", [Indexed, Stream])
def test_a_loader_that_transposes_is_refused(container, pack):
    dataset = container(samples_of(normal(16, 4), pack))
    detector = tc.ConformalDetector(tc.NeighborsDetector()).fit(normal(30, 4))
    for call in (detector.compute_p_values, detector.calibrate, detector.fit):
        with pytest.raises(ValueError, match="Pass the dataset without a loader"):
            call(DataLoader(dataset, 4))
    if container is Indexed:
        with pytest.raises(ValueError, match="Pass the dataset without a loader"):
            detector.calibrate(DataLoader(dataset, 4, shuffle=True))


@pytest.mark.parametrize(
    "pack", [lambda x: (x, 1), lambda x: {"image": torch.tensor([x]), "size": [3, 4]}]
)
def test_a_loader_whose_input_is_no_list_is_read(pack):
    loader = DataLoader(Indexed([pack(float(x)) for x in range(4)]), 2)
    detector = tc.ConformalDetector(tc.TorchDetector(Total())).calibrate(loader)
    assert detector.compute_p_values(loader).tolist() == pytest.approx([1, 0.8, 0.6, 0.4])


def test_lists_of_different_lengths_ask_for_padding():
    with pytest.raises(ValueError, match="collate_fn that pads"):
        tc.ConformalDetector(tc.TorchDetector(Total())).calibrate(Indexed([[1, 2], [3]]))
