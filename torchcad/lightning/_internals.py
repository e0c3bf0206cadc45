"""All that is read of Lightning's private attributes."""

from typing import Any

from ._packages import Trainer


def loaders_of(loop: Any) -> list[object]:
    """A loop's iterables, flattened as Lightning numbers them."""
    return [] if loop._combined_loader is None else loop._combined_loader.flattened


def active_datamodule(trainer: Trainer) -> object:
    """The datamodule whose transfer hooks this run uses."""
    selector = trainer._data_connector._datahook_selector
    return selector and selector.datamodule
