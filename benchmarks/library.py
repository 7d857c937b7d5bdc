"""The Python library: a data frame of answers, against a data frame of SELECT DISTINCT."""

from __future__ import annotations

import math
import re
import socket
import statistics
import tempfile
import threading
from argparse import Namespace
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

from psycopg.conninfo import make_conninfo

import happi_pg
from benchmarks import queries, workload
from benchmarks.harness import Connection, check, connect, duration, interleaved, seconds, table, times
from benchmarks.workload import Query

_INFERENCES = ("client", "server", "auto")
_MILLION = """
    CREATE TABLE million AS
    SELECT n AS id, 'person ' || n / 2 AS person, n / 2 % 1000 AS city, (n % 97 + 1) / 98.0::float8 AS prob
    FROM generate_series(0, 1999999) n;
    ALTER TABLE million ADD PRIMARY KEY (id);
    SELECT happi_track('million');
    ANALYZE million
"""


def _distinct(query: Query) -> str:
    return query.join().partition(" GROUP BY ")[0].replace("SELECT", "SELECT DISTINCT", 1)


def _plain_frame(connection: Connection, sql: str) -> Any:
    import pandas

    cursor = connection.execute(sql)
    return pandas.DataFrame(cursor.fetchall(), columns=[column.name for column in cursor.description or ()])


def _frame(connection: Connection, inference: Any) -> Callable[[str], Any]:
    db = happi_pg.connect(connection, inference=inference, progress=False)
    return lambda sql: db.sql(sql).to_pandas()


def _speed_rows(connection: Connection, core: list[Query]) -> Iterator[list[str]]:
    ways = [partial(_plain_frame, connection), *(_frame(connection, inference) for inference in _INFERENCES)]
    ratios = []
    for query in core:
        count, total = queries.checked_totals(connection, query)
        sql = _distinct(query)
        for way in ways[1:]:
            frame = way(sql)
            check(len(frame) == count and math.isclose(frame["prob"].sum(), total, rel_tol=1e-9), query.name)
        plain, *ours = interleaved([partial(seconds, partial(way, sql)) for way in ways], 7)
        ratios.append([each / plain for each in ours])
        yield [query.name, f"{count:,}", duration(plain), *map(times, ratios[-1])]
    yield ["geometric mean", "", "", *(times(statistics.geometric_mean(way)) for way in zip(*ratios, strict=True))]


def _bytes_on_the_wire(connection: Connection, fetch: Callable[[Connection], Callable[[], object]]) -> int:
    """Both ways, counted by a relay between a new connection and the server, for the second of two calls."""
    name, counts = f".s.PGSQL.{connection.info.port}", []

    def relay(source: socket.socket, sink: socket.socket) -> None:
        while data := source.recv(1 << 20):
            counts.append(len(data))
            sink.sendall(data)

    def serve() -> None:
        with listener.accept()[0] as client, socket.socket(socket.AF_UNIX) as server:
            server.connect(f"{connection.info.host}/{name}")
            replies = threading.Thread(target=relay, args=[server, client])
            replies.start()
            relay(client, server)
            replies.join()

    with (
        tempfile.TemporaryDirectory() as folder,
        socket.create_server(f"{folder}/{name}", family=socket.AF_UNIX) as listener,
    ):
        threading.Thread(target=serve, daemon=True).start()
        with connect(make_conninfo(connection.info.dsn, host=folder)) as relayed:
            call = fetch(relayed)
            call()
            counts.clear()
            call()
            return sum(counts)


def _wire_row(connection: Connection, query: Query) -> list[str]:
    sql = _distinct(query)
    ways: list[Callable[[Connection], Callable[[], object]]] = [
        lambda relayed: partial(_plain_frame, relayed, sql),
        lambda relayed: partial(_frame(relayed, "client"), sql),
        lambda relayed: partial(_frame(relayed, "server"), sql),
    ]
    return [query.name, *(f"{_bytes_on_the_wire(connection, way) / 1e6:.2f}" for way in ways)]


def _megabytes(field: str) -> float:
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def _memory_row(dsn: str, inference: str, column: str) -> list[str]:
    """Runs in a process of its own, whose peak is then this query's."""
    with connect(dsn) as connection:
        ask = _frame(connection, inference)
        ask("SELECT person FROM million WHERE id = 1")
        before = _megabytes("VmRSS")
        frame = ask(f"SELECT person, {column} FROM million")
        peak, own = _megabytes("VmHWM") - before, frame.memory_usage(deep=True).sum() / 2**20
    check(len(frame) == 1_000_000, "a million answers")
    return [f"`{inference}`", f"`person, {column}`", f"{own:.0f}", f"{peak - own:.0f}"]


def _memory_rows(connection: Connection) -> Iterator[list[str]]:
    connection.execute(_MILLION)
    # The compiled reader does not know arrays, so the second query is read row by row.
    for inference, column in (("client", "city"), ("client", "ARRAY[city]"), ("server", "city")):
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            yield process.submit(_memory_row, connection.info.dsn, inference, column).result()
    connection.execute("DROP TABLE million")


def run(connection: Connection, options: Namespace) -> None:
    core = workload.shared_queries("core") or workload.generated_queries(options.facts // 10)
    header = ["Query", "Answers", "`SELECT DISTINCT`", *(f"`{inference}`" for inference in _INFERENCES)]
    table("A data frame of answers, by each `inference`", header, _speed_rows(connection, core))
    header = ["Query", "`SELECT DISTINCT`", "`client`", "`server`"]
    table("Megabytes on the wire", header, (_wire_row(connection, query) for query in core))
    header = ["Inference", "Columns", "The frame", "The peak beyond it"]
    table("Megabytes for a million answers", header, _memory_rows(connection))
