"""Which column is the subject, the predicate, the object and the score."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

from happi_pg.errors import InvalidValue, excerpt
from happi_pg.loading.options import Options, Report
from happi_pg.loading.scores import is_number

# For each role, groups of names. One from an earlier group wins, so that `source` beside `subject` is just an extra.
_NAMES = {
    "subject": ("subject subj", "head entity entity1 headentity protein1 node1 arg1 e1", "source src from start s h"),
    "predicate": ("predicate pred", "relation rel relationship property verb", "edge label type p r"),
    "object": (
        "object obj",
        "tail entity2 tailentity protein2 node2 arg2 e2",
        "target dst destination to end o t",
        "value",
    ),
    "score": (
        "prob probability",
        "confidence conf score combinedscore confidencescore weight likelihood certainty",
        "p w",
    ),
}
_HINT = "Pass --columns S,P,O,PROB, as names or positions from 1, with - for none."


class Roles(NamedTuple):
    subject: int
    predicate: int | None
    object: int
    score: int | None


def _simplified(name: str) -> str:
    return re.sub(r"\(.*\)|\[.*\]|[\W_]", "", name.casefold())


def _candidates(header: Sequence[str]) -> dict[str, list[int]]:
    names = list(map(_simplified, header))
    found: dict[str, list[int]] = {}
    for role, groups in _NAMES.items():
        taken = {place for places in found.values() for place in places}
        matches = ([n for n, name in enumerate(names) if name in group.split() and n not in taken] for group in groups)
        if places := next(filter(None, matches), None):
            # In `s, p, o, p` the second is the probability.
            found[role] = places[:1] if role == "predicate" and names[places[0]] == "p" else places
    return found


def is_header(row: Sequence[str], options: Options) -> bool:
    if named := [name for name in options.columns or () if name != "-" and not name.isdigit()]:
        return {name.strip().casefold() for name in named} <= {cell.strip().casefold() for cell in row}
    found = _candidates(row)
    # In a row of four, a word where the score belongs settles it. In a row of three it could be an object.
    names_a_score = len(row) >= 4 and any(len(row[place]) > 1 for place in found.get("score", ()))
    return not any(map(is_number, row)) and ({"subject", "object"} <= found.keys() or len(found) > 2 or names_a_score)


def _chosen(columns: Sequence[str], header: Sequence[str] | None, report: Report) -> Roles:
    names = [cell.strip().casefold() for cell in header or ()]

    def place(column: str) -> int | None:
        if column == "-":
            return None
        if column.isdigit() and int(column) > 0:
            return int(column) - 1
        if names.count(column.strip().casefold()) != 1:
            raise report.fault(
                None, f"--columns names {excerpt(column)}, which is not exactly one of the file's columns"
            )
        return names.index(column.strip().casefold())

    subject, predicate, object_, score = map(place, columns)
    if subject is None or object_ is None:
        raise InvalidValue("--columns must name a subject and an object")
    return Roles(subject, predicate, object_, score)


def _by_position(width: int, rows: Sequence[Sequence[str]], options: Options, report: Report) -> Roles:
    if options.predicate is not None and width in (2, 3):
        return Roles(0, None, 1, 2 if width == 3 else None)
    if width == 3 and rows and all(len(row) > 2 and _looks_like_probability(row[2]) for row in rows):
        raise report.fault(
            None,
            f"the third column, with values like {excerpt(rows[0][2])}, could be objects or scores",
            "For scores pass --predicate NAME. For objects pass --columns 1,2,3,-",
        )
    if width not in (3, 4):
        raise report.fault(
            None, f"the file has {width} column{'s' * (width != 1)} and no header that names them", _HINT
        )
    return Roles(0, 1, 2, 3 if width == 4 else None)


def _looks_like_probability(cell: str) -> bool:
    return bool(re.fullmatch(r"\s*(0?[.,][0-9]+|1[.,]0+|[0-9.,]+\s*%|[0-9.,]+[eE]-[0-9]+)\s*", cell))


def _by_name(header: Sequence[str], rows: Sequence[Sequence[str]], options: Options, report: Report) -> Roles:
    found = _candidates(header)
    for role, places in found.items():
        if len(places) > 1:
            raise report.fault(
                None, f"{' and '.join(excerpt(header[n]) for n in places)} could each be the {role}", _HINT
            )
    if not {"subject", "object"} <= found.keys():
        roles = _by_position(len(header), rows, options, report)
        if any(found[role] != [place] for role, place in roles._asdict().items() if role in found):
            raise report.fault(
                None, f"the header {excerpt(', '.join(header))} does not name a subject and an object", _HINT
            )
        return roles
    predicate, score = (found[role][0] if role in found else None for role in ("predicate", "score"))
    roles = Roles(found["subject"][0], predicate, found["object"][0], score)
    for place, name in enumerate(header if score is None else ()):
        if place not in roles and any(len(row) > place and _looks_like_probability(row[place]) for row in rows):
            raise report.fault(None, f"the column {excerpt(name)} might hold the scores", _HINT)
    return roles


def roles_of(
    header: Sequence[str] | None, width: int, rows: Sequence[Sequence[str]], options: Options, report: Report
) -> Roles:
    """`rows` are the first few below the header."""
    if options.columns:
        roles = _chosen(options.columns, header, report)
    else:
        roles = _by_name(header, rows, options, report) if header else _by_position(width, rows, options, report)
    if roles.predicate is None and not options.predicate:
        raise report.fault(
            None, "the file has no column of predicates", "Give all its facts one with --predicate NAME."
        )
    if roles.predicate is not None and options.predicate is not None:
        raise report.fault(None, "--predicate is for files without a column of predicates", _HINT)
    if roles.score is None and (options.scale or options.score):
        raise report.fault(None, "--scale and --score need a column of scores", _HINT)
    if (
        header
        and roles.score is not None
        and roles.score < len(header)
        and "%" in header[roles.score]
        and not options.scale
    ):
        for row in rows:
            if len(row) > roles.score and "%" not in row[roles.score]:
                raise report.fault(
                    None, f"the column {excerpt(header[roles.score])} holds percentages", "Pass --scale 100."
                )
    return roles


def describe(roles: Roles, header: Sequence[str] | None) -> str:
    def name(place: int | None) -> str:
        return "-" if place is None else header[place].strip() if header and place < len(header) else str(place + 1)

    return "columns " + ",".join(map(name, roles))
