"""Works out in SQL as much of a basic graph pattern's probability as can be had without listing derivations.

A pattern is *private* if no row can match both it and another. Rows of private patterns are
independent, so a variable can be summed out with GROUP BY, once all the patterns that have it are
private and have the same unselected variables. If that removes them all, the query is safe in
Dalvi and Suciu's sense. Otherwise the groups stand in for facts, and there are fewer derivations.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from sqlglot import exp

from happi_pg.planning import arithmetic, nodes
from happi_pg.sparql.algebra import Triple
from happi_pg.sparql.branches import Branch, join
from happi_pg.sparql.facts import Cell, Group
from happi_pg.sparql.matching import Matcher
from happi_pg.sparql.schema import Column
from happi_pg.sparql.terms import Variable

# A pattern this many times the size of the smallest is first cut down to the rows that can join.
_LARGER_BY = 16


@dataclass(frozen=True)
class _Part:
    branch: Branch
    is_private: bool
    # Whether there is one row for each combination of its variables' values.
    is_grouped: bool = False


def lift(triples: Sequence[Triple], selected: Collection[Variable], matcher: Matcher) -> tuple[Branch, bool]:
    """The branch, and whether it is safe: one row an answer, with the product of its facts as the probability."""
    leaves = [matcher.triple(triple) for triple in triples]
    parts = [
        _Part(leaf, not any(leaf.facts[0].may_be(other.facts[0]) for other in leaves if other is not leaf))
        for leaf in leaves
    ]
    for index, path in _paths_to_smallest(triples, matcher).items():
        if parts[index].is_private:
            parts[index] = replace(parts[index], branch=_reduced(leaves[index], path, matcher))
    while step := _next_step(parts, selected):
        members, kept = step
        if len(members) > 1:
            grouped = [_one_row_each(parts[member], matcher) for member in members]
        else:
            grouped = [parts[members[0]].branch]
        parts = [part for index, part in enumerate(parts) if index not in members]
        parts.append(_Part(_group(join(grouped), kept, matcher), is_private=True, is_grouped=True))
    is_safe = all(part.is_private and part.branch.bindings.keys() <= set(selected) for part in parts)
    return join([_one_row_each(part, matcher) if is_safe else part.branch for part in parts]), is_safe


def _next_step(parts: Sequence[_Part], selected: Collection[Variable]) -> tuple[list[int], list[Variable]] | None:
    """Some parts to join, and the variables to group them by."""
    unselected = [[v for v in part.branch.bindings if v not in selected] for part in parts]
    for variable in dict.fromkeys(v for variables in unselected for v in variables):
        members = [index for index, variables in enumerate(unselected) if variable in variables]
        if all(parts[m].is_private and set(unselected[m]) == set(unselected[members[0]]) for m in members):
            outside = {v for index, variables in enumerate(unselected) if index not in members for v in variables}
            inside = dict.fromkeys(v for member in members for v in parts[member].branch.bindings)
            return members, [v for v in inside if v in selected or v in outside]
    return None


def _one_row_each(part: _Part, matcher: Matcher) -> Branch:
    """Two rows may hold the same triple."""
    return part.branch if part.is_grouped else _group(part.branch, list(part.branch.bindings), matcher)


def _group(branch: Branch, kept: Sequence[Variable], matcher: Matcher) -> Branch:
    alias = matcher.alias("g")
    cells = [branch.cell(variable) for variable in kept]
    keys = [cell.raw if cell.column.is_integer else cell.text for cell in cells]
    columns = [Column(f"v{n}", cell.column.type if cell.column.is_integer else "text") for n, cell in enumerate(cells)]
    outputs = [
        *(nodes.named(key, column.name) for key, column in zip(keys, columns, strict=True)),
        # Within one answer no two groups share a fact, so any of its ids can name a group.
        nodes.named(nodes.call("min", branch.facts[0].id), "id"),
        nodes.named(arithmetic.any_holds(arithmetic.all_hold([fact.prob for fact in branch.facts])), "prob"),
    ]
    source = nodes.subquery(branch.select(outputs, group_by=keys), alias)
    return Branch(
        (source,), (Group(alias),), bindings={v: Cell(alias, column) for v, column in zip(kept, columns, strict=True)}
    )


def _paths_to_smallest(triples: Sequence[Triple], matcher: Matcher) -> dict[int, list[Triple]]:
    """For each pattern much larger than the smallest, the patterns that lead there."""
    sizes = [matcher.contents.expected_rows(triple) for triple in triples]
    variables = [{term for term in triple if isinstance(term, Variable)} for triple in triples]
    smallest = min(range(len(triples)), key=sizes.__getitem__)
    paths: dict[int, list[Triple]] = {smallest: []}
    reached = [smallest]
    for index in reached:
        for other in range(len(triples)):
            if other not in paths and variables[index] & variables[other]:
                paths[other] = [triples[index], *paths[index]]
                reached.append(other)
    return {index: path for index, path in paths.items() if sizes[index] >= _LARGER_BY * sizes[smallest]}


def _reduced(leaf: Branch, path: Sequence[Triple], matcher: Matcher) -> Branch:
    """PostgreSQL cannot push a join into a GROUP BY, so a selective query would group whole predicates."""
    if not path:
        return leaf
    nearest = _reduced(matcher.triple(path[0]), path[1:], matcher)
    links = [nearest.cell(v).equals(leaf.cell(v)) for v in nearest.bindings if v in leaf.bindings]
    return leaf.also(exp.Exists(this=nearest.also(*links).select([])))
