"""Writing files so that a failure never leaves half of one."""

from __future__ import annotations

import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PathLike = str | os.PathLike[str]


def check_writable(path: PathLike) -> Path:
    """Return the path of a file that can be written, or say why it cannot."""
    target = Path(path).expanduser()
    if target.is_dir():
        raise IsADirectoryError(f"cannot write {target}: it is a folder; give a file name")
    if target.exists() and not target.is_file():
        raise OSError(f"cannot write {target}: it is not an ordinary file")
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(f"cannot write {target}: the file is read-only")
    if not target.resolve().parent.is_dir():
        raise FileNotFoundError(f"cannot write {target}: there is no folder {target.parent}")
    _try_writing(target.resolve().parent, target)
    return target


def check_folder(path: PathLike) -> Path:
    """Return the path of a folder that can be written in, or made; or say why it cannot."""
    target = Path(path).expanduser()
    nearest = next(place for place in (target, *target.absolute().parents) if place.exists())
    if not nearest.is_dir():
        raise NotADirectoryError(f"cannot write in {target}: {nearest} is a file, not a folder")
    _try_writing(nearest, target)
    return target


def _try_writing(folder: Path, target: Path) -> None:
    # Permission bits do not tell of read-only mounts and access lists, so try it.
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise type(error)(f"cannot write {target}: {error.strerror}") from None


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path, which takes the place of `path` only if the block succeeds."""
    target = check_writable(path).resolve()
    scratch = target.with_name(f".lossbayes-{secrets.token_hex(6)}.tmp")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)
