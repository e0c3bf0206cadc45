"""The global generators that models and loaders draw from."""

import random
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
import torch

from .._base.seeds import seeded


@contextmanager
def seeded_globals(seed: int | None, device: torch.device) -> Iterator[None]:
    """Seed the global generators that models and loaders draw from, and restore them after."""
    with ExitStack() as stack:
        if seed is not None:
            stack.callback(torch.set_rng_state, torch.get_rng_state())
            stack.callback(np.random.set_state, np.random.get_state())
            stack.callback(random.setstate, random.getstate())
            torch.default_generator.manual_seed(seed)
            np.random.seed(seed % 2**32)
            random.seed(seed)
            if device.type in ("cuda", "mps", "xpu"):
                backend = getattr(torch, device.type)
                stack.callback(backend.set_rng_state, backend.get_rng_state(device), device)
                backend.set_rng_state(seeded(seed, device).get_state(), device)
        yield
