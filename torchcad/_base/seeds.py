"""Seeds for workflows: a separate stream for each use, and global generators left as they were."""

import hashlib

import torch

from .checks import check_integer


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
        self.used[use] = self.used.get(use, 0) + 1
        return derive_seed(self.root, use, self.used[use])

    def optional_seed(self, use: str) -> int | None:
        return None if self.root is None else self.seed(use)

    def generator(self, use: str, device: torch.device | str = "cpu") -> torch.Generator | None:
        return None if self.root is None else seeded(self.seed(use), device)
