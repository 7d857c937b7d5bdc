"""Facts from a sheet of an Excel workbook."""

from __future__ import annotations

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime, time
from decimal import Decimal
from functools import cached_property
from typing import IO, Any

from happi_pg.errors import HappiError, excerpt
from happi_pg.loading.bad_rows import BadRows
from happi_pg.loading.fact_maker import NumberedCells, Opaque
from happi_pg.loading.formats.extras import library
from happi_pg.loading.options import Fact, Options, Report
from happi_pg.loading.table_reader import Table


def _text(cell: Any) -> str:
    value = cell.value
    if cell.data_type == "e":
        return Opaque(value)
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        # These formats are part of what the number says: 80%, 007.
        if cell.number_format.endswith("%") and not cell.number_format.endswith("\\%"):
            return f"{Decimal(repr(value)).scaleb(2):f}%"
        is_padded = isinstance(value, int) and re.fullmatch("0+", cell.number_format)
        return str(value).zfill(len(cell.number_format) if is_padded else 0)
    if isinstance(value, datetime):
        return value.date().isoformat() if value.time() == time() else value.isoformat()
    return str(value)


@contextmanager
def _reading(report: Report) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and the like
            yield
    except HappiError:
        raise
    # openpyxl passes on whatever its parsers raise.
    except Exception as error:
        raise report.fault(None, f"the spreadsheet is damaged: {error}") from None


class _Workbook:
    def __init__(self, stream: IO[bytes], wanted: str | None, report: Report) -> None:
        self._stream, self._report = stream, report
        with _reading(report):
            self._sheet = self._chosen(self._sheets(data_only=True), wanted)
        report.detected.append(f"sheet {self._sheet.title}")

    def _sheets(self, *, data_only: bool) -> dict[str, Any]:
        load = library("openpyxl", "xlsx").load_workbook
        sheets = load(self._stream, read_only=True, data_only=data_only, keep_links=False).worksheets
        for sheet in sheets:
            # Some programs record too small a size, which would cut the sheet short.
            sheet.reset_dimensions()
        return {sheet.title: sheet for sheet in sheets}

    def _chosen(self, sheets: dict[str, Any], wanted: str | None) -> Any:
        if wanted is None:
            visible = [sheet for sheet in sheets.values() if sheet.sheet_state == "visible"]
            # A sheet of notes has one cell in a row.
            filled = [sheet for sheet in visible if any(len(row) - row.count(None) > 1 for row in sheet.values)]
            if len(filled) == 1:
                return filled[0]
            if not filled:
                raise self._report.fault(None, "the file holds no facts")
        elif wanted in sheets:
            return sheets[wanted]
        raise self._report.fault(
            None,
            "the workbook has several sheets" if wanted is None else f"the workbook has no sheet {excerpt(wanted)}",
            f"Pass --sheet with one of {', '.join(map(excerpt, sheets))}.",
        )

    @cached_property
    def _formulas(self) -> Iterator[tuple[int, tuple[Any, ...]]]:
        return enumerate(self._sheets(data_only=False)[self._sheet.title].values, 1)

    def _texts(self, number: int, row: tuple[Any, ...]) -> list[str]:
        texts = ["" if cell.value is None else _text(cell) for cell in row]
        # A formula that was never computed looks like an empty cell. Only a second reading can tell.
        if blanks := [
            n for n, cell in enumerate(row) if cell.value is None and cell.data_type == "n" and hasattr(cell, "row")
        ]:
            formulas = next(cells for at, cells in self._formulas if at == number)
            for place in blanks:
                if formulas[place] is not None:
                    texts[place] = Opaque(f"{formulas[place]}, not computed")
        return texts

    def rows(self) -> Iterator[NumberedCells]:
        with _reading(self._report):
            for number, row in enumerate(self._sheet.rows, 1):
                yield number, self._texts(number, row)


def read(stream: IO[bytes], options: Options, bad: BadRows) -> Iterator[Fact]:
    members: list[str] = []
    with suppress(zipfile.BadZipFile, NotImplementedError, UnicodeError), zipfile.ZipFile(stream) as archive:
        members = archive.namelist()
    if not any(re.fullmatch(r"xl/workbook[0-9]*\.xml", name) for name in members):
        raise bad.report.fault(
            None, "this is a zip archive, or a spreadsheet that is damaged or no .xlsx", "Unpack it, or save it as CSV."
        )
    return Table(options, bad).read(_Workbook(stream, options.sheet, bad.report).rows())
