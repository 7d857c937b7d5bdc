"""Facts from RDF, with confidences from annotations, quoted triples or classic reification."""

from __future__ import annotations

import io
import re
import sqlite3
from collections import deque
from collections.abc import Iterator
from contextlib import closing
from itertools import chain, islice

import pyoxigraph
from pyoxigraph import RdfFormat

from happi_pg.errors import Malformed, excerpt
from happi_pg.loading.bad_rows import BadRows
from happi_pg.loading.fact_maker import is_comment
from happi_pg.loading.options import BadRow, Fact, Options, Report
from happi_pg.loading.scores import ScoreReader
from happi_pg.loading.text_input import Blocks
from happi_pg.wording import plural

_FORMATS = {"ntriples": RdfFormat.N_TRIPLES, "turtle": RdfFormat.TURTLE, "rdfxml": RdfFormat.RDF_XML}
_LINES_AT_ONCE = 64
_RDF = "http://www.w3.org/1999/02/22-rdf-syntax-ns#"
_REIFIES, _SUBJECT, _PREDICATE, _OBJECT = (f"<{_RDF}{name}>" for name in ("reifies", "subject", "predicate", "object"))

# An annotation can stand anywhere in the file, so the triples wait in a temporary database on disk.
_TABLES = """
    CREATE TABLE triple (s, p, o, UNIQUE (s, p, o) ON CONFLICT IGNORE);
    CREATE TABLE reified (reifier, s, p, o, UNIQUE (reifier, s, p, o) ON CONFLICT IGNORE);
"""
_CLASSIC = """
    INSERT INTO reified SELECT a.s, a.o, b.o, c.o FROM triple a JOIN triple b USING (s) JOIN triple c USING (s)
    WHERE (a.p, b.p, c.p) = (?, ?, ?)
"""
_SCORED = """
    CREATE TABLE scored AS SELECT r.reifier, r.s, r.p, r.o, t.o AS score
    FROM reified r JOIN triple t ON (t.s, t.p) = (r.reifier, ?) ORDER BY t.rowid
"""
_CERTAIN = """
    SELECT s, p, o FROM triple WHERE s NOT IN (SELECT reifier FROM scored)
       AND NOT EXISTS (SELECT 1 FROM scored WHERE (scored.s, scored.p, scored.o) = (triple.s, triple.p, triple.o))
    ORDER BY rowid
"""


def _syntax_error(text: str) -> SyntaxError | None:
    try:
        deque(pyoxigraph.parse(text, RdfFormat.N_TRIPLES), maxlen=0)
    except SyntaxError as error:
        return error
    return None


def _valid_lines(lines: Iterator[str], bad: BadRows) -> Iterator[str]:
    """Skips the lines of N-Triples that do not parse.

    The others are parsed again as one text, so that a blank node keeps its name from line to line.
    """
    start = 1
    while batch := list(islice(lines, _LINES_AT_ONCE)):
        if _syntax_error("".join(batch)):
            for place, text in enumerate(batch):
                if error := _syntax_error(text):
                    reason = re.sub(r"^Parser error [^:]*: ", "", str(error.msg))
                    bad.skip(bad.report.bad_row(start + place, f"{excerpt(text.strip())} is no triple: {reason}"))
                    batch[place] = "\n"
        start += len(batch)
        yield from batch


def _syntax_hint(first: str, rdf_format: str, options: Options) -> str | None:
    if options.prob_predicate:
        return "No line can be skipped, since it may hold a confidence." if options.skip_bad else None
    if rdf_format == "ntriples":
        return "To leave out the lines that are no triples, pass --skip-bad."
    if rdf_format == "turtle" and first.strip() and not is_comment(first) and not _syntax_error(first):
        return "If this is N-Triples, pass --format ntriples --skip-bad to leave out the lines that are no triples."
    return None


