"""Provenance values: the JSON that users store. docs/explanations.md gives the format."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from itertools import chain
from typing import Any

from happi_pg.errors import Malformed, Unsupported, excerpt
from happi_pg.inference.provenance.value import Condition, Derivation, Provenance, check_size

VERSION = 1
MAX_NESTING = 64


def encode(provenance: Provenance) -> dict[str, Any]:
    """The same derivations in any order give the same value."""
    ids = sorted(provenance.probs)
    source = {"graph": provenance.graph, "ids": ids, "probs": [provenance.probs[fact] for fact in ids]}
    places = {fact: place for place, fact in enumerate(ids)}
    if provenance.has_conditions:
        derivations = _encode_derivations(provenance.derivations, places)
    else:
        derivations = [list(map(places.__getitem__, derivation)) for derivation in sorted(provenance.derivations)]
    return {"version": VERSION, "sources": [source], "derivations": derivations}


def _encode_derivations(derivations: Iterable[Derivation], places: Mapping[int, int]) -> list[list[Any]]:
    def item(it: int | Condition) -> Any:
        if isinstance(it, Condition):
            return {"none" if it.negated else "any": _encode_derivations(it.derivations, places)}
        return places[it]

    return sorted((list(map(item, derivation)) for derivation in derivations), key=repr)


def _require(is_met: bool, fault: str) -> None:
    if not is_met:
        raise Malformed(
            f"malformed provenance value: {fault}",
            hint="Values come from happi_trace, happi_trace_view and happi_provenance.",
        )


def _is_list_of(value: object, *types: type) -> bool:
    return type(value) is list and set(map(type, value)).issubset(types)


def decode(value: Any) -> Provenance:
    _require(type(value) is dict and type(value.get("version")) is int, "it has no format version")
    if value["version"] != VERSION:
        raise Unsupported(
            f"the provenance value has format version {excerpt(value['version'])}, and this happi reads {VERSION}"
        )
    _require(value.keys() == {"version", "sources", "derivations"}, "its keys are not version, sources and derivations")
    _require(_is_list_of(value["sources"], dict) and len(value["sources"]) == 1, "it must have one source")
    (source,) = value["sources"]
    _require(source.keys() == {"graph", "ids", "probs"}, "its source's keys are not graph, ids and probs")
    graph, ids, probs = source["graph"], source["ids"], source["probs"]
    _require(graph is None or type(graph) is str, "its graph is not a name")
    _require(_is_list_of(ids, int) and all(-(2**63) <= fact < 2**63 for fact in ids), "its ids are not all bigints")
    _require(_is_list_of(probs, int, float) and all(0 <= p <= 1 for p in probs), "a probability is not between 0 and 1")
    _require(len(set(ids)) == len(ids) == len(probs), "it does not have one probability for each id")
    provenance = Provenance((), dict(zip(ids, map(float, probs), strict=True)), graph=graph)
    provenance.derivations = _decode_derivations(value["derivations"], ids, provenance, 0)
    return provenance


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
        _require(list(item) in (["none"], ["any"]), "a condition is neither none nor any")
        ((kind, inner),) = item.items()
        return Condition(kind == "none", _decode_derivations(inner, ids, provenance, depth + 1))

    return tuple(tuple(map(item_of, derivation)) for derivation in value)
