"""All that is read of Lightning's private attributes. It does not import Lightning.

tests/lightning/test_internals.py holds each function to what the installed Lightning does.
"""

from typing import Any


def unwrap_batch_sampler(batch_sampler: Any) -> Any:
    """The prediction loop wraps a loader's batch sampler in one that must not be restarted."""
    return getattr(batch_sampler, "_batch_sampler", batch_sampler)


def unwrap_distributed_sampler(sampler: Any) -> Any:
    """The user's sampler, if this ``DistributedSampler`` was made to spread it over ranks."""
    return getattr(sampler.dataset, "_sampler", sampler)


def loaders_of(loop: Any) -> list[object]:
    """A loop's iterables, flattened as Lightning numbers them."""
    return [] if loop._combined_loader is None else loop._combined_loader.flattened


def active_datamodule(trainer: Any) -> object:
    """The datamodule whose transfer hooks this run uses. ``trainer.datamodule`` outlives runs."""
    selector = trainer._data_connector._datahook_selector
    return selector and selector.datamodule
