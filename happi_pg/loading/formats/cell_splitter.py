"""Lines to rows of cells: the separator, and what quotes mean."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain

from happi_pg.errors import Malformed, excerpt
from happi_pg.loading.fact_maker import NumberedCells, is_comment
from happi_pg.loading.options import BadRow, Options, Report
from happi_pg.loading.scores import is_number
from happi_pg.loading.text_input import MAX_LINE

SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
_QUOTED = re.compile(r'"(?:[^"]|"")*"')
_OPEN_QUOTED = re.compile(r'"(?:[^"]|"")*')


@dataclass
class Splitter:
    separator: str
    # Whether quotes wrap cells, as in CSV, or are part of them. None until a line shows which.
    quotes: bool | None
    report: Report
    is_spaced: bool = False

    def rows(self, lines: Iterable[str], skip: Callable[[BadRow], None] | None = None) -> Iterator[NumberedCells]:
        """Yields each row with the number of its first line.

        A row with unpaired quotes goes to `skip`, if that is given.
        """
        csv.field_size_limit(MAX_LINE)
        rest, put_back = iter(lines), iter(list[str]())
        number = 0
        is_simple = not self.is_spaced and self.separator != " "
        while True:
            source = chain(put_back, rest)
            for line in source:
                number += 1
                if '"' in line and self.quotes is None:
                    self.quotes = _quotes_wrap_cells([line], self.separator, number, self.report)
                if '"' in line and self.quotes and not (is_comment(line) and line.count('"') % 2):
                    further: list[str] = []
                    try:
                        cells = self._unquoted(line, number, _recording(source, further))
                    except BadRow as error:
                        if not skip:
                            raise
                        skip(error)
                        # The open quote took in lines that may be good rows.
                        put_back = iter([*further, *put_back])
                        break
                    yield number, cells
                    number += len(further)
                elif is_simple:
                    yield number, line.rstrip("\r\n").split(self.separator)
                else:
                    cells = [cell.lstrip(" ") for cell in line.rstrip("\r\n").split(self.separator)]
                    yield number, list(filter(None, cells)) if self.separator == " " else cells
            else:
                return

    def _unquoted(self, line: str, number: int, further: Iterator[str]) -> list[str]:
        spaced = self.is_spaced or self.separator == " "
        try:
            return next(
                csv.reader(chain([line], further), delimiter=self.separator, strict=True, skipinitialspace=spaced)
            )
        except csv.Error as error:
            raise self.report.bad_row(
                number,
                f"the quotes in {excerpt(line.strip())} do not pair up: {error}",
                "If they are part of the terms, pass --no-quotes.",
            ) from None


def _recording(lines: Iterator[str], taken: list[str]) -> Iterator[str]:
    for line in lines:
        taken.append(line)
        yield line


def _quotes_wrap_cells(lines: Sequence[str], separator: str, first_number: int, report: Report) -> bool | None:
    """Whether quotes wrap cells, as in CSV, or are part of the terms. Returns None if the lines have no quotes.

    In a TSV, `"a, b"` is a literal if a program wrote it, and the term a, b if a spreadsheet did.
    """
    numbered = [(n, line) for n, line in enumerate(lines, first_number) if not is_comment(line)]
    cells = [(n, cell) for n, line in numbered for cell in line.rstrip("\r\n").split(separator) if cell]
    with_quotes = [(n, cell) for n, cell in cells if '"' in cell]
    if not with_quotes:
        return None
    is_from_windows = lines[-1].endswith("\r\n") or lines[0].endswith("\r\n")
    if not all(_QUOTED.fullmatch(cell) for _, cell in with_quotes):
        # A spreadsheet also wraps a cell that holds a line break or a tab.
        opens = [cell for _, cell in with_quotes if _OPEN_QUOTED.fullmatch(cell)]
        is_ragged = len({line.count(separator) for _, line in numbered if line.strip()}) > 1
        return bool(opens) and is_ragged and sum(cell.count('"') for _, cell in with_quotes) % 2 == 0
    if all('"' in cell or is_number(cell) for _, cell in cells) or any('""' in cell[1:-1] for _, cell in with_quotes):
        return True
    has_iris = any(re.fullmatch(r"<\S*>", cell) for _, cell in cells)
    if has_iris or not all(re.search("[,;]", cell) for _, cell in with_quotes):
        return False
    if is_from_windows:
        report.warnings.append(
            f"the quotes of {excerpt(with_quotes[0][1])} were taken as a spreadsheet's; to keep them, pass --no-quotes"
        )
        return True
    number, cell = with_quotes[0]
    raise report.fault(
        number,
        f"the quotes of {excerpt(cell)} could be part of the term, or added by a spreadsheet",
        "Pass --no-quotes to keep them, or --quotes to remove them.",
    )


def _fit(splitter: Splitter, sample: Sequence[str], least_width: int) -> tuple[float, bool]:
    """Rates a separator.

    Returns the share of lines with the commonest number of cells, and whether any row ends in a number.
    """
    rows = []
    with suppress(Malformed):
        for _, cells in splitter.rows((line for line in sample if line.strip()), skip=lambda _: None):
            rows.append(cells)
    widths = Counter(len(cells) for cells in rows if len(cells) >= least_width)
    if not widths:
        return 0.0, False
    last_cells = (list(filter(None, cells))[-1:] for cells in rows)
    return max(widths.values()) / len(sample), any(is_number(cell) for cells in last_cells for cell in cells)


def _is_pair(line: str, separator: str) -> bool:
    return line.count(separator) == 1 and separator not in "".join(filter(is_number, line.split()))


def _separator(sample: Sequence[str], options: Options, report: Report) -> str:
    least_width = 2 if options.predicate else 3
    candidates = [separator for separator in SEPARATORS if options.format != "csv" or separator != " "]
    body = [line for line in sample if line.strip() and not is_comment(line)] or sample
    fits = {
        s: _fit(Splitter(s, s != "\t" and options.quotes is not False, report), body, least_width) for s in candidates
    }
    # Terms often hold spaces and seldom tabs.
    if fits["\t"][0] >= 0.5:
        return "\t"
    best = max(candidates, key=lambda s: (fits[s][0] >= 0.5 and s != " ", fits[s]))
    if not fits[best][0]:
        raise report.fault(
            None,
            f"no usual separator splits lines like {excerpt(body[0].strip())} into facts",
            "Pass --separator or --format. For pairs without a predicate, pass --predicate NAME.",
        )
    for other in candidates:
        # Spaces would make three terms of the pair `New York,Boston`.
        makes_pairs = best == " " and (len(body) > 1 or other == "\t") and all(_is_pair(line, other) for line in body)
        if other not in (best, " ") and (fits[other] == fits[best] or makes_pairs):
            raise report.fault(
                None, f"both {SEPARATORS[best]} and {SEPARATORS[other]} could separate the columns", "Pass --separator."
            )
    return best


def splitter_for(sample: Sequence[str], options: Options, report: Report) -> Splitter:
    separator = options.separator or _separator(sample, options, report)
    quotes = options.quotes
    if quotes is None:
        quotes = _quotes_wrap_cells(sample, separator, 1, report) if separator in "\t " else True
    body = [line for line in sample if separator in line and not is_comment(line)]
    followers = set(
        re.findall(f"{re.escape(separator)}(.)", "".join(_QUOTED.sub('"', line.rstrip()) + "\n" for line in body))
    )
    is_spaced = followers - {'"'} == {" "}
    return Splitter(separator, quotes, report, is_spaced and separator != " ")
