"""Scoring with a sharded module, whose forward pass is a collective.

Ranks meet before each batch. One that has no more work runs another's batch as a filler, and drops
the result. They also meet before each FSDP2 unit gathers its weights: a rank on which the model has
raised an error would otherwise leave the others waiting in that gather.
"""

import pickle
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import cast

import numpy as np
import torch
from torch import Tensor, nn

from .._base.checksum import checksum, row_hashes
from .._base.containers import as_tensor
from .._base.numerics import CPU
from .._base.seeds import derive_seed
from .._data.batches import Batch, Column, batch_length, columns_of, map_columns, own_copy
from ..distributed._collectives import agreement, gather_integers, object_from, own_rank
from .scoring import Scorer, WrappingScorer
from .sharded import abandon_forward, batch_sharers, before_gathers, reshard, units_of, whole

# What a rank says at a meeting. These are negative, since before a unit it says that unit's number.
_HAS_BATCH, _IDLE, _SCORED, _FAILED = -1, -2, -3, -4


class _Interrupted(BaseException):
    """The model failed on another rank. No ``except Exception`` in a model may catch this."""


class _Stopped(BaseException):
    """All ranks stop: for the reason given, or else since one of them has an error of its own."""


def hash_rows(batch: Batch) -> Tensor:
    """One int64 a row, by which ranks can tell that they hold the same rows."""
    if (length := batch_length(batch)) is None:
        raise ValueError(
            "with a sharded module, a batch must consist of tensors, arrays or lists of strings "
            f"with one entry a sample, got a {type(batch).__name__} that cannot be cut into rows"
        )
    hashes = torch.zeros(length, dtype=torch.int64, device=CPU)
    for column in columns_of(batch):
        is_text = isinstance(column, np.ndarray) and column.dtype.kind in "OSU"
        if is_text or isinstance(column, list | tuple):
            own = torch.tensor([derive_seed(str(entry)) for entry in column], device=CPU)
        else:
            values = as_tensor(column, "x").detach()
            values = torch.view_as_real(values) if values.is_complex() else values
            own = row_hashes(values.unsqueeze(-1).flatten(1).float()).cpu()
        hashes = 3 * hashes + own  # an odd factor loses no bit, and tells the columns apart
    return hashes


def _on_host(column: Column) -> Column:
    """A copy, since a view would be pickled with all the rows that it was cut from."""
    return column.detach().to(CPU, copy=True) if isinstance(column, Tensor) else own_copy(column)


class Lockstep(WrappingScorer):
    """Stands in for ``scorer``. Each rank may score as many batches as it has."""

    def __init__(self, scorer: Scorer, modules: Sequence[nn.Module]) -> None:
        super().__init__(scorer)
        self._modules = modules
        self._units = units_of(modules)
        self.sharers = batch_sharers(modules)

    @property
    def has_full_precision(self) -> bool:
        return self._scorer.has_full_precision

    def score_batch(self, batch: Batch) -> Tensor:
        digest = checksum([hash_rows(batch)]) if len(self.sharers) > 1 else 0
        while True:  # again if the model fails on another rank, which may recover from that
            busy = self._begin(_HAS_BATCH, digest)
            self._lend(batch, busy)
            if (scores := self._forward(batch, busy)) is not None:
                return scores

    def serve_others(self) -> None:
        """Run fillers until no rank has a batch left."""
        with self.evaluating():
            while any(busy := self._begin(_IDLE)):
                self._forward(self._lend(None, busy), busy)

    def give_up(self) -> None:
        self._meet(_FAILED)

    def _meet(self, word: int, digest: int = 0) -> list[list[int]]:
        return gather_integers([word, digest, self.sharers[0]], self.device)

    def _begin(self, word: int, digest: int = 0) -> list[bool]:
        """For each rank, whether it has a batch."""
        said = self._meet(word, digest)
        if any(other[0] == _FAILED for other in said):
            raise _Stopped
        for rank, (*batch, first_sharer) in enumerate(said):
            if batch != said[first_sharer][:2]:
                raise _Stopped(
                    f"ranks {first_sharer} and {rank} compute each batch together under tensor "
                    "parallelism, but were given different batches. Give them the same samples "
                    "in the same order, and shard the data over the data-parallel ranks only."
                )
        return [other[0] == _HAS_BATCH for other in said]

    def _lend(self, batch: Batch, busy: list[bool]) -> Batch:
        """The filler for the idle ranks: the batch of the first rank that has one."""
        if all(busy):
            return None
        lender, packed = busy.index(True), cast("bytes | str", b"")
        if own_rank(None) == lender:
            try:
                packed = pickle.dumps(map_columns(_on_host, batch))
            except Exception as error:
                packed = f"a batch must be sent to the ranks that have none, but cannot be: {error}"
        if isinstance(packed := object_from(lender, packed), str):
            raise _Stopped(packed)
        return None if busy[own_rank(None)] else pickle.loads(packed)

    def _forward(self, batch: Batch, busy: list[bool]) -> Tensor | None:
        """None if the model has failed on another rank's batch."""
        try:
            with before_gathers(self._units, self._enter):
                scores = whole(self._scorer.score_batch(batch))
            self._reach(_SCORED)
            return scores
        except (_Interrupted, _Stopped) as signal:
            abandon_forward(self._modules)
            if isinstance(signal, _Stopped):
                raise
        except Exception:
            said = self._meet(_FAILED)
            abandon_forward(self._modules)
            # A bad filler is its owner's error.
            if busy[own_rank(None)] or said[busy.index(True)][0] != _FAILED:
                raise
        finally:
            reshard(self._modules)  # so that every batch finds the module in the same state
        return None

    def _enter(self, number: int) -> None:
        if torch.is_grad_enabled():
            raise ValueError(
                "a score that takes gradients cannot be used with a module under fully_shard, "
                "whose backward pass mixes the ranks' gradients"
            )
        self._reach(number)

    def _reach(self, place: int) -> None:
        places = {other[0] for other in self._meet(place)}
        if _FAILED in places:
            raise _Interrupted
        if len(places) > 1:
            raise _Stopped(
                "the module calls other sharded parts on one rank than on another. Under "
                "fully_shard every batch must pass through the same parts in the same order."
            )


@contextmanager
def in_lockstep(scorer: Scorer, modules: Sequence[nn.Module]) -> Iterator[Lockstep]:
    """Every rank must enter it. All leave it together, and an error on one is raised on all."""
    with agreement(scorer.device, None):
        lockstep = Lockstep(scorer, modules)
        try:
            yield lockstep
            lockstep.serve_others()
        except _Stopped as stop:
            if stop.args:
                raise ValueError(*stop.args) from None
        except Exception:
            lockstep.give_up()
            raise
