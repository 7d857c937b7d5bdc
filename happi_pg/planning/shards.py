"""Co-located joins on Citus, whose workers can join only rows that lie together.

Each set of tables that are joined on their distribution columns is read by a query of its own, with the predicates that
can be pushed down to it. With r and s distributed by k,

    SELECT t.b FROM r, s, t WHERE r.k = s.k AND r.a = 1 AND s.b = t.a

becomes

    SELECT t.b FROM happi._gathered('SELECT s.b FROM r, s WHERE r.k = s.k AND r.a = 1') g (b), t WHERE g.b = t.a

The function *gathers* those rows, so Citus never sees the rest of the statement, which the coordinator runs.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from happi_pg.errors import Unsupported
from happi_pg.planning import pushdown
from happi_pg.planning.columns import Sharding
from happi_pg.planning.syntax import nodes, references, tree
from happi_pg.planning.syntax.nodes import Node
from happi_pg.planning.syntax.references import ColumnKey
from happi_pg.planning.syntax.tree import ColumnRef, Select


def marked(table: tree.Table, sharding: Sharding | None, *, has_users_sql: bool = False) -> tree.Table:
    return replace(table, sharding=sharding, has_users_sql=has_users_sql) if sharding else table


def of(source: Node) -> Sharding | None:
    return source.sharding if isinstance(source, tree.Table) else None


def co_located(sources: Sequence[Node], predicates: Iterable[Node]) -> list[list[Node]]:
    """The sharded sources, in sets whose rows the predicates join on one worker."""
    shardings = {nodes.alias_of(source): sharding for source in sources if (sharding := of(source))}
    # Columns that are equal have one set.
    equal: dict[ColumnKey, set[ColumnKey]] = {}
    for left, right in filter(None, map(references.sides_of_equality, predicates)):
        if isinstance(left, ColumnRef) and isinstance(right, ColumnRef):
            pair = references.key_of(left), references.key_of(right)
            if all(alias in shardings and shardings[alias].column == name for alias, name in pair):
                both = set(pair).union(*(equal.get(key, ()) for key in pair))
                equal.update(dict.fromkeys(both, both))
    sets: dict[object, list[Node]] = {}
    for source in filter(of, sources):
        alias = nodes.alias_of(source)
        own = alias, shardings[alias].column or ""
        sets.setdefault((min(equal.get(own, [own])), shardings[alias].group), []).append(source)
    return list(sets.values())


def select(
    outputs: Sequence[Node], sources: Sequence[Node], predicates: Sequence[Node], group_by: Sequence[Node] | None
) -> Select:
    """As nodes.select."""
    for members in co_located(sources, predicates) if any(map(of, sources)) else ():
        own = [predicate for predicate in predicates if _is_within(predicate, members)]
        predicates = [predicate for predicate in predicates if not any(predicate is each for each in own)]
        others = [source for source in sources if not any(source is member for member in members)]
        users = (*outputs, *others, *predicates, *(group_by or ()))
        source, places = _of_members(members, own, {k: c for n in users for k, c in references.columns_in(n).items()})
        outputs, others, predicates = (
            [references.substitute(n, places) for n in each] for each in (outputs, others, predicates)
        )
        group_by = group_by and [references.substitute(node, places) for node in group_by]
        sources = [source, *others]
    return nodes.select(outputs, sources, predicates, group_by=group_by)


def gathered(query: Node, columns: Iterable[tuple[str, str]]) -> Node:
    """The same rows. `columns` are their names and types."""
    declared = ", ".join(f"{nodes.to_sql(nodes.name(name))} {type_text}" for name, type_text in columns)
    call = nodes.call("happi._gathered", nodes.text(nodes.to_sql(query)))
    return nodes.select([nodes.star()], [nodes.verbatim(call, f" AS g ({declared})")])


def _of_members(
    members: Sequence[Node], predicates: Sequence[Node], used: Mapping[ColumnKey, ColumnRef]
) -> tuple[Node, dict[ColumnKey, Node]]:
    """A source with those of the used columns that are the members', and where each of them then is."""
    alias, sent, declared = nodes.alias_of(members[0]), list[ColumnRef](), list[tuple[str, str]]()
    places: dict[ColumnKey, Node] = {}
    for member, sharding in ((nodes.alias_of(each), found) for each in members if (found := of(each))):
        is_whole = (member, "") in used
        for name, type_text in sharding.types:
            if is_whole or (member, name) in used:
                sent.append(used.get((member, name)) or nodes.column(member, name))
                declared.append((f"c{len(sent)}", type_text))
                places[member, name] = nodes.described(
                    alias, replace(nodes.description(sent[-1]), name=f"c{len(sent)}")
                )
        if is_whole:
            fields = (places[member, name] for name, _ in sharding.types)
            places[member, ""] = nodes.cast(nodes.call("ROW", *fields), sharding.row_type)
        for _, name in (key for key in used if key[0] == member and key not in places):
            raise Unsupported(f"the system column {name} of a distributed table is not supported", hint="Use its key.")
    query = nodes.select(sent or [nodes.true()], members, predicates)
    return nodes.subquery(gathered(query, declared or [("c0", "boolean")]), alias), places


def _is_within(predicate: Node, members: Sequence[Node]) -> bool:
    used = {alias for alias, _ in references.columns_in(predicate)}
    return (
        bool(used)
        and used <= {nodes.alias_of(member) for member in members}
        and pushdown.may_be_sent(predicate, members, is_gathered=True)
    )
