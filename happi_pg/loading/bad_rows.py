"""Rows that are no facts: an error, or with --skip-bad a count."""

from __future__ import annotations

from collections.abc import Iterator

from happi_pg.loading.options import BadRow, Fact, OffScale, Options, Report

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
        return self._counted(facts) if self._may_skip else facts

    def _counted(self, facts: Iterator[Fact]) -> Iterator[Fact]:
        kept = 0
        for fact in facts:
            kept += 1
            yield fact
        if self._first_off_scale and self._off_scale > kept:
            self._first_off_scale.detail = "Most scores are no probabilities, so --skip-bad would keep the wrong rows."
            raise self._first_off_scale
        if not self._first:
            return
        if not kept:
            self._first[0].detail = "No row is a fact, so --skip-bad would leave nothing."
            raise self._first[0]
        rows = f"{self._count:,} bad row{'s' * (self._count > 1)}"
        self.report.detected.append(f"{rows} skipped")
        self.report.warnings += [" ".join(filter(None, [f"skipped {error}", error.detail])) for error in self._first]
        if self._count > _MOST_SHOWN:
            self.report.warnings.append(f"skipped {rows} in all")
