"""A request's parameters, from its address and its body alike."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from urllib.parse import parse_qs

from starlette.requests import Request

from happi_pg.client.engines.questions import Question
from happi_pg.client.explorer.error_reports import BadRequest
from happi_pg.errors import InvalidValue, excerpt

_LONGEST_BODY = 4 * 1024 * 1024
_FORM, _QUERY = "application/x-www-form-urlencoded", "application/sparql-query"


@dataclass(frozen=True)
class Parameters:
    values: Mapping[str, list[str]]
    headers: Mapping[str, str]

    def optional(self, name: str) -> str | None:
        if name not in self.values:
            return None
        first, *others = self.values[name]
        if others:
            raise InvalidValue(f"the parameter {name} is given more than once")
        if "\0" in first:
            raise InvalidValue(f"the parameter {name} holds a NUL character, which PostgreSQL's text cannot")
        return first

    def text(self, name: str) -> str:
        if (given := self.optional(name)) is None:
            raise InvalidValue(f"the parameter {name} is missing")
        return given

    @property
    def question(self) -> Question:
        """The query, which is SPARQL if the request names a graph, and otherwise SQL."""
        return Question(self.text("query"), self.optional("graph"))

    @property
    def threshold(self) -> float:
        return _probability("the threshold", self.optional("threshold") or "0")

    @property
    def changes(self) -> dict[int, float]:
        """The new probability of each fact, from the parameters `change=FACT:PROBABILITY`."""
        changes = {}
        for change in self.values.get("change", []):
            fact, _, prob = change.partition(":")
            try:
                changes[int(fact)] = _probability(f"the probability of fact {fact}", prob)
            except ValueError:
                raise InvalidValue(f"{excerpt(fact)} is not the id of a fact") from None
        return changes

    @property
    def tokens(self) -> list[str]:
        scheme, _, token = self.headers.get("authorization", "").partition(" ")
        offered = list(self.values.get("token", []))
        if scheme.lower() == "bearer":
            offered.append(token.strip())
        return offered


def _probability(what: str, text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not 0 <= number <= 1:
        raise InvalidValue(f"{what} is {excerpt(text)}, not a number between 0 and 1")
    return number


async def _body(request: Request) -> bytes:
    body = bytearray()
    async for chunk in request.stream():
        body += chunk
        if len(body) > _LONGEST_BODY:
            raise BadRequest(413, f"the request is longer than {_LONGEST_BODY >> 20} MB, which is the limit")
    return bytes(body)


async def read(request: Request) -> Parameters:
    body = await _body(request)
    media_type = request.headers.get("content-type", "").partition(";")[0].strip().lower()
    if body and media_type not in (_FORM, _QUERY):
        raise BadRequest(
            415, f"a body of the type {excerpt(media_type)} is not supported", hint=f"Send {_FORM} or {_QUERY}."
        )
    try:
        encoded = b"&".join([request.scope["query_string"], body if media_type == _FORM else b""])
        values = parse_qs(encoded.decode(), errors="strict")
        if body and media_type == _QUERY:
            values.setdefault("query", []).append(body.decode("utf-8-sig"))
    except UnicodeError:
        raise InvalidValue("the request is not valid UTF-8") from None
    return Parameters(values, request.headers)
