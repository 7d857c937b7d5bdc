"""Checks and converts what users pass to the library."""

from __future__ import annotations

import numbers
import operator
from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import fields
from decimal import Decimal
from typing import Any

from happi_pg.client.driver import values, wire
from happi_pg.client.driver.session import Session
from happi_pg.client.engines.questions import Question, Request
from happi_pg.engine import binding
from happi_pg.errors import InvalidValue
from happi_pg.loading.options import Options


def _wrong_type(name: str, value: object, wanted: str, hint: str | None = None) -> InvalidValue:
    return InvalidValue(f"{name} must be {wanted}, not {type(value).__name__}", hint=hint)


def text(name: str, value: object) -> str:
    if not isinstance(value, str):
        raise _wrong_type(name, value, "a str")
    wire.encoded(value)
    return value


def number(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real | Decimal):
        raise _wrong_type(name, value, "a number")
    return float(value)


def integer(name: str, value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise _wrong_type(name, value, "an int")
    return operator.index(value)


def names(name: str, value: str | Iterable[str] | None) -> list[str] | None:
    """A list of columns. One name may stand alone."""
    if value is None:
        return None
    if isinstance(value, str) or not isinstance(value, Iterable):
        return [text(name, value)]
    return [text(f"each of {name}", each) for each in value]


def request(threshold: object, method: object = "auto", top: object = None, *, is_expected: bool = False) -> Request:
    count = None if top is None else integer("top", top)
    return Request(number("threshold", threshold), text("method", method), count, is_expected)


def question(session: Session, query: object, params: Sequence[Any], graph: object = None) -> Question:
    """Within a transaction, since the server's settings say how the text is read."""
    if not isinstance(query, str):
        raise _wrong_type("the query", query, "a str", "docs/python.md has recipes for SQLAlchemy and Django.")
    wire.encoded(query)
    params = () if params is None else params
    if isinstance(params, str | bytes | Mapping | Set) or not isinstance(params, Iterable):
        raise _wrong_type("params", params, "a list or a tuple", "Its values stand for $1, $2 and so on.")
    texts = [values.parameter_text(session.connection, value) for value in params]
    if graph is None:
        return Question(binding.bind(session.host, query, texts))
    if texts:
        raise InvalidValue("a query in SPARQL takes no params")
    return Question(query, text("graph", graph))


def file_options(given: Mapping[str, Any]) -> Options:
    """The options of `happi load`, checked as the command checks them."""
    known = [field.name for field in fields(Options)]
    if unknown := given.keys() - known:
        raise InvalidValue(f"there is no option {min(unknown)!r}", hint=f"The options are: {', '.join(known)}.")
    lists = {name: tuple(names(name, given[name]) or ()) for name in ("columns", "functional") if given.get(name)}
    options = Options(**{**given, **lists})
    options.check()
    return options
