"""`happi load` against psql's \\copy into the same indexed table."""

from __future__ import annotations

import json
import subprocess
import sys
import tempfile
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from psycopg.conninfo import make_conninfo

from benchmarks import social
from benchmarks.harness import Connection, check, duration, interleaved, row, seconds, table, times
from happi_pg.loading.options import Fact

# A child's own peak would start from that of this process, which it is forked from.
_MEASURED_HAPPI = """
import atexit, pathlib, re
atexit.register(lambda: print(re.findall(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[0]))
import happi_pg.__main__
"""
_HEADER = ("subject", "predicate", "object", "prob")
_ROWS_PER_BAD_ROW = 100
_ROWS_PER_GROUP = 100_000
# A sheet holds 1,048,576 rows.
_MOST_FOR_A_SHEET = 1_000_000


def _tsv(facts: Iterator[Fact], path: Path) -> None:
    with path.open("w") as file:
        file.writelines("\t".join(map(str, fact)) + "\n" for fact in facts)


def _tsv_with_bad_rows(facts: Iterator[Fact], path: Path) -> None:
    def rows() -> Iterator[Fact]:
        for number, fact in enumerate(facts, 1):
            yield fact
            if number % _ROWS_PER_BAD_ROW == 0:
                yield fact[0], fact[1], "", fact[3]

    _tsv(rows(), path)


def _records(facts: Iterable[Fact]) -> Iterator[dict[str, object]]:
    return (dict(zip(_HEADER, fact, strict=True)) for fact in facts)


def _json_lines(facts: Iterator[Fact], path: Path) -> None:
    with path.open("w") as file:
        file.writelines(json.dumps(record) + "\n" for record in _records(facts))


def _json_array(facts: Iterator[Fact], path: Path) -> None:
    with path.open("w") as file:
        file.writelines(("," if n else "[") + json.dumps(record) for n, record in enumerate(_records(facts)))
        file.write("]")


def _parquet(facts: Iterator[Fact], path: Path) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    schema = pa.schema(zip(_HEADER, [*[pa.string()] * 3, pa.float64()], strict=True))
    with pq.ParquetWriter(path, schema) as writer:
        while group := list(_records(islice(facts, _ROWS_PER_GROUP))):
            writer.write_table(pa.Table.from_pylist(group, schema))


def _xlsx(facts: Iterator[Fact], path: Path) -> None:
    import openpyxl

    workbook = openpyxl.Workbook(write_only=True)
    sheet = workbook.create_sheet()
    for cells in chain([_HEADER], facts):
        sheet.append(cells)
    workbook.save(path)


class _Kind(NamedTuple):
    name: str
    write: Callable[[Iterator[Fact], Path], None]
    flags: tuple[str, ...] = ()


_TSV, _XLSX = _Kind("TSV", _tsv), _Kind("Excel", _xlsx)
_KINDS = (
    _TSV,
    _Kind("TSV with 1% bad rows, `--skip-bad`", _tsv_with_bad_rows, ("--skip-bad",)),
    _Kind("JSON Lines", _json_lines),
    _Kind("JSON array", _json_array),
    _Kind("Parquet", _parquet),
    _XLSX,
)


def _rows(connection: Connection, facts: int, kinds: Sequence[_Kind], folder: Path) -> Iterator[list[str]]:
    """\\copy reads the same facts from a clean TSV file, whatever the kind."""
    paths = {kind: folder / f"facts{number}" for number, kind in enumerate(dict.fromkeys([_TSV, *kinds]))}
    for kind, path in paths.items():
        kind.write(social.facts(facts), path)
    # Not info.dsn, which has options that an older psql does not know.
    dsn = make_conninfo(host=connection.info.host, user=connection.info.user, dbname=connection.info.dbname)
    outputs, contents = {}, set()

    def timed(kind: _Kind | None, *command: str) -> float:
        connection.execute("SELECT happi_create_graph('loaded')")
        connection.execute("CHECKPOINT")
        elapsed = seconds(
            lambda: outputs.update({kind: subprocess.run(command, check=True, capture_output=True).stdout})
        )
        contents.add(row(connection, "SELECT count(*), sum(hashtext(loaded::text)) FROM loaded"))
        connection.execute("DROP TABLE loaded")
        return elapsed

    copy = ("psql", "-X", dsn, "-c", f"\\copy loaded (subject, predicate, object, prob) FROM '{paths[_TSV]}'")
    load = (sys.executable, "-c", _MEASURED_HAPPI, "load", "--graph", "loaded", "--dsn", dsn)
    loads = [partial(timed, kind, *load, str(paths[kind]), *kind.flags) for kind in kinds]
    theirs, *ours = interleaved([partial(timed, None, *copy), *loads], rounds=3)
    check(len(contents) == 1, "the loaded facts")
    count = f"{contents.pop()[0]:,}"
    for kind, elapsed in zip(kinds, ours, strict=True):
        memory = f"{int(outputs[kind]) / 1024:.0f} MB"
        yield [kind.name, count, duration(theirs), duration(elapsed), times(elapsed / theirs), memory]


def run(connection: Connection, options: Namespace) -> None:
    with tempfile.TemporaryDirectory() as folder:
        rows = (
            cells
            for facts in (options.facts // 10, options.facts)
            for cells in _rows(
                connection,
                facts,
                [kind for kind in _KINDS if kind != _XLSX or facts <= _MOST_FOR_A_SHEET],
                Path(folder),
            )
        )
        table(
            "Loading", ["File", "Facts", "`\\copy` of TSV", "`happi load`", "Ratio", "The client's peak memory"], rows
        )
