"""Answers as a table, CSV or JSON."""

from __future__ import annotations

import csv
import json
import re
import sys
from collections.abc import Iterable, Sequence

from happi_pg import naming
from happi_pg.client import plain_text, terminal
from happi_pg.client.engines.questions import Answer
from happi_pg.client.plain_text import rounded, visible

# A spreadsheet reads a cell that starts so as a formula. The guard itself is guarded, so that
# dropping one leading apostrophe always gives the term back.
_NEEDS_GUARD = re.compile(r"['\t\r\n]|\s*[=+\-@＝＋－＠]")  # noqa: RUF001
_PLAIN_NUMBER = re.compile(r"[+-]?[0-9]+(\.[0-9]+)?([eE][+-]?[0-9]+)?")
_MOST_ROWS_FOR_RICH = 500
_BEYOND_ASCII = re.compile("[\x7f-\U0010ffff]")


def format_probability(prob: float, low: float, high: float) -> str:
    return rounded(prob, 10) if low == high else f"{rounded(prob)} (between {rounded(low, 10)} and {rounded(high, 10)})"


def _print_for_terminal(cells: Sequence[Sequence[str]]) -> None:
    """Folds long cells to the terminal's width. Rich's tables are slow to import, so a pipe does without them."""
    from rich import box
    from rich.table import Table
    from rich.text import Text

    header, *rows = cells
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for name in header:
        table.add_column(Text(name), overflow="fold")
    for row in rows:
        table.add_row(*map(Text, row))
    terminal.console().print(table)


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    rows = list(rows)
    if sys.stdout.isatty() and len(rows) < _MOST_ROWS_FOR_RICH:
        _print_for_terminal([list(map(visible, row)) for row in (header, *rows)])
    else:
        for line in plain_text.table_lines(header, rows):
            print(line)


def write_table(variables: Sequence[str], answers: Iterable[Answer]) -> None:
    rows = ([*(a.terms.get(name, "") for name in variables), format_probability(*a.probs)] for a in answers)
    print_table([*naming.beside_probabilities(variables), "prob"], rows)


def guarded(term: str) -> str:
    """Prevents CSV injection: puts an apostrophe before a term that a spreadsheet would run as a formula."""
    return f"'{term}" if _NEEDS_GUARD.match(term) and not _PLAIN_NUMBER.fullmatch(term) else term


def write_csv(variables: Sequence[str], answers: Iterable[Answer], *, raw: bool) -> None:
    writer = csv.writer(sys.stdout)
    writer.writerow([*naming.beside_probabilities(variables), *naming.PROBABILITY_COLUMNS])
    on_terminal = sys.stdout.isatty()
    for answer in answers:
        terms = [answer.terms.get(name, "") for name in variables]
        if not raw:
            terms = list(map(guarded, terms))
        writer.writerow([*(map(visible, terms) if on_terminal else terms), *answer.probs])


def write_json(answers: Iterable[Answer]) -> None:
    # Escaping all but ASCII keeps control codes from a terminal, and every JSON reader undoes it.
    opening = "["
    for answer in answers:
        text = _BEYOND_ASCII.sub(lambda match: json.dumps(match[0])[1:-1].replace("\x7f", "\\u007f"), answer.json)
        probs = json.dumps(dict(zip(naming.PROBABILITY_COLUMNS, answer.probs, strict=True)))
        sys.stdout.write(f'{opening}\n{{"answer": {text}, {probs[1:]}')
        opening = ","
    print("[]" if opening == "[" else "\n]")
