import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import sklearn
import torch
from packaging.version import Version
from torch import nn

ROOT = Path(__file__).parent.parent
LOOPBACK = {
    "MASTER_ADDR": "127.0.0.1",
    "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
}
needs_river = pytest.mark.skipif(sys.version_info < (3, 11), reason="river needs Python 3.11")
needs_polars_columns = pytest.mark.skipif(
    Version(sklearn.__version__) < Version("1.7"),
    reason="its ColumnTransformer cannot read today's polars",
)
ignore_moved = pytest.mark.filterwarnings("ignore:The batch has moved")
ignore_floor = pytest.mark.filterwarnings("ignore:Nothing was selected")


def generator(seed=0):
    return torch.Generator().manual_seed(seed)


def draws(source, *shape):
    """The uniforms on (0, 1] that a function takes from ``source``."""
    return 1 - torch.rand(shape, dtype=torch.float64, generator=source)


def normal(*shape, device="cpu"):
    return torch.randn(shape, dtype=torch.float64).to(device)


def standard_error(values):
    values = torch.as_tensor(values).double()
    return float(values.std() / len(values) ** 0.5)


def assert_at_most(values, bound):
    """The mean over independent trials is within ``bound``, up to three standard errors."""
    assert float(torch.as_tensor(values).double().mean()) <= bound + 3 * standard_error(values)


def assert_equal(left, right):
    left, right = (
        torch.as_tensor(np.array(x)) if not torch.is_tensor(x) else x for x in (left, right)
    )
    torch.testing.assert_close(left.cpu(), right.cpu(), rtol=0, atol=0, check_dtype=False)


def others(values, row):
    return torch.cat([values[:row], values[row + 1 :]])


def assert_valid(p_values):
    """Leave-one-out p-values of n units: the k-th smallest is at least k / n, with no tolerance."""
    ordered = sorted(map(float, p_values))
    assert all(p >= rank / len(ordered) for rank, p in enumerate(ordered, 1))


def trials(n_trials, n, m, n_anomalies, shift, device="cpu"):
    """Calibration scores, test scores and labels; the anomalies come first."""
    labels = torch.arange(m, device=device) < n_anomalies
    return (
        normal(n_trials, n, device=device),
        normal(n_trials, m, device=device) + shift * labels,
        labels,
    )


def autoencoder(features=4, hidden=2):
    return nn.Sequential(nn.Linear(features, hidden), nn.Tanh(), nn.Linear(hidden, features))


def batch_with_anomalies(m=200, n_anomalies=40, features=4, shift=5):
    labels = torch.arange(m) < n_anomalies
    return torch.randn(m, features) + shift * labels[:, None], labels


class Distance:
    """A protocol detector: the distance to the training mean."""

    def fit(self, x):
        self.centre = x.mean(0)
        return self

    def decision_function(self, x):
        return np.linalg.norm((x - self.centre).reshape(len(x), -1), axis=1)


class FirstFeature(nn.Module):
    def forward(self, x):
        return x[:, 0]


def run_python(*arguments, **options):
    options = {"cwd": ROOT, "timeout": 600} | options
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, **options
    )
    assert done.returncode == 0, done.stdout[-6000:] + done.stderr[-6000:]
    return done.stdout
