"""Disjoint project: makes a table with alternatives, or with rows that are one fact, fit for a safe plan.

A safe plan needs the rows of a part to be independent within each answer. Either a key shows that they are, or the
rows that depend on each other agree in all that the query uses, and can be merged first. Where the rows of one person
are mutually exclusive,

    SELECT city FROM sighting

reads, in place of the table,

    SELECT city, sum(prob) AS prob FROM sighting GROUP BY city, person

Rows that are one fact take min(prob).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from happi_pg.planning.branches import Aliases, Branch
from happi_pg.planning.columns import Dependence
from happi_pg.planning.facts import Fact
from happi_pg.planning.join_graph import Join, Part, Variable, determined
from happi_pg.planning.syntax import nodes, references


def independent(part: Part, join: Join, aliases: Aliases, reduced: Callable[[Part], Part]) -> Part:
    """A part that can stand in for a leaf. It is not private if its rows still depend on each other.

    `reduced` leaves out rows that cannot join.
    """
    if not (part.is_private and any(fact.dependences for fact in part.branch.facts)):
        return part
    (fact,) = part.branch.facts
    ties = [dependence for dependence, _ in fact.dependences if not _is_apart(dependence, fact.alias, part, join)]
    if not ties:
        return replace(part, branch=replace(part.branch, facts=(replace(fact, dependences=()),)))
    shared = [_variables(tie, fact.alias, join) for tie in ties]
    can_merge = all(part.columns.keys() <= determined(join.selected | each, [part]) for each in shared)
    if not (can_merge and all(map(join.may_be_grouped, part.columns))):
        return replace(part, is_private=False)
    merged = _merged(reduced(part), ties, aliases)
    is_distinct = shared[0] <= part.columns.keys() | join.fixed and not any(c.may_be_null for c in ties[0].columns)
    return replace(merged, keys=[frozenset(part.columns)] if is_distinct else [])


def _variables(dependence: Dependence, alias: str, join: Join) -> set[Variable]:
    return {join.variable((alias, name)) for name in dependence.names}


def _is_apart(dependence: Dependence, alias: str, part: Part, join: Join) -> bool:
    def has_one_value(name: str) -> bool:
        variable = join.variable((alias, name))
        is_shown = variable in join.selected and variable in part.columns
        return variable in join.fixed or (is_shown and not references.may_be_null(part.columns[variable]))

    return any(all(map(has_one_value, names)) for names in dependence.apart_by)


def _merged(part: Part, ties: list[Dependence], aliases: Aliases) -> Part:
    """Rows that are one fact count once, and then alternatives add up."""
    rows, (fact,) = part.branch, part.branch.facts
    columns = [references.regrouped(cell, f"v{n}") for n, cell in enumerate(part.columns.values())]
    keys = [references.comparable(cell) for cell in part.columns.values()]
    tied_by = {name: nodes.column(fact.alias, name) for tie in ties for name in tie.names}
    for level, tie in reversed(list(enumerate(ties))):
        alias = aliases("g")
        carried = {name: f"t{n}" for n, name in enumerate(tied_by) if any(name in t.names for t in ties[:level])}
        groups = [*keys, *(tied_by[name] for name in dict.fromkeys([*tie.names, *carried]))]
        if nullable := [tied_by[column.name] for column in tie.columns if column.may_be_null]:
            groups.append(nodes.case((nodes.any_of(map(nodes.is_absent, nullable)), fact.id)))
        prob = nodes.call("sum" if tie.is_exclusive else "min", fact.prob)
        outputs = [nodes.named(key, column.name) for key, column in zip(keys, columns, strict=True)]
        outputs += [nodes.named(tied_by[name], short) for name, short in carried.items()]
        outputs.append(nodes.named(nodes.call("min", fact.id), "id"))
        outputs.append(nodes.named(prob, "prob"))
        prob = nodes.column(alias, "prob")
        fact = Fact(
            alias, nodes.column(alias, "id"), nodes.call("happi._at_most_one", prob) if tie.is_exclusive else prob
        )
        rows = Branch((nodes.subquery(rows.select(outputs, group_by=groups), alias),), (fact,))
        cells = [nodes.described(alias, column) for column in columns]
        keys = list(cells)
        tied_by = {name: nodes.column(alias, short) for name, short in carried.items()}
    return replace(
        part, branch=rows, columns=dict(zip(part.columns, cells, strict=True)), dependencies=part.all_dependencies
    )
