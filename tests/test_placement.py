import os

import pytest
from torch.utils import backend_registration

from .helpers import run_python


@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch cannot register a device from Python",
)
def test_on_the_simulated_device():
    environment = os.environ | {"TORCHCAD_SIMULATED_DEVICE": "1"}
    output = run_python(
        "-m", "pytest", "-q", "--tb=short", "-n0", "tests/simulated", env=environment
    )
    assert " passed" in output
