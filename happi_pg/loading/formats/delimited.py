"""Facts from TSV, CSV and the like."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

from happi_pg.loading.bad_rows import BadRows
from happi_pg.loading.formats import cell_splitter, edge_lists
from happi_pg.loading.options import Fact, Options
from happi_pg.loading.table_reader import Table


def read(sample: list[str], rest: Iterator[str], options: Options, bad: BadRows) -> Iterator[Fact]:
    # Excel's own way to name the separator.
    declared = re.fullmatch(r'"?sep=(.)"?\s*', sample[0], re.DOTALL)
    if declared:
        options, sample = replace(options, separator=options.separator or declared[1]), ["\n", *sample[1:]]
    layout = edge_lists.as_table(sample, rest, options, bad.report)
    splitter = cell_splitter.splitter_for(layout.sample, layout.options, bad.report)
    bad.report.detected.append(cell_splitter.SEPARATORS.get(splitter.separator, repr(splitter.separator)))
    rows = splitter.rows(chain(layout.sample, layout.rest), bad.skip)
    return layout.with_side_prefixes(Table(layout.options, bad, splitter.separator).read(rows), bad.report)
