"""A bounded random subsample of a batch of any size."""

import torch
from torch import Tensor

from .._base.numerics import CPU
from .._data.batches import BatchFunction
from .._data.samples import RowLimit, Rows, Samples
from .._run.batching import for_each_batch, map_batches


class Reservoir:
    """Keeps the ``size`` rows of a stream that drew the highest keys so far."""

    def __init__(self, size: int, generator: torch.Generator) -> None:
        self._size, self._generator = size, generator
        self._parts: list[tuple[Tensor, Tensor, Tensor]] = []  # rows, positions and keys
        self._seen = self._held = 0

    def add(self, rows: Tensor) -> None:
        keys = torch.rand(len(rows), dtype=torch.float32, generator=self._generator)
        self._parts.append((rows.clone(), torch.arange(len(rows)) + self._seen, keys))
        self._seen, self._held = self._seen + len(rows), self._held + len(rows)
        if self._held > 2 * self._size:
            self._trim()

    def result(self) -> tuple[Tensor, Tensor] | None:
        """The rows and their positions in the stream. None if there were no rows."""
        if not self._parts:
            return None
        self._trim()
        return self._parts[0][:2]

    def _trim(self) -> None:
        rows, positions, keys = (torch.cat(column) for column in zip(*self._parts, strict=True))
        kept = keys.topk(min(self._size, len(keys)), sorted=False).indices.sort().values
        self._parts, self._held = [(rows[kept], positions[kept], keys[kept])], len(kept)


def subsample(
    samples: Samples, embed: BatchFunction, size: int, limit: RowLimit, generator: torch.Generator
) -> Tensor | None:
    """Embed up to ``size`` samples, each equally likely. None if there are no samples."""
    if isinstance(samples, Rows):
        if len(samples) > size:
            keys = torch.rand(len(samples), dtype=torch.float32, generator=generator)
            samples = samples.subset(keys.topk(size, sorted=False).indices.sort().values)
        return map_batches(samples, embed, limit, CPU) if samples.length else None

    kept = Reservoir(size, generator)
    for_each_batch(samples, lambda batch: kept.add(embed(batch)), limit, False)
    result = kept.result()
    return None if result is None else result[0]
