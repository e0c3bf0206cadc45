"""What a type checker must conclude about users' code. mypy reads this file; nothing runs it."""

from typing import Any

import pandas as pd
from numpy.typing import NDArray
from torch import Tensor
from torch.utils.data import DataLoader
from typing_extensions import assert_type

from torchcad import ConformalDetector, ConformalLayer, Split


def results_follow_their_input(
    detector: ConformalDetector,
    layer: ConformalLayer,
    tensor: Tensor,
    array: NDArray[Any],
    frame: pd.DataFrame,
    loader: DataLoader[Tensor],
) -> None:
    assert_type(detector.select(tensor, 0.1), Tensor)
    assert_type(detector.compute_p_values(loader), Tensor)
    assert_type(detector.score_samples(array), NDArray[Any])
    assert_type(detector.select(frame, alpha=0.1), pd.Series)
    assert_type(detector.detect(tensor).selected, Tensor)
    assert_type(detector.detect(frame).scores, pd.Series)
    assert_type(layer(tensor), Tensor)
    assert_type(layer.select(array), NDArray[Any])
    assert_type(layer(0.5), float)


def misspelled_options_are_refused(detector: ConformalDetector, tensor: Tensor) -> None:
    # An ignore that is not needed is an error, so each of these lines must be one.
    detector.select(tensor, method="bonferroni")  # type: ignore[call-overload]
    ConformalDetector(detector, Split(), aggregation="avg")  # type: ignore[arg-type]
