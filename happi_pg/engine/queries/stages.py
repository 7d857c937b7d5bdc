"""Runs a query in stages, on any host: PostgreSQL joins, and Python works between its statements.

See happi_pg.planning.staging. A query must be compiled and run in one snapshot, so its caller does both within
`Host.in_one_snapshot`. Nothing is written, so it may be on a standby.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, closing, nullcontext
from typing import Any, NamedTuple, TypeVar

from happi_pg.engine import estimation, explanations, group_outcomes, network_calls, settings
from happi_pg.engine.host import Argument, Cursor, Host, Record
from happi_pg.inference.estimate import Estimate
from happi_pg.inference.solvers import easy_answers
from happi_pg.planning.compiled import Finish, LastColumn, PythonFunction, Stage, StagedQuery, Statement

T = TypeVar("T")
RowsOf = Callable[[Statement], Generator[Record, None, None]]

# One row can hold many megabytes of derivations, so each fetch is sized by the one before.
_MOST_ROWS_PER_FETCH, _BYTES_PER_FETCH = 2_000, 4 << 20


class Answer(NamedTuple):
    # One for each of StagedQuery.columns.
    values: list[Any]
    estimate: Estimate


class Candidate(NamedTuple):
    values: list[Any]
    # None for a hard answer, which has its derivations instead.
    prob: float | None
    unsolved: bytes | None


class Trace(NamedTuple):
    values: list[Any]
    # A provenance value, as JSON's objects and arrays.
    provenance: Any


def _bytea(value: bytes | None) -> str | None:
    return None if value is None else "\\x" + value.hex()


def _outcomes(host: Host, *arguments: Any) -> str:
    found = group_outcomes.outcomes(host, *arguments)
    return json.dumps([{"aggregates": texts, "prob": prob, "condition": _bytea(cells)} for texts, prob, cells in found])


def _walks(found: Iterable[tuple[bytes, bytes]]) -> str:
    return json.dumps([{"node": _bytea(node), "walk": _bytea(walk)} for node, walk in found])


def _reached(host: Host, *arguments: Any) -> str:
    return _walks(network_calls.reached(host, *arguments) or ())


def _reached_nearby(host: Host, are_few: bool, *arguments: Any) -> str | None:
    """None if it takes the whole network."""
    if not are_few:
        return None
    found = network_calls.listed(host, *arguments)
    return None if None in found else _walks(filter(None, found))


# Each gives JSON.
_FUNCTIONS: dict[PythonFunction, Callable[..., str | None]] = {
    PythonFunction.OUTCOMES: _outcomes,
    PythonFunction.NETWORK: lambda host, *arcs: str(network_calls.keep(host, *arcs)),
    PythonFunction.REACHED: _reached,
    PythonFunction.REACHED_NEARBY: _reached_nearby,
    PythonFunction.CACHE_ROWS: lambda _, rows: rows or "[]",
}


class _Results:
    """What Python has made of the rows of some stages."""

    def __init__(self, host: Host, stages: Sequence[Stage]) -> None:
        self._host, self._stages = host, stages
        # By slot and then by key.
        self._results: dict[int, dict[str, str]] = {stage.slot: {} for stage in stages}
        self._networks: dict[Statement, int] = {}

    def compute(self, rows_of: RowsOf) -> None:
        """A call in a recursive step is repeated until it meets no new arguments: the least fixpoint."""
        stages, position = self._stages, 0
        while position < len(stages):
            stage = stages[position]
            position += 1
            if self._run_stage(stage, rows_of):
                outdated = (
                    n for n in range(position) if stages[n].is_recursive and stage.slot in stages[n].statement.slots
                )
                position = next(outdated, position)

    def _run_stage(self, stage: Stage, rows_of: RowsOf) -> bool:
        """Returns whether it has any new result."""
        results = self._results[stage.slot]
        known = len(results)
        # For the calls that need the whole network: a start and its ends.
        waiting: dict[str, list[Any]] = {}
        with closing(rows_of(stage.statement)) as rows:
            for row in rows:
                key, *arguments = row.values()
                if key in results:
                    continue
                if (result := _FUNCTIONS[stage.function](self._host, *arguments)) is None:
                    waiting[key] = arguments[-2:]
                else:
                    results[key] = result
        for key, (start, ends) in waiting.items():
            results[key] = _reached(self._host, self._network(stage, rows_of), start, ends)
        return len(results) > known

    def _network(self, stage: Stage, rows_of: RowsOf) -> int:
        assert stage.on_demand
        if stage.on_demand not in self._networks:
            (arcs,) = rows_of(stage.on_demand)
            self._networks[stage.on_demand] = network_calls.keep(self._host, *arcs.values())
        return self._networks[stage.on_demand]

    def as_argument(self, slots: Iterable[int]) -> Argument:
        return "pg_catalog.jsonb", _json_object(
            (str(slot), _json_object(self._results[slot].items())) for slot in slots
        )


def results_of(host: Host, stages: Sequence[Stage], *arguments: Argument) -> Argument:
    """Runs the stages of a statement that takes their results after its own `arguments`, as they do themselves."""
    results = _Results(host, stages)

    def rows_of(statement: Statement) -> Generator[Record, None, None]:
        cursor = host.cursor(statement.sql, *arguments, results.as_argument(statement.slots))
        with closing(batches(cursor)) as fetched:
            for rows in fetched:
                yield from rows

    results.compute(rows_of)
    return results.as_argument({stage.slot for stage in stages})


def batches(
    cursor: Cursor, while_fetching: Callable[[], AbstractContextManager[None]] = nullcontext
) -> Generator[Sequence[Record], None, None]:
    """All of a cursor's rows, a few megabytes at a time. It closes the cursor."""
    with closing(cursor):
        count = 1
        while True:
            with while_fetching():
                rows = cursor.fetch(count)
            yield rows
            if len(rows) < count:
                return
            count = _next_fetch(rows)


