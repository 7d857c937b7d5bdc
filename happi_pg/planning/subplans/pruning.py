"""Drops the rows of answers that have probability 0, for traces and live views.

Those keep a derivation of probability 0, since a probability may yet be changed. So a match of probability 1 still
has its NULL-padded row, and n such joins give 2ⁿ rows. But only the answers that are possible now are wanted. After
each join the rows are therefore partitioned by the outputs that are known so far, and

    WHERE bool_or(is_possible) OVER (PARTITION BY those outputs)

drops each partition that has no possible row. A possible answer keeps all its derivations.
"""

from __future__ import annotations

from collections.abc import Sequence

from happi_pg.planning.branches import Branch
from happi_pg.planning.plans import Output
from happi_pg.planning.subplans import short_circuits
from happi_pg.planning.subplans.operators import OuterJoin, free_aliases
from happi_pg.planning.subplans.pipelines import Pipeline
from happi_pg.planning.syntax import nodes
from happi_pg.planning.syntax.references import ColumnKey
from happi_pg.planning.syntax.tree import Node, Operator

# With fewer outer joins that are independent of each other, the further sorts would cost more than they spare.
LEAST_JOINS = 4
_IS_SURE, _MAY_HOLD = "is_sure", "may_hold"


def wanted_of(join: OuterJoin) -> dict[ColumnKey, Node]:
    """The values that `Pruning.after_join` needs of a match."""
    probs = [fact.prob for fact in join.match.facts]
    are_sure = [nodes.equal(prob, nodes.number(1)) for prob in probs] if join.match.is_plain else [nodes.false()]
    return {
        (join.alias, _IS_SURE): nodes.all_of(are_sure),
        (join.alias, _MAY_HOLD): nodes.all_of(nodes.binary(Operator.NEQ, prob, nodes.number(0)) for prob in probs),
    }


class Pruning:
    def __init__(self, rows: Pipeline, branch: Branch, outputs: Sequence[Output]) -> None:
        """No other branch may have the same answers."""
        self._rows = rows
        self._waiting = [
            value if output.has_identical_equals else nodes.is_absent(value)
            for value, output in zip(branch.outputs, outputs, strict=False)
        ]
        self.forget()

    def forget(self) -> None:
        """For when the pipeline has lost its computed columns. Every row then counts as possible."""
        self._is_possible: Node = nodes.true()
        # A hash of the outputs that are known. A collision only keeps more rows.
        self._partition: Node = nodes.number(0)

    def after_join(self, join: OuterJoin, number: Node, joined: set[str], *, is_filtered: bool) -> None:
        """`number` is that of the join's left row. With `is_filtered`, no filter or inner join is still to come."""
        rows = self._rows
        has_sure_match = nodes.window(nodes.call("bool_or", nodes.column(join.alias, _IS_SURE)), number)
        may_lack_match = nodes.negate(nodes.call("coalesce", has_sure_match, nodes.false()))
        own = nodes.case((join.found, nodes.column(join.alias, _MAY_HOLD)), otherwise=may_lack_match)
        known = [
            value
            for value in self._waiting
            if free_aliases([value]) <= joined and (is_filtered or short_circuits.cannot_fail(value))
        ]
        self._waiting = [value for value in self._waiting if value not in known]
        text = nodes.plain_text(nodes.cast(nodes.call("ROW", self._partition, *known), "text"))
        self._is_possible, self._partition = rows.compute(
            nodes.all_of([self._is_possible, own]), nodes.call("hashtextextended", text, nodes.number(0))
        )
        (is_kept,) = rows.compute(nodes.window(nodes.call("bool_or", self._is_possible), self._partition))
        rows.filter_keeping_estimate(is_kept)
