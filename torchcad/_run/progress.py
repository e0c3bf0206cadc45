"""Progress bars. A call with several stages shows them one after another on a single bar."""

import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import NoReturn, Protocol

from tqdm.auto import tqdm

_DELAY = 1  # seconds of work, after which a bar shows by default


class Bar(Protocol):
    def update(self, steps: int = 1, /) -> object: ...


class _NoBar:
    """Even a disabled tqdm takes longer to make than a small batch takes to score."""

    def update(self, steps: int = 1, /) -> None: ...


_NO_BAR = nullcontext(_NoBar())


class _SharedBar:
    """It waits as long as a single bar does, but counts from the start of the call."""

    def __init__(self, progress: bool | None) -> None:
        self._disable = None if progress is None else False
        self._shows_from = time.monotonic() + (_DELAY if progress is None else 0)
        self._bar: tqdm[NoReturn] | None = None
        self._stage: tuple[str, int | None, str] | None = None
        self._unshown = 0

    @contextmanager
    def stage(self, description: str, total: int | None, unit: str) -> Iterator[Bar]:
        if self._stage is not None:  # work within a stage belongs to that stage
            yield _NoBar()
            return
        self._stage, self._unshown = (description, total, unit), 0
        try:
            if self._bar is not None:
                self._bar.set_description_str(description, refresh=False)
                self._bar.total, self._bar.unit = total, unit
                self._bar.reset()
            self.update(0)
            yield self
        finally:
            self._stage = None

    def update(self, steps: int = 1, /) -> None:
        self._unshown += steps
        if self._bar is None and self._stage and time.monotonic() >= self._shows_from:
            name, total, unit = self._stage
            self._bar = tqdm(desc=name, total=total, unit=unit, leave=False, disable=self._disable)
        if self._bar is not None:
            self._bar.update(self._unshown)
            self._unshown = 0

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


_shared: ContextVar[_SharedBar | None] = ContextVar("shared_bar", default=None)


@contextmanager
def one_bar(progress: bool | None) -> Iterator[None]:
    """Within it, each :func:`progress_bar` is a stage of the same bar."""
    token = _shared.set(bar := _SharedBar(progress))
    try:
        yield
    finally:
        _shared.reset(token)
        bar.close()


def progress_bar(
    progress: bool | None, description: str, total: int | None, unit: str
) -> AbstractContextManager[Bar]:
    """A bar. By default it shows on a terminal or in a notebook, once the work proves slow."""
    if progress is not None and not progress:
        return _NO_BAR
    if (shared := _shared.get()) is not None:
        return shared.stage(description, total, unit)
    disable, delay = (None, _DELAY) if progress is None else (False, 0)
    return tqdm(desc=description, total=total, unit=unit, leave=False, disable=disable, delay=delay)