class Run:
    """One run of a query. Its statements have a user's own SQL in them, so they run under `callers_settings`."""

    def __init__(
        self,
        host: Host,
        query: StagedQuery,
        callers_settings: Mapping[str, str],
        threshold: float = 0.0,
        *,
        open_answers: Callable[..., Cursor] | None = None,
    ) -> None:
        """`open_answers` takes the place of `host.cursor` for the last statement."""
        self._open_answers = open_answers or host.cursor
        self._host, self.query, self._callers_settings, self.threshold = host, query, callers_settings, threshold
        self._results = _Results(host, query.stages)
        self._straddling = 0

    def answers(self) -> Iterator[Answer]:
        """In the query's order. Only those up to its LIMIT are solved."""
        for row, found in self._limited(self._solved):
            yield Answer(self._values(row), found)
        self.warn_of_straddling()

    def last_statement(self) -> tuple[str, list[Argument]]:
        """Runs the stages, for a caller that reads the last one's rows itself and hands the hard ones to `solve`."""
        self._results.compute(self._rows)
        return self.query.last.sql, self._arguments(self.query.last)

    def solve(self, derivations: bytes) -> Estimate | None:
        """For an answer that is not an easy one. None if it is to be left out."""
        return self._if_passing(self._estimate(None, derivations))

    def warn_of_straddling(self) -> None:
        estimation.warn_of_straddling(self._host, self._straddling, self.threshold)

    def candidates(self) -> Iterator[Candidate]:
        """For top-k, without a LIMIT: the answers that may reach the threshold, with only the easy ones solved."""
        self._results.compute(self._rows)
        with closing(self._rows(self.query.last)) as rows:
            for row in rows:
                prob = self._if_easy(row)
                if prob is None:
                    yield Candidate(self._values(row), None, row[LastColumn.PACKED.value])
                elif prob > 0 and prob >= self.threshold:
                    yield Candidate(self._values(row), prob, None)

    def traces(self) -> Iterator[Trace]:
        for row, provenance in self._limited(self._traced):
            if row[LastColumn.IS_MATCH.value]:
                yield Trace(self._values(row), provenance)

    def _values(self, row: Record) -> list[Any]:
        return [row[f"c{n}"] for n in range(len(self.query.columns))]

    def _limited(self, work_out: Callable[[Record], T | None]) -> Iterator[tuple[Record, T]]:
        """The last statement's rows that LIMIT and OFFSET leave, not counting those that `work_out` makes None."""
        self._results.compute(self._rows)
        count, offset = None, 0
        if self.query.limit:
            (limits,) = self._rows(self.query.limit)
            count, offset = limits["count"], limits["offset"] or 0
        if count == 0:
            return
        passed, last_rank = 0, None
        with closing(self._rows(self.query.last)) as rows:
            for row in rows:
                rank = row[LastColumn.RANK.value] if self.query.keeps_ties else None
                is_full = count is not None and passed >= offset + count
                if is_full and (rank is None or rank != last_rank):
                    return
                if (found := work_out(row)) is not None:
                    passed, last_rank = passed + 1, rank
                    if passed > offset:
                        yield row, found

    def _solved(self, row: Record) -> Estimate | None:
        return self._if_passing(self._estimate(self._if_easy(row), row[LastColumn.PACKED.value]))

    def _if_passing(self, found: Estimate) -> Estimate | None:
        if found.straddles(self.threshold):
            self._straddling += 1
        return found if found.high > 0 and found.prob >= self.threshold else None

    def _if_easy(self, row: Record) -> float | None:
        prob: float | None = row[LastColumn.EXACT.value]
        if prob is None and self.query.tries_small_answers:
            return easy_answers.probability(row[LastColumn.PACKED.value])
        return prob

    def _estimate(self, prob: float | None, derivations: bytes) -> Estimate:
        if prob is None:
            budget, method = settings.budget(self._host), self.query.method
            budget.threshold = self.threshold
            if self.query.finish is Finish.BOUNDS:
                return estimation.with_bounds(self._host, derivations, method, budget, self.threshold)
            prob = estimation.single_number(self._host, derivations, method, budget)
        return Estimate(prob, prob, prob)

    def _traced(self, row: Record) -> Any:
        derivations, context = row[LastColumn.PACKED.value], row[LastColumn.TRACE_CONTEXT.value]
        if self.query.finish is Finish.TRACE_OF_GRAPH:
            return explanations.of_packed(self._host, derivations, context)
        return explanations.of_named(self._host, derivations, json.loads(context), None)

    def _arguments(self, statement: Statement) -> list[Argument]:
        return [("pg_catalog.float8", self.threshold), self._results.as_argument(statement.slots)]

    def _rows(self, statement: Statement) -> Generator[Record, None, None]:
        open_cursor = self._open_answers if statement is self.query.last else self._host.cursor
        with self.as_caller():
            cursor = open_cursor(statement.sql, *self._arguments(statement))
        with closing(batches(cursor, self.as_caller)) as fetched:
            for rows in fetched:
                yield from rows

    def as_caller(self) -> AbstractContextManager[None]:
        # A synchronized scan starts where the last one has got to, so a LIMIT would give each stage other rows.
        return self._host.locally_set({**self._callers_settings, "synchronize_seqscans": "off"})


def _json_object(members: Iterable[tuple[str, str]]) -> str:
    """The names need no escapes, and the values are JSON already."""
    return "{" + ",".join(f'"{name}":{value}' for name, value in members) + "}"


def _next_fetch(rows: Sequence[Record]) -> int:
    size = sum(len(value) for row in rows for value in row.values() if isinstance(value, bytes))
    return max(1, min(8 * len(rows), _MOST_ROWS_PER_FETCH, _BYTES_PER_FETCH * len(rows) // max(1, size)))
