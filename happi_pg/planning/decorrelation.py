"""Decorrelation: lists the lineage of semi-joins and anti-joins by outer joins, which PostgreSQL can hash.

A subquery that runs once for each row is slow, and quadratic where no index serves it. One that is correlated by
equalities alone is grouped by those and then joined:

    SELECT (SELECT string_agg(derivation) FROM s WHERE s.a = r.a) FROM r

becomes

    SELECT c.listed FROM r LEFT JOIN (SELECT a, string_agg(derivation) AS listed FROM s GROUP BY a) c ON c.a = r.a

For any other, the rows are numbered, joined to the subquery's rows, and folded back to one row for each number:

    SELECT string_agg(derivation) OVER (PARTITION BY n)
    FROM (SELECT *, row_number() OVER () AS n FROM r) r LEFT JOIN s ON s.a = r.a AND s.b < r.b
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from happi_pg.planning import derivations
from happi_pg.planning.branches import Aliases, Branch, Condition
from happi_pg.planning.join_graph import equated
from happi_pg.planning.plans import Plan
from happi_pg.planning.syntax import nodes, references
from happi_pg.planning.syntax.nodes import Node
from happi_pg.planning.syntax.references import ColumnKey

# Past this, most of the groups would match no row.
_MOST_ROWS_GROUPED_FOR_EACH = 8


@dataclass(frozen=True)
class _Rows:
    source: Branch
    # Where each column that is still needed is now.
    places: Mapping[ColumnKey, Node]

    def at(self, node: Node) -> Node:
        return references.substitute(node, self.places)

    def nested(self, alias: str, carried: Sequence[ColumnKey], **more: Node) -> tuple[Node, dict[ColumnKey, Node]]:
        """A query with the columns to carry on and some more, and where they all are within `alias`."""
        names = {key: f"c{number}" for number, key in enumerate(carried, 1)}
        outputs = [nodes.named(self.at(nodes.column(*key)), name) for key, name in names.items()]
        outputs += [nodes.named(node, name) for name, node in more.items()]
        return self.source.select(outputs), {key: nodes.column(alias, name) for key, name in names.items()}


def join_conditions(branch: Branch, plan: Plan) -> Branch:
    branch = _with_groups(branch, plan)
    return branch if plan.has_indexes else _with_numbered_rows(branch, plan.aliases)


def _with_groups(branch: Branch, plan: Plan) -> Branch:
    if not (branch.conditions and plan.groups_conditions and branch.sources):
        return branch
    joins, conditions = [], []
    for condition in branch.conditions:
        correlated, listed = [], list(condition.listed)
        for inner in condition.branches:
            if join := _grouped(inner, branch, plan):
                joins.append(join)
                listed.append(nodes.column(nodes.alias_of(join), "listed"))
            else:
                correlated.append(inner)
        conditions.append(Condition(condition.negated, tuple(correlated), tuple(listed)))
    return replace(branch, sources=(*branch.sources, *joins), conditions=tuple(conditions))


def _grouped(inner: Branch, outer: Branch, plan: Plan) -> Node | None:
    """An outer join to the inner branch's derivations for each key, if that is possible and worth it."""
    own_predicates, links, outer_predicates = [], [], []
    for predicate in inner.predicates:
        aliases = {alias for alias, _ in references.columns_in(predicate)}
        if aliases.isdisjoint(outer.aliases):
            own_predicates.append(predicate)
        elif aliases <= outer.aliases:
            outer_predicates.append(predicate)
        elif (pair := equated(predicate)) and (sides := references.sides_of_equality(predicate)):
            links.append(sides if pair[0][0] in inner.aliases else (sides[1], sides[0]))
        else:
            return None
    alone = Branch(inner.sources, inner.facts, tuple(own_predicates), inner.conditions, inner.lineage)
    if not inner.sources or any(alias in outer.aliases for alias, _ in alone.columns):
        return None
    sizes = [plan.expected_rows(Branch(each.sources, where=each.predicates)) for each in (alone, outer)]
    if links and sizes[0] > _MOST_ROWS_GROUPED_FOR_EACH * sizes[1]:
        return None
    alias = plan.aliases("_c")
    # NULL matches no row, and its group might be past the limit on derivations.
    alone = alone.also(*(nodes.negate(nodes.is_absent(own)) for own, _ in links if references.may_be_null(own)))
    alone = join_conditions(replace(alone, outputs=tuple(own for own, _ in links)), plan)
    listed = nodes.named(derivations.collected(derivations.packed(alone), derivations.least_size(alone)), "listed")
    query = alone.select([*derivations.terms(alone), listed], group_by=[nodes.number(n + 1) for n in range(len(links))])
    same = [nodes.equal(derivations.term(n, alias), theirs) for n, (_, theirs) in enumerate(links)]
    # A row has one group at most. PostgreSQL may expect dozens, and a few such joins would then cost seconds of JIT.
    hint = map(nodes.with_estimate_cut, same[:1])
    return nodes.left_join(nodes.subquery(query, alias), nodes.all_of([*same, *outer_predicates, *hint]))


