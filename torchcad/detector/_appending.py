"""Joining two calibrations of one model."""

import torch
from torch import Tensor

from .._base.checks import check_both_or_neither
from .._base.numerics import to_device
from .._base.warnings import warn
from .._data.labels import joined_labels
from ._cleaning import embedded_rows, group_labels
from ._fit import Fit

_FEWEST_REPEATS = 10  # fewer may be ties by chance


def joined(old: Fit, new: Fit, *, warns: bool = True) -> Fit:
    """The fit that calibrating on the samples of both at once gives."""
    labels, more_labels = (group_labels(fit.layer.calibration) for fit in (old, new))
    check_both_or_neither(labels is not None, more_labels is not None, "groups")
    check_both_or_neither(old.by_subject, new.by_subject, "subjects")
    added = _given_scores(new)
    before, rows = to_device(_given_scores(old), added.device), None
    if old.rows is not None and new.rows is not None:
        known = set(old.rows.listed_names() if old.by_subject else ())
        if known and (again := [x for x in new.rows.listed_names() if x in known]):
            raise ValueError(
                f"subjects has {len(again):,} that are in the calibration already, such as "
                f"{again[0]!r}. A subject counts once, so append only new ones."
            )
        rows = old.rows.followed_by(new.rows, by_subject=old.by_subject)
    if warns:
        _warn_if_repeated(before, added)
    scorer = old.scorer.members[0]
    return Fit.from_scores(
        old.setup,
        scorer.with_learned(rounding=max(scorer.rounding, new.scorer.members[0].rounding)),
        old.schema,
        torch.cat([before, added]),
        groups=None
        if labels is None or more_labels is None
        else joined_labels(labels, more_labels),
        embedded=_joined_rows(embedded_rows(old), embedded_rows(new)),
        origin=old.layer.calibration.origin,
        owns_models=old.owns_models,
        rows=rows,
        subject_sizes=_joined_rows(old.subject_sizes, new.subject_sizes),
        columns=old.columns.joined(new.columns) if old.columns and new.columns else new.columns,
    )


def _given_scores(fit: Fit) -> Tensor:
    calibration = fit.layer.calibration
    return (
        calibration.scores if calibration.unsorted_scores is None else calibration.unsorted_scores
    )


def _joined_rows(first: Tensor | None, second: Tensor | None) -> Tensor | None:
    if first is None or second is None:
        return None
    return torch.cat([to_device(first, second.device), second])


def _warn_if_repeated(before: Tensor, added: Tensor) -> None:
    """New samples tie with the old scores about as often as those tie with each other."""
    _, counts = before.unique(return_counts=True)
    tied = int(counts[counts > 1].sum()) / len(before)
    n_repeated = int(torch.isin(added, before.to(added.dtype)).sum())
    if n_repeated >= _FEWEST_REPEATS and n_repeated / len(added) > tied + 0.5:
        warn(
            f"{n_repeated:,} of the {len(added):,} appended samples have a score that the "
            "calibration holds already, so they seem to be the same samples. Counting them twice "
            "makes p-values too small. Append only new samples, or calibrate on all at once."
        )