def _parsed(
    lines: Iterator[str], rdf_format: str, base: str | None, options: Options, report: Report
) -> Iterator[pyoxigraph.Quad]:
    # The text is UTF-8 by now, whatever XML declared.
    first = re.sub(r"""^(\s*<\?xml[^>]*?)\s+encoding=["'][^"']*["']""", r"\1", next(lines, ""))
    blocks = chain([first.encode()], iter(lambda: "".join(islice(lines, _LINES_AT_ONCE)).encode(), b""))
    try:
        # Random names keep the blank nodes of different loads apart.
        yield from pyoxigraph.parse(
            io.BufferedReader(Blocks(blocks)), _FORMATS[rdf_format], base_iri=base, rename_blank_nodes=True
        )
    except SyntaxError as error:
        raise report.fault(error.lineno, str(error.msg), _syntax_hint(first, rdf_format, options)) from None


def _terms(triple: pyoxigraph.Quad | pyoxigraph.Triple, report: Report) -> tuple[str, str, str]:
    if isinstance(triple.object, pyoxigraph.Triple):
        raise report.fault(
            None,
            f"the triple {excerpt(triple.object, 150)} is quoted, which a graph cannot hold",
            "If the file gives confidences for triples, name their predicate with --prob-predicate IRI.",
        )
    return str(triple.subject), str(triple.predicate), str(triple.object)


def read(lines: Iterator[str], rdf_format: str, base: str | None, options: Options, bad: BadRows) -> Iterator[Fact]:
    report = bad.report
    # A fact whose confidence was on a skipped line would become certain.
    if options.skip_bad and rdf_format == "ntriples" and not options.prob_predicate:
        lines = _valid_lines(lines, bad)
    quads = _parsed(lines, rdf_format, base, options, report)
    if options.prob_predicate:
        with closing(sqlite3.connect("")) as store:
            yield from _with_confidences(quads, f"<{options.prob_predicate.strip('<>')}>", store, options, bad)
    else:
        report.warn_of_no_scores("there is no --prob-predicate", options)
        prob = options.prob_without_score
        yield from ((*_terms(quad, report), prob) for quad in quads)


def _with_confidences(
    quads: Iterator[pyoxigraph.Quad], predicate: str, store: sqlite3.Connection, options: Options, bad: BadRows
) -> Iterator[Fact]:
    report = bad.report
    store.executescript(_TABLES)
    for quad in quads:
        if isinstance(quad.object, pyoxigraph.Triple) and str(quad.predicate) == _REIFIES:
            store.execute("INSERT INTO reified VALUES (?, ?, ?, ?)", (str(quad.subject), *_terms(quad.object, report)))
        else:
            store.execute("INSERT INTO triple VALUES (?, ?, ?)", _terms(quad, report))
    store.execute(_CLASSIC, (_SUBJECT, _PREDICATE, _OBJECT))
    store.execute(_SCORED, (predicate,))
    store.execute("CREATE INDEX by_triple ON scored (s, p, o)")
    scored, unscored = store.execute(
        "SELECT (SELECT count(*) FROM scored), count(*) FROM reified WHERE reifier NOT IN (SELECT reifier FROM scored)"
    ).fetchone()
    if not scored:
        raise report.fault(
            None, f"no quoted or reified triple has a {predicate}", "Give --prob-predicate as a full IRI."
        )
    report.detected.append(plural(scored, "confidence"))
    if unscored:
        report.warnings.append(
            f"{unscored:,} quoted or reified triples have no confidence; those not also asserted are no facts"
        )
    scores = ScoreReader(options, report)
    for s, p, o, score in store.execute("SELECT s, p, o, score FROM scored"):
        try:
            yield s, p, o, scores.probability(score[1 : score.rindex('"')] if score.startswith('"') else score, None)
        except Malformed as error:
            error.detail = f"It is the confidence of {s} {p} {o}."
            if not isinstance(error, BadRow):
                raise
            bad.skip(error)
    yield from ((s, p, o, options.prob_without_score) for s, p, o in store.execute(_CERTAIN))
