"""Bytes to and from a local path or an fsspec URL. A local file is replaced whole or not at all."""

import io
import os
import shutil
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

from .._base.types import FilePath


def is_url(path: FilePath) -> bool:
    return "://" in os.fspath(path) and not os.fspath(path).startswith("file://")


def local_path(path: FilePath) -> Path:
    return Path(os.fspath(path).removeprefix("file://")).expanduser()


def _remote(url: FilePath) -> tuple[Any, str]:
    from fsspec.core import url_to_fs  # torch depends on it

    system, name = url_to_fs(os.fspath(url))
    return system, name


def is_file(path: FilePath) -> bool:
    if not is_url(path):
        return local_path(path).is_file()
    system, name = _remote(path)
    return bool(system.isfile(name))


def open_for_reading(path: FilePath) -> IO[bytes]:
    if not is_url(path):
        return local_path(path).open("rb")
    system, name = _remote(path)
    return io.BytesIO(system.cat_file(name))


def replace(path: FilePath, write: Callable[[IO[bytes]], None]) -> None:
    """Give ``path`` the bytes that ``write`` writes, once they are all there."""
    if is_url(path):
        (system, name), buffer = _remote(path), io.BytesIO()
        write(buffer)
        with suppress(OSError, NotImplementedError):  # object stores need no folders
            system.makedirs(name.rpartition("/")[0], exist_ok=True)
        system.pipe_file(name, buffer.getvalue())
        return
    target = local_path(path).resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    # In a folder, since a temporary file of its own would be readable by its owner alone.
    with tempfile.TemporaryDirectory(".tmp", ".torchcad-", target.parent) as folder:
        temporary = Path(folder, "file")
        with temporary.open("wb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
