"""Provenance values: the JSON that users store. docs/explanations.md gives the format."""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import chain, groupby, product
from typing import Any

from happi_pg.errors import Malformed, Unsupported, excerpt
from happi_pg.inference.provenance import tally
from happi_pg.inference.provenance.value import Condition, Derivation, Provenance, Route, SourceRow, check_size

VERSION = 2
MAX_NESTING = 64
_LABELS = ("blocks", "groups")


def encode(provenance: Provenance) -> dict[str, Any]:
    """Returns the JSON of a provenance, in the oldest format version that can hold it.

    The order of its derivations makes no difference.
    """
    ids, rows = sorted(provenance.probs), provenance.rows

    def source(facts: list[int], **naming: Any) -> dict[str, Any]:
        labels = {key: list(map(getattr(provenance, key).get, facts)) for key in _LABELS}
        labels = {key: each for key, each in labels.items() if each.count(None) < len(each)}
        return {**naming, **labels, "ids": facts, "probs": [provenance.probs[fact] for fact in facts]}

    if rows is None:
        sources = [source(ids, graph=provenance.graph)]
    else:
        ids.sort(key=lambda fact: rows[fact][:2])
        groups = [(table, list(facts)) for table, facts in groupby(ids, lambda fact: rows[fact][:2])]
        sources = [
            source(facts, table=table, columns=columns, keys=[rows[fact].key for fact in facts])
            for (table, columns), facts in groups
        ]
    places = {fact: place for place, fact in enumerate(ids)}
    if provenance.has_conditions:
        derivations = _encode_derivations(provenance.derivations, places)
    else:
        derivations = [list(map(places.__getitem__, derivation)) for derivation in sorted(provenance.derivations)]
    is_simple = rows is None and not (
        provenance.blocks or provenance.groups or provenance.has_tallies or provenance.has_routes
    )
    return {"version": 1 if is_simple else VERSION, "sources": sources, "derivations": derivations}


def _encode_derivations(derivations: Iterable[Derivation], places: Mapping[int, int]) -> list[list[Any]]:
    def item(it: int | Condition) -> Any:
        if isinstance(it, Condition) and it.tally:
            rows = sorted(zip(it.tally.rows, ([*map(item, row)] for row in it.derivations), strict=True), key=repr)
            tallied = replace(it.tally, rows=tuple(values for values, _ in rows))
            return {"tally": json.loads(json.dumps(tallied.as_json())), "rows": [row for _, row in rows]}
        if isinstance(it, Condition) and it.route:
            arcs = zip(it.route.arcs, it.derivations, strict=True)
            return {"route": [*it.route[:2]], "arcs": [[*ends, [*map(item, arc)]] for ends, arc in arcs]}
        if isinstance(it, Condition):
            return {"none" if it.negated else "any": _encode_derivations(it.derivations, places)}
        return places[it]

    return sorted((list(map(item, derivation)) for derivation in derivations), key=repr)


def _require(is_met: bool, fault: str) -> None:
    if not is_met:
        raise Malformed(
            f"malformed provenance value: {fault}",
            hint="Values come from happi_trace, happi_sql_trace, happi_trace_view and happi_provenance.",
        )


def _is_list_of(value: object, *types: type) -> bool:
    return type(value) is list and set(map(type, value)).issubset(types)


