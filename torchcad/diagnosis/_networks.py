"""Where a group of top scores ends, and the odds that there is one.

No simple rule tells anomalies among the top scores from a long tail of normal ones. So a small
network weighs each possible lower edge against there being none. ``tools/fit_diagnosis.py`` fits
one for each question, to simulated scores, and writes ``_networks.json``.
"""

import json
from functools import cache
from importlib.resources import files
from typing import Literal, NamedTuple

import numpy as np

from .._base.types import Array

Question = Literal["contamination", "resolution"]


class Verdict(NamedTuple):
    log_odds: float  # that any of the depths is an edge
    chances: Array  # of each depth, if one is

    def quantile(self, share: float) -> int:
        """The position of the depth at or above which the edge lies with that chance."""
        return int(np.searchsorted(self.chances.cumsum(), share))


@cache
def _layers(question: Question) -> list[Array]:
    """One matrix a layer. Its last row is the bias."""
    stored = json.loads(files(__package__).joinpath("_networks.json").read_text("utf-8"))
    return [np.array(layer) for layer in stored[question]]


def judge(question: Question, profiles: Array) -> Verdict:
    """``profiles`` has a row for each possible edge, from the top down."""
    *hidden, last = _layers(question)
    values = profiles
    for layer in hidden:
        values = values @ layer[:-1] + layer[-1]
        values = values * (1 + np.tanh(values / 2)) / 2  # SiLU, without overflow
    each = (values @ last[:-1] + last[-1])[:, 0]
    total = float(np.logaddexp.reduce(each))
    return Verdict(total, np.exp(each - total))
