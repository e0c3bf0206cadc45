import os

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, settings

# The simulated device changes torch for the whole process, so test_placement.py starts its own.
# The workers are scripts, which doctest collection would run.
collect_ignore = [
    "workers",
    *([] if os.environ.get("TORCHCAD_SIMULATED_DEVICE") else ["simulated"]),
]

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
if os.environ.get("PYTEST_XDIST_WORKER"):
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=200,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="where tensor tests run, such as cuda")
    parser.addoption("--device-only", action="store_true", help="only tests that take the device")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--device-only"):
        others = [item for item in items if "device" not in item.fixturenames]
        config.hook.pytest_deselected(items=others)
        items[:] = [item for item in items if "device" in item.fixturenames]


@pytest.fixture(scope="session")
def device(request):
    chosen = torch.empty(0, device=request.config.getoption("--device")).device
    if chosen.type != "cpu":
        torch.use_deterministic_algorithms(True)
    return chosen


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)
    np.random.seed(0)


@pytest.fixture
def rng():
    return np.random.default_rng(0)
