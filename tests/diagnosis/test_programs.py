"""The example prints what it claims, and the fitting script runs."""

import json
from pathlib import Path

import numpy as np

from torchcad.diagnosis import _networks

from ..helpers import needs_river, run_python
from ..test_programs import figures


@needs_river
def test_the_example():
    output = run_python("examples/nothing_selected.py")
    before, after = figures(output, "Power")
    assert "(contamination)" in output and before < 0.1 and after > 0.8
    assert figures(output, "False share")[1] < 0.2


def test_the_networks_can_be_fitted_again(tmp_path):
    file = tmp_path / "networks.json"
    run_python("tools/fit_diagnosis.py", "--trials", 200, "--parts", 1, "--output", file)
    fresh, shipped = (
        json.loads(path.read_text())
        for path in (file, Path(_networks.__file__).with_suffix(".json"))
    )
    assert fresh.keys() == shipped.keys()
    for question, layers in fresh.items():
        assert [*map(np.shape, layers)] == [*map(np.shape, shipped[question])]
        assert layers != shipped[question] and all(np.isfinite(layer).all() for layer in layers)
