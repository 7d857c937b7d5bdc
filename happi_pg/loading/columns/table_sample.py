"""The first rows of a table, from which the roles of its columns are decided."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from happi_pg.errors import Malformed, excerpt
from happi_pg.loading.columns import values
from happi_pg.loading.columns.values import Column, Rows
from happi_pg.loading.options import Options, Report

COLUMNS_OPTION = "--columns S,P,O,PROB, as names or positions from 1, with - for none."
COLUMNS_HINT = f"Pass {COLUMNS_OPTION}"


class Roles(NamedTuple):
    """The position of each role's column, from 0."""

    subject: int
    predicate: int | None
    object: int
    score: int | None


@dataclass
class TableSample:
    """The start of a table.

    `rows` are the first few below the header, and `line` is the number of the first of them.
    """

    header: Sequence[str] | None
    width: int
    rows: Rows
    line: int | None
    options: Options
    report: Report

    @cached_property
    def may_have_header(self) -> bool:
        return not self.header and self.options.header is None and values.may_be_header(self.rows)

    def column(self, place: int) -> Column:
        return values.column(self.rows[1:] if self.may_have_header else self.rows, place)

    def fault(self, message: str, hint: str = COLUMNS_HINT) -> Malformed:
        return self.report.fault(None, message, hint)

    def option(
        self,
        subject: int | None = None,
        predicate: int | None = None,
        object_: int | None = None,
        score: int | None = None,
    ) -> str:
        """Spells the options that give the columns these roles, such as `--columns a,-,b,3 --predicate NAME`.

        Each argument is a column's position, from 0. The options need no quoting in a shell.
        """
        places = subject, predicate, object_, score
        header = [name.strip() for name in self.header or ()]
        folded = [name.casefold() for name in header]

        def name(place: int) -> str:
            is_plain = place < len(header) and re.fullmatch(r"[^\W\d][\w.]*", header[place])
            return header[place] if is_plain and folded.count(folded[place]) == 1 else str(place + 1)

        listed = ",".join("-" if place is None else name(place) for place in places)
        words = ["--columns", listed]
        if self.may_have_header:
            words.append("--header")
        if places[1] is None and not self.options.predicate:
            words.append("--predicate NAME")
        return " ".join(words)


def quoted_list(cells: Sequence[str]) -> str:
    listed = ", ".join(excerpt(cell, 30) for cell in cells[:20])
    return f"{listed}, ..." if len(cells) > 20 else listed
