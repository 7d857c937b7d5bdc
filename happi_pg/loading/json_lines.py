"""Facts from JSON Lines, and from ConceptNet's assertions, which keep their weights in JSON."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator
from typing import Any

from happi_pg.errors import excerpt
from happi_pg.loading import columns
from happi_pg.loading.columns import Roles
from happi_pg.loading.options import Fact, Options, Report
from happi_pg.loading.rows import FactMaker

_MOST_LAYOUTS_KEPT = 1_000


def _parse(text: str, line: int, report: Report) -> Any:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(found := dict(pairs)) < len(pairs):
            raise report.fault(line, f"{excerpt(text.strip())} has a key twice")
        return found

    try:
        # Numbers stay as they are written.
        return json.loads(text, parse_int=str, parse_float=str, parse_constant=str, object_pairs_hook=without_repeats)
    except (ValueError, RecursionError) as error:
        raise report.fault(
            line,
            f"{excerpt(text.strip())} is not JSON: {getattr(error, 'msg', 'it nests too deeply')}",
            "Each line must be one record.",
        ) from None


def _is_text(value: Any) -> bool:
    return isinstance(value, str) and (value.isascii() or not any("\ud800" <= char <= "\udfff" for char in value))


def read(lines: Iterable[str], options: Options, report: Report) -> Iterator[Fact]:
    fact = FactMaker(options, report).fact
    layouts: dict[tuple[str, ...] | int, Roles] = {}
    first: Roles | None = None
    for line, text in enumerate(lines, 1):
        if not text.strip() or text.startswith(("#", "//")):
            continue
        record = _parse(text, line, report)
        if not isinstance(record, dict | list):
            raise report.fault(line, f"{excerpt(text.strip())} is neither an object nor an array")
        keys, cells = (tuple(record), list(record.values())) if isinstance(record, dict) else (None, record)
        roles = layouts.get(keys or len(cells))
        if roles is None:
            at_line = Report(f"{report.file}, line {line}")
            if keys and not options.columns and not columns.is_header(keys, options):
                raise at_line.fault(
                    None, f"the keys {excerpt(', '.join(keys))} name no subject and object", "Pass --columns."
                )
            roles = columns.roles_of(keys, len(cells), [list(map(str, cells))], options, at_line)
            if len(layouts) < _MOST_LAYOUTS_KEPT:
                layouts[keys or len(cells)] = roles
        if first is None:
            first = roles
            report.detected.append(columns.describe(roles, keys))
            if roles.score is None:
                report.warn_of_no_scores("the records have no scores")
        if (roles.score is None) != (first.score is None):
            raise report.fault(
                line,
                f"{excerpt(text.strip())} {'lacks' if roles.score is None else 'has'} a score, unlike the first",
            )
        for role, place in roles._asdict().items():
            if place is not None and not (place < len(cells) and _is_text(cells[place])):
                found = json.dumps(cells[place]) if place < len(cells) else "missing"
                raise report.fault(line, f"the {role} is {excerpt(found)}, which is neither text nor a number")
        yield fact(line, cells, roles)


def read_conceptnet(lines: Iterable[str], options: Options, report: Report) -> Iterator[Fact]:
    """Each line is an edge's name, its relation, start and end, and an object with its weight."""
    fact = FactMaker(options, report).fact
    for line, text in enumerate(lines, 1):
        if text.strip():
            cells = text.rstrip("\r\n").split("\t")
            details = _parse(cells[4], line, report) if len(cells) == 5 else None
            if not isinstance(details, dict) or not isinstance(details.get("weight"), str):
                raise report.fault(line, f"{excerpt(text.strip())} is not one of ConceptNet's assertions")
            yield fact(line, [*cells[:4], details["weight"]], Roles(2, 1, 3, 4))
