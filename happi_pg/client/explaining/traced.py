"""An answer's provenance value, and the engine's functions on it."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

from psycopg import sql

from happi_pg.client.engines.base import Engine
from happi_pg.client.engines.questions import Question, terms_of
from happi_pg.client.graph_loading.layout import layout_of
from happi_pg.inference.provenance import portable

_FACTS = """
    SELECT fact, source, key::text, prob, coalesce(to_regclass(source)::text, source)
    FROM json_to_recordset(%s::text::json) r (fact bigint, source text, key jsonb, prob float8)
"""


class Fact(NamedTuple):
    """A row of happi_facts, with the key as JSON's text so that its numbers keep their digits."""

    source: str
    key: str
    prob: float
    # The table's name under the search path.
    short_source: str


class Traced:
    def __init__(self, question: Question, provenance: str) -> None:
        self.question = question
        self.value: Any = json.loads(provenance)
        self.provenance = portable.decode(self.value)

    def prob(self, engine: Engine) -> float:
        return float(engine.read("prob", self.value, "auto"))

    def bounds(self, engine: Engine) -> tuple[float, float]:
        low, high = engine.read_json("bounds", self.value)
        return float(low), float(high)

    def influence(self, engine: Engine) -> dict[int, float]:
        """Most influential first."""
        return {fact: float(influence) for fact, influence in engine.read_json("influence", self.value)}

    def what_if(self, engine: Engine, changes: Mapping[int, float]) -> float:
        return float(engine.read("what_if", self.value, {str(fact): prob for fact, prob in changes.items()}))

    def facts(self, engine: Engine) -> dict[int, Fact]:
        rows = engine.session.execute(_FACTS, [engine.read("facts", self.value)])
        return {fact: Fact(*described) for fact, *described in rows}

    def names_of_facts(self, engine: Engine) -> dict[int, tuple[str, ...]]:
        """Each fact's subject, predicate and object or, for a query in SQL, its table and key."""
        if self.question.graph is None:
            return {number: (fact.short_source, _key_text(fact.key)) for number, fact in self.facts(engine).items()}
        layout = layout_of(engine, self.question.graph)
        statement = sql.SQL(
            "SELECT {0}, {1}::text, {2}::text, {3}::text FROM {4} WHERE {0} = ANY ({5}::int8[])"
        ).format(
            *(layout.columns[role] for role in ("id", "subject", "predicate", "object")),
            layout.table,
            list(self.provenance.probs),
        )
        return {fact: (s, p, o) for fact, s, p, o in engine.session.execute(statement)}


def _key_text(key: str) -> str:
    terms = terms_of(key)
    return ", ".join(f"{name} = {terms.get(name, 'null')}" for name in json.loads(key, parse_int=str))


def trace(engine: Engine, question: Question, answer: str) -> Traced | None:
    """`answer` is a whole answer as JSON. None if the query does not have it."""
    for found in engine.traces(question, answer):
        # An answer with an unbound variable matches those that bind it too.
        if question.graph is None or json.loads(found.answer) == json.loads(answer):
            return Traced(question, found.provenance)
    return None
