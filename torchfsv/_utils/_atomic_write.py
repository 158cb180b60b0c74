"""Files that are written whole or not at all."""

import os
import secrets
import shutil
from contextlib import suppress
from pathlib import Path

PathLike = str | os.PathLike[str]


def writable_path(path: PathLike) -> Path:
    """Resolve a path, and raise if no regular file can stand there."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot save to {path}: there is no directory {target.parent}")
    if target.exists() and not target.is_file():
        raise IsADirectoryError(f"cannot save to {path}: it exists, and is not a regular file")
    return target


def replace_file(path: PathLike, content: bytes) -> None:
    """Write a file so that, whenever the process dies, the file is wholly old or wholly new."""
    target = writable_path(path)
    temporary = target.with_name(f".torchfsv-{secrets.token_hex(8)}.tmp")
    try:
        with temporary.open("xb") as file:
            with suppress(FileNotFoundError):
                shutil.copymode(target, temporary)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
