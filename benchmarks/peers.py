"""Other systems on the same queries. Each gives (seconds, sum of probabilities), or None past the limit."""

from __future__ import annotations

import math
import multiprocessing
import os
import resource
import signal
import statistics
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from multiprocessing.connection import Connection as Pipe
from typing import Protocol, TypeVar

import psycopg

from benchmarks import workload
from benchmarks.harness import Connection, check, connect, row
from benchmarks.workload import Query
from happi_pg.inference.provenance.value import Provenance

T = TypeVar("T")
Outcome = tuple[float, float] | None

_SECONDS_TO_RECOVER = 60


class Peer(Protocol):
    name: str

    def run(self, query: Query) -> Outcome: ...


def measure(peer: Peer, query: Query, expected_sum: float) -> float | None:
    """The median of three runs, or one run if it is slow."""
    durations: list[float] = []
    while len(durations) < 3 and sum(durations) < 5:
        outcome = peer.run(query)
        if outcome is None:
            return None
        check(math.isclose(outcome[1], expected_sum, rel_tol=1e-6), f"{peer.name} on {query.name}: {outcome[1]}")
        durations.append(outcome[0])
    return statistics.median(durations)


def _timed(task: Callable[[], float]) -> tuple[float, float]:
    start = time.perf_counter()
    result = task()
    return time.perf_counter() - start, result


def _serve(task: Callable[[], float], pipe: Pipe) -> None:
    # In a group of its own, so that its helpers end with it.
    os.setpgrp()
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    pipe.send(_timed(task))


def in_child(task: Callable[[], float], limit: float) -> Outcome:
    ours, theirs = multiprocessing.Pipe()
    child = multiprocessing.get_context("fork").Process(target=_serve, args=(task, theirs))
    child.start()
    outcome: Outcome = ours.recv() if ours.poll(limit) else None
    if outcome is None and child.pid:
        os.killpg(child.pid, signal.SIGKILL)
    child.join()
    return outcome


def count_with_ganak(provenance: Provenance) -> float:
    import pyganak

    number = {fact: position for position, fact in enumerate(provenance.probs, 1)}
    counter = pyganak.WeightedCounter()
    counter.add_clauses([[-number[fact] for fact in facts] for facts in set(map(frozenset, provenance.derivations))])
    for fact, prob in provenance.probs.items():
        counter.set_lit_weight(number[fact], prob)
        counter.set_lit_weight(-number[fact], 1 - prob)
    return float(1 - counter.count())


class Ganak:
    """Gets the derivations for nothing, and is spared the answers that have only one."""

    name = "Ganak alone"

    def __init__(self, connection: Connection, limit: float) -> None:
        self.connection, self.limit = connection, limit

    def run(self, query: Query) -> Outcome:
        answers = workload.provenances(self.connection, query)
        return in_child(
            lambda: sum(
                count_with_ganak(a) if len(a.derivations) > 1 else math.prod(a.probs.values()) for a in answers
            ),
            self.limit,
        )


class ProbLog:
    """Gets only the facts whose predicates the query names, already parsed. Compiles to SDDs, its fastest way here."""

    name = "ProbLog"

    def __init__(self, limit: float) -> None:
        self.limit = limit

    def run(self, query: Query) -> Outcome:
        from problog import get_evaluatable
        from problog.engine import DefaultEngine
        from problog.logic import And, Constant, Term, Var
        from problog.program import SimpleProgram

        def term(text: str) -> Term:
            return Var(text[1:].upper()) if text.startswith("?") else Constant(text[1:-1])

        predicates = {pattern[1] for pattern in query.patterns}
        takes_any = any(predicate.startswith("?") for predicate in predicates)
        program = SimpleProgram()
        for *triple, prob in workload.facts_of(query.graph):
            if takes_any or f"<{triple[1]}>" in predicates:
                program += Term("t", *map(Constant, triple), p=Constant(float(prob)))
        head = Term("answer", *map(term, query.selected))
        program += head << And.from_list([Term("t", *map(term, pattern)) for pattern in query.patterns])
        program += Term("query", head)
        database = DefaultEngine().prepare(program)
        return in_child(lambda: sum(get_evaluatable("sdd").create_from(database).evaluate().values()), self.limit)


class ProvSql:
    """Runs with Boolean provenance, which lets it use safe plans, and with its general semiring; the better counts."""

    name = "ProvSQL"
    PROBABILITY = "probability_evaluate(provenance()) AS p"

    def __init__(self, dsn: str, limit: float) -> None:
        self.dsn, self.limit = dsn, limit
        self.reconnect()

    def reconnect(self) -> None:
        """Waits for the server to recover from the loss of a backend."""
        for seconds_left in range(_SECONDS_TO_RECOVER, -1, -1):
            try:
                self.connection = connect(self.dsn)
                break
            except psycopg.OperationalError:
                if not seconds_left:
                    raise
                time.sleep(1)
        self.connection.execute("""
            CREATE EXTENSION IF NOT EXISTS provsql CASCADE; CREATE SCHEMA IF NOT EXISTS happi_benchmark;
            SET search_path = happi_benchmark, provsql, public""")

    def _limit_backend(self, seconds: float) -> None:
        """Some of its loops heed no timeout. Only behind a socket is the backend's id one of this machine's."""
        if self.connection.info.host.startswith("/"):
            with suppress(PermissionError):
                resource.prlimit(self.connection.info.backend_pid, resource.RLIMIT_CPU, (math.ceil(seconds) + 2,) * 2)

    def _ensure_graph(self, graph: str) -> None:
        self.reconnect()
        if row(self.connection, "SELECT to_regclass(%s)", graph)[0] is None:
            self.connection.execute(f"CREATE TABLE {graph} (subject text, predicate text, object text, prob float8)")
            workload.copy_facts(self.connection, graph, workload.facts_of(graph))
            self.connection.execute(f"""
                SELECT add_provenance('{graph}'); SELECT set_prob(provenance(), prob) FROM {graph};
                CREATE INDEX ON {graph} (subject, predicate); CREATE INDEX ON {graph} (predicate);
                CREATE INDEX ON {graph} (object)""")
            self.connection.execute(f"VACUUM FULL ANALYZE {graph}")

    def run(self, query: Query) -> Outcome:
        self._ensure_graph(query.graph)
        return self.run_sql(query.join(self.PROBABILITY))

    def run_sql(self, sql: str) -> Outcome:
        """For a query that selects PROBABILITY."""
        best = None
        for provenance_class in ("boolean", "semiring"):
            limit = best[0] if best else self.limit
            self.reconnect()
            self._limit_backend(limit)
            try:
                with self.connection.transaction(force_rollback=True):
                    self.connection.execute(f"""SET LOCAL provsql.provenance = '{provenance_class}';
                                                SET LOCAL statement_timeout = {math.ceil(limit * 1000)}""")
                    best = min(_timed(partial(self._total, sql)), best or (math.inf, 0.0))
            except (psycopg.OperationalError, psycopg.errors.InternalError_):
                continue
        return best

    def _total(self, sql: str) -> float:
        # Aggregating in the same statement would make ProvSQL track that aggregate's provenance too.
        self.connection.execute(f"CREATE TEMP TABLE result AS {sql}")
        self.connection.execute("SET LOCAL provsql.active = off")
        return float(row(self.connection, "SELECT sum(p) FROM result")[0])
