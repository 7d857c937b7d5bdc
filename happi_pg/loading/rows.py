"""Rows of cells to facts."""

from __future__ import annotations

from collections.abc import Sequence

from happi_pg.errors import excerpt
from happi_pg.loading.columns import Roles
from happi_pg.loading.options import Fact, Options, Report
from happi_pg.loading.scores import ScoreReader


class FactMaker:
    def __init__(self, options: Options, report: Report, **hints: bool) -> None:
        self._report = report
        self._predicate = options.predicate or ""
        self._probability = ScoreReader(options, report, **hints).probability
        self._has_warned = False

    def fact(self, line: int, cells: Sequence[str], roles: Roles) -> Fact:
        subject_at, predicate_at, object_at, score_at = roles
        subject, object_ = cells[subject_at], cells[object_at]
        predicate = self._predicate if predicate_at is None else cells[predicate_at]
        # One test for the usual row, since this runs millions of times.
        joined = f"\0{subject}\0{predicate}\0{object_}\0"
        if "\0\0" in joined or joined.count("\0") != 4 or "\0 " in joined or " \0" in joined or "\xa0" in joined:
            self._look_closer(line, {"subject": subject, "predicate": predicate, "object": object_})
        return subject, predicate, object_, 1.0 if score_at is None else self._probability(cells[score_at], line)

    def _look_closer(self, line: int, terms: dict[str, str]) -> None:
        for role, term in terms.items():
            if not term:
                raise self._report.fault(line, f"the {role} is empty")
            if "\0" in term:
                raise self._report.fault(line, f"the {role} {excerpt(term)} holds a NUL, which PostgreSQL cannot store")
            if term != term.strip() and not self._has_warned:
                self._has_warned = True
                self._report.warnings.append(
                    f"terms keep the spaces around them, as {excerpt(term)} does on line {line}"
                )
