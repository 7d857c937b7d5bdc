"""SQL for lineage: lists derivations in their packed form (see happi_pg.packing), and collects them by answer.

    SELECT r.a FROM r JOIN s USING (b)

becomes

    SELECT a, string_agg(derivation, '')
    FROM (SELECT r.a, int8send(r.id) || float8send(r.prob) || int8send(s.id) || float8send(s.prob) || end AS derivation
          FROM r JOIN s USING (b)) GROUP BY a

That is the answer's lineage in disjunctive normal form. A semi-join or an anti-join nests its own within a derivation.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import combinations

from happi_pg import packing
from happi_pg.planning.branches import Branch, Condition
from happi_pg.planning.facts import Fact
from happi_pg.planning.syntax import arithmetic, nodes
from happi_pg.planning.syntax.nodes import Node
from happi_pg.planning.syntax.tree import ColumnRef, Operator, Select

DERIVATION, WEIGHT, SIZE = "_derivation", "_weight", "_size"
# Each pair of facts may need a predicate.
_MOST_FACTS_TO_COMPARE = 12


def term(position: int, alias: str | None = None) -> ColumnRef:
    """Inner queries number their columns, so that no output's name can clash with another column."""
    return nodes.column(alias, f"v{position + 1}")


def term_columns(width: int) -> list[Node]:
    return [term(position) for position in range(width)]


def _packed_condition(condition: Condition) -> Node:
    lists = list(map(within_limit, condition.listed))
    if condition.branches:
        rows = nodes.union_all([_rows(branch, [], is_measured=True) for branch in condition.branches])
        lists.append(nodes.subquery(nodes.select([within_limit(collected())], [nodes.subquery(rows, "c")])))
    inner, empty = lists[0], nodes.constant_bytes(b"")
    if len(lists) > 1:
        inner = nodes.call("nullif", nodes.concatenate([nodes.call("coalesce", each, empty) for each in lists]), empty)
    opening = nodes.constant_bytes(packing.mark(packing.NONE_OF if condition.negated else packing.ANY_OF))
    closing = nodes.constant_bytes(packing.mark(packing.CLOSE))
    if condition.negated:
        # With nothing to contradict it, a derivation needs no condition.
        return nodes.call("coalesce", nodes.concatenate([opening, inner, closing]), empty)
    return nodes.concatenate([opening, nodes.call("coalesce", inner, empty), closing])


def parts(branch: Branch) -> list[Node]:
    """The bytes of a derivation, piece by piece, without its END."""
    sent = [node for fact in branch.facts for node in fact.cell]
    return [*sent, *branch.lineage, *map(_packed_condition, branch.conditions)]


def packed_facts(branch: Branch) -> Node:
    return nodes.concatenate(parts(branch) or [nodes.constant_bytes(b"")])


def packed(branch: Branch) -> Node:
    return nodes.concatenate([*parts(branch), nodes.constant_bytes(packing.mark(packing.END))])


def least_size(branch: Branch) -> Node:
    """The bytes of `packed` that are known without packing it: all but marks, names and subqueries."""
    columns = [*branch.lineage, *(column for condition in branch.conditions for column in condition.listed)]
    lengths = (nodes.call("coalesce", nodes.call("octet_length", column), nodes.number(0)) for column in columns)
    return nodes.fold(Operator.ADD, [nodes.number(packing.CELL.size * (len(branch.facts) + 1)), *lengths])


def weight(branch: Branch) -> Node:
    """The derivation's own probability, or NULL where that may not be the product of its facts'."""
    is_listed = all(condition.negated and not condition.branches for condition in branch.conditions)
    # Joining conditions may have moved the columns by which rows depend on each other.
    is_known = branch.is_plain or (is_listed and not branch.lineage and not any(f.dependences for f in branch.facts))
    if not is_known or len(branch.facts) > _MOST_FACTS_TO_COMPARE:
        return nodes.cast(nodes.null(), "float8")
    product = arithmetic.all_hold([fact.prob for fact in branch.facts])
    predicates = [nodes.is_null(column) for condition in branch.conditions for column in condition.listed]
    return nodes.guarded(
        product,
        predicates + [predicate for pair in combinations(branch.facts, 2) for predicate in _independence(*pair)],
    )


