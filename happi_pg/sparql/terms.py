"""The terms of a query, and the cells that each one matches."""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import dataclass
from urllib.parse import unquote

XSD = "http://www.w3.org/2001/XMLSchema#"
RDF = "http://www.w3.org/1999/02/22-rdf-syntax-ns#"

# With any base direction, as in RDF 1.2.
LANGUAGE_TAG = "@[a-zA-Z]+(?:-[a-zA-Z0-9]+)*(?:--ltr|--rtl)?"
# happi._parse draws the same line between RDF terms and bare values.
_RDF_CELL = re.compile(rf'<[^<>" ]*>|_:.+|".*"({LANGUAGE_TAG}|\^\^<[^<>" ]*>)?', re.DOTALL)
_TYPES_OF_BARE_VALUES = {XSD + name for name in ("string", "boolean", "integer", "decimal", "double")}
_REQUIRED_ESCAPES = {"\\": "\\\\", '"': '\\"', "\n": "\\n", "\r": "\\r"}
_CANONICAL_ESCAPES = {
    **{chr(code): f"\\u{code:04X}" for code in (*range(0x20), 0x7F)},
    **_REQUIRED_ESCAPES,
    "\t": "\\t",
    "\b": "\\b",
    "\f": "\\f",
}


@dataclass(frozen=True)
class Variable:
    name: str

    @property
    def is_hidden(self) -> bool:
        """Blank nodes and the compiler's own variables have names that no query can spell."""
        return " " in self.name


@dataclass(frozen=True)
class Iri:
    value: str
    # What the query wrote, where BASE made something else of it.
    relative: str | None = None


@dataclass(frozen=True)
class Literal:
    lexical: str
    datatype: str = XSD + "string"
    language: str | None = None


@dataclass(frozen=True)
class Bare:
    """A name with an undeclared prefix."""

    value: str
    prefix: str


Constant = Iri | Literal | Bare
Term = Variable | Constant


def has_scheme(iri: str) -> bool:
    return bool(re.match(r"[a-zA-Z][a-zA-Z0-9+.-]*:", iri))


def bare_spelling(term: Constant) -> str | None:
    if isinstance(term, Literal):
        value = term.lexical if term.datatype in _TYPES_OF_BARE_VALUES and not term.language else None
    else:
        value = (term.relative if isinstance(term, Iri) else None) or term.value
    return None if value is None or _RDF_CELL.fullmatch(value) else value


def bare_spellings(term: Constant) -> list[str]:
    """As written, and for an IRI without a scheme also with its percent escapes read, since it cannot hold a space."""
    written = bare_spelling(term)
    values = [] if written is None else [written]
    if written and isinstance(term, Iri) and not has_scheme(written):
        with suppress(UnicodeError):
            values.append(unquote(written, errors="strict"))
    return [value for value in dict.fromkeys(values) if "\0" not in value and not _RDF_CELL.fullmatch(value)]


def spellings(term: Constant) -> list[str]:
    """Every cell that the term matches, its canonical one first."""
    if isinstance(term, Bare):
        return [term.value]
    if isinstance(term, Iri):
        cells = [f"<{term.value}>", f"<{_ascii(term.value)}>"]
        bare = [term.value, *bare_spellings(term)]
    else:
        escaped = term.lexical.translate(str.maketrans(_CANONICAL_ESCAPES))
        bodies = (escaped, _ascii(escaped), term.lexical.translate(str.maketrans(_REQUIRED_ESCAPES)))
        cells = [f'"{body}"{suffix}' for body in bodies for suffix in _suffixes(term)]
        bare = bare_spellings(term)
    cells += [value for value in bare if not _RDF_CELL.fullmatch(value)]
    # PostgreSQL's text cannot hold a NUL, so no cell does.
    return [spelling for spelling in dict.fromkeys(cells) if "\0" not in spelling]


def _suffixes(literal: Literal) -> list[str]:
    if literal.language:
        tags, dashes, direction = literal.language.lower().partition("--")
        language, *subtags = tags.split("-")
        usual = "-".join([language, *(tag.upper() if len(tag) == 2 else tag.title() for tag in subtags)])
        usual += dashes + direction
        return [f"@{tag}" for tag in (literal.language.lower(), literal.language, usual)]
    typed = f"^^<{literal.datatype}>"
    return ["", typed] if literal.datatype == XSD + "string" else [typed]


def _ascii(text: str) -> str:
    return "".join(
        char if char.isascii() else f"\\u{ord(char):04X}" if ord(char) <= 0xFFFF else f"\\U{ord(char):08X}"
        for char in text
    )
