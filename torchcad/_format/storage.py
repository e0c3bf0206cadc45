"""Bytes to and from a local path or an fsspec URL. A local file is replaced whole or not at all."""

import io
import os
import shutil
import sys
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

from .._base.types import FilePath

if sys.platform != "win32":
    import fcntl

_TEMPORARY = ".torchcad-{}.tmp"
_ATTEMPTS = 5
_ABANDONED_SECONDS = 3600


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
    _remove_abandoned(target.parent)
    if not any(_try_replacing(target, write) for _ in range(_ATTEMPTS)):
        raise OSError(f"could not write {path}: something keeps deleting the temporary file")


def _try_replacing(target: Path, write: Callable[[IO[bytes]], None]) -> bool:
    """False if another save took the temporary file for litter, before it was locked."""
    temporary = target.with_name(_TEMPORARY.format(uuid.uuid4().hex))
    try:
        with temporary.open("xb") as file:
            with suppress(OSError):
                _lock(file)
            write(file)
            file.flush()
            os.fsync(file.fileno())
            if sys.platform == "win32":  # which cannot rename an open file
                file.close()
            try:
                if target.is_file():
                    shutil.copymode(target, temporary)
                os.replace(temporary, target)
            except FileNotFoundError:
                return False
        return True
    finally:
        temporary.unlink(missing_ok=True)


def _lock(file: IO[bytes]) -> None:
    """Mark a file as being written. The system lifts the mark however the process ends."""
    if sys.platform != "win32":  # there an open file cannot be deleted, which does the same
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _remove_abandoned(folder: Path) -> None:
    for path in folder.glob(_TEMPORARY.format("*")):
        with suppress(OSError):
            if _is_abandoned(path):
                path.unlink()


def _is_abandoned(path: Path) -> bool:
    with path.open("r+b" if os.access(path, os.W_OK) else "rb") as file:  # NFS locks need writing
        try:
            _lock(file)
        except BlockingIOError:
            return False
        except OSError:  # a file system without locks
            return time.time() - path.stat().st_mtime > _ABANDONED_SECONDS
    return True
