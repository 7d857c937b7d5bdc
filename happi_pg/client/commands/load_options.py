"""The command-line options that describe a file of facts."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import fields
from typing import Any

import click

from happi_pg.loading.options import FORMATS, SCORES, Options, is_separator

_FORMAT_ALIASES = {"nt": "ntriples", "n-triples": "ntriples", "ttl": "turtle", "rdf": "rdfxml", "xml": "rdfxml"}
_SEPARATOR_ALIASES = {"tab": "\t", "\\t": "\t", "space": " "}


def _format(_context: Any, _option: Any, text: str | None) -> str | None:
    name = text and _FORMAT_ALIASES.get(text.lower(), text.lower())
    if name is not None and name not in FORMATS:
        raise click.BadParameter(f"choose from {', '.join(FORMATS)}")
    return name


def _columns(_context: Any, _option: Any, text: str | None) -> tuple[str, ...] | None:
    if text is not None and text.count(",") != 3:
        raise click.BadParameter("give four: subject, predicate, object and score, with - for none")
    return tuple(name.strip() for name in text.split(",")) if text else None


def _scale(_context: Any, _option: Any, number: float | None) -> float | None:
    if number is not None and not 0 < number < math.inf:
        raise click.BadParameter("must be a number above 0")
    return number


def _probability(_context: Any, _option: Any, number: float | None) -> float | None:
    if number is not None and not 0 <= number <= 1:
        raise click.BadParameter("must be a number from 0 to 1")
    return number


def _separator(_context: Any, _option: Any, text: str | None) -> str | None:
    separator = text and _SEPARATOR_ALIASES.get(text, text)
    if separator is not None and not is_separator(separator):
        raise click.BadParameter("must be one character, or tab or space")
    return separator


_OPTIONS = [
    click.option("--format", callback=_format, help=f"One of {', '.join(FORMATS)}. Default: detected."),
    click.option("--columns", callback=_columns, metavar="S,P,O,PROB", help="Names, or positions from 1; - for none."),
    click.option("--predicate", metavar="NAME", help="The predicate, for a file that has none."),
    click.option("--scale", type=float, callback=_scale, metavar="N", help="Divide the scores by N."),
    click.option(
        "--score", type=click.Choice(SCORES), help="For weights: min(w, 1), w / (1 + w), 1 / (1 + e^-w) or e^w."
    ),
    click.option("--prob-predicate", metavar="IRI", help="In RDF, the predicate that gives a triple's confidence."),
    click.option("--duplicates", type=click.Choice(["keep", "max"]), default="keep", help="What to do with repeats."),
    click.option("--encoding", help="Such as cp1250. Default: detected."),
    click.option("--separator", callback=_separator, help="One character, tab or space. Default: detected."),
    click.option("--header/--no-header", default=None, help="Whether a row names the columns. Default: detected."),
    click.option("--quotes/--no-quotes", default=None, help="Whether quotes wrap cells. Default: detected."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark. Default: either."),
    click.option("--sheet", metavar="NAME", help="The sheet, in a workbook that has several."),
    click.option("--skip-bad", is_flag=True, help="Skip and count the rows that are no facts."),
    click.option("--default-prob", type=float, callback=_probability, metavar="P", help="For rows without a score."),
    click.option("--symmetric", is_flag=True, help="Each fact holds in both directions, as one fact."),
    click.option(
        "--functional", multiple=True, metavar="PREDICATE", help="A subject's objects under it are alternatives."
    ),
]


def with_file_options(command: Callable[..., None]) -> Callable[..., None]:
    """Adds the options that describe a file, and passes them to the command as one argument, `reading`."""

    @functools.wraps(command)
    def with_options(*arguments: Any, **options: Any) -> None:
        reading = Options(**{field.name: options.pop(field.name) for field in fields(Options)})
        if reading.symmetric and reading.functional:
            raise click.UsageError(
                "Give --symmetric or --functional, not both: a fact would be in the blocks of both its ends."
            )
        command(*arguments, reading=reading, **options)

    for option in reversed(_OPTIONS):
        option(with_options)
    return with_options
