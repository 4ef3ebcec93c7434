"""From a file's bytes to text."""

import codecs
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import TextIO

from rvgal_model.errors import RvgalError
from rvgal_tables.notes import Notes
from rvgal_tables.table import BadCell

SAMPLE_BYTES = 1 << 20
MAX_LINE_CHARACTERS = 1 << 24
MARKS = (
    *((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32")),
    *((codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16")),
)
CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp932", "gbk", "cp949")
# Other scripts, read as Windows-1252, come out as runs of accented letters or as symbols.
GARBLED = re.compile(r"[^\x00-\x7f]{3}|[^\x00-\x7f\xc0-\xff\xa0\xb0\xb5\u2013\u2019\u0152\u0153\u0160\u0161]")


def _as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("rvgal-western", _as_western)


@dataclass
class TextFile:
    path: Path
    name: str
    encoding: str
    notes: Notes
    guessed: bool = False  # bytes that are not UTF-8 are taken to be Windows-1252

    @contextmanager
    def open(self) -> Iterator[TextIO]:
        """Every kind of line end reads as a newline."""
        try:
            with self.path.open(encoding=self.encoding, errors="rvgal-western" if self.guessed else None) as stream:
                yield stream
        except UnicodeError:
            raise RvgalError(
                f"{self.name} is not valid {self.encoding.removesuffix('-sig')} text. "
                "Give its encoding with --encoding, or save it as UTF-8."
            ) from None

    def lines(self, stream: TextIO) -> Iterator[str]:
        unchecked = iter(partial(stream.readline, MAX_LINE_CHARACTERS), "")

        def batches() -> Iterator[list[str]]:  # a step in Python for each line would take a quarter of the time
            while lines := list(islice(unchecked, 32)):
                if max(map(len, lines)) == MAX_LINE_CHARACTERS:
                    raise RvgalError(
                        f"{self.name} has a line of over {MAX_LINE_CHARACTERS:,} characters. Write one row a line."
                    )
                yield lines

        return chain.from_iterable(batches())

    def check_text(self, text: str) -> None:
        """A guess matters only where it reaches a value that the model uses."""
        if not self.guessed or text.isascii():
            return
        if GARBLED.search(text):
            raise BadCell(
                "may be garbled: the file is not UTF-8, and does not say which code page it uses. "
                "Give it with --encoding (such as cp1250, cp1251, cp1252 or cp932), or save the file as UTF-8."
            )
        message = f"{self.name} is not UTF-8, so it was read as Windows-1252. If that is wrong, give --encoding."
        self.notes.tell("encoding", self.name, message)


def text_file(path: Path, name: str, encoding: str | None, expected: Sequence[str], notes: Notes) -> TextFile:
    """Go by a byte-order mark, the user, valid UTF-8, then the code page that spells the `expected` words."""
    with path.open("rb") as stream:
        head = stream.read(SAMPLE_BYTES)
    for mark, marked in MARKS:
        if head.startswith(mark):
            return TextFile(path, name, marked, notes)
    if encoding is not None:
        is_utf8 = head.startswith(codecs.BOM_UTF8) or codecs.lookup(encoding).name == "utf-8"
        return TextFile(path, name, "utf-8-sig" if is_utf8 else encoding, notes)
    for zeros, wide in ((head[1:400:2], "utf-16-le"), (head[0:400:2], "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2:
            return TextFile(path, name, wide, notes)
    foreign = _first_foreign_bytes(path)
    if foreign is None:
        return TextFile(path, name, "utf-8-sig", notes)
    telling = [word for word in expected if not word.isascii()]
    if telling and not any(word.encode() in head for word in telling):
        for page in CODE_PAGES:
            text = (head + foreign).decode(page, "replace").casefold()
            if any(word.casefold() in text for word in telling):
                return TextFile(path, name, page, notes)
    return TextFile(path, name, "utf-8-sig", notes, guessed=True)


def _first_foreign_bytes(path: Path) -> bytes | None:
    decoder = codecs.getincrementaldecoder("utf-8")()
    with path.open("rb") as stream:
        while True:
            piece = stream.read(SAMPLE_BYTES)
            try:
                decoder.decode(piece, final=not piece)
            except UnicodeDecodeError:
                return piece
            if not piece:
                return None
