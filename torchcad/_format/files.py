"""Atomic writes, and reads that check what they were given."""

import io
import os
import shutil
import uuid
import zipfile
from pathlib import Path
from typing import cast

import torch

from .._base.types import FilePath, Record

FORMAT_VERSION = 1
RECORD_KEY = "torchcad"


def write_atomically(content: object, path: FilePath) -> None:
    """Replace ``path`` only once its successor is whole and on disk."""
    target = Path(path).expanduser().resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("wb") as file:
            torch.save(content, file)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    except RuntimeError as error:  # torch's word for a failed write
        raise OSError(f"could not write {path}; is the disk full? ({error})") from error
    finally:
        temporary.unlink(missing_ok=True)


def write_record(record: Record, path: FilePath, beside: Record | None = None) -> None:
    write_atomically({RECORD_KEY: record} | (beside or {}), path)


def loads_safely(value: object) -> bool:
    buffer = io.BytesIO()
    try:
        torch.save(value, buffer)
        torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)
    except Exception:
        return False
    return True


def read_file(path: FilePath) -> Record:
    with Path(path).expanduser().open("rb") as file:
        try:
            # torch.load does not verify the archive's checksums.
            if (damaged := zipfile.ZipFile(file).testzip()) is not None:
                raise zipfile.BadZipFile(f"bad checksum in {damaged}")
            file.seek(0)
            content = torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:
            raise ValueError(
                f"{path} is truncated, corrupt or not a torchcad file ({type(error).__name__})"
            ) from error
    record = content.get(RECORD_KEY) if isinstance(content, dict) else None
    if not isinstance(record, dict) or not isinstance(record.get("version"), int):
        raise ValueError(
            f"{path} is not a torchcad file: it holds no calibration. Expected one written by "
            "detector.save or ConformalCallback."
        )
    if record["version"] > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {record['version']}, which is newer than the version "
            f"{FORMAT_VERSION} that this torchcad reads. Upgrade torchcad."
        )
    return cast(Record, content)
