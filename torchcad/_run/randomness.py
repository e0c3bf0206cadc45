"""Seeding the generators that models and loaders draw from."""

import random
import threading
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from itertools import islice
from typing import Literal, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from .._base.generators import ACCELERATORS, OwnGenerator, global_state, set_global_state
from .._base.numerics import CPU
from .._base.seeds import seeded
from .._base.types import Array
from .._data.batches import Batch, BatchFunction

Item = TypeVar("Item")
# "host" stands for numpy's and Python's global generators, "reseeds" for torch.manual_seed.
Source = Literal["torch", "host", "reseeds"]
_HOST = threading.RLock()


@contextmanager
def seeded_host(seed: int) -> Iterator[None]:
    before = np.random.get_state(), random.getstate()
    try:
        np.random.seed(seed % 2**32)
        random.seed(seed)
        yield
    finally:
        np.random.set_state(before[0])
        random.setstate(before[1])


@contextmanager
def seeded_globals(seed: int | None, device: torch.device) -> Iterator[None]:
    """Seed the global generators, and restore them after. Other threads' draws are disturbed."""
    if seed is None:
        yield
        return
    # A model's own torch.manual_seed reaches every GPU, so all of theirs are restored.
    n_gpus = torch.cuda.device_count() if torch.cuda.is_initialized() else 0
    devices = {CPU, device, *(torch.device("cuda", index) for index in range(n_gpus))}
    before = {each: global_state(each) for each in devices}
    try:
        torch.default_generator.manual_seed(seed)
        if device.type in ACCELERATORS:
            set_global_state(seeded(seed, device).get_state(), device)
        with seeded_host(seed):
            yield
    finally:
        for each, state in before.items():
            set_global_state(state, each)


def _host_position() -> object:
    numpy_state = cast("tuple[str, Array, int]", np.random.get_state())
    return numpy_state[1][:4].tolist(), numpy_state[2:], random.getstate()


class Draws:
    """How one pass over samples gets its random numbers: here, from the global generators."""

    def scoring(self, score: BatchFunction) -> BatchFunction:
        return score

    def reading(self, batches: Iterator[Item], *, may_draw: bool) -> Iterator[Item]:
        return batches


class WatchedDraws(Draws):
    """Notes which global generators a pass draws from."""

    def __init__(self, device: torch.device) -> None:
        self._devices, self._host, self._uses_torch = {CPU, device}, _host_position(), False
        self._seed = torch.initial_seed()

    def scoring(self, score: BatchFunction) -> BatchFunction:
        def watched(batch: Batch) -> Tensor:
            before = {device: global_state(device) for device in self._devices}
            scores = score(batch)
            self._uses_torch |= not all(global_state(x).equal(before[x]) for x in before)
            return scores

        return watched

    def sources(self) -> tuple[Source, ...]:
        used: dict[Source, bool] = {
            "torch": self._uses_torch,
            "host": _host_position() != self._host,
            "reseeds": torch.initial_seed() != self._seed,
        }
        return tuple(source for source in used if used[source])


class OwnDraws(Draws):
    """Gives a pass a torch generator of its own, so that other threads' draws go on undisturbed."""

    def __init__(self, seed: int, sources: Collection[Source]) -> None:
        self._generator, self._sources = OwnGenerator(seed), sources

    def scoring(self, score: BatchFunction) -> BatchFunction:
        def apart(batch: Batch) -> Tensor:
            with self._generator:
                return score(batch)

        return apart if "torch" in self._sources else score

    def reading(self, batches: Iterator[Item], *, may_draw: bool) -> Iterator[Item]:
        """A loader over plain tensors draws only at its start, and goes on at full speed."""
        while True:
            with self._generator:
                taken = list(islice(batches, 1))
            yield from taken
            if not (taken and may_draw):
                break
        yield from batches


@contextmanager
def own_draws(
    seed: int, sources: Collection[Source], device: torch.device = CPU
) -> Iterator[Draws]:
    """Code that uses numpy's or Python's generator, or seeds torch's, borrows the global one."""
    with ExitStack() as stack:
        if "host" in sources or "reseeds" in sources:
            stack.enter_context(_HOST)
            stack.enter_context(
                seeded_globals(seed, device) if "reseeds" in sources else seeded_host(seed)
            )
        yield Draws() if "reseeds" in sources else OwnDraws(seed, sources)


@contextmanager
def apart_from_other_threads(
    seed: int | None, sources: tuple[Source, ...] = ("torch",)
) -> Iterator[None]:
    """For a short piece of work during a test call, all of which may draw."""
    if seed is None:
        yield
    else:
        with own_draws(seed, sources), OwnGenerator(seed):
            yield
