"""Facts from TSV, CSV and the like."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice

from happi_pg.errors import excerpt
from happi_pg.loading import columns, splitting
from happi_pg.loading.options import Fact, Options, Report
from happi_pg.loading.rows import FactMaker
from happi_pg.loading.scores import is_number
from happi_pg.loading.splitting import Row, is_comment

_ROWS_TO_LOOK_AT = 200


def _trimmed(cells: Sequence[str]) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1].strip():
        end -= 1
    return list(cells[:end])


def _filled(cells: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def _split_top(top: list[Row], options: Options, report: Report) -> tuple[list[str] | None, list[Row]]:
    """The header, if there is one, and the rows below it and below any title."""
    widths = Counter(len(_trimmed(cells)) for _, cells in top if _filled(cells) > 1 and not is_comment(cells[0]))
    width = max(widths, key=lambda width: (widths[width], width), default=0)
    skipped = []
    header, start = None, len(top)
    for place, (line, cells) in enumerate(top):
        is_full = len(_trimmed(cells)) >= width and _filled(cells) > 1
        if options.header is not False and (
            columns.is_header(_trimmed(cells), options) or (options.header and is_full)
        ):
            header, start = _trimmed(cells), place + 1
            break
        is_fact = is_full and any(map(is_number, cells))
        has_header_below = any(columns.is_header(_trimmed(below), options) for _, below in top[place + 1 : place + 20])
        is_title = (
            _filled(cells) == 1 or is_comment(cells[0]) or (has_header_below and not (is_full and all(cells[:width])))
        )
        if is_fact or not is_title:
            start = place
            break
        skipped.append(line)
    if skipped:
        report.detected.append(f"{len(skipped)} line{'s' * (len(skipped) > 1)} of title or comments skipped")
    return header, top[start:]


def read(sample: list[str], rest: Iterator[str], options: Options, report: Report) -> Iterator[Fact]:
    # Excel's own way to name the separator.
    declared = re.fullmatch(r'"?sep=(.)"?\s*', sample[0], re.DOTALL)
    if declared:
        options, sample = replace(options, separator=options.separator or declared[1]), ["\n", *sample[1:]]
    splitter = splitting.splitter_for(sample, options, report)
    rows = splitter.rows(chain(sample, rest))
    top = list(islice((row for row in rows if _filled(row[1])), _ROWS_TO_LOOK_AT))
    header, top = _split_top(top, options, report)
    body = [_trimmed(cells) for _, cells in top if _filled(cells) > 1]
    if not body:
        raise report.fault(top[0][0] if top else None, "the file holds no facts")
    # The widest, so that a row that lacks its score is a fault rather than the rule.
    width = len(header) if header else max(map(len, body[:1] if len(body[0]) >= 4 else body))
    roles = columns.roles_of(header, width, body, options, report)
    report.detected += [
        splitting.SEPARATORS.get(splitter.separator, repr(splitter.separator)),
        columns.describe(roles, header),
    ]
    if roles.score is None:
        report.warn_of_no_scores("the file has no scores")

    needed = 1 + max(place for place in roles if place is not None)
    is_open_ended = bool(options.columns) and not header
    fact = FactMaker(options, report, commas_likely=splitter.separator == ";", may_have_header=True).fact
    for line, cells in chain(top, rows):
        if len(cells) != width or needed > width or not cells[0].strip() or cells == header:
            cells = _trimmed(cells)
            if (
                not cells
                or cells == header
                or (is_comment(cells[0]) and len(cells) < needed and not is_number(cells[-1]))
            ):
                continue
            if len(cells) < needed or (len(cells) > width and not is_open_ended):
                raise report.fault(
                    line,
                    f"{excerpt(splitter.separator.join(cells))} has {len(cells)} columns, "
                    f"where {needed if len(cells) < needed else width} are expected",
                )
        yield fact(line, cells, roles)
