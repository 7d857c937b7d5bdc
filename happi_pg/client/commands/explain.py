"""`happi explain`: why an answer holds, in terms of its triples."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import psycopg
from psycopg import sql
from psycopg.types.json import Jsonb

from happi_pg.client import terminal
from happi_pg.client.commands import output, querying
from happi_pg.client.connection import Connection, layout_of, show_diagnostic, value
from happi_pg.errors import InvalidValue, excerpt
from happi_pg.inference.budget import Budget, OutOfTime, Settings
from happi_pg.inference.explaining import semirings
from happi_pg.inference.provenance import portable
from happi_pg.inference.provenance.value import Condition, Derivation, Provenance, facts_in

_DERIVATIONS_SHOWN = 5
_FACTS_SHOWN = 15
_PER_CONDITION = 3


@dataclass
class Explanation:
    answer: dict[str, str]
    probability: str
    provenance: Provenance
    triples: dict[int, tuple[str, str, str]]
    likeliest: list[tuple[Derivation, float]]
    # Most influential first; empty where the answer is too hard.
    influence: dict[int, float]

    @property
    def title(self) -> str:
        return ", ".join(f"?{name} = {term}" for name, term in self.answer.items()) or "The pattern matches"


def _choose(connection: Connection, sparql: str, graph: str, wanted: Mapping[str, str]) -> dict[str, str]:
    names = querying.shape(connection, sparql).variables
    for name in wanted.keys() - names:
        raise InvalidValue(f"the query does not select ?{name}", hint=f"It selects: {', '.join(names) or 'nothing'}.")
    if len(wanted) == len(names):
        return dict(wanted)
    found = connection.execute(
        """SELECT answer, count(*) OVER () FROM happi_query(%s, %s) WHERE answer @> %s
           ORDER BY prob DESC, answer::text LIMIT 1""",
        [sparql, graph, Jsonb(wanted)],
    ).fetchone()
    if not found:
        raise _no_such_answer(wanted)
    if found[1] > 1:
        terminal.say(f"Explaining the likeliest of {found[1]:,} answers. Choose another with --answer VAR=VALUE.")
    return dict(found[0])


def _no_such_answer(wanted: Mapping[str, str]) -> InvalidValue:
    values = " and ".join(f"?{name} = {excerpt(term)}" for name, term in wanted.items())
    return InvalidValue(
        f"the query has no answer{values and ' with '}{values}",
        hint='Give terms as "happi query" prints them.' if wanted else None,
    )


def _unless_too_hard(connection: Connection, statement: str, traced: Any) -> list[tuple[Any, ...]]:
    try:
        with connection.transaction():
            return connection.execute(statement, [Jsonb(traced)]).fetchall()
    except psycopg.errors.ProgramLimitExceeded as error:
        show_diagnostic(error.diag, "warning")
        return []


def gather(connection: Connection, sparql: str, graph: str, wanted: Mapping[str, str]) -> Explanation:
    """Needs a transaction with one snapshot."""
    answer = _choose(connection, sparql, graph, wanted)
    matching = Jsonb(answer)
    traced = value(
        connection,
        "SELECT provenance FROM happi_trace(%s, %s, %s) WHERE answer = %s",
        sparql,
        graph,
        matching,
        matching,
    )
    if traced is None:
        raise _no_such_answer(wanted)
    provenance = portable.decode(traced)
    if exact := _unless_too_hard(connection, "SELECT happi_prob(%s::happi.provenance)", traced):
        probability = f"{exact[0][0]:.10g}"
        if epsilon := value(connection, "SELECT nullif(current_setting('happi.epsilon', true), '')::float8"):
            probability += f" ± {epsilon:g}"
    else:
        low, high = connection.execute("SELECT * FROM happi_bounds(%s)", [Jsonb(traced)]).fetchall()[0]
        probability = f"between {low:.10g} and {high:.10g}"
    try:
        likeliest = semirings.likeliest(provenance, _DERIVATIONS_SHOWN, Budget(lambda: Settings(timeout=1)))
    except OutOfTime:
        likeliest = []
    influence = dict(_unless_too_hard(connection, "SELECT * FROM happi_influence(%s)", traced))
    ordered = {name: answer[name] for name in querying.shape(connection, sparql).variables if name in answer}
    return Explanation(ordered, probability, provenance, _triples(connection, graph, provenance), likeliest, influence)


def _triples(connection: Connection, graph: str, provenance: Provenance) -> dict[int, tuple[str, str, str]]:
    layout = layout_of(connection, graph)
    statement = sql.SQL("SELECT {0}, {1}::text, {2}::text, {3}::text FROM {4} WHERE {0} = ANY ({5}::int8[])").format(
        *(layout.columns[role] for role in ("id", "subject", "predicate", "object")),
        layout.table,
        list(provenance.probs),
    )
    return {fact: (s, p, o) for fact, s, p, o in connection.execute(statement)}


def _describe(derivation: Derivation, explanation: Explanation) -> list[str]:
    def fact_line(fact: int) -> str:
        return f"{'  '.join(explanation.triples[fact])}  [e{fact}, {explanation.provenance.probs[fact]:g}]"

    lines = list(map(fact_line, semirings.own_facts(derivation))) or ["(needs no fact)"]
    for condition in (item for item in derivation if isinstance(item, Condition)):
        lines.append("and none of these holds:" if condition.negated else "and one of these holds:")
        for inner in condition.derivations[:_PER_CONDITION]:
            first, *rest = _describe(inner, explanation)
            lines += [f"  - {first}", *(f"    {line}" for line in rest)]
        if len(condition.derivations) > _PER_CONDITION:
            lines.append(f"  - {len(condition.derivations) - _PER_CONDITION:,} more")
    return lines


def _heading(what: str, shown: int, total: int) -> None:
    print(f"\n{what}{f' ({shown} of {total:,})' if shown < total else ''}:")


def show(explanation: Explanation) -> None:
    print(terminal.visible(explanation.title))
    print(f"Probability: {explanation.probability}")
    provenance = explanation.provenance
    _heading("Likeliest derivations", len(explanation.likeliest), len(set(provenance.derivations)))
    for derivation, prob in explanation.likeliest:
        lines = "\n".join(map(terminal.visible, _describe(derivation, explanation)))
        print(f"  {prob:<10.6g}  {textwrap.indent(lines, ' ' * 14).lstrip(' ')}")
    if explanation.influence:
        facts = list(explanation.influence)[:_FACTS_SHOWN]
        _heading("Facts by influence", len(facts), len(explanation.influence))
        output.print_table(
            ["influence", "fact", "prob", "subject", "predicate", "object"],
            (
                [f"{explanation.influence[f]:.6g}", f"e{f}", f"{provenance.probs[f]:g}", *explanation.triples[f]]
                for f in facts
            ),
        )


def facts_that_matter(explanation: Explanation, most: int) -> Sequence[int]:
    """The likeliest derivations whole, so that the picture hangs together, then the most influential facts."""
    of_likeliest = facts_in(derivation for derivation, _ in explanation.likeliest)
    return list(dict.fromkeys([*of_likeliest, *explanation.influence, *explanation.provenance.probs]))[:most]
