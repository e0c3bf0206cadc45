"""Noticing that a model's weights have changed since it was calibrated."""

from collections.abc import Iterable, Sequence

from torch import Tensor, nn

from .._base.checksum import checksum


def _weights(module: nn.Module) -> list[Tensor]:
    state = module.state_dict(keep_vars=True)
    unsaved = [buffer for name, buffer in module.named_buffers() if name not in state]
    return [value for value in state.values() if isinstance(value, Tensor)] + unsaved


def fingerprint(modules: Iterable[nn.Module]) -> int:
    """The same in every process and on every device. Lightning checkpoints store it."""
    return checksum(tensor for module in modules for tensor in _weights(module))


class WeightGuard:
    """Remembers the weights of ``modules``, and raises ``message`` once they differ."""

    def __init__(self, modules: Sequence[nn.Module], message: str) -> None:
        self.modules, self.message = modules, message
        self.fingerprint = fingerprint(modules)

    def check(self) -> None:
        if self.modules and fingerprint(self.modules) != self.fingerprint:
            raise RuntimeError(self.message)
