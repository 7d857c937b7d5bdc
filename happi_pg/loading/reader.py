"""Tells what kind of file it is, and reads its facts."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import IO

from happi_pg.errors import InvalidValue
from happi_pg.loading import decoding, json_lines, tables
from happi_pg.loading.options import RDF_FORMATS, Fact, Options, Report
from happi_pg.loading.splitting import is_comment

_SAMPLE_LINES, _SAMPLE_CHARACTERS = 200, 1 << 20

_BY_SUFFIX = {".nt": "ntriples", ".ttl": "turtle", ".rdf": "rdfxml", ".owl": "rdfxml", ".xml": "rdfxml"}
# Patterns for the first line that is not a comment.
_BY_CONTENT = {
    "conceptnet": r"/a/\[[^\t]*\t/r/",
    "nell": r"Entity\tRelation\tValue\tIteration of Promotion\tProbability",
    "string": r"#?protein1\s+protein2\s.*combined_score",
    "jsonl": r'\s*(\{\s*("|$)|\[\s*(["{]|$))',
    "rdfxml": r"\s*<(\?xml|rdf:RDF|!DOCTYPE)",
    "turtle": r"\s*((@prefix|PREFIX)\s+\S*:\s*<|(@base|BASE)\s+<|(<|_:)\S+\s+<\S+>\s*\S.*[.;]\s*$)",
}
_PRESETS = {
    "tsv": Options(separator="\t"),
    "nell": Options(separator="\t", quotes=False, columns=("Entity", "Relation", "Value", "Probability")),
    "string": Options(quotes=False),
}
_NAMES = {
    "conceptnet": "ConceptNet's assertions",
    "nell": "NELL's beliefs",
    "string": "STRING's links",
    "jsonl": "JSON Lines",
    "ntriples": "N-Triples",
    "turtle": "Turtle",
    "rdfxml": "RDF/XML",
}


def _sample(lines: Iterator[str]) -> list[str]:
    """The first lines, with enough of them to get past any comments."""
    sample = []
    size = counted = 0
    for line in lines:
        sample.append(line)
        size += len(line)
        counted += bool(line.strip()) and not is_comment(line)
        if counted == _SAMPLE_LINES or size > _SAMPLE_CHARACTERS:
            break
    return sample


def _format_of(path: Path | None, sample: Sequence[str]) -> str | None:
    suffixes = [
        suffix.lower() for suffix in (path.suffixes if path else ()) if suffix.lower() not in (".gz", ".bz2", ".xz")
    ]
    if suffixes and suffixes[-1] in _BY_SUFFIX:
        return _BY_SUFFIX[suffixes[-1]]
    first = next((line for line in sample if line.strip() and not is_comment(line)), "")[:2000]
    return next((name for name, pattern in _BY_CONTENT.items() if re.match(pattern, first)), None)


def _check_applies(options: Options, file_format: str | None) -> None:
    """An option that would do nothing is a sign of a misunderstanding."""
    for_tables = ["separator", "header", "quotes"]
    if file_format in RDF_FORMATS:
        unused = [*for_tables, "columns", "predicate", *["scale", "score"] * (not options.prob_predicate)]
    else:
        by_format = {"jsonl": for_tables, "conceptnet": [*for_tables, "columns", "predicate"]}
        unused = ["prob_predicate", *by_format.get(file_format or "", ())]
    for name in unused:
        if getattr(options, name) is not None:
            raise InvalidValue(
                f"--{name.replace('_', '-')} does not apply to {_NAMES.get(file_format or '', 'a table')}"
            )


def read_facts(stream: IO[bytes], path: Path | None, options: Options, report: Report) -> Iterator[Fact]:
    """`path` is None for standard input."""
    lines = decoding.lines(stream, options.encoding, report)
    sample = _sample(lines)
    file_format = options.format or _format_of(path, sample)
    _check_applies(options, file_format)
    report.detected.insert(0, _NAMES.get(file_format or "", "table"))
    if file_format in RDF_FORMATS:
        from happi_pg.loading import rdf  # slow to load

        base = path.resolve().as_uri() if path and file_format != "ntriples" else None
        return rdf.read(chain(sample, lines), file_format, base, options, report)
    if not any(map(str.strip, sample)):
        raise report.fault(None, "the file holds no facts")
    if file_format in ("jsonl", "conceptnet"):
        return (json_lines.read if file_format == "jsonl" else json_lines.read_conceptnet)(
            chain(sample, lines), options, report
        )
    preset = _PRESETS.get(file_format or "", Options())
    defaults = {name: value for name, value in vars(preset).items() if getattr(options, name) is None}
    return tables.read(sample, lines, replace(options, **defaults), report)
