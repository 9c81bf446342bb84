"""Write a file whole or not at all."""

from __future__ import annotations

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .errors import PlaqrError

PathLike = str | os.PathLike[str]


def writable(path: PathLike) -> Path:
    """Return where a file will go, or refuse before any long work is spent on it."""
    if not isinstance(path, str | os.PathLike):
        raise PlaqrError(f"Expected the path of a file to write; got {path!r}.")
    target = Path(path).expanduser().resolve()
    if target.exists() and not target.is_file():
        raise PlaqrError(f"Cannot write {path}: it is not a regular file. Name a file.")
    if not target.parent.is_dir():
        raise PlaqrError(f"Cannot write {path}: its folder does not exist. Create it first.")
    return target


@contextmanager
def atomically(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path that replaces ``path`` once it has been written."""
    target = writable(path)
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        try:
            yield temporary
            if target.exists():
                shutil.copymode(target, temporary)
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        reason = error.strerror or error
        raise PlaqrError(f"Cannot write {path}: {reason}. Choose another place.") from error


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomically(path) as temporary:
        temporary.write_bytes(text.encode(errors="backslashreplace"))
