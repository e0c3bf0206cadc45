"""A bounded random subsample of a batch of any size."""

import torch
from torch import Tensor

from .._base.numerics import CPU
from .._data.batches import BatchFunction
from .._data.samples import RowLimit, Rows, Samples
from .._run.batching import for_each_batch, map_batches


def subsample(
    samples: Samples, embed: BatchFunction, size: int, limit: RowLimit, generator: torch.Generator
) -> Tensor | None:
    """Embed up to ``size`` samples, each equally likely. None if there are no samples."""
    if isinstance(samples, Rows):
        if len(samples) > size:
            keys = torch.rand(len(samples), dtype=torch.float32, generator=generator)
            samples = samples.subset(keys.topk(size, sorted=False).indices.sort().values)
        return map_batches(samples, embed, limit, CPU) if samples.length else None

    # A stream keeps the rows that drew the highest keys so far.
    rows: list[Tensor] = []
    draws: list[Tensor] = []
    held = 0

    def trim() -> None:
        nonlocal held
        keys = torch.cat(draws)
        kept = keys.topk(min(size, len(keys)), sorted=False).indices.sort().values
        rows[:], draws[:], held = [torch.cat(rows)[kept]], [keys[kept]], len(kept)

    def visit(batch: object) -> None:
        nonlocal held
        rows.append(embed(batch).clone())
        draws.append(torch.rand(len(rows[-1]), dtype=torch.float32, generator=generator))
        held += len(rows[-1])
        if held > 2 * size:
            trim()

    for_each_batch(samples, visit, limit, False)
    if not rows:
        return None
    trim()
    return rows[0]
