"""A detector's incidents in one series or several."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._base.checks import check_integer
from .._base.numerics import CPU, comparable, to_device
from .._base.types import Array, Groups
from .._data.names import object_array
from .._data.reading import read_samples
from .._data.timeline import Timeline
from .._engine import State, score_rows
from .._engine.evaluating import warn_of_other_scale
from .._engine.rows import timeline_of
from .._kernels.blocks import positions, run_starts, unsort
from .._mistakes.inputs import ScaleCheck
from .._run.batching import RunOptions
from ..layer._batch import ScoredBatch
from ._functional import check_index, warn_if_sorted
from ._history import History
from ._layout import Layout
from ._rule import Stretches, check_level, find_events
from ._table import Events, Spans, with_times
from ._windows import Windows


def detect_events(
    state: State,
    x: object,
    groups: Groups | None,
    options: RunOptions,
    alpha: float | None,
    false_events: float | None,
    gap: int | None,
) -> Events[Tensor] | Events[Array]:
    state.runner.refuse("detect_events")
    samples = read_samples(x, state.frozen.schema, in_order=True)
    groups = None if groups is None else samples.beside(groups, "groups")
    history = History(state.frozen, "detect_events")
    level = check_level(alpha, false_events)
    gap = history.default_gap() if gap is None else check_integer(gap, "gap", 0)
    warn_if_sorted(history.scores)
    with state.seeds.undone_on_error():
        scale = ScaleCheck(samples.schema)
        scores = comparable(score_rows(state, samples, options, [scale], warns=False))
        timeline = timeline_of(samples, len(scores), groups, history.timeline.window)
        _check_stride(history.timeline.window, timeline.window, len(scores))
        if not scale.warn():
            warn_of_other_scale(ScoredBatch(state.frozen.layer.calibration, scores))
    shown = samples.present(scores)
    scores = to_device(scores, shown.device) if isinstance(shown, Tensor) else scores

    order = timeline.order()
    timeline, scores = timeline[order], scores[order.to(scores.device)]
    codes = torch.full((len(scores),), history.pooled, device=CPU)
    if timeline.series is not None and timeline.names is not None:
        codes = history.codes_of(timeline.names)[timeline.series]
    history.warn_if_all_unknown(codes, "by= in windows")
    calibration = history.standing_for(codes.bincount(minlength=history.pooled + 1))
    series = Stretches(history.in_own_units(scores, codes), timeline.stretches)
    found = find_events(calibration, series, *level, gap)
    if history.names:
        own = codes[found.peak.cpu()]
        threshold = history.centres[own] + history.spreads[own] * float(found.threshold)
        found = replace(
            found, peak_score=scores[found.peak], threshold=to_device(threshold, scores.device)
        )

    layout = x.layout if isinstance(x, Windows) else _guessed_layout(timeline.window, len(scores))
    found = _located(
        found, timeline, order, layout, samples.index if layout.times is None else layout.times
    )
    return found if isinstance(shown, Tensor) else found.numpy()


def _check_stride(
    calibrated: tuple[int, int] | None, given: tuple[int, int] | None, m: int
) -> None:
    """A smaller stride counts more steps for the same time, which only raises the threshold."""
    if calibrated and given and given[1] > calibrated[1] and m > 1:
        stride = f"{given[1]} or more" if given[1] == given[0] else given[1]
        raise ValueError(
            f"x has windows at a stride of {stride}, but the calibration has a stride of "
            f"{calibrated[1]}. Each window then stands for more time, and there would be too many "
            "false events. Use the same stride for both."
        )


def _guessed_layout(window: tuple[int, int] | None, m: int) -> Layout:
    length, stride = window or (1, 1)
    return Layout(length, range(0, m * stride, stride), (m - 1) * stride + length if m else 0)


def _located(
    found: Events[Tensor], timeline: Timeline, order: Tensor, layout: Layout, times: object
) -> Events[Tensor]:
    """``found`` counts sorted samples. Give it the caller's times, rows and series."""
    start, stop, peak, device = (
        found.start.cpu(),
        found.stop.cpu(),
        found.peak.cpu(),
        found.start.device,
    )
    first, last = order[start], order[stop - 1]
    if times is not None:
        if timeline.series is None:
            check_index(times, len(order))  # type: ignore[arg-type]
        found = with_times(found, times, (first, last, order[peak]))
    rows = torch.from_numpy(np.asarray(layout.starts, dtype=np.int64))
    row_order = None if layout.order is None else torch.from_numpy(layout.order)
    windows = Spans(start, stop, len(order), order)
    covered = rows[windows.mask()]
    found = replace(
        found, spans=(windows, Spans(covered, covered + layout.length, layout.n_rows, row_order))
    )
    if timeline.series is None or timeline.names is None:
        return found
    ranked, by_series = timeline.series.sort(stable=True)
    within = unsort(positions(ranked) - run_starts(ranked), by_series)
    return replace(
        found,
        start=within[start].to(device),
        stop=(within[stop - 1] + 1).to(device),
        peak=within[peak].to(device),
        series=object_array(timeline.names)[timeline.series[start].numpy()],
    )