def _with_numbered_rows(branch: Branch, aliases: Aliases) -> Branch:
    if not any(_has_equijoin(inner) for condition in branch.conditions for inner in condition.branches):
        return branch
    rows = _Rows(Branch(branch.sources, where=branch.predicates), {})
    rows, conditions = _list_conditions(rows, branch.conditions, _needed(branch), None, aliases)
    rest = Branch(facts=branch.facts, conditions=conditions, lineage=branch.lineage, outputs=branch.outputs)
    return rest.mapped(rows.at).then(rows.source)


def _has_equijoin(inner: Branch) -> bool:
    """Whether it is tied to the enclosing rows by an equality, which a join can hash."""
    for predicate in inner.predicates:
        if operands := references.sides_of_equality(predicate):
            sides = [{alias for alias, _ in references.columns_in(side)} for side in operands]
            if any(own and own <= inner.aliases and other - inner.aliases for own, other in (sides, sides[::-1])):
                return True
    return any(_has_equijoin(nested) for condition in inner.conditions for nested in condition.branches)


def _needed(branch: Branch) -> list[ColumnKey]:
    """Its own columns that anything but its own join refers to."""
    return [key for key in replace(branch, sources=(), where=()).columns if key[0] in branch.aliases]


def _list_conditions(
    rows: _Rows, conditions: Sequence[Condition], carried: list[ColumnKey], guard: Node | None, aliases: Aliases
) -> tuple[_Rows, tuple[Condition, ...]]:
    rewritten = []
    for condition in conditions:
        correlated, listed = [], list(condition.listed)
        for inner in condition.branches:
            if _has_equijoin(inner):
                rows, column = _list(rows, inner.also(guard) if guard else inner, carried, aliases)
                carried = [*carried, column]
                listed.append(nodes.column(*column))
            else:
                correlated.append(inner)
        rewritten.append(Condition(condition.negated, tuple(correlated), tuple(listed)))
    return rows, tuple(rewritten)


def _list(rows: _Rows, inner: Branch, carried: list[ColumnKey], aliases: Aliases) -> tuple[_Rows, ColumnKey]:
    """The same rows, and a new column with the packed derivations of `inner` for each."""
    left, right, folded = aliases("_n"), aliases("_m"), aliases("_f")
    numbered, places = rows.nested(left, carried, n=nodes.window(nodes.call("row_number")))
    matches = Branch(inner.sources, where=inner.predicates).mapped(lambda node: references.substitute(node, places))
    matched, own_places = _Rows(matches, {}).nested(right, _needed(inner), found=nodes.true())
    sources = nodes.subquery(numbered, left), nodes.left_join(nodes.lateral(matched, right), nodes.true())
    number, found = nodes.column(left, "n"), nodes.column(right, "found")

    both = [*carried, *own_places, (left, "n"), (right, "found")]
    rows = _Rows(Branch(sources), {**places, **own_places})
    rows, conditions = _list_conditions(rows, inner.conditions, both, found, aliases)
    inner = replace(inner, conditions=conditions)
    packed, size = nodes.case((found, derivations.packed(inner))), derivations.least_size(inner)
    query, places = rows.nested(
        folded,
        carried,
        listed=rows.at(derivations.collected(packed, size, over=lambda aggregate: nodes.window(aggregate, number))),
        place=rows.at(nodes.window(nodes.call("row_number"), number)),
    )
    is_first = nodes.with_estimate_kept(nodes.equal(nodes.column(folded, "place"), nodes.number(1)))
    return _Rows(Branch((nodes.subquery(query, folded),), where=(is_first,)), places), (folded, "listed")
