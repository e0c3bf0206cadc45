"""What a stream is first ranked against: the calibration scores, or the means of their blocks."""

from __future__ import annotations

from typing import Literal, NamedTuple

from torch import Tensor

from .._base.checksum import checksum
from .._base.module import place
from .._base.warnings import warn
from .._kernels.dependence import Dependence, block_means, is_sorted
from ..layer import Calibration
from ._history import Run

Block = int | Literal["auto"]

_MIN_BLOCKS = 4  # block="auto" leaves at least this many in the calibration
_MIN_SCORES = 100  # fewer say too little about their autocorrelation
# The calibration size that the warning recommends, in blocks and in scores.
_ADVISED_BLOCKS = 20
_ADVISED_SCORES = 1000
_ORDER_HINT = "Fit with Split(shuffle=False, gap=...), or calibrate on one unbroken stretch"


class Reference(NamedTuple):
    source: Tensor  # the layer's sorted scores; a different tensor there signals a recalibration
    identity: int
    run: Run
    block: int = 1

    @property
    def blocks_identity(self) -> int:
        """A checksum of the block means, which depends on the order of the calibration scores."""
        return checksum([self.run.scores])

    def rebound_to(self, calibration: Calibration) -> Reference:
        """The same reference, after the layer was moved or loaded."""
        if calibration.identity != self.identity:
            raise RuntimeError(
                "the calibration has changed since this stream began, so its history is on "
                "another scale. Call reset()."
            )
        scores = calibration.scores
        run = Run(scores if self.block == 1 else place(self.run.scores, scores.device))
        return self._replace(source=scores, run=run)


def build_reference(calibration: Calibration, block: Block, is_in_sequence: bool) -> Reference:
    """Choose the block length, and warn if the scores or their block means are autocorrelated.

    ``is_in_sequence`` is False if the calibration rows are not consecutive, as after shuffling.
    """
    series = calibration.unsorted_scores
    n = calibration.size
    is_in_time_order = series is not None and not is_sorted(series)
    if block == 1:
        if series is not None and is_in_time_order and Dependence(series).is_strong():
            advice = "Pass" if is_in_sequence else f"{_ORDER_HINT}, and pass"
            warn(
                "the calibration scores depend on their neighbours, as those of overlapping "
                f"windows do, so the monitor will raise false alarms. {advice} block='auto'."
            )
        return Reference(calibration.scores, calibration.identity, Run(calibration.scores))
    if series is None or not is_in_time_order:
        cause = "were stored without their order" if series is None else "are sorted"
        raise ValueError(
            f"block={block!r} needs the calibration scores in time order, but they {cause}. "
            "Calibrate again, on one unbroken stretch of normal data."
        )
    length = _chosen_length(series) if block == "auto" else block
    if length > n:
        raise ValueError(f"block must be at most the {n:,} calibration scores, got {length:,}")
    means = block_means(series[..., n % length :], length)
    if not is_in_sequence:
        warn(
            f"block={block!r} has no guarantee after a shuffled split, whose calibration rows are "
            f"further apart than those of a stream. {_ORDER_HINT}."
        )
    elif block != "auto" and Dependence(means).is_strong():
        warn(
            f"blocks of {length:,} calibration scores still depend on their neighbours, so the "
            "monitor will raise false alarms. Pass a longer block, or block='auto'."
        )
    run = Run(calibration.scores if length == 1 else means.sort(dim=-1).values)
    return Reference(calibration.scores, calibration.identity, run, length)


def _chosen_length(series: Tensor) -> int:
    n = series.shape[-1]
    wanted = Dependence(series).block_length()
    longest = max(n // _MIN_BLOCKS, 1)
    if wanted > longest or n < _MIN_SCORES:
        warn(
            f"{n:,} calibration scores are too few for block='auto': their dependence may last "
            "longer than they can show, and then the monitor raises false alarms. "
            f"Calibrate on {max(_ADVISED_BLOCKS * wanted, _ADVISED_SCORES):,} or more."
        )
    return min(wanted, longest)
