"""Write a file whole or not at all."""

from __future__ import annotations

import os
import stat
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
            # Writers keep the mode of a file that exists, so a replacement is private from the
            # start. A new file gets what the umask leaves.
            temporary.touch(0o600 if target.exists() else 0o666, exist_ok=False)
            yield temporary
            if target.exists():
                _copy_access(target, temporary)
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        reason = error.strerror or error
        raise PlaqrError(f"Cannot write {path}: {reason}. Choose another place.") from error


def _copy_access(source: Path, copy: Path) -> None:
    """Give a copy the group and the mode of its source."""
    status = source.stat()
    mode = stat.S_IMODE(status.st_mode)
    if copy.stat().st_gid != status.st_gid:
        try:
            os.chown(copy, -1, status.st_gid)
        except OSError:  # the rights of one group must not pass to another
            mode &= ~stat.S_IRWXG
    copy.chmod(mode)


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomically(path) as temporary:
        temporary.write_bytes(text.encode(errors="backslashreplace"))
