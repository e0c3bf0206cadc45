"""A detector's incidents in a series."""

from torch import Tensor

from .._base.types import Array
from .._data.samples import Samples
from .._mistakes.inputs import ScaleCheck
from .._run.batching import RunOptions
from ..functional import Events, events
from ._cleaning import known_rows
from ._fit import Fit
from ._state import FittedState


def find_events(
    state: FittedState,
    samples: Samples,
    options: RunOptions,
    alpha: float | None,
    false_events: float | None,
    gap: int | None,
) -> Events[Tensor] | Events[Array]:
    calibration = _stretch(state.fit)
    with state.seeds.undone_on_error():
        scale = ScaleCheck(samples.schema)
        scores = state.scores(samples, options, [scale])
        if not scale.warn():
            state.warn_if_unlike(scores)
        shown = samples.present(scores)
        scores = shown if isinstance(shown, Tensor) else scores
        found = events(
            calibration, scores, alpha, false_events=false_events, gap=gap, index=samples.index
        )
    return found if isinstance(shown, Tensor) else found.numpy()


def _stretch(fit: Fit) -> Tensor:
    """The calibration scores in time order, if they are those of one unbroken stretch."""
    fit.refuse_weights("detect_events")
    fit.refuse_subjects("detect_events")
    if fit.layer.calibration.groups is not None:
        raise ValueError("detect_events cannot be used with groups: a series has one calibration")
    rows, scores = known_rows(fit)
    if not rows.is_in_sequence:
        raise ValueError(
            "detect_events needs calibration rows that follow each other in time, but these were "
            "drawn at random. Fit with Split(shuffle=False, gap=...), or calibrate on a stretch."
        )
    return scores
