"""Stops a long run of outer joins whose rows grow exponentially, before they fill the disk.

Many rows are no fault, if the same joins would give as many over certain tables. So each row has a *share*, and the
shares add up to about that number. Where a row has m matches and a NULL-padded row, each of them gets m / (m + 1) of
its share. The limit is on the rows for each whole share.
"""

from __future__ import annotations

from typing import NamedTuple

from happi_pg.planning.subplans.pipelines import Pipeline
from happi_pg.planning.syntax import nodes
from happi_pg.planning.syntax.tree import Node, Operator

# This many outer joins give at most 256 rows for each, and have no limit.
_MOST_JOINS_UNLIMITED = 8
_ROWS_ALWAYS_ALLOWED = 100_000
_MESSAGE = "the query's outer joins have too many combinations of matched and unmatched rows"
_DETAIL = "An uncertain match gives two rows, one with its values and one with NULLs, so n of them give 2^n."
_HINT = "Use the columns of fewer joins in one query, filter on them, or make them inner joins."
_WHOLE = nodes.cast(nodes.number(1), "float8")


class _Join(NamedTuple):
    # The number of its left row, and whether the row is a match.
    number: Node
    found: Node


class RowLimit(NamedTuple):
    """The state after some of a pipeline's outer joins."""

    # Of all that the pipeline has.
    join_count: int
    # Each row's share before the last join.
    share: Node = _WHOLE
    last_join: _Join | None = None

    def before_join(self, rows: Pipeline, found: Node) -> RowLimit:
        """Checks the rows so far, and numbers them for the next join."""
        if not self.last_join or self.join_count <= _MOST_JOINS_UNLIMITED:
            return self._replace(last_join=_Join(rows.row_number(), found))
        share, is_too_many = rows.compute_and_number(self._share_after(self.last_join), self._is_too_many())
        raised = nodes.call("happi._raise", *map(nodes.text, ("54000", _MESSAGE, _DETAIL, _HINT)))
        rows.filter(nodes.is_not_null(nodes.case((is_too_many, raised), otherwise=nodes.text(""))))
        return self._replace(share=share, last_join=_Join(rows.row_number(), found))

    def _share_after(self, join: _Join) -> Node:
        matches = nodes.window(nodes.call("count", nodes.case((join.found, nodes.true()))), join.number)
        every = nodes.window(nodes.count_rows(), join.number)
        counted = nodes.call("coalesce", nodes.call("nullif", matches, nodes.number(0)), every)
        return nodes.binary(Operator.DIV, nodes.binary(Operator.MUL, self.share, counted), every)

    def _is_too_many(self) -> Node:
        """A chain of n joins rightly has n + 1 rows for each share."""

        def so_far(aggregate: Node) -> Node:
            return nodes.verbatim(aggregate, " OVER (ROWS UNBOUNDED PRECEDING)")

        for_shares = nodes.binary(
            Operator.MUL, nodes.number(2 * self.join_count), so_far(nodes.call("sum", self.share))
        )
        allowed = nodes.binary(Operator.ADD, nodes.number(_ROWS_ALWAYS_ALLOWED), for_shares)
        return nodes.binary(Operator.GT, so_far(nodes.count_rows()), allowed)
