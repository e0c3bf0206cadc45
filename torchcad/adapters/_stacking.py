"""Many copies of one module run as a single batched model."""

import warnings
from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor, nn
from torch.func import functional_call, stack_module_state, vmap

from .._base.numerics import tensor_version, widest_float
from .._run.modules import trainable_copy


def standardized(inputs: Tensor, scaling: Tensor | None) -> Tensor:
    """``scaling`` stacks the mean and the scale. They apply before any cast to the model."""
    if scaling is None:
        return inputs
    return (inputs.to(widest_float(inputs.device)) - scaling[0]) / scaling[1]


def keeps_own_state(module: nn.Module, inputs: Tensor) -> bool:
    """Whether a call sets attributes or replaces buffers, which a stack cannot keep apart."""

    def attributes() -> list[object]:
        values = [value for part in module.modules() for value in vars(part).values()]
        versions = [tensor_version(x) for x in values if isinstance(x, Tensor)]
        return [*values, *module.buffers(), *versions]

    before = attributes()
    module(inputs)
    after = attributes()
    return len(before) != len(after) or any(a is not b for a, b in zip(before, after, strict=True))


class Stack:
    """The members' weights, stacked along a new first dimension."""

    def __init__(self, members: Sequence[nn.Module], scalings: Sequence[Tensor | None]) -> None:
        self.members = members
        # functional_call can leave its tensors in a layer that has two names, so it gets a copy.
        self._skeleton = trainable_copy(members[0], None)
        self.parameters, self.buffers = stack_module_state(list(members))
        present = [scaling for scaling in scalings if scaling is not None]
        self.scalings = torch.stack(present) if present else None

    def __call__(self, inputs: Tensor, *, shared: bool, chunk_size: int | None = None) -> Tensor:
        """Each member's output for the ``shared`` inputs, or for its own row of them."""

        def run(state: tuple[dict[str, Tensor], ...], scaling: Tensor | None, x: Tensor) -> object:
            return functional_call(self._skeleton, state, (standardized(x, scaling),))

        dims = (0, None if self.scalings is None else 0, None if shared else 0)
        if chunk_size is not None and chunk_size >= len(self.members):
            chunk_size = None  # cutting takes as long as a small model
        batched = vmap(run, dims, randomness="different", chunk_size=chunk_size)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "There is a performance drop")
            return cast(Tensor, batched((self.parameters, self.buffers), self.scalings, inputs))

    @torch.no_grad()
    def write_back(self) -> None:
        stacked = self.parameters | self.buffers
        for position, member in enumerate(self.members):
            for name, tensor in (*member.named_parameters(), *member.named_buffers()):
                tensor.copy_(stacked[name][position])
