"""What db.explain returns, and how it finds the answer that it is asked about."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any, NamedTuple

from happi_pg import naming
from happi_pg.client.driver import values
from happi_pg.client.driver.psycopg_host import Message
from happi_pg.client.engines.base import Engine
from happi_pg.client.engines.questions import Answer, Question
from happi_pg.client.explaining import explanation, picture, traced
from happi_pg.client.explaining.traced import Traced
from happi_pg.client.library import arguments
from happi_pg.client.plain_text import visible
from happi_pg.client.results.columns import declarable
from happi_pg.engine import binding
from happi_pg.engine.quoting import identifier
from happi_pg.errors import InvalidValue, LimitExceeded

# Runs a task on the database's engine.
OnEngine = Callable[[Callable[[Engine], float]], float]


class Fact(NamedTuple):
    """A row on which an answer rests."""

    table: str
    key: dict[str, Any]
    prob: float


class Explanation:
    """Why an answer holds. In a notebook it draws itself.

    `facts` and `influence` go by the facts' numbers, which `what_if` takes too.
    """

    def __init__(
        self, found: explanation.Explanation, trace: Traced, facts: dict[int, Fact], on_engine: OnEngine
    ) -> None:
        self._found, self._trace, self._on_engine = found, trace, on_engine
        self.facts = facts
        _, self.prob_low, self.prob_high = found.estimate

    @property
    def prob(self) -> float:
        """An error for an answer that was too hard, which has only `prob_low` and `prob_high`."""
        prob, low, high = self._found.estimate
        if prob is None:
            raise LimitExceeded(
                f"the probability was not found in time, and is between {low} and {high}",
                hint="Use prob_low and prob_high, or raise happi.answer_timeout in db.settings.",
            )
        return prob

    @property
    def influence(self) -> dict[int, float]:
        """For each fact, the answer's probability with it less that without it. The most influential come first."""
        return dict(self._found.influence)

    def what_if(self, changes: Mapping[int, float]) -> float:
        """The answer's probability if these facts had these probabilities. It changes no row."""
        if not isinstance(changes, Mapping):
            raise InvalidValue("changes must map facts' numbers to probabilities", hint="Write them like {2: 0.6}.")
        checked = {_fact_number(fact): arguments.number("a probability", prob) for fact, prob in changes.items()}
        if unknown := checked.keys() - self._trace.provenance.probs.keys():
            raise InvalidValue(f"the answer does not rest on fact {min(unknown)}", hint="`facts` lists those it does.")
        return self._on_engine(lambda engine: self._trace.what_if(engine, checked))

    def __repr__(self) -> str:
        return f"<Explanation of {visible(self._found.title)}: probability {self._found.probability}>"

    def _repr_svg_(self) -> str:
        return picture.as_svg(self._found)


def _fact_number(fact: object) -> int:
    """happi_what_if takes the numbers as JSON's keys, so their text will do."""
    return int(fact) if isinstance(fact, str) and fact.isdecimal() else arguments.integer("a fact", fact)


def explain(engine: Engine, question: Question, answer: Any, on_engine: OnEngine) -> Explanation:
    types = engine.column_types(question)
    wanted = _by_column(question, answer, list(types))
    explanation.check_names(question, wanted, list(types))
    chosen: str | None = _as_json(engine, question, wanted, types)
    if len(wanted) < len(types):
        chosen = _likeliest_with(engine, question, str(chosen), wanted)
    if chosen is None or not (trace := traced.trace(engine, question, chosen)):
        raise explanation.no_such_answer(question, wanted, "Pass a row of the query's result, or some of its values.")
    facts = {
        number: Fact(fact.short_source, _parsed(fact.key), fact.prob) for number, fact in trace.facts(engine).items()
    }
    return Explanation(explanation.gather(engine, trace, chosen), trace, facts, on_engine)


def _by_column(question: Question, answer: Any, names: list[str]) -> dict[str, Any]:
    """`answer` maps names to values, or is a row: the query's own values, perhaps followed by the probabilities."""
    if answer is None:
        return {}
    if isinstance(answer, Mapping) or hasattr(answer, "to_dict"):
        given = dict(answer if isinstance(answer, Mapping) else answer.to_dict())
        # A whole row of a result has the probabilities too, and the query's own `prob` under another name.
        if given.keys() >= set(naming.PROBABILITY_COLUMNS):
            given = {name: value for name, value in given.items() if name not in naming.PROBABILITY_COLUMNS}
        own_names = dict(zip(naming.beside_probabilities(names), names, strict=True))
        return {own_names.get(name, name): value for name, value in given.items()}
    if isinstance(answer, tuple | list) and len(answer) in (len(names), len(names) + len(naming.PROBABILITY_COLUMNS)):
        return dict(zip(names, answer, strict=False))
    raise InvalidValue(
        "answer must be a row of the result, or a dict of some of its columns",
        hint=f"The columns are: {', '.join(map(question.label, names)) or 'none'}.",
    )


def _as_json(engine: Engine, question: Question, wanted: Mapping[str, Any], types: Mapping[str, str]) -> str:
    """PostgreSQL spells the values, as it does those of the answers."""
    cells = []
    for name, value in wanted.items():
        value = _unspoiled(value, types[name])
        is_json = types[name] in ("json", "jsonb") and value is not None
        text = json.dumps(value) if is_json else values.parameter_text(engine.session.connection, value)
        # An unbound variable has no key.
        if text is not None or question.graph is None:
            cells.append(f"CAST({binding.constant(text)} AS {declarable(types[name])}) AS {identifier(name)}")
    return str(engine.host.value(f"SELECT pg_catalog.to_jsonb(answer.*) FROM (SELECT {', '.join(cells)}) answer"))


def _unspoiled(value: Any, type_name: str) -> Any:
    """In a row of pandas, a NULL has become NaN, NA or NaT, and an integer may have become a float."""
    if type(value).__name__ in ("NAType", "NaTType") or (isinstance(value, float) and math.isnan(value)):
        return None
    if isinstance(value, float) and value.is_integer() and type_name in ("smallint", "integer", "bigint"):
        return int(value)
    return value


def _likeliest_with(engine: Engine, question: Question, partial: str, wanted: Mapping[str, Any]) -> str | None:
    values_wanted = _parsed(partial)

    def fits(answer: Answer) -> bool:
        found = _parsed(answer.json)
        return all(found.get(name) == values_wanted.get(name) for name in wanted)

    chosen, count = explanation.likeliest_answer(engine, question, fits)
    if count > 1:
        hint = "Give more of its columns to choose another."
        engine.session.report(Message("NOTICE", f"explaining the likeliest of {count:,} answers", hint=hint))
    return chosen


def _parsed(text: str) -> dict[str, Any]:
    found: dict[str, Any] = json.loads(text, parse_float=Decimal)
    return found
