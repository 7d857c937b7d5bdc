"""Rows of cells to facts."""

from __future__ import annotations

import re
from collections.abc import Sequence

from happi_pg.errors import excerpt
from happi_pg.loading.columns.table_sample import Roles
from happi_pg.loading.options import BadRow, Fact, Options, Report
from happi_pg.loading.scores import ScoreReader

# The cells of a row, with its number in the file.
NumberedCells = tuple[int, list[str]]

# Language models wrap their output in Markdown's fences.
_COMMENT = re.compile(r"\s*(#|//|%|--|```\w*\s*$)")


def is_comment(text: str) -> bool:
    return bool(_COMMENT.match(text))


class Opaque(str):
    """A cell that is absent, or neither text nor a number.

    Its value is a NUL, so the one quick check of each row finds it.
    """

    shown: str

    def __new__(cls, shown: str) -> Opaque:
        cell = super().__new__(cls, "\0")
        cell.shown = shown
        return cell


class FactMaker:
    def __init__(self, options: Options, report: Report, *, commas_likely: bool = False) -> None:
        self._report = report
        self._predicate = options.predicate or ""
        self.scores = ScoreReader(options, report, commas_likely=commas_likely)
        self._probability = self.scores.probability
        self._unscored = options.prob_without_score
        self._warned_of: set[str] = set()

    def fact(self, line: int, cells: Sequence[str], roles: Roles) -> Fact:
        subject_at, predicate_at, object_at, score_at = roles
        subject, object_ = cells[subject_at], cells[object_at]
        predicate = self._predicate if predicate_at is None else cells[predicate_at]
        # One test for the usual row, since this runs millions of times.
        joined = f"\0{subject}\0{predicate}\0{object_}\0"
        if "\0\0" in joined or joined.count("\0") != 4 or "\0 " in joined or " \0" in joined or "\xa0" in joined:
            self._check_terms(line, {"subject": subject, "predicate": predicate, "object": object_})
        if score_at is None:
            return subject, predicate, object_, self._unscored
        try:
            return subject, predicate, object_, self._probability(cells[score_at], line)
        except BadRow:
            self._check_terms(line, {"score": cells[score_at]} if isinstance(cells[score_at], Opaque) else {})
            raise

    def _check_terms(self, line: int, terms: dict[str, str]) -> None:
        for role, term in terms.items():
            if not term:
                raise self._report.bad_row(line, f"the {role} is empty")
            if isinstance(term, Opaque):
                shown = f"{excerpt(term.shown)}, which is neither text nor a number" if term.shown else "missing"
                raise self._report.bad_row(line, f"the {role} is {shown}")
            if "\0" in term:
                raise self._report.bad_row(
                    line, f"the {role} {excerpt(term)} holds a NUL, which PostgreSQL cannot store"
                )
            if term != term.strip():
                spaces = "the spaces around them"
            elif "\xa0" in term:
                spaces = "no-break spaces"
            else:
                continue
            if spaces not in self._warned_of:
                self._warned_of.add(spaces)
                self._report.warnings.append(
                    f"terms keep {spaces}, as {excerpt(term)} does on {self._report.unit} {line}"
                )
