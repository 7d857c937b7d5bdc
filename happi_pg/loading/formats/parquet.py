"""Facts from Parquet, a batch of rows at a time."""

from __future__ import annotations

from collections.abc import Iterator
from typing import IO, Any

from happi_pg.loading.bad_rows import BadRows
from happi_pg.loading.fact_maker import Opaque
from happi_pg.loading.formats.extras import library
from happi_pg.loading.options import Fact, Options
from happi_pg.loading.table_reader import Table

_BATCH_ROWS, _BUFFER_BYTES = 8_192, 1 << 20


def _cells(column: Any) -> list[str]:
    # Arrow writes the shortest digits for a number's own width, so a float32 of 0.8 stays 0.8.
    try:
        cells: list[str] = column.cast("large_string").fill_null("").to_pylist()
    except (NotImplementedError, ValueError):
        return [Opaque(f"of type {column.type}")] * len(column)
    return cells


def read(stream: IO[bytes], options: Options, bad: BadRows) -> Iterator[Fact]:
    arrow, parquet = library("pyarrow", "parquet"), library("pyarrow.parquet", "parquet")
    try:
        file = parquet.ParquetFile(stream, buffer_size=_BUFFER_BYTES, pre_buffer=False)
        batches = file.iter_batches(_BATCH_ROWS, use_threads=False)
        rows = (list(row) for batch in batches for row in zip(*map(_cells, batch.columns), strict=True))
        yield from Table(options, bad).read(enumerate(rows, 1), file.schema_arrow.names)
    except (arrow.ArrowException, OSError, UnicodeError) as error:
        raise bad.report.fault(None, f"the Parquet data is damaged: {error}") from None
