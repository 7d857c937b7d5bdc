"""How a statement tells the rows of its tables apart.

An id's first byte is its table's *slot*, and the rest is an integer key or the row's place. Any other
key is hashed. See happi._fact_id.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from happi_pg import packing
from happi_pg.errors import TooComplex, Unsupported
from happi_pg.planning import facts
from happi_pg.planning.columns import Column
from happi_pg.planning.facts import Fact
from happi_pg.planning.syntax import nodes
from happi_pg.planning.syntax.nodes import Node
from happi_pg.planning.syntax.tree import Operator
from happi_pg.relational.catalog import Table

MAX_SLOTS = 100
# Types whose JSON no setting affects.
_FIXED_FORMAT_TYPES = ("text", "character varying", "uuid", "boolean", "date", "numeric")


def _key_texts(key: Sequence[Column], alias: str) -> list[Node]:
    return [nodes.plain_text(nodes.cast(nodes.column(alias, column.name), "text")) for column in key]


def keyed_id(slot: int, table: Table, alias: str) -> Node:
    if table.has_integer_key and table.prob:
        key = nodes.cast(nodes.column(alias, table.key[0].name), "int8")
    else:
        key = nodes.array(_key_texts(table.key, alias), "text")
    return nodes.call("happi._fact_id", nodes.number(slot), key)


def _hashed_place(alias: str) -> Node:
    key = nodes.array(_key_texts([Column("tableoid", "oid"), Column("ctid", "tid")], alias), "text")
    return nodes.call("happi._fact_id", nodes.number(MAX_SLOTS), key)


def name_of(slot: int, table: Table, alias: str) -> Node:
    """A JSON array of the slot and the key. A row without a key goes by its place."""

    def in_fixed_format(column: Column) -> Node:
        value = nodes.column(alias, column.name)
        ignores_settings = column.is_integer or column.unsized_type in _FIXED_FORMAT_TYPES
        return value if ignores_settings else nodes.call("happi._steady_json", value)

    place: list[Node] = [nodes.column(alias, "ctid")]
    if table.is_tree:
        place.insert(0, nodes.cast(nodes.column(alias, "tableoid"), "regclass"))
    return nodes.call(
        "jsonb_build_array", nodes.number(slot), *(map(in_fixed_format, table.key) if table.key else place)
    )


class ForQueries:
    """Ids that hold for one statement. Facts of probability 0 are left out."""

    follows_certain_tables = False
    names_rows = False

    def __init__(self) -> None:
        self.tables: list[Table] = []

    def slot(self, table: Table) -> int:
        roots = [each.root for each in self.tables]
        if table.root in roots:
            return roots.index(table.root)
        for other in self.tables:
            if other.root in table.overlaps:
                raise Unsupported(
                    f'reading both "{other.name}" and "{table.name}" is not supported,'
                    " since a child table's rows are facts of both",
                    hint="Give them a tracked parent in common, or give that child only one.",
                )
        if len(roots) == MAX_SLOTS:
            raise TooComplex(f"the query reads more than {MAX_SLOTS} uncertain tables, which is the limit")
        self.tables.append(table)
        return len(roots)

    def fact(self, table: Table, alias: str) -> Fact | None:
        if not table.prob:
            return None
        slot = self.slot(table)
        fact_id = keyed_id(slot, replace(table, key=table.key_across_shards or table.key), alias)
        fact = Fact(alias, fact_id, facts.probability(alias, table.prob), table.root)
        fact = replace(fact, dependences=facts.labelled(alias, table.dependences, slot))
        if table.is_elsewhere and not table.key:
            raise Unsupported(
                f'the foreign or distributed table "{table.name}" is not supported without a key,'
                " since nothing else names its rows",
                hint="Call happi_track with key => ARRAY[...].",
            )
        if table.is_elsewhere or (table.has_integer_key and table.is_key_enforced):
            return fact
        if table.is_tree:
            return replace(fact, id=_hashed_place(alias))
        place = nodes.column(alias, "ctid")
        packed = nodes.concatenate([nodes.constant_bytes(bytes([slot, 0])), nodes.call("tidsend", place)])
        return replace(fact, id=nodes.call("happi._as_integer", packed), packed_id=packed)

    def predicates(self, table: Table, alias: str) -> list[Node]:
        return [nodes.binary(Operator.NEQ, nodes.column(alias, table.prob.name), nodes.number(0))] if table.prob else []


class ForSeveralRoles(ForQueries):
    """Ids that agree with those of a view that is listed with its owner's privileges, and give away no key."""

    def fact(self, table: Table, alias: str) -> Fact | None:
        fact = super().fact(table, alias)
        return replace(fact, id=_hashed_place(alias), packed_id=None) if fact and not table.is_elsewhere else fact


