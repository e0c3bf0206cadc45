"""A batch that is largely the rows that were fitted."""

import math

import torch

from .._base.checksum import row_hashes
from .._base.numerics import CPU
from .._base.warnings import warn
from .._data.samples import Rows, Samples
from .rows import looking_at, share_of_repeats

_FEWEST_ROWS = 20  # fewer are a try of single rows, and no test of a table
_MOST_ROWS, _MOST_ELEMENTS = 4096, 2**16  # so that the look costs little beside the scoring
_EXPECTED_FINDS = 100  # if all were fitted, which tells half of that from all within 10%
_FEWEST_FOUND = 5


def warn_if_fitted(samples: Samples) -> bool:
    """True if it did. Half of the batch or more must be fitted rows, beyond those of chance."""
    schema = samples.schema
    known, part = schema.training_hashes, schema.training_part
    if known is None or part is None or not isinstance(samples, Rows) or samples.runs_user_code:
        return False
    if (m := len(samples)) < _FEWEST_ROWS:
        return False
    enough = math.ceil(_EXPECTED_FINDS / (part * schema.training_share))
    size = min(m, enough, _MOST_ROWS, max(_MOST_ELEMENTS // samples.width, _FEWEST_ROWS))
    rows = None
    with looking_at(samples):
        rows = samples.numbers(torch.arange(size, device=CPU) * m // size)
    if rows is None or rows.is_complex():
        return False
    own = row_hashes(rows.reshape(size, -1).float())
    known = known.to(own.device)
    n_found = int((known[torch.searchsorted(known, own).clamp(max=len(known) - 1)] == own).sum())
    if n_found < _FEWEST_FOUND:
        return False
    by_chance = share_of_repeats(known)
    if_all_were_fitted = (1 - by_chance) * part * schema.training_share
    # Four standard errors of the difference of the two shares.
    noise = 4 * math.sqrt(by_chance * (1 / size + 2 / len(known)))
    if n_found / size - by_chance <= if_all_were_fitted / 2 + noise:
        return False
    cure = " To rank one table that nobody has verified, use torchcad.screen(x)."
    warn(
        "x is largely the rows that were fitted. Those count as normal, so their anomalies stay "
        f"hidden. Fit on verified normal rows, and test other ones.{cure if schema.is_flat else ''}"
    )
    return True