def decode(value: Any) -> Provenance:
    """Reads a provenance value, and checks all of it, since users can edit one."""
    _require(type(value) is dict and type(value.get("version")) is int, "it has no format version")
    if not 1 <= value["version"] <= VERSION:
        raise Unsupported(
            f"the provenance value has format version {excerpt(value['version'])}, and this happi reads 1 to {VERSION}",
            hint="Update the extension.",
        )
    _require(value.keys() == {"version", "sources", "derivations"}, "its keys are not version, sources and derivations")
    sources, optional = value["sources"], _LABELS if value["version"] > 1 else ()
    _require(_is_list_of(sources, dict), "its sources are not objects")
    is_of_rows = value["version"] > 1 and not any("graph" in source for source in sources)
    _require(is_of_rows or len(sources) == 1, "it must have one source")
    keys = ["table", "columns", "keys", "ids", "probs"] if is_of_rows else ["graph", "ids", "probs"]
    for source in sources:
        _require(source.keys() - optional == set(keys), f"its source's keys are not {', '.join(keys[:-1])} and probs")
        _require(type(source["ids"]) is list and type(source["probs"]) is list, "its ids and probs are not lists")
        _require(len(source["ids"]) == len(source["probs"]), "it does not have one probability for each id")
    ids, probs = ([item for source in sources for item in source[key]] for key in ("ids", "probs"))
    graph = None if is_of_rows else sources[0]["graph"]
    _require(graph is None or type(graph) is str, "its graph is not a name")
    _require(_is_list_of(ids, int) and all(-(2**63) <= fact < 2**63 for fact in ids), "its ids are not all bigints")
    _require(_is_list_of(probs, int, float) and all(0 <= p <= 1 for p in probs), "a probability is not between 0 and 1")
    _require(len(set(ids)) == len(ids) == len(probs), "it does not have one probability for each id")
    provenance = Provenance((), dict(zip(ids, map(float, probs), strict=True)), graph=graph)
    for source, key in product(sources, optional):
        getattr(provenance, key).update(_decode_labels(source, key))
    if is_of_rows:
        provenance.rows = dict(zip(ids, chain.from_iterable(map(_decode_rows, sources)), strict=True))
        _require(len({(row.table, row.key) for row in provenance.rows.values()}) == len(ids), "it lists a row twice")
    provenance.derivations = _decode_derivations(value["derivations"], ids, provenance, 0)
    return provenance


def _decode_labels(source: dict[str, Any], key: str) -> dict[int, int]:
    labels = source.get(key, [None] * len(source["ids"]))
    is_fitting = _is_list_of(labels, int, type(None)) and len(labels) == len(source["ids"])
    _require(is_fitting and all(-(2**63) <= (label or 0) < 2**63 for label in labels), f"its {key} do not fit its ids")
    return {fact: label for fact, label in zip(source["ids"], labels, strict=True) if label is not None}


def _decode_rows(source: dict[str, Any]) -> list[SourceRow]:
    table, columns, keys = source["table"], source["columns"], source["keys"]
    _require(type(table) is str and _is_list_of(columns, str), "its tables and columns are not names")
    _require(_is_list_of(keys, str) and len(keys) == len(source["ids"]), "it does not have one key for each id")
    try:
        values = json.loads(f"[{','.join(keys)}]", parse_constant=int)
    except (ValueError, RecursionError):
        values = None
    is_fitting = _is_list_of(values, list) and [len(value) for value in values] == [len(columns)] * len(keys)
    _require(is_fitting, "its keys are not JSON arrays with a value for each column")
    return [SourceRow(table, tuple(columns), key) for key in keys]


def _decode_derivations(value: Any, ids: list[int], provenance: Provenance, depth: int) -> tuple[Derivation, ...]:
    _require(_is_list_of(value, list), "its derivations are not lists")
    _require(depth <= MAX_NESTING, f"its conditions nest more than {MAX_NESTING} deep")
    check_size(len(value))
    items = list(chain.from_iterable(value))
    _require(_is_list_of(items, int, dict), "a derivation holds something other than facts and conditions")
    places = [item for item in items if type(item) is int]
    _require(not places or 0 <= min(places) <= max(places) < len(ids), "a derivation uses a fact that it does not list")
    if len(places) == len(items):
        return tuple([tuple(map(ids.__getitem__, derivation)) for derivation in value])
    provenance.has_conditions = True

    def item_of(item: Any) -> int | Condition:
        if type(item) is int:
            return ids[item]
        if item.keys() == {"tally", "rows"}:
            rows = _decode_derivations(item["rows"], ids, provenance, depth + 1)
            return Condition(False, rows, tally.of_json(item["tally"], len(rows)))
        if item.keys() == {"route", "arcs"}:
            ends, arcs = item["route"], item["arcs"]
            is_fitting = _is_list_of(arcs, list) and all(len(arc) == 3 and _is_list_of(arc[:2], int) for arc in arcs)
            _require(
                is_fitting and _is_list_of(ends, int) and len(ends) == 2, "a route's nodes are not pairs of numbers"
            )
            route = Route(ends[0], ends[1], tuple((tail, head) for tail, head, _ in arcs))
            return Condition(
                False, _decode_derivations([arc[2] for arc in arcs], ids, provenance, depth + 1), None, route
            )
        _require(list(item) in (["none"], ["any"]), "a condition is not none, any, a tally or a route")
        ((kind, inner),) = item.items()
        return Condition(kind == "none", _decode_derivations(inner, ids, provenance, depth + 1))

    return tuple(tuple(map(item_of, derivation)) for derivation in value)
