"""`happi load` against psql's \\copy into the same indexed table."""

from __future__ import annotations

import subprocess
import sys
import tempfile
from argparse import Namespace
from pathlib import Path

from psycopg.conninfo import make_conninfo

from benchmarks import social
from benchmarks.harness import check, duration, interleaved, row, seconds, table, times
from happi_pg.client.connection import Connection

# A child's own peak would start from that of this process, which it is forked from.
_MEASURED_HAPPI = """
import atexit, pathlib, re
atexit.register(lambda: print(re.findall(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[0]))
import happi_pg.__main__
"""


def _row(connection: Connection, facts: int, path: Path) -> list[str]:
    with path.open("w") as file:
        file.writelines("\t".join(map(str, fact)) + "\n" for fact in social.facts(facts))
    # Not info.dsn, which has options that an older psql does not know.
    dsn = make_conninfo(host=connection.info.host, user=connection.info.user, dbname=connection.info.dbname)
    outputs, contents = [], set()

    def timed(*command: str) -> float:
        connection.execute("SELECT happi_create_graph('loaded')")
        connection.execute("CHECKPOINT")
        elapsed = seconds(lambda: outputs.append(subprocess.run(command, check=True, capture_output=True).stdout))
        contents.add(row(connection, "SELECT count(*), sum(hashtext(loaded::text)) FROM loaded"))
        connection.execute("DROP TABLE loaded")
        return elapsed

    theirs, ours = interleaved(
        [
            lambda: timed("psql", "-X", dsn, "-c", f"\\copy loaded (subject, predicate, object, prob) FROM '{path}'"),
            lambda: timed(sys.executable, "-c", _MEASURED_HAPPI, "load", str(path), "--graph", "loaded", "--dsn", dsn),
        ],
        rounds=3,
    )
    check(len(contents) == 1, "the loaded facts")
    return [
        f"{contents.pop()[0]:,}",
        duration(theirs),
        duration(ours),
        times(ours / theirs),
        f"{int(outputs[-1]) / 1024:.0f} MB",
    ]


def run(connection: Connection, options: Namespace) -> None:
    with tempfile.TemporaryDirectory() as folder:
        rows = (_row(connection, facts, Path(folder, "facts.tsv")) for facts in (options.facts // 10, options.facts))
        table("Loading a TSV file", ["Facts", "`\\copy`", "`happi load`", "Ratio", "The client's peak memory"], rows)
