"""Tells what kind of file it is, and reads its facts."""

from __future__ import annotations

import re
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import IO

from happi_pg.errors import InvalidValue
from happi_pg.loading import text_input
from happi_pg.loading.bad_rows import BadRows
from happi_pg.loading.fact_maker import is_comment
from happi_pg.loading.formats import delimited, json_records, json_values, parquet, problog, xlsx
from happi_pg.loading.options import RDF_FORMATS, Fact, Options, Report

_SAMPLE_LINES, _SAMPLE_CHARACTERS = 200, 1 << 20

_BY_SUFFIX = {
    ".nt": "ntriples",
    ".ttl": "turtle",
    ".rdf": "rdfxml",
    ".owl": "rdfxml",
    ".xml": "rdfxml",
    ".problog": "problog",
}
# PAR1 is also a gene, so the byte after it counts too.
_BY_MAGIC = {"parquet": rb"PAR1[\x00-\x08\x0e-\x1f]", "xlsx": rb"PK\x03\x04"}
_BINARY_READERS = {"parquet": parquet.read, "xlsx": xlsx.read}
# Patterns for the first line that is not a comment.
_BY_CONTENT = {
    "conceptnet": r"/a/\[[^\t]*\t/r/",
    "nell": r"Entity\tRelation\tValue\tIteration of Promotion\tProbability",
    "string": r"#?protein1\s+protein2\s.*combined_score",
    "jsonl": r'\s*(\{\s*("|$)|\[\s*(["{]|$|-?[0-9.]+\s*,.*\]\s*$))',
    "rdfxml": r"\s*<(\?xml|rdf:RDF|!DOCTYPE)",
    "turtle": r"\s*((@prefix|PREFIX)\s+\S*:\s*<|(@base|BASE)\s+<|(<|_:)\S+\s+<\S+>\s*\S.*[.;]\s*$)",
}
_JSON_OBJECT = re.compile(r'\{\s*"[^"]*"\s*:[^\t]*\}\s*$')
_PRESETS = {
    "tsv": Options(separator="\t"),
    "nell": Options(separator="\t", quotes=False, columns=("Entity", "Relation", "Value", "Probability")),
    "string": Options(quotes=False),
}
_NAMES = {
    "conceptnet": "ConceptNet's assertions",
    "nell": "NELL's beliefs",
    "string": "STRING's links",
    "json": "a JSON array",
    "jsonl": "JSON Lines",
    "parquet": "Parquet",
    "xlsx": "a spreadsheet",
    "problog": "ProbLog",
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
        if line.strip() and not is_comment(line):
            counted += 1
        if counted == _SAMPLE_LINES or size > _SAMPLE_CHARACTERS:
            break
    return sample


def _format_of(path: Path | None, sample: Sequence[str]) -> str | None:
    suffixes = [
        suffix.lower() for suffix in (path.suffixes if path else ()) if suffix.lower() not in (".gz", ".bz2", ".xz")
    ]
    if suffixes and suffixes[-1] in _BY_SUFFIX:
        return _BY_SUFFIX[suffixes[-1]]
    lines = [line[:2000] for line in sample if line.strip() and not is_comment(line)] or [""]
    found = next((name for name, pattern in _BY_CONTENT.items() if re.match(pattern, lines[0])), None)
    # The first line may be the broken one, or a language model's preamble.
    if not found and 2 * sum(bool(_JSON_OBJECT.match(line)) for line in lines) >= len(lines):
        return "jsonl"
    return found or ("problog" if problog.is_program(sample) else None)


def _record_format(file_format: str | None, options: Options, report: Report) -> None:
    """Notes the format in the report.

    Refuses an option that does not apply to it, since that is a sign of a misunderstanding.
    """
    for_text = ["separator", "quotes"]
    of_fixed_layout = [*for_text, "header", "columns", "predicate"]
    if file_format in RDF_FORMATS:
        unused = of_fixed_layout if options.prob_predicate else [*of_fixed_layout, "scale", "score"]
    else:
        by_format = {
            **dict.fromkeys(("json", "jsonl"), for_text),
            **dict.fromkeys(("conceptnet", "problog"), of_fixed_layout),
            "xlsx": [*for_text, "encoding"],
            "parquet": [*for_text, "encoding", "header"],
        }
        unused = ["prob_predicate", *by_format.get(file_format or "", ())]
    if file_format != "xlsx":
        unused.append("sheet")
    for name in unused:
        if getattr(options, name) is not None:
            raise InvalidValue(
                f"--{name.replace('_', '-')} does not apply to {_NAMES.get(file_format or '', 'a table')}"
            )
    report.detected.insert(0, _NAMES.get(file_format or "", "table").removeprefix("a "))
    report.unit = {"json": "record", "parquet": "row", "xlsx": "row"}.get(file_format or "", "line")


def _of_binary(
    file_format: str, stream: IO[bytes], blocks: Iterator[bytes], options: Options, bad: BadRows
) -> Iterator[Fact]:
    """Reads Parquet or a workbook.

    Both keep their index at the end, so piped or compressed data is first copied to a temporary file.
    """
    is_as_stored = stream.seekable() and not bad.report.detected
    _record_format(file_format, options, bad.report)
    read = _BINARY_READERS[file_format]
    if is_as_stored:
        yield from read(stream, options, bad)
    else:
        with tempfile.TemporaryFile() as copy:
            copy.writelines(blocks)
            yield from read(copy, options, bad)


def _of_text(pieces: Iterator[str], path: Path | None, options: Options, bad: BadRows) -> Iterator[Fact]:
    report = bad.report
    start = next(pieces, "")
    pieces = chain([start] if start else [], pieces)
    if options.format in (None, "json", "jsonl") and json_values.ARRAY_START.match(start):
        _record_format("json", options, report)
        return json_records.read(json_values.of_array(pieces, report), options, bad)
    rest = text_input.lines(pieces, report)
    sample = _sample(rest)
    lines = chain(sample, rest)
    file_format = "jsonl" if options.format == "json" else options.format or _format_of(path, sample)
    _record_format(file_format, options, report)
    if file_format in RDF_FORMATS:
        from happi_pg.loading.formats import rdf  # slow to load

        base = path.resolve().as_uri() if path and file_format != "ntriples" else None
        return rdf.read(lines, file_format, base, options, bad)
    if not any(map(str.strip, sample)):
        raise report.fault(None, "the file holds no facts")
    if file_format == "jsonl":
        return json_records.read(json_values.of_lines(lines, bad), options, bad)
    if file_format == "conceptnet":
        return json_records.read_conceptnet(lines, options, bad)
    if file_format == "problog":
        return problog.read(lines, options, bad)
    preset = _PRESETS.get(file_format or "", Options())
    defaults = {name: value for name, value in vars(preset).items() if getattr(options, name) is None}
    return delimited.read(sample, rest, replace(options, **defaults), bad)


def read_facts(stream: IO[bytes], path: Path | None, options: Options, report: Report) -> Iterator[Fact]:
    """Detects the stream's format and yields its facts. `path` is None for standard input."""
    bad = BadRows(options, report)
    blocks = text_input.decompressed(stream, report)
    start = next(blocks, b"")
    blocks = chain([start], blocks)
    marked = next((name for name, magic in _BY_MAGIC.items() if re.match(magic, start)), None)
    if marked and options.format not in (None, marked):
        raise report.fault(None, f"this is {_NAMES[marked]}, not {options.format}", "Leave out --format.")
    if binary := marked or (options.format if options.format in _BY_MAGIC else None):
        return bad.counted(_of_binary(binary, stream, blocks, options, bad))
    return bad.counted(_of_text(text_input.texts(blocks, options.encoding, report), path, options, bad))
