"""From a stream's scores to the p-values of its martingale steps."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._base.checks import check_broadcast
from .._base.numerics import comparable, to_float64
from .._base.types import Record
from .._kernels.blocks import broadcast_rows
from .._kernels.dependence import block_means
from ._history import Draws, History
from ._reference import Reference


class OpenBlock(NamedTuple):
    """The scores of a block that is not complete yet."""

    scores: Tensor  # float64, (*streams, fewer than a block)
    last_p_value: Tensor  # of the last complete block, or 1; float64, (*streams, 1)


class Stream(NamedTuple):
    """All that a monitor holds beside its martingale, as one immutable value."""

    reference: Reference
    history: History
    open_block: OpenBlock | None = None

    @property
    def shape(self) -> torch.Size | None:
        """The shape of the streams, or None before the first scores have fixed it."""
        block = self.open_block
        return self.history.streams if block is None else block.scores.shape[:-1]

    @property
    def waiting(self) -> int:
        """The number of samples since the last step."""
        return 0 if self.open_block is None else self.open_block.scores.shape[-1]

    def checked(self, scores: Tensor) -> Tensor:
        """Validate ``scores``, ``(*streams, T)``, and broadcast them to the calibration's rows."""
        if self.reference.source.dim() > 1:
            check_broadcast(self.reference.source, scores)
            scores = broadcast_rows(self.reference.source, scores)[1]
        if self.shape is not None and self.shape != scores.shape[:-1]:
            raise ValueError(
                f"expected scores for streams of shape {tuple(self.shape)}, got "
                f"{tuple(scores.shape[:-1])}. Call reset() to change the number of streams."
            )
        return comparable(scores)

    def rank(self, scores: Tensor) -> tuple[Tensor, Stream]:
        """The p-value of each block that ``scores`` complete, and the stream after them."""
        run = self.reference.run
        length = self.reference.block
        if length == 1 or scores.numel() == 0:
            p_values, history = self.history.rank(run, scores)
            return p_values, self._replace(history=history)
        scores = to_float64(scores)
        block = self.open_block
        if block is None:
            block = OpenBlock(scores[..., :0], torch.ones_like(scores[..., :1]))
        scores = torch.cat([block.scores.to(scores.device), scores], -1)
        n_complete = scores.shape[-1] // length * length
        if n_complete == 0:
            return scores[..., :0], self._replace(open_block=OpenBlock(scores, block.last_p_value))
        p_values, history = self.history.rank(run, block_means(scores, length))
        rest = OpenBlock(scores[..., n_complete:].clone(), p_values[..., -1:].clone())
        return p_values, Stream(self.reference, history, rest)

    def to_state(self) -> tuple[Record, list[Tensor]]:
        """The settings to store, and the tensors that are concatenated into ``history``."""
        parts = self.history.as_runs()
        reference = self.reference
        settings: Record = {"calibration": reference.identity, "runs": [x.shape[-1] for x in parts]}
        if reference.block > 1:
            settings |= {"block": reference.block, "blocks": reference.blocks_identity}
        if self.open_block is not None:
            settings["waiting"] = self.waiting
            parts += self.open_block
        return settings, [part.to(parts[0].device) for part in parts]

    @classmethod
    def from_state(
        cls, reference: Reference, settings: Record, buffers: dict[str, Tensor]
    ) -> Stream:
        block = settings.get("block", 1)
        if settings["calibration"] == reference.identity and block != reference.block:
            raise ValueError(
                f"the state was saved with block={block}, and this monitor has "
                f"block={reference.block}. Build it with block={block}."
            )
        if settings["calibration"] != reference.identity or (
            block > 1 and settings["blocks"] != reference.blocks_identity
        ):
            raise ValueError(
                "the state belongs to a different calibration: build the monitor from the "
                "detector or layer that it was saved with"
            )
        n_runs = len(settings["runs"])
        has_open_block = "waiting" in settings
        sizes = list(settings["runs"])
        if has_open_block:
            sizes += [settings["waiting"], 1]  # its scores, and the last p-value
        parts = [part.contiguous() for part in buffers["history"].split(sizes, -1)] if sizes else []
        open_block = OpenBlock(*parts[n_runs:]) if has_open_block else None
        generator = torch.Generator().set_state(buffers["generator_state"].cpu())
        history = History(Draws(generator.get_state())).with_runs(parts[:n_runs])
        return cls(reference, history, open_block)
