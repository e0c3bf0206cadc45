"""A bounded random subsample of a batch of any size."""

import torch
from torch import Tensor

from .._base.numerics import CPU
from .._data.batches import Batch, BatchFunction
from .._data.samples import Rows, Samples
from .._run.batching import Batches, row_limit
from .._run.scoring import FunctionScorer, score_all


class Reservoir:
    """An observer that keeps the ``size`` embedded rows that drew the highest keys so far."""

    def __init__(self, embed: BatchFunction, size: int, generator: torch.Generator) -> None:
        self._embed, self._size, self._generator = embed, size, generator
        self._parts: list[tuple[Tensor, Tensor, Tensor]] = []  # rows, positions and keys
        self._seen = self._held = 0

    def observe(self, batch: Batch, scores: Tensor | None = None) -> None:
        rows = self._embed(batch)
        keys = torch.rand(len(rows), dtype=torch.float32, generator=self._generator, device=CPU)
        self._parts.append((rows.clone(), torch.arange(len(rows), device=CPU) + self._seen, keys))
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
    samples: Samples,
    embed: BatchFunction,
    size: int,
    device: torch.device,
    generator: torch.Generator,
) -> Tensor | None:
    """Embed up to ``size`` samples, each equally likely. None if there are no samples."""
    if isinstance(samples, Rows):
        if len(samples) > size:
            keys = torch.rand(len(samples), dtype=torch.float32, generator=generator, device=CPU)
            samples = samples.subset(keys.topk(size, sorted=False).indices.sort().values)
        return score_all(FunctionScorer(embed, device), samples) if samples.length else None

    kept = Reservoir(embed, size, generator)
    for batch in Batches(samples, row_limit(device)):
        kept.observe(batch)
    result = kept.result()
    return None if result is None else result[0]
