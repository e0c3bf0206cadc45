"""The words about a batch that has moved."""

from collections.abc import Mapping
from typing import Any

from .._base.warnings import warn
from .._base.wording import percent
from .._kernels.moved import USUAL_MAX_SHARE

_OTHER_SCALE = 0.9  # of the batch; drift seldom moves so many


def warn_of_moved_batch(
    shares: Mapping[Any, float],
    max_share: float | None,
    *,
    is_any_left: bool = False,
    can_diagnose: bool = True,
) -> None:
    """``shares`` has, for each score under which it moved, the share of rows that stand out.

    ``is_any_left`` says whether there are other scores.
    """
    names = [repr(name) for name in shares if name is not None]
    where = f" under {', '.join(names)}" if names else ""
    share = max(shares.values())
    seen = (
        f"The batch has moved{where}: its p-values are as if about {percent(share)} of it were "
        "anomalies"
    )
    changed = "Calibrate on recent normal data."
    if share >= _OTHER_SCALE:
        changed = (
            f"Look for other units or scaling, or a row number or id among the columns. {changed}"
        )
    if can_diagnose:
        changed += " `diagnose(x)` shows what moved."
    if max_share is None:
        aside = (
            "sets those candidates aside" if is_any_left else "selects nothing from such a batch"
        )
        warn(
            f"{seen}. If it does hold so many, pass `max_share=1`, which silences this. If not, "
            f"normal data have changed, and most of the reported rows may be normal. {changed} "
            f"Until then, `max_share={USUAL_MAX_SHARE}` {aside}."
        )
        return
    done = "So those candidates are set aside" if is_any_left else "So nothing counts as an anomaly"
    warn(
        f"{seen}, but max_share is {max_share:g}. {done}. If the batch does hold so many, raise "
        f"`max_share`. If not, normal data have changed. {changed}"
    )
