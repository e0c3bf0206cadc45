"""A calibration that is too small for any batch of this size. It takes arithmetic alone."""

from .._base.wording import counted, percent
from ._comparison import Case
from ._cures import CURES
from ._evidence import size_needed
from ._report import Finding

# A calibration that can only report more than this share of a batch is too small for any use.
_USELESS_SHARE = 0.3
_PLANNED_SHARE = 0.01  # the anomalies to plan for, since the batch does not tell


def find_too_small(case: Case) -> Finding | None:
    """Of the whole calibration, or of a group's."""
    if case.floors is None:
        return None
    m, floors, n_selected = len(case.scores), case.floors, int(case.selected.sum())
    floor, size, group = float(floors.sort().values[m // 2]), len(case.calibration), None
    is_small = not n_selected and floor * m > case.level * max(_USELESS_SHARE * m, 1)
    if case.codes is not None and case.calibration_codes is not None:
        unreached = floors * m > case.level * max(_USELESS_SHARE * m, n_selected, 1)
        is_small |= bool(unreached.any() and not (case.selected & unreached).any())
        code, floor = int(case.codes[floors.argmax()]), float(floors.max())
        group, size = case.group_names[code], int((case.calibration_codes == code).sum())
    if not is_small:
        return None
    where = "" if group is None else f" in group {group!r}"
    limit = "nothing can be selected" + (" there" if where else "")
    if floor <= case.level:
        limit += f" unless {percent(floor / case.level)} of the batch stands out at once"
    planned = max(round(_PLANNED_SHARE * m), 1)
    needed = size_needed(size, floor * m / (case.level * planned))
    message = (
        f"With {counted(size, 'calibration row')}{where}, no p-value falls below {floor:.2g}, so "
        f"{limit}. About {needed:,} calibration rows would find {planned:,} among {m:,}. "
        f"{CURES[case.owner].for_resolution}"
    )
    if group is not None:
        message += " Or merge the group with a similar one in `groups=`."
    return Finding("resolution", message, rows=needed, group=group)
