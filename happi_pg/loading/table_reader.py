"""Facts from a table, whatever kind of file holds it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import chain, islice

from happi_pg.errors import excerpt
from happi_pg.loading.bad_rows import BadRows
from happi_pg.loading.columns import names, values
from happi_pg.loading.columns.roles import describe, roles_of
from happi_pg.loading.columns.table_sample import Roles, TableSample
from happi_pg.loading.fact_maker import FactMaker, NumberedCells, is_comment
from happi_pg.loading.options import BadRow, Fact, Options, Report
from happi_pg.loading.scores import ScoreReader, is_number
from happi_pg.wording import plural

ROWS_TO_LOOK_AT = 200


def _trimmed(cells: Sequence[str]) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1].strip():
        end -= 1
    return list(cells[:end])


def _filled(cells: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def _split_top(
    sample: list[NumberedCells], options: Options, report: Report
) -> tuple[list[str] | None, list[NumberedCells]]:
    """Skips any title and comments. Returns the header, if there is one, and the rows below it."""
    trimmed = [_trimmed(cells) for _, cells in sample]
    widths = Counter(len(cells) for cells in trimmed if _filled(cells) > 1 and not is_comment(cells[0]))
    width = max(widths, key=lambda width: (widths[width], width), default=0)

    @cache
    def is_header(place: int) -> bool:
        row, below = trimmed[place], trimmed[place + 1 :]
        if values.have_row_names(row, below) and names.is_header(row, [cells[1:] for cells in below], options):
            return True
        # The rows below are evidence only for a row that is as wide as they are.
        return names.is_header(row, below if len(row) >= width else [], options)

    header, start = None, len(sample)
    for place, cells in enumerate(trimmed):
        is_full = len(cells) >= width and _filled(cells) > 1
        if options.header is not False and (is_header(place) or (options.header and is_full)):
            header, start = cells, place
            break
        is_count = cells[0] in ("%", "#") and all(map(is_number, cells[1:]))
        if is_full and any(map(is_number, cells)) and not is_count:
            start = place
            break
        is_title = _filled(cells) == 1 or is_comment(cells[0])
        following = range(place + 1, min(place + 20, len(sample)))
        if not is_title and ((is_full and all(cells[:width])) or not any(map(is_header, following))):
            start = place
            break
    if start:
        report.detected.append(f"{plural(start, report.unit)} of title or comments skipped")
    return header, sample[start + 1 :] if header else sample[start:]


def _width(rows: Sequence[Sequence[str]], options: Options) -> int:
    """Returns the commonest number of cells.

    If some rows have a score and most lack one, it is the width with the score.
    """
    of_terms = 3 if options.predicate is None else 2
    rows = [cells for cells in rows if not is_comment(cells[0]) or is_number(cells[-1])] or rows
    rows = [cells for cells in rows if len(cells) >= of_terms] or rows
    counts = Counter(map(len, rows))
    width = max(counts, key=lambda width: (counts[width], width == len(rows[0]), width))
    if width == of_terms and any(len(cells) == width + 1 and is_number(cells[-1]) for cells in rows):
        return width + 1
    return width


class Table:
    """Reads the facts of a table, given as rows of cells.

    `separator` is given for a text file, in which a row that is too short may have lost any of its cells.
    """

    def __init__(self, options: Options, bad: BadRows, separator: str | None = None) -> None:
        self._options, self._bad, self._report, self._separator = options, bad, bad.report, separator

    def read(
        self, rows: Iterator[NumberedCells], header: list[str] | None = None, *, has_titles: bool = True
    ) -> Iterator[Fact]:
        """Finds the columns' roles and yields the facts.

        Pass `header` for a format that stores its column names apart from its rows.
        """
        first = list(islice((row for row in rows if _filled(row[1])), ROWS_TO_LOOK_AT))
        if header is None and has_titles:
            header, first = _split_top(first, self._options, self._report)
        body = [_trimmed(cells) for _, cells in first if _filled(cells) > 1 and _trimmed(cells) != header]
        if not body:
            raise self._report.fault(first[0][0] if first else None, "the file holds no facts")
        written = header
        # With commas, the cell too many may be half of a score.
        if header and self._separator != "," and values.have_row_names(header, body):
            header = ["", *header]
        width = len(header) if header else _width(body, self._options)
        sample = TableSample(header, width, body, first[0][0], self._options, self._report)
        roles = roles_of(sample)
        self._report.detected.append(describe(roles, header))
        if roles.score is None:
            self._report.warn_of_no_scores("the file has no scores", self._options)
        return self._facts(chain(first, rows), written, sample, roles)

    def _facts(
        self, rows: Iterator[NumberedCells], header: list[str] | None, sample: TableSample, roles: Roles
    ) -> Iterator[Fact]:
        width, needed = sample.width, 1 + max(place for place in roles if place is not None)
        fact = FactMaker(self._options, self._report, commas_likely=self._separator == ";").fact
        for line, cells in rows:
            try:
                if len(cells) != width or needed > width or not cells[0].strip() or cells == header:
                    filled = _trimmed(cells)
                    is_remark = filled and is_comment(filled[0]) and len(filled) < needed and not is_number(filled[-1])
                    if not filled or filled == header or is_remark:
                        continue
                    cells = self._padded(line, cells, needed, sample, roles)
                yield fact(line, cells, roles)
            except BadRow as error:
                if line == sample.line and sample.may_have_header:
                    error.hint = f"If this {self._report.unit} is a header, pass --header."
                self._bad.skip(error)

    def _padded(self, line: int, cells: list[str], needed: int, sample: TableSample, roles: Roles) -> list[str]:
        """Pads a row that only lacks empty cells or its score. Raises BadRow for any other row of the wrong width."""
        count = len(_trimmed(cells))
        is_long = count > sample.width and not (self._options.columns and not sample.header)
        if not is_long and (len(cells) >= needed or self._separator is None):
            return cells + [""] * (needed - len(cells))
        shown = excerpt((self._separator or ", ").join(cells[:count]))
        complaint = f"{shown} has {plural(count, 'column')}, where {sample.width if is_long else needed} are expected"
        if is_long and roles.score is None and count == sample.width + 1 and values.has_fractions(cells[count - 1 :]):
            hint = f"If some rows have a score, pass {sample.option(*roles[:3], count - 1)} --default-prob P."
            raise self._report.bad_row(line, complaint, hint)
        # If its last cell could be the score, it is a term that the row lacks.
        last = cells[count - 1]
        is_rescaled = self._options.scale or self._options.score
        ends_in_score = is_number(last) and (is_rescaled or values.has_fractions([last]) or last.strip() in ("0", "1"))
        if is_long or roles.score != count or needed != count + 1 or ends_in_score:
            raise self._report.bad_row(line, complaint)
        ScoreReader(self._options, self._report).default(line, complaint)
        return [*cells, ""]
