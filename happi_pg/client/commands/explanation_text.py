"""Prints an explanation for `happi explain`."""

from __future__ import annotations

import textwrap

from happi_pg.client.commands import output
from happi_pg.client.explaining.explanation import Explanation
from happi_pg.client.plain_text import rounded, visible
from happi_pg.inference.explanation import semirings
from happi_pg.inference.provenance.value import Condition, Derivation

_FACTS_SHOWN = 15
_DERIVATIONS_PER_CONDITION = 3


def describe(derivation: Derivation, explanation: Explanation) -> list[str]:
    """Returns a line for each fact of the derivation, and indented lines for its conditions."""

    def fact_line(fact: int) -> str:
        return f"{'  '.join(explanation.facts[fact])}  [e{fact}, {rounded(explanation.provenance.probs[fact])}]"

    lines = list(map(fact_line, semirings.own_facts(derivation))) or ["(needs no fact)"]
    for condition in (item for item in derivation if isinstance(item, Condition)):
        if condition.tally:
            lines.append("and those of these rows that hold give the aggregate its value:")
        elif condition.negated:
            lines.append("and none of these holds:")
        else:
            lines.append("and one of these holds:")
        for inner in condition.derivations[:_DERIVATIONS_PER_CONDITION]:
            first, *rest = describe(inner, explanation)
            lines += [f"  - {first}", *(f"    {line}" for line in rest)]
        if len(condition.derivations) > _DERIVATIONS_PER_CONDITION:
            lines.append(f"  - {len(condition.derivations) - _DERIVATIONS_PER_CONDITION:,} more")
    return lines


def _print_heading(what: str, shown: int, total: int) -> None:
    print(f"\n{what} ({shown} of {total:,}):" if shown < total else f"\n{what}:")


def show(explanation: Explanation) -> None:
    print(visible(explanation.title))
    print(f"Probability: {explanation.probability}")
    provenance = explanation.provenance
    if explanation.caveat:
        print(explanation.caveat)
    _print_heading("Likeliest derivations", len(explanation.likeliest), explanation.derivation_count)
    for derivation, prob in explanation.likeliest:
        lines = "\n".join(map(visible, describe(derivation, explanation)))
        print(f"  {rounded(prob):<10}  {textwrap.indent(lines, ' ' * 14).lstrip(' ')}")
    if explanation.influence:
        facts = list(explanation.influence)[:_FACTS_SHOWN]
        _print_heading("Facts by influence", len(facts), len(explanation.influence))
        naming = ["subject", "predicate", "object"] if explanation.question.graph else ["table", "key"]
        output.print_table(
            ["influence", "fact", "prob", *naming],
            (
                [f"{explanation.influence[f]:.6g}", f"e{f}", rounded(provenance.probs[f]), *explanation.facts[f]]
                for f in facts
            ),
        )
