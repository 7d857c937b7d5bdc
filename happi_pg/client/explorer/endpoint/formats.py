"""Answers in the four standard formats of SPARQL results.

The libraries' writers are not used, since they reject or change some terms that a graph can hold.
"""

from __future__ import annotations

import csv
import functools
import io
import json
import re
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple
from xml.sax.saxutils import escape, quoteattr

import pyoxigraph

from happi_pg import naming
from happi_pg.client.commands import output
from happi_pg.client.explorer.content.answer_listing import Listing
from happi_pg.client.explorer.error_reports import BadRequest
from happi_pg.errors import excerpt

_XSD = "http://www.w3.org/2001/XMLSchema#"
_IRI = re.compile(r'<[^<>" ]*>')
_LITERAL = re.compile(r'"(.*)"(?:@([a-zA-Z]+(?:-[a-zA-Z0-9]+)*)|\^\^<([^<>" ]*)>)?', re.DOTALL)
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_NOT_IN_IRI = re.compile(r"[\x00-\x20<>\"{}|^`\\]")

# As the JSON format spells a term.
Term = dict[str, str]


class Result(NamedTuple):
    variables: list[str]
    rows: list[dict[str, Term]]
    # For ASK.
    boolean: bool | None = None


def _unescaped(text: str) -> str:
    if "\\" in text:
        with suppress(SyntaxError):
            (quad,) = pyoxigraph.parse(f'<a:s> <a:p> "{text}" .', pyoxigraph.RdfFormat.N_TRIPLES)
            if isinstance(quad.object, pyoxigraph.Literal):
                return quad.object.value
    return text


def _term(cell: str) -> Term:
    if _IRI.fullmatch(cell):
        return {"type": "uri", "value": _unescaped(cell[1:-1])}
    if cell.startswith("_:") and cell[2:]:
        return {"type": "bnode", "value": cell[2:]}
    if not (literal := _LITERAL.fullmatch(cell)):
        return {"type": "literal", "value": cell}
    lexical, language, datatype = literal.groups()
    term = {"type": "literal", "value": _unescaped(lexical)}
    if language:
        term["xml:lang"] = language
    elif datatype:
        term["datatype"] = datatype
    return term


def of_listing(found: Listing) -> Result:
    term = functools.cache(_term)
    double = functools.cache(lambda prob: {"type": "literal", "value": repr(prob), "datatype": f"{_XSD}double"})
    names = dict(zip(found.columns, naming.beside_probabilities(found.columns), strict=True))
    rows = [
        {names[name]: term(cell) for name, cell in answer.terms.items()}
        | dict(zip(naming.PROBABILITY_COLUMNS, map(double, answer.probs), strict=True))
        for answer in found.answers
    ]
    return Result([*names.values(), *naming.PROBABILITY_COLUMNS], rows)


def _json(result: Result) -> str:
    if result.boolean is not None:
        return json.dumps({"head": {}, "boolean": result.boolean})
    return json.dumps({"head": {"vars": result.variables}, "results": {"bindings": result.rows}}, ensure_ascii=False)


def _xml_binding(name: str, term: Term) -> str:
    if _NOT_IN_XML.search("".join(term.values())):
        raise BadRequest(406, f"XML cannot hold the term {excerpt(term['value'])}", hint="Ask for JSON.")
    marks = "".join(f" {key}={quoteattr(term[key])}" for key in ("xml:lang", "datatype") if key in term)
    # A reader would turn a bare carriage return into a line feed.
    text = escape(term["value"], {"\r": "&#13;"})
    return f"<binding name={quoteattr(name)}><{term['type']}{marks}>{text}</{term['type']}></binding>"


def _xml(result: Result) -> str:
    if result.boolean is None:
        head = "".join(f"<variable name={quoteattr(name)}/>" for name in result.variables)
        rows = ("".join(_xml_binding(*pair) for pair in row.items()) for row in result.rows)
        body = f"<head>{head}</head><results>{''.join(f'<result>{row}</result>' for row in rows)}</results>"
    else:
        body = f"<head/><boolean>{json.dumps(result.boolean)}</boolean>"
    return f'<?xml version="1.0" encoding="UTF-8"?>\n<sparql xmlns="http://www.w3.org/2005/sparql-results#">{body}</sparql>'


def _csv(result: Result) -> str:
    def cell(term: Term) -> str:
        prefix = "_:" if term["type"] == "bnode" else ""
        return output.guarded(prefix + term["value"])

    if result.boolean is not None:
        return json.dumps(result.boolean)
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(result.variables)
    writer.writerows([cell(row[name]) if name in row else "" for name in result.variables] for row in result.rows)
    return text.getvalue()


def _in_turtle(term: Term) -> str:
    def iri(text: str) -> str:
        return "<" + _NOT_IN_IRI.sub(lambda found: f"\\u{ord(found[0]):04X}", text) + ">"

    if term["type"] == "uri":
        return iri(term["value"])
    if term["type"] == "bnode":
        return "_:" + re.sub(r"\s", "_", term["value"])
    quoted = str(pyoxigraph.Literal(term["value"]))
    if "xml:lang" in term:
        return f"{quoted}@{term['xml:lang']}"
    if "datatype" in term:
        return f"{quoted}^^{iri(term['datatype'])}"
    return quoted


def _tsv(result: Result) -> str:
    if result.boolean is not None:
        return json.dumps(result.boolean)
    rows = ([_in_turtle(row[name]) if name in row else "" for name in result.variables] for row in result.rows)
    return "".join("\t".join(cells) + "\n" for cells in ([f"?{name}" for name in result.variables], *rows))


# The first is the default.
WRITERS: dict[str, Callable[[Result], str]] = {
    "application/sparql-results+json": _json,
    "application/sparql-results+xml": _xml,
    "application/json": _json,
    "application/xml": _xml,
    "text/csv": _csv,
    "text/tab-separated-values": _tsv,
}
