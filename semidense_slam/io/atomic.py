"""Writes that leave the old file or the whole new one, whenever the process or the power ends."""

import os
import secrets
import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from semidense_slam.errors import SlamError


@contextmanager
def replacing(path: Path | str) -> Iterator[Path]:
    """A free path with the same suffix. What is made there becomes `path` if the block ends well."""
    path = Path(os.path.realpath(path))
    draft = path.with_name(f".{path.stem[:40]}-{secrets.token_hex(4)}{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.exists() and not (path.is_file() or path.is_dir()):  # never replace a device or a pipe
            yield path
            return
        yield draft
        for written in draft.iterdir() if draft.is_dir() else [draft]:
            descriptor = os.open(written, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)
        draft.replace(path)
    except (OSError, sqlite3.OperationalError) as error:
        raise _unwritable(path, error) from None
    finally:
        shutil.rmtree(draft, ignore_errors=True)
        with suppress(OSError):
            draft.unlink()


def write_bytes(path: Path | str, *parts: bytes | memoryview) -> None:
    with replacing(path) as draft, draft.open("wb") as file:
        file.writelines(parts)


def write_text(path: Path | str, text: str) -> None:
    write_bytes(path, text.encode())


def ensure_writable(folder: Path | str) -> None:
    """Make the folder and try it, so that a long run does not end in a surprise."""
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as file:
            file.write(b"\0")
    except FileExistsError:
        raise SlamError(f"{folder} is a file, but the results need a folder. Choose another name.") from None
    except OSError as error:
        raise _unwritable(folder, error) from None


def _unwritable(path: Path | str, error: Exception) -> SlamError:
    cause = getattr(error, "strerror", None) or error
    return SlamError(f"{path} cannot be written: {cause}. Choose a place with room where you may write.")
