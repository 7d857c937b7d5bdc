"""Facts from plain TSV and CSV."""

import csv
import gzip
import io
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from happi_pg.errors import Malformed, excerpt


def read_facts(path: Path) -> Iterator[tuple[str, str, str, float]]:
    with path.open("rb") as raw:
        stream = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
        lines = io.TextIOWrapper(stream, "utf-8-sig", newline="")
        first = lines.readline()
        if "\t" in first:
            rows = csv.reader(chain([first], lines), delimiter="\t", quoting=csv.QUOTE_NONE)
        else:
            rows = csv.reader(chain([first], lines))
        for row in filter(None, rows):
            if rows.line_num == 1 and [name.lower() for name in row[:3]] == [
                "subject",
                "predicate",
                "object",
            ]:
                continue
            try:
                subject, predicate, object_, score = row
                prob = float(score)
            except ValueError:
                prob = -1.0
            if not 0 <= prob <= 1:
                raise Malformed(f"{path}, line {rows.line_num}: {excerpt(row)} is not three terms and a probability")
            yield subject, predicate, object_, prob
