"""What db.explain returns, and how it finds the answer that it is asked about."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Mapping
from contextlib import closing
from decimal import Decimal
from typing import Any, NamedTuple

from happi_pg import naming
from happi_pg.client.driver import values
from happi_pg.client.driver.psycopg_host import Message
from happi_pg.client.engines.base import Engine
from happi_pg.client.engines.questions import Question, Request
from happi_pg.client.explaining import explanation, picture, traced
from happi_pg.client.explaining.traced import Traced
from happi_pg.client.library import arguments
from happi_pg.client.plain_text import visible
from happi_pg.client.results.columns import declarable, definition_list
from happi_pg.client.results.result import Row
from happi_pg.engine import binding
from happi_pg.engine.quoting import identifier
from happi_pg.errors import InvalidValue, LimitExceeded

# Every integer up to this is a float.
_LARGEST_EXACT_FLOAT = 2**53 - 1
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
    if not isinstance(answer, Row):
        wanted = {name: _unspoiled(name, value, types[name]) for name, value in wanted.items()}
    chosen: str | None = _as_json(engine, question, wanted, types)
    # Python has no months, so several intervals come out as one timedelta.
    if len(wanted) < len(types) or any(type_name.startswith("interval") for type_name in types.values()):
        chosen = _likeliest_with(engine, question, str(chosen), {name: types[name] for name in wanted})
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
    if getattr(answer, "_fields", ("",))[0] == "Index" and not isinstance(answer, Row):
        # From pandas's itertuples().
        answer = answer[1:] if names[:1] != ["Index"] else answer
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
        if value is not None and types[name] in ("json", "jsonb"):
            value = json.dumps(value)
        elif isinstance(value, list) and types[name] in ("json[]", "jsonb[]"):
            value = [None if element is None else json.dumps(element) for element in value]
        text = values.parameter_text(engine.session.connection, value)
        # An unbound variable has no key.
        if text is not None or question.graph is None:
            cells.append(f"CAST({binding.constant(text)} AS {declarable(types[name])}) AS {identifier(name)}")
    return str(engine.host.value(f"SELECT pg_catalog.to_jsonb(answer.*) FROM (SELECT {', '.join(cells)}) answer"))


def _unspoiled(name: str, value: Any, type_name: str) -> Any:
    """In a row of pandas, a NULL has become NaN, and an integer may have become a float."""
    if not isinstance(value, float):
        return value
    if math.isnan(value):
        return None
    if value.is_integer() and type_name in ("smallint", "integer", "bigint", "oid"):
        if abs(value) > _LARGEST_EXACT_FLOAT:
            raise InvalidValue(
                f"the answer's {name} is the float {value!r}, which may be a rounded integer",
                hint="A row of pandas's iloc has one type for all columns. Take it from itertuples() instead.",
            )
        return int(value)
    return value


def _likeliest_with(engine: Engine, question: Question, partial: str, types: Mapping[str, str]) -> str | None:
    """The likeliest answer whose columns `types` have, in Python, the values of the JSON object `partial`."""
    answers = [answer.json for answer in engine.answers(question, Request(), is_sorted=True)]
    if types:
        statement = f"""SELECT r.* FROM pg_catalog.unnest($1) WITH ORDINALITY a (answer, place),
                        pg_catalog.jsonb_to_record(a.answer) r ({definition_list(types)}) ORDER BY a.place"""
        given = ("jsonb[]", [partial, *answers])
        with closing(engine.host.cursor(statement, given, users_columns=len(types))) as cursor:
            wanted, *rows = cursor.fetch(len(answers) + 1)
        # A NaN does not equal itself.
        answers = [
            answer for answer, row in zip(answers, rows, strict=True) if row == wanted or repr(row) == repr(wanted)
        ]
    if len(answers) > 1:
        hint = "Give more of its columns to choose another."
        engine.session.report(Message("NOTICE", f"explaining the likeliest of {len(answers):,} answers", hint=hint))
    return answers[0] if answers else None


def _parsed(text: str) -> dict[str, Any]:
    found: dict[str, Any] = json.loads(text, parse_float=Decimal)
    return found
