import os

from .helpers import run_python


def test_on_the_simulated_device():
    environment = os.environ | {"TORCHCAD_SIMULATED_DEVICE": "1"}
    output = run_python(
        "-m", "pytest", "-q", "--tb=short", "-n0", "tests/simulated", env=environment
    )
    assert " passed" in output
