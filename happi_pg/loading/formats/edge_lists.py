"""Edge lists that declare their layout, in lines that would pass for facts: KONECT, MatrixMarket and DIMACS."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

from happi_pg.loading.options import UNDIRECTED, Fact, Options, Report

_KONECT = re.compile(r"%\s*(sym|asym|bip)(\s+\w+)?\s*")
_MATRIX_MARKET = re.compile(r"%%MatrixMarket\s+matrix\s+(\w+)\s+(\w+)\s+(\S+)\s*", re.IGNORECASE)
_DIMACS_PROBLEM = re.compile(r"p\s+[a-z]+\s+[0-9]+\s+[0-9]+\s*")
_DIMACS_EDGE = re.compile(r"[ae]\s+[0-9]+\s+[0-9]+(\s|$)")
# Comments, the problem and its nodes.
_DIMACS_REMARK = re.compile(r"[cpn](\s|$)")
_COMMENT = re.compile("%")


class Layout(NamedTuple):
    """The lines of the edges, and the options that read them."""

    sample: list[str]
    rest: Iterator[str]
    options: Options
    # What goes before the ids of the first and the second column, where each side numbers its nodes for itself.
    sides: tuple[str, str] | None = None

    def with_side_prefixes(self, facts: Iterator[Fact], report: Report) -> Iterator[Fact]:
        """In a bipartite graph, prefixes each node with its side, so that `left1` and `right1` stay two nodes."""
        if not (self.sides and self.options.columns):
            return facts
        report.detected.append(f"two sides, named as in {self.sides[0]}1 and {self.sides[1]}1")
        by_column = dict(enumerate(self.sides, 1))
        start, _, end, _ = (by_column.get(int(c), "") if c.isdecimal() else "" for c in self.options.columns)
        return ((start + subject, predicate, end + object_, prob) for subject, predicate, object_, prob in facts)


def _without(remark: re.Pattern[str], lines: Iterable[str]) -> Iterator[str]:
    """Replaces each line that matches `remark` by an empty one, so that the other lines keep their numbers."""
    return ("\n" if remark.match(line) else line for line in lines)


def _first_filled(lines: list[str]) -> int:
    return next((place for place, line in enumerate(lines) if line.strip()), 0)


def _is_dimacs(sample: list[str]) -> bool:
    edges = list(_without(_DIMACS_REMARK, sample))
    start = _first_filled(edges)
    return bool(_DIMACS_EDGE.match(edges[start])) and any(map(_DIMACS_PROBLEM.fullmatch, sample[:start]))


def as_table(sample: list[str], rest: Iterator[str], options: Options, report: Report) -> Layout:
    """Blanks out an edge list's declarations, and sets the options that they imply. Any other file is left as it is."""
    subject_at, is_undirected, sides = 1, False, None
    if banner := _MATRIX_MARKET.fullmatch(sample[0].lower()):
        if banner[1] != "coordinate" or banner[2] == "complex" or banner[3] == "skew-symmetric":
            raise report.fault(1, "this kind of matrix is no list of edges with scores", "Write a line for each edge.")
        name, is_undirected = "MatrixMarket", banner[3] != "general"
        sample = list(_without(_COMMENT, sample))
        size_at = _first_filled(sample)
        if len({size.lstrip("0") for size in sample[size_at].split()[:2]}) > 1:
            sides = "row", "column"
        sample[size_at] = "\n"
    elif banner := _KONECT.fullmatch(sample[0]):
        name, is_undirected = "KONECT", banner[1] == "sym"
        sides = ("left", "right") if banner[1] == "bip" else None
        sample = list(_without(_COMMENT, sample))
    elif _is_dimacs(sample):
        name, subject_at = "DIMACS", 2
        sample, rest = list(_without(_DIMACS_REMARK, sample)), _without(_DIMACS_REMARK, rest)
        is_undirected = sample[_first_filled(sample)].startswith("e")
    else:
        return Layout(sample, rest, options)
    width = len(sample[_first_filled(sample)].split())
    if not width:
        raise report.fault(None, "the file holds no facts")
    report.detected.append(name)
    if is_undirected and not options.symmetric:
        report.warnings.append(UNDIRECTED)
    columns = (str(subject_at), "-", str(subject_at + 1), str(subject_at + 2) if width > subject_at + 1 else "-")
    return Layout(sample, rest, replace(options, columns=options.columns or columns), sides)