def has_weight(branch: Branch) -> bool:
    """Whether `weight` is never NULL."""
    is_small = branch.is_plain and len(branch.facts) <= _MOST_FACTS_TO_COMPARE
    return is_small and not any(a.may_be(b) or a.ties_to(b) for a, b in combinations(branch.facts, 2))


def solved(packed: Node) -> Node:
    """The probability as one number, or an error."""
    return nodes.call("coalesce", solved_if_easy(packed), nodes.call("happi._prob", packed))


def solved_if_easy(packed: Node) -> Node:
    return nodes.call("happi._as_float", nodes.call("happi._solve_small", packed))


def _independence(first: Fact, second: Fact) -> Iterator[Node]:
    if first.may_be(second):
        yield nodes.binary(Operator.NEQ, first.id, second.id)
    for dependence in first.ties_to(second):
        same = (nodes.equal(*(nodes.column(f.alias, name) for f in (first, second))) for name in dependence.names)
        yield nodes.negate(nodes.call("coalesce", nodes.all_of(same), nodes.false()))


def terms(branch: Branch) -> list[Node]:
    return [nodes.named(output, term(position).name) for position, output in enumerate(branch.outputs)]


def _rows(branch: Branch, outputs: Sequence[Node], *, is_measured: bool) -> Node:
    outputs = [*outputs, nodes.named(packed(branch), DERIVATION)]
    may_be_larger = any(c.branches for c in branch.conditions) or any(fact.is_named for fact in branch.facts)
    if not (is_measured and may_be_larger):
        return branch.select([*outputs, nodes.named(least_size(branch), SIZE)])
    size = nodes.named(nodes.call("octet_length", nodes.column(None, DERIVATION)), SIZE)
    return nodes.select([nodes.star(), size], [nodes.subquery(nodes.fence(branch.select(outputs)), "m")])


def listed(branch: Branch, *, is_measured: bool = False) -> Node:
    """A row for each derivation: the branch's outputs, its weight, the derivation and its size.

    `is_measured` has the size count subqueries and names too. That takes a fence, or they would be worked out twice,
    so it is only for rows into which no predicate is to be pushed down.
    """
    return _rows(branch, [*terms(branch), nodes.named(weight(branch), WEIGHT)], is_measured=is_measured)


def lone_weight() -> Node:
    """The probability of an answer with one derivation, which need not go to Python; otherwise NULL."""
    is_lone = nodes.equal(nodes.count_rows(), nodes.number(1))
    return nodes.case((is_lone, nodes.call("happi._tidy", nodes.call("min", nodes.column(None, WEIGHT)))))


def concatenated(value: Node) -> Node:
    return nodes.call("string_agg", value, nodes.cast(nodes.text(""), "bytea"))


def collected(
    derivation: Node | None = None,
    size: Node | None = None,
    *,
    limit: str = "happi._limit_derivations",
    over: Callable[[Node], Node] = lambda aggregate: aggregate,
) -> Node:
    """An aggregate: the derivations end to end, by default those of `listed`. It fails early if they are far too many.

    coalesce(string_agg(_derivation, ''), happi._limit_derivations(_size) FILTER (WHERE happi._is_sampled(_size)))

    The second aggregate is there only for its error; see happi._limit_derivations. `over` makes each a window function.
    """
    size = size or nodes.column(None, SIZE)
    guard = nodes.verbatim(nodes.call(limit, size), " FILTER (WHERE ", nodes.call("happi._is_sampled", size), ")")
    return nodes.call("coalesce", over(concatenated(derivation or nodes.column(None, DERIVATION))), over(guard))


def within_limit(collected: Node) -> Node:
    """The same derivations, or an error if they are more than Python would unpack."""
    return nodes.call("happi._within_limit", collected)


def by_answer(rows: Node, width: int, aggregates: Sequence[Node]) -> Select:
    """A row for each answer among `rows`: its terms, then the aggregates."""
    keys = term_columns(width)
    return nodes.fence(nodes.select([*keys, *aggregates], [nodes.subquery(rows, "d")], group_by=keys))
