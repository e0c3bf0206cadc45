"""Files with a checksum of their content, and reads that check what they were given."""

import io
import zipfile
from typing import IO, cast

import torch

from .._base.types import FilePath, Record
from . import storage
from .digest import has_checksums, is_intact, with_checksums

FORMAT_VERSION = 1
RECORD_KEY = "torchcad"
_DIRECTORY_FLAG = 0x10


def write_record(record: Record, path: FilePath, beside: Record | None = None) -> None:
    """Write a detector's ``record``, and ``beside`` it the entries of a Lightning checkpoint."""
    write_atomically({RECORD_KEY: with_checksums(record, beside)} | (beside or {}), path)


def write_atomically(content: object, path: FilePath) -> None:
    try:
        storage.replace(path, lambda file: torch.save(content, file))
    except RuntimeError as error:  # torch's word for a failed write
        raise OSError(f"could not write {path}; is the disk full? ({error})") from error


def loads_safely(value: object) -> bool:
    buffer = io.BytesIO()
    try:
        torch.save(value, buffer)
        _load(buffer)
    except Exception:
        return False
    return True


def read_file(path: FilePath) -> Record:
    with storage.open_for_reading(path) as file:
        try:
            archive = _checked_archive(file)
            content = _load(file)
            if (record := _record_in(content)) is not None and not has_checksums(record):
                content = _load(_repacked(archive))
        except MemoryError:
            raise
        except Exception as error:
            raise _corrupt(path, type(error).__name__) from error
    if (record := _record_in(content)) is None:
        raise ValueError(
            f"{path} is not a torchcad file: it holds no calibration. Expected one written by "
            "detector.save or ConformalCallback."
        )
    if record["version"] > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {record['version']}, which is newer than the version "
            f"{FORMAT_VERSION} that this torchcad reads. Upgrade torchcad."
        )
    if not is_intact(record, _beside(cast(Record, content))):
        raise _corrupt(path, "its content does not match its checksum")
    return cast(Record, content)


def check_archive(path: FilePath) -> None:
    """The check that is possible for a torch file without a checksum of ours."""
    with storage.open_for_reading(path) as file:
        try:
            if zipfile.is_zipfile(file):  # a checkpoint plugin may have a format of its own
                _checked_archive(file)
        except Exception as error:
            raise _corrupt(path, type(error).__name__) from error


def _corrupt(path: FilePath, reason: str) -> ValueError:
    return ValueError(f"{path} is truncated, corrupt or not a torchcad file ({reason})")


def _beside(content: Record) -> Record:
    return {key: value for key, value in content.items() if key != RECORD_KEY}


def _record_in(content: object) -> Record | None:
    record = content.get(RECORD_KEY) if isinstance(content, dict) else None
    return record if isinstance(record, dict) and isinstance(record.get("version"), int) else None


def _load(file: IO[bytes]) -> object:
    file.seek(0)
    return torch.load(file, map_location="cpu", weights_only=True, mmap=False)


def _checked_archive(file: IO[bytes]) -> zipfile.ZipFile:
    """torch verifies no CRC, and reads an entry that is flagged as a folder as arbitrary bytes."""
    archive = zipfile.ZipFile(file)
    if any(entry.external_attr & _DIRECTORY_FLAG for entry in archive.infolist()):
        raise zipfile.BadZipFile("an entry is flagged as a folder")
    has_crcs = any(entry.CRC for entry in archive.infolist())  # torch can be told to write none
    if has_crcs and (damaged := archive.testzip()) is not None:
        raise zipfile.BadZipFile(f"bad CRC in {damaged}")
    return archive


def _repacked(archive: zipfile.ZipFile) -> IO[bytes]:
    """The bytes whose CRCs were verified. torch's reader may find others in a damaged archive."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as fresh:
        for name in archive.namelist():
            fresh.writestr(name, archive.read(name))
    return buffer
