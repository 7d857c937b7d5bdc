"""Facts from JSON records, and from ConceptNet's assertions, which keep their weights in JSON."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import chain, islice
from typing import Any

from happi_pg.errors import Malformed, excerpt
from happi_pg.loading.bad_rows import BadRows
from happi_pg.loading.columns import names
from happi_pg.loading.columns.roles import describe, roles_of
from happi_pg.loading.columns.table_sample import Roles, TableSample
from happi_pg.loading.fact_maker import FactMaker, NumberedCells, Opaque
from happi_pg.loading.formats import json_values
from happi_pg.loading.formats.json_values import Record
from happi_pg.loading.options import BadRow, Fact, Options, Report
from happi_pg.loading.scores import is_number
from happi_pg.loading.table_reader import ROWS_TO_LOOK_AT, Table

_MOST_LAYOUTS_CACHED = 1_000
_DEEPEST_SCORE = 4

# For each role, its key or None.
_Keys = tuple[str | None, ...]


def _shown(value: Any) -> str:
    try:
        return json.dumps(value)
    except RecursionError:
        return "deeply nested"


def _cell(value: Any) -> str:
    is_text = isinstance(value, str) and (value.isascii() or not any("\ud800" <= char <= "\udfff" for char in value))
    return value if is_text else Opaque(_shown(value))


def _cells(values: Iterable[Any]) -> list[str]:
    return ["" if value is None else _cell(value) for value in values]


class _Layouts:
    """Decides which key of a record has which role.

    Records may name a role differently. But a key that other records have as an extra never replaces a missing one.
    """

    def __init__(self, sample: Sequence[dict[str, Any]], options: Options, report: Report) -> None:
        self._options, self._report = options, report
        self.keys_for = lru_cache(_MOST_LAYOUTS_CACHED)(self._keys_for)
        every_key = tuple(dict.fromkeys(chain.from_iterable(sample)))
        try:
            self.usual = self._keys(every_key, sample, report)
        except Malformed:
            commonest = Counter(map(tuple, sample)).most_common(1)[0][0]
            self.usual = self._keys(commonest, sample, report)
        needed = {key for key in self.usual if key is not None}
        self._extras = {key for record in sample if record.keys() >= needed for key in record} - needed

    def _keys(self, keys: tuple[str, ...], sample: Sequence[dict[str, Any]], report: Report) -> _Keys:
        rows = [_cells(map(record.get, keys)) for record in sample]
        if not keys or not (self._options.columns or names.is_header(keys, rows, self._options)):
            hint = "Pass --columns S,P,O,PROB with their keys, and - for none."
            if any(isinstance(value, list) for value in sample[0].values()):
                hint += f" {json_values.SHAPES}"
            raise report.fault(None, f"the keys {excerpt(', '.join(keys), 200)} name no subject and object", hint)
        roles = roles_of(TableSample(keys, len(keys), rows, None, self._options, report))
        if any(place is not None and place >= len(keys) for place in roles):
            raise report.fault(None, f"--columns names a position beyond the keys {excerpt(', '.join(keys), 200)}")
        return tuple(None if place is None else keys[place] for place in roles)

    def _keys_for(self, keys: tuple[str, ...]) -> _Keys:
        if self._options.columns or (self.usual[3] and {*self.usual} <= {*keys, None}):
            return self.usual
        found = {role: keys[places[0]] for role, places in names.candidates(keys, (), self._options).items()}
        own = (found.get(role) for role in Roles._fields)
        return tuple(
            usual if usual in keys or key is None or key in self._extras or key in self.usual else key
            for usual, key in zip(self.usual, own, strict=True)
        )


def _nested_scores(record: dict[str, Any], depth: int = _DEEPEST_SCORE) -> Iterator[tuple[str, str]]:
    """Yields the scores in nested objects, each with its path, such as `meta.confidence`."""
    for key, inner in record.items():
        if isinstance(inner, dict) and depth:
            for name, value in chain(inner.items(), _nested_scores(inner, depth - 1)):
                if isinstance(value, str) and names.is_like_a_score(name):
                    yield f"{key}.{name}", value


def _has_scores_nested(sample: list[Record], options: Options) -> bool:
    """Whether the scores are in nested objects.

    A score among the records' own keys wins, unless --columns says otherwise.
    """
    objects = [record for _, record in sample if isinstance(record, dict)]
    paths = {path.casefold() for record in objects for path, value in _nested_scores(record) if is_number(value)}
    if options.columns and not options.columns[3].isdecimal():
        return options.columns[3].casefold() in paths
    keys = list(dict.fromkeys(chain.from_iterable(objects)))
    return bool(paths) and "score" not in names.candidates(keys, (), options)


def _with_scores_lifted(records: Iterable[Record]) -> Iterator[Record]:
    for line, record in records:
        if isinstance(record, dict):
            record.update(list(_nested_scores(record)))
        yield line, record


def _of_objects(sample: list[Record], rest: Iterator[Record], options: Options, bad: BadRows) -> Iterator[Fact]:
    report = bad.report
    if _has_scores_nested(sample, options):
        sample, rest = list(_with_scores_lifted(sample)), _with_scores_lifted(rest)
    layouts = _Layouts([record for _, record in sample if isinstance(record, dict)], options, report)
    has_scores = layouts.usual[3] is not None
    report.detected.append(describe(Roles(0, 1, 2, 3), ["-" if key is None else key for key in layouts.usual]))
    if not has_scores:
        report.warn_of_no_scores("the records have no scores", options)
    maker = FactMaker(options, report)
    roles = Roles(0, None if options.predicate else 1, 2, 3)
    unscored = roles._replace(score=None)
    for line, record in chain(sample, rest):
        try:
            if type(record) is not dict:
                complaint = "has a key twice" if isinstance(record, dict) else "is not an object, unlike other records"
                raise report.bad_row(line, f"{excerpt(_shown(record))} {complaint}")
            *terms, score_key = layouts.keys_for(tuple(record))
            cells = [_cell(record[key]) if key in record else Opaque("") for key in terms]
            if (score := record.get(score_key)) is None:
                fact = maker.fact(line, cells, unscored)
                if has_scores and options.default_prob is None:
                    maker.scores.default(line, f"{excerpt(_shown(record))} lacks a score")
                yield fact
            elif has_scores or options.default_prob is not None:
                yield maker.fact(line, [*cells, _cell(score)], roles)
            else:
                hint = "To give the others a probability, pass --default-prob P."
                raise report.fault(line, f"{excerpt(_shown(record))} has a score, unlike the first", hint)
        except BadRow as error:
            bad.skip(error)


def _rows(records: Iterable[Record], bad: BadRows) -> Iterator[NumberedCells]:
    for line, record in records:
        if isinstance(record, list):
            yield line, _cells(record)
        else:
            bad.skip(bad.report.bad_row(line, f"{excerpt(_shown(record))} is not an array, as a record here is"))


def read(records: Iterator[Record], options: Options, bad: BadRows) -> Iterator[Fact]:
    sample = list(islice(records, ROWS_TO_LOOK_AT))
    objects = sum(isinstance(record, dict) for _, record in sample)
    arrays = sum(isinstance(record, list) for _, record in sample)
    if objects > arrays:
        return _of_objects(sample, records, options, bad)
    rows = _rows(chain(sample, records), bad)
    first = list(islice(rows, ROWS_TO_LOOK_AT))
    cells = [row for _, row in first]
    has_header = (
        cells and options.header is not False and (options.header or names.is_header(cells[0], cells[1:], options))
    )
    header = first.pop(0)[1] if has_header else None
    return Table(options, bad, ", ").read(chain(first, rows), header, has_titles=False)


def read_conceptnet(lines: Iterable[str], options: Options, bad: BadRows) -> Iterator[Fact]:
    """Reads ConceptNet's assertions.

    Each line has an edge's name, its relation, start and end, and a JSON object with its weight.
    """
    fact = FactMaker(options, bad.report).fact
    for line, text in enumerate(lines, 1):
        if text.strip():
            cells = text.rstrip("\r\n").split("\t")
            try:
                details = json_values.parse(cells[4], line, bad.report) if len(cells) == 5 else None
                if type(details) is not dict:
                    raise bad.report.bad_row(line, f"{excerpt(text.strip())} is not one of ConceptNet's assertions")
                yield fact(line, cells[:4] + _cells([details.get("weight")]), Roles(2, 1, 3, 4))
            except BadRow as error:
                bad.skip(error)
