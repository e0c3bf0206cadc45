"""Which samples follow each other in time, and in which series."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._base.numerics import CPU
from .._base.types import Record
from .._base.values import decode_label, encode_label


@dataclass(frozen=True, eq=False)
class Timeline:
    """One entry a sample, on the CPU. Sorting by ``stretches`` puts each series in time order."""

    stretches: Tensor  # equal for samples that follow each other without a break
    series: Tensor | None = None  # positions in ``names``
    names: list[Hashable] | None = None
    window: tuple[int, int] | None = None  # the length and the stride, if the samples are windows
    is_clock: bool = False
    step: float | None = None  # the usual time from row to row
    max_gap: float | None = None

    @classmethod
    def unbroken(cls, size: int) -> Timeline:
        return cls(torch.zeros(size, dtype=torch.int64, device=CPU))

    def __getitem__(self, index: Tensor) -> Timeline:
        series = None if self.series is None else self.series[index]
        return replace(self, stretches=self.stretches[index], series=series)

    def order(self) -> Tensor:
        return self.stretches.argsort(stable=True)

    def part(self, index: Tensor) -> Timeline:
        """Only those samples, with a break wherever others are left out between them."""
        places = self.order().argsort()[index]
        places, order = places.sort()
        taken = self[index]
        is_break = (places.diff() > 1) | (taken.stretches[order].diff() != 0)
        return replace(taken, stretches=numbered_stretches(is_break)[order.argsort()])

    def followed_by(self, more: Timeline) -> Timeline:
        """As further stretches. A stride at test time may be no larger than either one's."""
        stretches = torch.cat([self.stretches, more.stretches + self.stretches.max() + 1])
        window = min(filter(None, (self.window, more.window)), default=None)
        both = replace(self, stretches=stretches, window=window)
        if self.names is None and more.names is None:
            return both
        # Samples without a series get the name None, which no series at test time has.
        labels = [*self._labels(), *more._labels()]
        codes = {name: code for code, name in enumerate(dict.fromkeys(labels))}
        series = torch.tensor([codes[name] for name in labels], device=CPU)
        return replace(both, series=series, names=list(codes))

    def _labels(self) -> list[Hashable]:
        if self.series is None or self.names is None:
            return [None] * len(self.stretches)
        return [self.names[code] for code in self.series.tolist()]

    def to_record(self) -> Record:
        return vars(self) | {"names": self.names and list(map(encode_label, self.names))}

    @classmethod
    def from_record(cls, record: Record) -> Timeline:
        return cls(
            **record | {"names": record["names"] and list(map(decode_label, record["names"]))}
        )


def numbered_stretches(is_break: Tensor) -> Tensor:
    return torch.cat([is_break.new_zeros(1), is_break]).cumsum(0)
