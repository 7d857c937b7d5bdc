"""The records of JSON Lines and of a JSON array, one at a time."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

from happi_pg.errors import Malformed, excerpt
from happi_pg.loading.bad_rows import BadRows
from happi_pg.loading.options import BadRow, Report
from happi_pg.loading.text_input import MAX_LINE

Record = tuple[int, Any]

_SPACE = re.compile(r"[ \t\r\n]*")
_LINE_END = re.compile(r"[\r\n]")
# Comments, and the fences of Markdown.
_REMARKS = ("#", "//", "```")
ARRAY_START = re.compile(r'\s*(?:(?:#|//|```)[^\r\n]*[\r\n]\s*)*\[\s*(\{\s*["}]|\[\s*("|-?[0-9.]+\s*,)|\]\s*$)')
SHAPES = (
    "A file is one array of records, or has a record on each line. "
    "For an array within an object, load the output of jq .KEY."
)


class RepeatedKeys(dict[str, Any]):
    """An object that has a key twice."""


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found = dict(pairs)
    return found if len(found) == len(pairs) else RepeatedKeys(found)


# Numbers stay as they are written.
_DECODER = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str, object_pairs_hook=_object)


def _complaint(text: str, error: Exception) -> str:
    return f"{excerpt(text.strip())} is not JSON: {getattr(error, 'msg', 'it nests too deeply')}"


def parse(text: str, line: int, report: Report) -> Any:
    try:
        return _DECODER.decode(text)
    except (ValueError, RecursionError) as error:
        raise report.bad_row(line, _complaint(text, error), "Each line must be one record.") from None


def _record_after(numbered: Iterator[tuple[int, str]], opening: BadRow, report: Report) -> list[Record]:
    """Reads the line after one that ends in an open bracket.

    If it is a whole record, the earlier line was only cut short. Otherwise one value spans many lines, which is an
    error even under --skip-bad, since some of its lines would pass for records.
    """
    line, text = next(numbered, (0, ""))
    if not text:
        return []
    if text.startswith(("{", "[")):
        with suppress(BadRow):
            return [(line, parse(text, line, report))]
    raise Malformed(str(opening), hint=SHAPES) from None


def of_lines(lines: Iterable[str], bad: BadRows) -> Iterator[Record]:
    numbered = ((line, text) for line, text in enumerate(lines, 1) if text.strip() and not text.startswith(_REMARKS))
    for line, text in numbered:
        try:
            yield line, parse(text, line, bad.report)
        except BadRow as error:
            following = _record_after(numbered, error, bad.report) if text.rstrip().endswith(("{", "[")) else []
            bad.skip(error)
            yield from following


class _Window:
    """A sliding window over the text. A JSON array is often one line, however large, so it cannot be read by lines."""

    def __init__(self, pieces: Iterator[str], report: Report) -> None:
        self._pieces, self._report = pieces, report
        self._text, self._place = "", 0
        self.count = 0

    def _extend(self) -> bool:
        more = next(self._pieces, "")
        self._text, self._place = self._text[self._place :] + more, 0
        return bool(more)

    def peek(self) -> str:
        while True:
            space = _SPACE.match(self._text, self._place)
            self._place = space.end() if space else self._place
            if self._place < len(self._text) or not self._extend():
                return self._text[self._place : self._place + 1]

    def skip_remarks(self) -> None:
        while self.peek() in ("#", "/", "`"):
            while not (end := _LINE_END.search(self._text, self._place)):
                self._place = len(self._text)
                if not self._extend():
                    return
            self._place = end.end()

    def accept(self, mark: str) -> bool:
        """Consumes the next character if it is `mark`, and returns whether it was."""
        is_there = self.peek() == mark
        if is_there:
            self._place += 1
        return is_there

    def value(self) -> Any:
        self.peek()
        self.count += 1
        while True:
            try:
                value, self._place = _DECODER.raw_decode(self._text, self._place)
                return value
            except (ValueError, RecursionError) as error:
                # Only more text can tell a record that is cut short from one that is wrong.
                is_long = len(self._text) - self._place > MAX_LINE
                if is_long or not self._extend():
                    complaint = _complaint(self._text[self._place : self._place + 100], error)
                    hint = f"If it is, it is longer than {MAX_LINE >> 20} MB, which is the limit." if is_long else None
                    raise self._report.fault(self.count, complaint, hint) from None

    def fault(self, expected: str) -> Malformed:
        found = excerpt(self._text[self._place :], 30) if self.peek() else "the end of the file"
        return self._report.fault(self.count, f"{found} follows, where JSON needs {expected}")


def of_array(pieces: Iterator[str], report: Report) -> Iterator[Record]:
    """Yields the records of a JSON array with their numbers. Several arrays may follow each other, as batches do."""
    window = _Window(pieces, report)
    window.skip_remarks()
    while window.accept("["):
        is_open = not window.accept("]")
        while is_open:
            value = window.value()
            yield window.count, value
            # A comma after the last record leaves no doubt.
            has_comma, is_open = window.accept(","), not window.accept("]")
            if is_open and not has_comma:
                raise window.fault("a comma or ]")
        window.skip_remarks()
    if window.peek():
        raise window.fault("the end of the file")
