"""Seeds for workflows: a separate stream for each use, and global generators left as they were."""

import hashlib
import threading
from contextvars import ContextVar

import torch

from .checks import check_integer

_COUNTING = threading.Lock()
_TAKEN: ContextVar[list[tuple[dict[str, int], str, int]] | None] = ContextVar("taken", default=None)


def derive_seed(*parts: int | str) -> int:
    return int.from_bytes(hashlib.sha256(repr(parts).encode()).digest()[:8], "little") >> 1


def draw_seed(generator: torch.Generator | None = None) -> int:
    device = "cpu" if generator is None else generator.device
    return int(torch.randint(2**62, (), generator=generator, device=device))


def seeded(seed: int, device: torch.device | str = "cpu") -> torch.Generator:
    return torch.Generator(device).manual_seed(seed)


class SeedSequence:
    """Hands out seeds, each once. Without a seed they come from torch's global generator."""

    def __init__(self, seed: int | None, used: dict[str, int] | None = None) -> None:
        self.root = None if seed is None else check_integer(seed, "seed", 0)
        self.used = dict(used or {})

    def seed(self, use: str) -> int:
        if self.root is None:
            return draw_seed()
        with _COUNTING:
            number = self.used[use] = self.used.get(use, 0) + 1
        if (taken := _TAKEN.get()) is not None:
            taken.append((self.used, use, number))
        return derive_seed(self.root, use, number)

    def undone_on_error(self) -> "_Undo":
        """A context that gives its seeds back if it fails, so that the call can be repeated."""
        return _Undo()

    def optional_seed(self, use: str) -> int | None:
        return None if self.root is None else self.seed(use)

    def generator(self, use: str, device: torch.device | str = "cpu") -> torch.Generator | None:
        return None if self.root is None else seeded(self.seed(use), device)


class _Undo:
    def __enter__(self) -> None:
        self._outer = _TAKEN.get()
        self._taken: list[tuple[dict[str, int], str, int]] = []
        _TAKEN.set(self._taken)

    def __exit__(self, kind: object, *details: object) -> None:
        _TAKEN.set(self._outer)
        if kind is not None:
            with _COUNTING:
                for used, use, number in reversed(self._taken):
                    if used[use] == number:  # otherwise another thread has gone on since
                        used[use] -= 1
        elif self._outer is not None:
            self._outer += self._taken
