import pytest
import torch
from sklearn.linear_model import LogisticRegression

import torchcad as tc

from ..helpers import assert_equal, batch_with_anomalies, ignore_floor

pytestmark = ignore_floor


class Preset(tc.AdaDetect):
    def __init__(self, strength=1.0):
        super().__init__(LogisticRegression(C=strength), seed=0)
        self.strength = strength


@pytest.mark.parametrize("seed", [None, 5])
def test_it_loads_as_it_was_fitted(seed, tmp_path):
    detector, x = Preset().fit(torch.randn(100, 4)), batch_with_anomalies()[0]
    detector.seed, detector.n_calib = seed, 0.1
    detector.save(tmp_path / "file")
    assert_equal(tc.load(tmp_path / "file", trust=True).detect(x).scores, detector.detect(x).scores)


def test_methods_that_a_file_cannot_hold_are_named(tmp_path):
    class Scaled(Preset):
        def detect(self, x, alpha=0.05):
            return super().detect(x / 255, alpha)

    with pytest.warns(tc.ConformalWarning, match="without its own detect"):
        Scaled().fit(torch.randn(20, 4)).save(tmp_path / "file")
