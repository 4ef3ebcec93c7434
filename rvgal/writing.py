"""Writing a file without putting its last good version at risk."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO
from uuid import uuid4

from rvgal_model.errors import RvgalError


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is whole."""
    target = Path(os.path.realpath(path))
    partial = target.parent / f".{uuid4().hex}.partial"
    try:
        if Path(path).exists() and not Path(path).is_file():  # a pipe or a device is written to, never replaced
            with Path(path).open("wb") as file:
                yield file
            return
        with partial.open("xb") as file:
            if target.exists():
                shutil.copymode(target, partial)
            yield file
        partial.replace(target)
    except OSError as error:
        raise RvgalError(f"Cannot write {os.fspath(path)}: {error.strerror}.") from None
    finally:
        with suppress(OSError):
            partial.unlink()
