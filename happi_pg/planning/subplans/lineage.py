"""Boolean operations on lineage, in SQL.

A *lineage* is a packed derivation without its END (see happi_pg.packing), so `||` is AND. The empty one holds in
every world, and NULL holds in none. A *list* is a run of whole derivations and stands for their OR: END alone holds in
every world, and NULL in none. Each operation keeps those two forms, so that PostgreSQL can drop impossible rows.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

from happi_pg import packing
from happi_pg.planning import derivations
from happi_pg.planning.facts import Fact
from happi_pg.planning.syntax import nodes
from happi_pg.planning.syntax.tree import Node, Operator

ALWAYS = nodes.constant_bytes(b"")
_END, _ANY_OF, _NONE_OF, _CLOSE = (
    nodes.constant_bytes(packing.mark(kind)) for kind in (packing.END, packing.ANY_OF, packing.NONE_OF, packing.CLOSE)
)


def of_fact(fact: Fact, *, keeps_sure_facts: bool) -> Node:
    cell = nodes.concatenate(fact.cell)
    if keeps_sure_facts:
        return cell
    return nodes.case((nodes.equal(fact.prob, nodes.number(1)), ALWAYS), otherwise=cell)


def all_of(lineages: Sequence[Node]) -> Node:
    return nodes.concatenate([each for each in lineages if each != ALWAYS] or [ALWAYS])


def any_of(listed: Node) -> Node:
    return nodes.case((nodes.equal(listed, _END), ALWAYS), otherwise=nodes.concatenate([_ANY_OF, listed, _CLOSE]))


def none_of(listed: Node) -> Node:
    may_fail = nodes.binary(Operator.NEQ, listed, _END)
    return nodes.case((nodes.is_null(listed), ALWAYS), (may_fail, nodes.concatenate([_NONE_OF, listed, _CLOSE])))


def as_list(lineage: Node) -> Node:
    return nodes.concatenate([lineage, _END])


def appended(lists: Sequence[Node]) -> Node:
    """One list with the derivations of them all."""
    if len(lists) <= 1:
        return lists[0] if lists else nodes.cast(nodes.null(), "bytea")
    together = nodes.concatenate([nodes.call("coalesce", each, ALWAYS) for each in lists])
    is_sure = nodes.any_of(nodes.equal(each, _END) for each in lists)
    return nodes.case((is_sure, _END), otherwise=nodes.call("nullif", together, ALWAYS))


def _is_any_sure(lineage: Node) -> Node:
    return nodes.call("bool_or", nodes.equal(lineage, ALWAYS))


def _collected(lineage: Node, over: Callable[[Node], Node] = lambda aggregate: aggregate) -> Node:
    return derivations.collected(as_list(lineage), nodes.call("octet_length", lineage), over=over)


def listed_over(lineage: Node, over: Callable[[Node], Node]) -> Node:
    """The list of a window's rows. `over` makes an aggregate a function of that window."""
    return nodes.case((over(_is_any_sure(lineage)), _END), otherwise=_collected(lineage, over))


def none_over(lineage: Node, over: Callable[[Node], Node]) -> Node:
    """The lineage that none of a window's rows holds."""
    negation = nodes.concatenate([_NONE_OF, _collected(lineage, over), _CLOSE])
    return nodes.case((over(_is_any_sure(lineage)), nodes.null()), otherwise=nodes.call("coalesce", negation, ALWAYS))


def any_in_group(lineage: Node) -> Node:
    """An aggregate: the lineage that some row of the group holds."""
    return nodes.case(
        (_is_any_sure(lineage), ALWAYS),
        (nodes.equal(nodes.count_rows(), nodes.number(1)), derivations.concatenated(lineage)),
        otherwise=nodes.concatenate([_ANY_OF, _collected(lineage), _CLOSE]),
    )
