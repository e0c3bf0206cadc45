"""Models as plain modules from samples to scores, which compile and export."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .._base.module import ExactModule
from .._base.numerics import CPU, is_traced, to_device
from .._base.types import Record
from .._data.batches import Batch
from .._data.masks import MASK, masked_arguments, sole_input
from .._data.schema import Schema
from .._run.modules import autocast_as, module_device, to_module, trainable_copy
from ._outputs import as_floats, embedding_in, embedding_tensor, in_dtype_of, score_in
from ._sharing import found_layer, recording
from ._stacking import standardized


class Constants(ExactModule):
    """Tensors that follow a module to its device, but keep their dtype."""

    def __init__(self, **tensors: Tensor | None) -> None:
        super().__init__()
        self.names = [name for name, tensor in tensors.items() if tensor is not None]
        for name in self.names:
            self.register_buffer(name, tensors[name].clone())  # type: ignore[union-attr]

    def get(self, name: str, device: torch.device) -> Tensor | None:
        return to_device(getattr(self, name), device) if name in self.names else None

    def _settings(self) -> Record:
        return {}

    def _restore(self, settings: Record, buffers: dict[str, Tensor]) -> None:
        self._replace_buffers(buffers)


def frozen_copy(module: nn.Module) -> nn.Module:
    return trainable_copy(module, None).eval().requires_grad_(False)


class ScoreModule(nn.Module):
    """What ``TorchScorer`` does, without the checks that a graph cannot hold."""

    def __init__(
        self,
        module: nn.Module,
        rule: Callable[[Any, Any], object],
        autocast: torch.dtype | None,
        *,
        scaling: Tensor | None = None,
        keep_integers: bool = False,
    ) -> None:
        super().__init__()
        self.module, self.constants = frozen_copy(module), Constants(scaling=scaling)
        self.rule, self.autocast, self.keep_integers = rule, autocast, keep_integers

    def forward(self, batch: Batch, schema: Schema) -> Tensor:
        if isinstance(batch, Tensor):
            device: torch.device | None = batch.device
            inputs = standardized(batch, self.constants.get("scaling", batch.device))
            if inputs.is_floating_point() or not self.keep_integers:
                inputs = in_dtype_of(self.module, inputs)
            batch = schema.packed(inputs.clone())  # the model may work in place
        else:
            device = module_device(self.module)
            batch = to_module(batch, self.module, keep_integers=self.keep_integers)
        with autocast_as(device or CPU, self.autocast):
            return score_in(self.rule(self.module, batch)).reshape(-1)


class FeatureModule(nn.Module):
    """A ``distance`` of the samples, or of their embeddings in ``network``."""

    def __init__(
        self,
        network: nn.Module | None,
        layer: str | None,
        encoding: nn.Module | None,
        distance: nn.Module,
        autocast: torch.dtype | None,
    ) -> None:
        super().__init__()
        self.network = None if network is None else frozen_copy(network)
        self.encoding = None if encoding is None else frozen_copy(encoding)
        self.layer, self.distance, self.autocast = layer, frozen_copy(distance), autocast
        self._traced: list[Tensor] = []
        if self.network is not None and layer is not None:
            # A compiler cannot register a hook as it runs.
            self.network.get_submodule(layer).register_forward_hook(self._record_if_traced)

    def __setstate__(self, attributes: Record) -> None:
        super().__setstate__(attributes)  # type: ignore[no-untyped-call]
        if not hasattr(self, "encoding"):  # up to release 0.3
            self.encoding = None

    def _record_if_traced(self, module: nn.Module, inputs: object, output: object) -> None:
        if is_traced():
            self._traced.append(embedding_tensor(output).clone())

    def forward(self, batch: Batch, schema: Schema) -> Tensor:
        named = {} if self.network is None else masked_arguments(batch)
        rows = next(iter(named.values())) if named else batch
        rows = rows if isinstance(rows, Tensor) else sole_input(rows)
        if self.network is not None:
            with autocast_as(rows.device, self.autocast):
                rows = in_dtype_of(self.network, rows).clone()
                if named:
                    rows = self._embed(self.network, **named | {next(iter(named)): rows})
                else:
                    rows = self._embed(self.network, rows)
        with autocast_as(rows.device, None):
            rows = as_floats(rows)
            scores: Tensor = self.distance(rows if self.encoding is None else self.encoding(rows))
        return scores

    def _embed(self, network: nn.Module, /, *inputs: Tensor, **named: Tensor) -> Tensor:
        mask = named.get(MASK)
        if self.layer is None:
            return embedding_in(network(*inputs, **named), mask)
        if is_traced():
            network(*inputs, **named)
            output = self._traced[-1]
            self._traced.clear()
            return embedding_in(output, mask)
        with recording(network, [self.layer], mask) as found:
            network(*inputs, **named)
        return found_layer(found, self.layer)
