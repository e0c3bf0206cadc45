"""All that is read of Lightning's private attributes. It does not import Lightning.

tests/lightning/test_internals.py holds each function to what the installed Lightning does.
"""

from collections.abc import Callable, Iterator
from typing import Any

Fetched = tuple[object, int, int]  # a batch, its number, and its loader's


def unwrap_batch_sampler(batch_sampler: Any) -> Any:
    """The prediction loop wraps a loader's batch sampler in one that must not be restarted."""
    return getattr(batch_sampler, "_batch_sampler", batch_sampler)


def unwrap_distributed_sampler(sampler: Any) -> Any:
    """The user's sampler, if this ``DistributedSampler`` was made to spread it over ranks."""
    return getattr(sampler.dataset, "_sampler", sampler)


def combined_loader(loop: Any) -> Any:
    """The ``CombinedLoader`` over all that a loop reads, or None if it has not been set up."""
    return loop._combined_loader


def combination_mode(loop: Any) -> str:
    return str(loop._combined_loader._mode)


def step_pulls_batches(loop: Any) -> bool:
    """Whether the running loop's step takes ``dataloader_iter``, whose batches no hook sees."""
    return type(loop._data_fetcher).__name__ == "_DataLoaderIterDataFetcher"


def watch_fetches(loop: Any, see: Callable[[Fetched], None]) -> None:
    """Show ``see`` each batch that the running loop takes, before any transfer hook."""
    fetcher = loop._data_fetcher

    def watched(iterator: Iterator[Fetched]) -> Iterator[Fetched]:
        # Not a for loop: iter() would start a CombinedLoader again.
        while (fetched := next(iterator, None)) is not None:
            see(fetched)
            yield fetched

    for fetched in [] if step_pulls_batches(loop) else fetcher.batches:  # fetched ahead
        see(fetched)
    fetcher.iterator = watched(fetcher.iterator)


def hparams_name(module: Any) -> str | None:
    """The argument through which ``load_from_checkpoint`` passes all hyperparameters, if any."""
    return getattr(module, "_hparams_name", None)


def active_datamodule(trainer: Any) -> object:
    """The datamodule whose transfer hooks this run uses. ``trainer.datamodule`` outlives runs."""
    selector = trainer._data_connector._datahook_selector
    return selector and selector.datamodule