class ForTraces(ForQueries):
    """Each fact comes with its name. Facts of probability 0 stay in, since one may ask what if they held."""

    names_rows = True

    def fact(self, table: Table, alias: str) -> Fact | None:
        fact = super().fact(table, alias)
        if not fact:
            return None
        mark = nodes.constant_bytes(packing.mark(packing.NAME))
        name = nodes.call("happi._sized", name_of(self.slot(table), table, alias))
        return replace(fact, packed_id=nodes.concatenate([mark, name, fact.cell[-2]]), is_named=True)

    def predicates(self, table: Table, alias: str) -> list[Node]:
        return []


class ForViews(ForQueries):
    """Ids that last, and that triggers work out too. A certain row is a fact of probability 1."""

    follows_certain_tables = True
    names_rows = True

    def __init__(self, tables: Sequence[Table]) -> None:
        self.tables = list(tables)

    def slot(self, table: Table) -> int:
        return [each.oid for each in self.tables].index(table.oid)

    def fact(self, table: Table, alias: str) -> Fact | None:
        return self.lasting_fact(table, alias)

    def lasting_fact(self, table: Table, alias: str) -> Fact:
        slot = self.slot(table)
        table = self.tables[slot]
        prob = facts.probability(alias, table.prob) if table.prob else nodes.cast(nodes.number(1), "float8")
        fact = Fact(alias, keyed_id(slot, table, alias), prob, table.root, look_ups=_look_ups(slot, table, alias))
        return replace(fact, dependences=facts.labelled(alias, table.dependences, slot))

    def predicates(self, table: Table, alias: str) -> list[Node]:
        return []


class ForRebuiltViews(ForViews):
    """For a view with subplans, which no delta query maintains. Its certain rows need not be facts then."""

    def fact(self, table: Table, alias: str) -> Fact | None:
        return self.lasting_fact(table, alias) if table.prob else None


def _look_ups(slot: int, table: Table, alias: str) -> tuple[Node, ...]:
    """$3 holds the changed keys, each the text of an array that starts with its slot."""
    key = nodes.cast(nodes.column(None, "k"), "text[]")
    listed = nodes.named(nodes.call("unnest", nodes.parameter(3, "text[]")), "k")

    def changed(outputs: Sequence[Node]) -> Node:
        return nodes.select(outputs, [listed], [nodes.equal(nodes.element(key, 1), nodes.text(str(slot)))])

    usable = [c for c in table.key if c.name in table.indexed and c.family and (table.prob or not c.may_be_null)]
    usable.sort(key=lambda column: not any(unique[0] == column.name for unique in table.unique_keys))
    predicates: list[Node] = [nodes.exists(changed([]))]
    for column in usable[:1]:
        values = changed([nodes.cast(nodes.element(key, table.key.index(column) + 2), column.type)])
        # An index serves ANY of an array best, but no array can hold arrays.
        candidates = values if column.type.endswith("]") else nodes.verbatim("ARRAY(", values, ")")
        predicates.append(nodes.equal(nodes.column(alias, column.name), nodes.verbatim("ANY (", candidates, ")")))
    return tuple(predicates)
