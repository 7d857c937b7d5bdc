"""Bytes to lines of text: compression, encodings and line ends."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from typing import IO, Any

from happi_pg.errors import InvalidValue, excerpt
from happi_pg.loading import code_pages
from happi_pg.loading.options import Report

MAX_LINE = 16 << 20
_BLOCK = 1 << 18

_COMPRESSIONS: dict[str, tuple[bytes, Callable[..., Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9](1AY&SY|\x17rE8P)", bz2.open),
    "xz": (rb"\xfd7zXZ\x00", lzma.open),
}
_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": ("an old or encrypted spreadsheet", "Save it as CSV, or as .xlsx without a password."),
    b"\x28\xb5\x2f\xfd": ("compressed with zstd", "Unpack it."),
}
# UTF-32's little-endian mark starts with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class Blocks(io.RawIOBase):
    """A stream over blocks of bytes."""

    def __init__(self, blocks: Iterator[bytes]) -> None:
        self._blocks = blocks
        self._rest = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._rest = self._rest or memoryview(next(filter(None, self._blocks), b""))
        size = min(len(buffer), len(self._rest))
        buffer[:size] = self._rest[:size]
        self._rest = self._rest[size:]
        return size


def decompressed(stream: IO[bytes], report: Report) -> Iterator[bytes]:
    """Yields the stream's bytes in blocks, decompressed if they are gzip, bzip2 or xz."""
    first = stream.read(_BLOCK)
    blocks = chain([first], iter(partial(stream.read, _BLOCK), b""))
    for magic, (what, hint) in _UNREADABLE.items():
        if first.startswith(magic):
            raise report.fault(None, f"this is {what}", hint)
    for name, (magic, opener) in _COMPRESSIONS.items():
        if re.match(magic, first):
            report.detected.append(name)
            try:
                yield from iter(partial(opener(io.BufferedReader(Blocks(blocks))).read, _BLOCK), b"")
            except (EOFError, OSError, lzma.LZMAError, zlib.error) as error:
                raise report.fault(None, f"the {name} data is damaged: {error}") from None
            return
    yield from blocks


def _declared_encoding(start: bytes) -> str | None:
    """Returns the encoding that a byte order mark, UTF-16's zero bytes or an XML declaration shows."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    # Separators and line ends are ASCII, so UTF-16 shows in where the zeros fall.
    even, odd = start[:2000:2].count(0), start[1:2000:2].count(0)
    if max(even, odd) > 2 + 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    declared = re.match(rb"""\s*<\?xml[^>]*encoding=["']([\w.-]+)""", start)
    return declared[1].decode() if declared else None


def _decoder(encoding: str) -> codecs.IncrementalDecoder:
    try:
        b"\0\0\0\0".decode(encoding)
        return codecs.getincrementaldecoder(encoding)()
    except (LookupError, UnicodeError):
        raise InvalidValue(f"there is no text encoding {excerpt(encoding)}") from None


def texts(blocks: Iterator[bytes], encoding: str | None, report: Report) -> Iterator[str]:
    """Decodes the blocks, and yields the text in pieces that are never empty."""
    first = next(blocks, b"")
    encoding = encoding or _declared_encoding(first)
    decoder = _decoder(encoding or "ascii")
    number, is_guessed = 1, not encoding
    for block in chain([first], blocks, [b""]):
        # ASCII fits every candidate, so the choice waits for the first block that is not.
        if not encoding and not block.isascii():
            encoding = code_pages.guess(block, number, report)
            decoder = _decoder(encoding)
        try:
            text = decoder.decode(block, final=not block)
        except UnicodeError as error:
            place = getattr(error, "start", 0)
            hint = code_pages.MIXED if is_guessed and encoding == "utf-8" else code_pages.readings(block, place)
            line = number + block.count(b"\n", 0, place)
            raise report.fault(line, f"the text is not valid {encoding}", hint) from None
        if block is first:
            text = text.removeprefix("\ufeff")
        if text:
            yield text
        number += text.count("\n") or text.count("\r")
    report.detected.append(encoding or "ASCII")


def lines(pieces: Iterator[str], report: Report) -> Iterator[str]:
    """Splits the text into lines, which keep their line ends: LF, CR or CRLF."""
    pending, number = "", 1
    for text in chain(pieces, [""]):
        if text and "\n" not in text and "\r" not in text and not pending.endswith("\r"):
            # Searching all of a very long line again for each piece would take quadratic time.
            found, pending = [], pending + text
        else:
            found = io.StringIO(pending + text, newline="").readlines()
            pending = found.pop() if text and not found[-1].endswith("\n") else ""
        if len(pending) > MAX_LINE:
            raise report.fault(number + len(found), f"the line is longer than {MAX_LINE >> 20} MB, which is the limit")
        number += len(found)
        yield from found
