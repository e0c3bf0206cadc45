"""Training reads a loader's samples as the loader does."""

import pytest
import torch
from torch.utils.data import DataLoader, Dataset, get_worker_info

import torchcad as tc

from ..helpers import assert_equal, autoencoder

pytestmark = pytest.mark.filterwarnings("ignore:This DataLoader will create", "ignore:.*fork")


class Rows(Dataset):
    def __init__(self, noise=0.0):
        self.x, self.noise, self.read_here, self.is_prepared = torch.randn(300, 4), noise, 0, False

    def __len__(self):
        return len(self.x)

    def __getitem__(self, row):
        self.read_here += get_worker_info() is None
        assert get_worker_info() is None or self.is_prepared
        return self.x[row] + self.noise * torch.randn(4) if self.noise else self.x[row]


def prepare(_):
    get_worker_info().dataset.is_prepared = True


def scores(rows, module, strategy, **options):
    model = tc.AutoencoderDetector(module, epochs=3, standardize=True)
    detector = tc.ConformalDetector(model, strategy, seed=0).fit(DataLoader(rows, 50, **options))
    return detector.score_samples(rows.x)


@pytest.mark.parametrize("strategy", [tc.Split(), tc.CrossValidation(2)])
def test_workers_read_the_samples_and_change_no_seeded_result(strategy):
    rows, module = Rows(), torch.nn.Sequential(autoencoder(), torch.nn.Dropout())
    found = scores(rows, module, strategy, num_workers=2, worker_init_fn=prepare, prefetch_factor=3)
    assert rows.read_here < 50
    assert_equal(found, scores(rows, module, strategy))


def test_workers_that_draw_are_seeded():
    rows, module, options = Rows(0.1), autoencoder(), {"num_workers": 1, "worker_init_fn": prepare}
    assert_equal(scores(rows, module, None, **options), scores(rows, module, None, **options))
