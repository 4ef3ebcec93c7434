"""Compressed files and archives, unpacked into a temporary folder."""

import bz2
import gzip
import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import IO, Any

import pyarrow as pa

from rvgal_model.errors import RvgalError
from rvgal_tables.formats.signatures import HEAD_BYTES, binary_format

MAX_UNPACKED_BYTES = 2_000_000_000
MAX_MEMBERS = 1_000
MAX_LAYERS = 3

_STREAMS: dict[str, Callable[[Path], Any]] = {
    "gzip": gzip.open,
    "bzip2": bz2.open,
    "xz": lzma.open,
    "zstd": lambda path: pa.input_stream(path, "zstd"),
    "lz4": lambda path: pa.input_stream(path, "lz4"),
}
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_DOCUMENT_PARTS = {"word/document.xml": "a Word document", "ppt/presentation.xml": "a PowerPoint presentation"}
_DAMAGE = (EOFError, OSError, RuntimeError, lzma.LZMAError, zlib.error, zipfile.BadZipFile, tarfile.TarError)


@dataclass(frozen=True)
class File:
    path: Path
    name: str
    format: str | None  # None for text
    member: str = ""  # its name within an archive

    @classmethod
    def at(cls, path: Path, name: str, member: str = "") -> "File":
        with path.open("rb") as stream:
            return cls(path, name, binary_format(stream.read(HEAD_BYTES)), member)


class Unpacker:
    """Unpacks one input, within the limits. Names in an archive are never used as paths."""

    def __init__(self, stack: ExitStack) -> None:
        self._stack, self._bytes, self._files = stack, 0, 0
        self._folder: Path | None = None

    def unpack(self, file: File, layers: int = 0) -> list[File]:
        if file.format not in (*_STREAMS, "tar") and not (file.format == "zip" and _is_archive(file)):
            return [file]
        if layers == MAX_LAYERS:
            raise RvgalError(f"{file.name} is packed more than {MAX_LAYERS} times over. Unpack it first.")
        try:
            inner = [self._copy(stream, file, member) for member, stream in _contents(file)]
        except (*_DAMAGE, pa.ArrowException) as error:
            cause = "it needs a password" if "password" in str(error) else error
            raise RvgalError(
                f"{file.name} is compressed as {file.format}, and cannot be unpacked ({cause}). "
                "Unpack it yourself, or fetch it again."
            ) from None
        if not inner:
            raise RvgalError(f"{file.name} is an archive with no files in it.")
        return [plain for each in inner for plain in self.unpack(each, layers + 1)]

    def _copy(self, stream: IO[bytes], origin: File, member: str) -> File:
        self._files += 1
        if self._files > MAX_MEMBERS:
            raise RvgalError(f"{origin.name} holds over {MAX_MEMBERS:,} files. Unpack it, and name those with data.")
        self._folder = self._folder or Path(self._stack.enter_context(TemporaryDirectory(prefix="rvgal-")))
        path = self._folder / str(self._files)
        with path.open("wb") as copy:
            while piece := stream.read(1 << 20):
                self._bytes += copy.write(piece)
                _check_size(origin, self._bytes)
        return File.at(path, f"{origin.name}, member {member!r}" if member else origin.name, member or origin.member)


def _check_size(file: File, size: int) -> None:
    if size > MAX_UNPACKED_BYTES:
        raise RvgalError(
            f"{file.name} unpacks to over {MAX_UNPACKED_BYTES:,} bytes. If that is right, unpack it first."
        )


def _is_archive(file: File) -> bool:
    """Workbooks are zips too. One that is damaged is left to the workbook reader, unless its name says otherwise."""
    try:
        with zipfile.ZipFile(file.path) as archive:
            names = set(archive.namelist())
    except _DAMAGE:
        return file.name.lower().endswith(".zip")
    for part in names & _DOCUMENT_PARTS.keys():
        raise RvgalError(f"{file.name} is {_DOCUMENT_PARTS[part]}. Copy its table into a workbook or a CSV file.")
    return not names & _WORKBOOK_PARTS


def _contents(file: File) -> Iterator[tuple[str, IO[bytes]]]:
    if file.format == "zip":
        with zipfile.ZipFile(file.path) as archive:
            _check_size(file, sum(entry.file_size for entry in archive.infolist()))
            for entry in archive.infolist():
                if not entry.is_dir() and _is_visible(entry.filename):
                    with archive.open(entry) as stream:
                        yield entry.filename, stream
    elif file.format == "tar":
        with tarfile.open(file.path, "r:") as tar:
            for item in tar:
                if item.isfile() and _is_visible(item.name) and (content := tar.extractfile(item)):
                    yield item.name, content
    else:
        with _STREAMS[file.format or ""](file.path) as stream:
            yield "", stream


def _is_visible(name: str) -> bool:
    """macOS adds a hidden file beside each real one."""
    return not PurePosixPath(name).name.startswith(".") and not name.startswith("__MACOSX/")
