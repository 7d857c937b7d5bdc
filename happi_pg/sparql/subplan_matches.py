"""UNION and OPTIONAL of a query that is too large to expand, each as one match. See planning/subplans/.

Expansion gives `?s :p ?a OPTIONAL { ?s :q ?b }` one branch that binds ?b and one that does not. Here ?b is a column
that is NULL where it is unbound, and a join on it must allow for that.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from happi_pg.planning import derivations
from happi_pg.planning.columns import Column
from happi_pg.planning.subplans.operators import LABEL, Union
from happi_pg.planning.subplans.subplanner import Padded
from happi_pg.planning.syntax import nodes, references
from happi_pg.planning.syntax.tree import ColumnRef, Node
from happi_pg.sparql.cells import Cell
from happi_pg.sparql.matches import Binding, Bindings, Made, Match, first_of, may_be_unbound, stored_text
from happi_pg.sparql.terms import Variable
from happi_pg.sparql.triple_patterns import Matcher


def united(
    matches: Sequence[Match], outer: Bindings, matcher: Matcher, *, keeps_bags: bool, removes_repeats: bool = False
) -> list[Match]:
    """One match with the solutions of all, unless the query is expanded. They were made with `outer` in view."""
    if matcher.subplanner.expands or len(matches) <= 1:
        return list(matches)
    alias = matcher.alias("u")
    columns: list[Sequence[Node]] = []

    def column(values: Sequence[Node | None], type_name: str = "text") -> ColumnRef:
        columns.append([value or nodes.cast(nodes.null(), type_name) for value in values])
        return derivations.term(len(columns) - 1, alias)

    def texts(values: Sequence[Node | None]) -> ColumnRef:
        return column([value and nodes.plain_text(value) for value in values])

    def binding(variable: Variable) -> Binding:
        found = [match.bindings.get(variable) for match in matches]
        if variable in outer and all(each is outer[variable] for each in found):
            return outer[variable]
        text = texts([each.text if each else None for each in found])
        if all(isinstance(each, Cell) for each in found):
            is_node = all(isinstance(each, Cell) and each.is_node for each in found)
            return Cell(alias, Column(text.name, "text"), is_node)
        may_be_null = any(map(may_be_unbound, found))
        if all(each is None or stored_text(each) == each.text for each in found):
            return Made(text, may_be_null, stored=text)
        stored = [stored_text(each) if each else None for each in found]
        spellings = column([each.spellings if isinstance(each, Made) else None for each in found], "text[]")
        return Made(text, may_be_null, known_spellings=spellings, stored=texts(stored) if any(stored) else None)

    bindings = {v: binding(v) for v in dict.fromkeys(v for match in matches for v in match.bindings)}
    identity = (column([_label(number, match) for number, match in enumerate(matches, 1)]),) if keeps_bags else ()
    union = Union(
        tuple(match.giving([values[place] for values in columns]) for place, match in enumerate(matches)),
        frozenset(range(len(columns))),
        keeps_bags,
        removes_repeats=removes_repeats and not keeps_bags,
    )
    scan = matcher.subplanner.scan(union, alias)
    return [Match(scan.sources, lineage=scan.lineage, bindings=bindings, identity=identity)]


def _label(number: int, match: Match) -> Node:
    return nodes.cast(match.label(number), "text")


def optional(left: Match, match: Match, own: Bindings, matcher: Matcher, *, keeps_bags: bool) -> Match:
    """`match` is linked to `left`, and `own` are its bindings from before that."""
    known_before = [left.bindings[variable] for variable in own if variable in left.bindings]
    if not keeps_bags and all(variable in left.bindings or variable.is_hidden for variable in own):
        # It can only fill gaps, as in `OPTIONAL { ?s :name ?x } OPTIONAL { ?s :label ?x }`.
        match = match.also(nodes.any_of(nodes.is_null(each.text) for each in known_before if may_be_unbound(each)))
    # The labels of inner OPTIONALs stay columns of their own, so that those can still be moved out of this one.
    labels = tuple(text for text in match.identity if isinstance(text, ColumnRef) and text.name == LABEL)
    rest = replace(match, identity=tuple(text for text in match.identity if text not in labels))
    padded = matcher.subplanner.outer_join(match.giving([_label(1, rest)] if keeps_bags else []), keeps_bags=keeps_bags)
    bindings = dict(left.bindings)
    for variable, binding in own.items():
        known = left.bindings.get(variable)
        if known is None:
            bindings[variable] = _padded(binding, padded)
        elif isinstance(known, Made) and known.may_be_null and binding is not known:
            bindings[variable] = _or_else(known, _padded(binding, padded))
    identity = (nodes.column(padded.join.alias, LABEL), *labels) if keeps_bags else ()
    return left.then(Match(padded.branch.sources, lineage=padded.branch.lineage, bindings=bindings, identity=identity))


def _padded(binding: Binding, padded: Padded) -> Made:
    if isinstance(binding, Cell):
        column = padded.column(binding.raw)
        text = references.as_text(column) if column else padded.value(binding.text)
        return Made(text, may_be_null=True, stored=text)
    parts = binding.known_spellings, binding.number, binding.stored
    return Made(padded.value(binding.text), True, *(part and padded.value(part) for part in parts))


def _or_else(first: Made, second: Made) -> Made:
    """A term keeps its spelling with and without a match, or one answer would become two."""
    text, is_unbound = first_of(first.text, second.text), nodes.is_null(first.text)
    if first.is_stored and second.is_stored:
        return Made(text, may_be_null=True, stored=text)
    stored = nodes.case((is_unbound, second.stored), otherwise=first.stored) if second.stored else first.stored
    return Made(text, may_be_null=True, stored=stored)


def linked_by_hash(match: Match, outer: Bindings, matcher: Matcher) -> Match:
    """As Match.linked_to, but with an equality even if only variables that `outer` may leave unbound are shared.

    No join can hash `outer IS NULL OR outer = cell`. So each row of the match is offered twice: under its cell, and
    under the key of unbound rows.
    """
    shared = [(v, outer[v], own) for v, own in match.bindings.items() if v in outer and outer[v] is not own]
    if any(not may_be_unbound(theirs) and not may_be_unbound(own) for _, theirs, own in shared):
        return match.linked_to(outer)
    for variable, theirs, own in shared:
        if isinstance(theirs, Made) and theirs.is_stored and isinstance(own, Cell):
            others = {v: binding for v, binding in outer.items() if v != variable}
            alias = matcher.alias("k")
            twice = nodes.values([[nodes.true()], [nodes.false()]], alias, ["is_bound"])
            key = nodes.case((nodes.column(alias, "is_bound"), own.text))
            offered = replace(match, sources=(*match.sources, twice))
            return offered.also(nodes.equal(_as_key(theirs.text), _as_key(key))).linked_to(others)
    return match.linked_to(outer)


def _as_key(text: Node) -> Node:
    return nodes.call("quote_nullable", nodes.plain_text(text))
