"""Facts from a ProbLog program: `0.6::edge(a, b).` is the fact a edge b."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence

from happi_pg.errors import excerpt
from happi_pg.loading.bad_rows import BadRows
from happi_pg.loading.columns.table_sample import Roles
from happi_pg.loading.fact_maker import FactMaker
from happi_pg.loading.options import BadRow, Fact, Options, Report
from happi_pg.loading.text_input import MAX_LINE

_QUOTED = r"""'(?:[^'\\\n]|''|\\['\\])*'|"(?:[^"\\\n]|""|\\["\\])*\""""
# A name that starts with a capital or an underscore is a variable.
_ATOM = rf"\s*({_QUOTED}|-?[0-9]+(?:\.[0-9]+)?|[^\W\d_A-Z]\w*)\s*"
_FACT = re.compile(rf"(?:([^\s:]+)\s*::)?{_ATOM}\({_ATOM},{_ATOM}\)\s*")
_MARKS = re.compile(rf"{_QUOTED}|%.*|/\*|\.(?=\s|%|$)")

_PROBABILISTIC_CLAUSE = re.compile(
    r"\s*[0-9.][0-9./eE-]*\s*::\s*('[^']*'|\w+)(\([^\t]*\)\s*(\.|$|:-|;)|\s*(\.\s*$|:-))"
)
_CERTAIN = re.compile(r"\s*[a-z]\w*\([^\t]*\)\s*\.\s*")


def is_program(sample: Sequence[str]) -> bool:
    """Whether the lines look like ProbLog. Any line may show it, since a program can start with rules or directives."""
    lines = [line[:500] for line in sample if line.strip() and not line.startswith("%")]
    return any(map(_PROBABILISTIC_CLAUSE.match, lines)) or (bool(lines) and all(map(_CERTAIN.fullmatch, lines)))


def _clauses(lines: Iterable[str], report: Report) -> Iterator[tuple[int, str]]:
    """Yields each whole clause without its comments, with the number of its first line.

    One line of a rule can look like a fact.
    """
    clause, start, is_comment = "", 1, False
    for line, text in enumerate(lines, 1):
        while text:
            start = start if clause.strip() else line
            if is_comment:
                _, closed, text = text.partition("*/")
                is_comment = not closed
            elif mark := _MARKS.search(text):
                clause += text[: mark.end() if mark[0][0] in "'\"" else mark.start()]
                text, is_comment = text[mark.end() :], mark[0] == "/*"
                if mark[0] == ".":
                    yield start, clause.strip()
                    clause = ""
            else:
                clause, text = (clause + text).lstrip(), ""
        if len(clause) > MAX_LINE >> 6:
            break
    if clause.strip():
        raise report.fault(start, f"{excerpt(clause.strip())} does not end in a full stop")


def _term(atom: str) -> str:
    quote = atom[0]
    return re.sub(rf"[\\{quote}](.)", r"\1", atom[1:-1]) if quote in "'\"" else atom


def _score(text: str) -> str:
    fraction = re.fullmatch(r"([0-9]{1,18})/([1-9][0-9]{0,17})", text)
    return repr(int(fraction[1]) / int(fraction[2])) if fraction else text


def read(lines: Iterable[str], options: Options, bad: BadRows) -> Iterator[Fact]:
    fact = FactMaker(options, bad.report).fact
    for line, clause in _clauses(lines, bad.report):
        try:
            match = _FACT.fullmatch(clause)
            if not match or (match[2] == "evidence" and not match[1]):
                raise bad.report.bad_row(line, f"{excerpt(clause)} is not a fact with two arguments")
            cells = [*map(_term, match.groups()[1:]), _score(match[1] or "")]
            yield fact(line, cells, Roles(1, 0, 2, 3 if match[1] else None))
        except BadRow as error:
            bad.skip(error)
