"""Handles the rows of a file that are no facts.

The first is an error, unless --skip-bad is given: then all are counted.
"""

from __future__ import annotations

from collections.abc import Iterator

from happi_pg.loading.options import BadRow, Fact, OffScale, Options, Report
from happi_pg.wording import plural

_MOST_SHOWN = 5


class BadRows:
    def __init__(self, options: Options, report: Report) -> None:
        self.report = report
        self._may_skip = options.skip_bad
        self._first: list[BadRow] = []
        self._first_off_scale: OffScale | None = None
        self._count = self._off_scale = 0

    def skip(self, error: BadRow) -> None:
        if not self._may_skip:
            error.hint = f"{error.hint} To leave out the rows that are no facts, pass --skip-bad.".lstrip()
            raise error
        self._count += 1
        if len(self._first) < _MOST_SHOWN:
            self._first.append(error)
        if isinstance(error, OffScale):
            self._off_scale += 1
            self._first_off_scale = self._first_off_scale or error

    def counted(self, facts: Iterator[Fact]) -> Iterator[Fact]:
        """Passes the facts on.

        At their end it reports the skipped rows, or raises an error if skipping cannot be right.
        """
        return self._counted(facts) if self._may_skip else facts

    def _counted(self, facts: Iterator[Fact]) -> Iterator[Fact]:
        good_rows = 0
        for fact in facts:
            good_rows += 1
            yield fact
        if self._first_off_scale and self._off_scale > good_rows:
            self._first_off_scale.detail = "Most scores are no probabilities, so --skip-bad would keep the wrong rows."
            raise self._first_off_scale
        if not self._first:
            return
        if not good_rows:
            self._first[0].detail = "No row is a fact, so --skip-bad would leave nothing."
            raise self._first[0]
        rows = plural(self._count, "bad row")
        self.report.detected.append(f"{rows} skipped")
        self.report.warnings += [" ".join(filter(None, [f"skipped {error}", error.detail])) for error in self._first]
        if self._count > _MOST_SHOWN:
            self.report.warnings.append(f"skipped {rows} in all")
