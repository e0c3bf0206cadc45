"""Several named models as one scorer, so that the samples are read once for all of them."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext

import torch
from torch import Tensor

from .._base.checksum import sum_of_rows
from .._base.generators import BorrowedGenerators
from .._base.numerics import CPU, to_device, widest_float
from .._base.seeds import derive_seed
from .._data.batches import Batch, batch_length
from .._data.samples import real_numbers_in
from .._run.batching import BatchSize
from .._run.modules import evaluating
from .._run.scoring import Scorer
from ._scorer import ModelScorer
from ._sharing import SharedModule
from ._torch_scorer import TorchScorer

_UNNAMED = nullcontext()


def naming_candidate(name: str | None) -> AbstractContextManager[None]:
    return _UNNAMED if name is None else errors_prefixed(f"candidate {name!r} failed")


@contextmanager
def errors_prefixed(prefix: str) -> Iterator[None]:
    """Raise an error again after ``prefix``, as the same class where that can be."""
    try:
        yield
    except Warning:
        raise
    except Exception as error:
        try:
            named = type(error)(f"{prefix}: {error}")
        except TypeError:
            named = RuntimeError(f"{prefix}: {error}")
        raise named from error


class SideBySide(Scorer):
    """Gives shape ``(B, K)``. Scores of one network share its forward pass.

    With a ``seed``, what the models draw follows from it and from the batch at hand.
    """

    def __init__(self, members: Mapping[str, ModelScorer], seed: int | None = None) -> None:
        self.members, self._seed, self._n_batches = members, seed, 0
        self._dtypes: dict[str, torch.dtype] = {}

    @property
    def device(self) -> torch.device:
        devices = [member.device for member in self.members.values()]
        return next((device for device in devices if device.type != "cpu"), CPU)

    @property
    def may_draw(self) -> bool:
        return any(member.may_draw for member in self.members.values())

    @property
    def has_full_precision(self) -> bool:
        return all(member.has_full_precision for member in self.members.values())

    def row_limit(self, batch_size: int | None) -> BatchSize:
        limits = [x.row_limit(batch_size) for x in self.members.values()] or [
            super().row_limit(None)
        ]
        return BatchSize(min(x.rows for x in limits), min(x.elements for x in limits))

    def score_batch(self, batch: Batch) -> Tensor:
        device, columns = self.device, []
        transferred: dict[Hashable, Batch] = {None: batch}
        members = sharing(list(self.members.values()))
        with BorrowedGenerators(self._seed_for(batch), device):
            for name, member in zip(self.members, members, strict=True):
                # Each has its own autocast setting.
                with naming_candidate(name), member.evaluating():
                    if (key := member.transfer_key) not in transferred:
                        transferred[key] = member.transfer(batch)
                    scores = member.after_transfer().score_batch(transferred[key])
                self._dtypes[name] = scores.dtype
                columns.append(scores)
        if not columns:
            return torch.empty(batch_length(batch) or 0, 0, device=device)
        return stack_exactly(columns, device).T

    def _seed_for(self, batch: Batch) -> int | None:
        if self._seed is None or not self.may_draw or (values := real_numbers_in(batch)) is None:
            return None
        self._n_batches += 1
        return derive_seed(self._seed, self._n_batches, int(sum_of_rows(values)))

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """Holds eval mode between the batches too, since entering it may be slow."""
        with ExitStack() as contexts:
            for member in self.members.values():
                for module in member.modules():
                    contexts.enter_context(evaluating(module))
            yield

    def by_name(self, scores: Tensor) -> dict[str | None, Tensor]:
        columns = scores.reshape(len(scores), len(self.members)).unbind(1)
        return {
            name: to_device(
                column.to(self._dtypes.get(name, column.dtype)), member.device
            ).contiguous()
            for (name, member), column in zip(self.members.items(), columns, strict=True)
        }


def stack_exactly(rows: Sequence[Tensor], device: torch.device) -> Tensor:
    """Scores of several dtypes go into the widest float, since promotion may round integers."""
    rows = [to_device(row, device) for row in rows]
    dtype = rows[0].dtype if len({row.dtype for row in rows}) == 1 else widest_float(device)
    return torch.stack([row.to(dtype) for row in rows])


def sharing(members: Sequence[ModelScorer]) -> list[ModelScorer]:
    """The same scorers for one batch. Those that have one network in common run it once."""
    users: dict[int, list[TorchScorer]] = {}
    for member in members:
        if isinstance(member, TorchScorer):
            users.setdefault(id(member.module), []).append(member)
    replaced: dict[int, ModelScorer] = {}
    for group in (group for group in users.values() if len(group) > 1):
        layers = {member.layer for member in group if member.layer is not None}
        stand_ins = {x.autocast: SharedModule(x.module, layers) for x in group}
        replaced |= {id(x): x.with_learned(shared=stand_ins[x.autocast]) for x in group}
    return [replaced.get(id(member), member) for member in members]
