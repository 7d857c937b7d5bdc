"""What every benchmark needs: a server, interleaved timing, and tables."""

from __future__ import annotations

import re
import statistics
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import psycopg

from happi_pg.client.cluster.private import Cluster

Connection = psycopg.Connection[tuple[Any, ...]]


class WrongResult(Exception):
    pass


def check(is_right: bool, what: str) -> None:
    if not is_right:
        raise WrongResult(what)


@contextmanager
def private_cluster() -> Iterator[Cluster]:
    with tempfile.TemporaryDirectory(prefix="happi-bench-") as folder:
        cluster = Cluster(Path(folder))
        cluster.start()
        try:
            yield cluster
        finally:
            cluster.stop("immediate")


def connect(dsn: str) -> Connection:
    connection = psycopg.connect(dsn, autocommit=True, prepare_threshold=None)
    connection.execute("SET jit = off; SET work_mem = '256MB'; SET client_min_messages = error")
    return connection


def row(connection: Connection, sql: str, *arguments: object) -> tuple[Any, ...]:
    return connection.execute(sql, arguments or None).fetchall()[0]


def megabytes(connection: Connection, field: str) -> float:
    status = Path(f"/proc/{connection.info.backend_pid}/status").read_text()
    return int(re.findall(rf"{field}:\s*(\d+)", status)[0]) / 1024


def seconds(task: Callable[[], object]) -> float:
    start = time.perf_counter()
    task()
    return time.perf_counter() - start


def time_sql(connection: Connection, sql: str, *arguments: object) -> float:
    return seconds(lambda: connection.execute(sql, arguments or None))


def interleaved(measures: Sequence[Callable[[], float]], rounds: int = 5) -> list[float]:
    """The median of each. Taking turns spreads the machine's noise over all of them."""
    results = [[measure() for measure in measures] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*results, strict=True)]


def duration(value: float) -> str:
    if value < 1e-3:
        return f"{value * 1e6:.0f} µs"
    return f"{value * 1e3:.3g} ms" if value < 0.9995 else f"{value:.3g} s"


def times(ratio: float) -> str:
    return f"{ratio:,.0f} ×" if ratio >= 100 else f"{ratio:.2g} ×" if ratio < 1 else f"{ratio:.1f} ×"


def share(part: float, whole: float) -> str:
    return f"1/{whole / part:.0f}" if whole >= 10 * part else f"{part / whole:.2f}"


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for cells in rows:
        print(f"| {' | '.join(map(str, cells))} |", flush=True)
