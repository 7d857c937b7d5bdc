"""A user's query in either language, what is asked of it, and its answers as JSON."""

from __future__ import annotations

import json
import re
from dataclasses import dataclass
from typing import NamedTuple

from happi_pg.engine import settings
from happi_pg.errors import InvalidValue

# Numbers stay text, so that they keep their digits.
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str)
_SEPARATORS = re.compile(r"[{}:, ]*")


@dataclass(frozen=True)
class Question:
    text: str
    # None for a query in SQL.
    graph: str | None = None

    def label(self, name: str) -> str:
        """Spells a column's name as the query's language does: `?city` in SPARQL, and `city` in SQL."""
        return name if self.graph is None else f"?{name}"


@dataclass(frozen=True)
class Request:
    threshold: float = 0.0
    method: str = "auto"
    # Only so many of the likeliest answers, likeliest first.
    top: int | None = None
    # Each group with its aggregates' expected values, in place of their distributions.
    is_expected: bool = False

    def __post_init__(self) -> None:
        settings.check_threshold(self.threshold)
        if self.top is not None and not 0 <= self.top < 2**63:
            raise InvalidValue(f"top is {self.top}, not a number of answers")


class Answer(NamedTuple):
    # A JSON object, as the server wrote it.
    json: str
    # Each value as text. A NULL has no key.
    terms: dict[str, str]
    prob: float
    prob_low: float
    prob_high: float

    @classmethod
    def of(cls, text: str, prob: float, prob_low: float, prob_high: float) -> Answer:
        return cls(text, terms_of(text), prob, prob_low, prob_high)

    @property
    def probs(self) -> tuple[float, float, float]:
        return self.prob, self.prob_low, self.prob_high


class Trace(NamedTuple):
    """An answer and its provenance value, both as JSON."""

    answer: str
    provenance: str


def terms_of(answer: str) -> dict[str, str]:
    """What jsonb_each_text makes of an object that PostgreSQL has written, without the NULLs."""
    terms, place = {}, _after_separators(answer, 0)
    while place < len(answer):
        name, place = _DECODER.raw_decode(answer, place)
        start = place + len(": ")
        value, place = _DECODER.raw_decode(answer, start)
        if value is not None:
            terms[name] = value if isinstance(value, str) else answer[start:place]
        place = _after_separators(answer, place)
    return terms


def _after_separators(text: str, place: int) -> int:
    separators = _SEPARATORS.match(text, place)
    return separators.end() if separators else place
