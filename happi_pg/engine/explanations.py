"""The SQL functions on provenance values: happi_why, happi_influence, happi_what_if and the others.

Most are named here as in SQL, without the prefix. Each decodes the value from its JSON, and calls
happi_pg.inference.explanation. `of_packed` and `of_named` make such a value from an answer's packed derivations.
"""

from __future__ import annotations

import functools
import json
import re
from dataclasses import replace
from typing import Any

from happi_pg.engine import estimation, settings
from happi_pg.engine.catalog import shared_facts
from happi_pg.engine.host import Host
from happi_pg.errors import InvalidValue, LimitExceeded, excerpt
from happi_pg.inference.budget import Budget
from happi_pg.inference.estimate import tidy
from happi_pg.inference.explanation import attribution, graphviz, scenarios, semirings
from happi_pg.inference.polynomials import flat, flat_text
from happi_pg.inference.provenance import dependence, packed, portable, source_rows
from happi_pg.inference.provenance.value import Provenance, SourceRow
from happi_pg.inference.solvers import methods
from happi_pg.inference.solvers.networks import route_forms, store
from happi_pg.inference.solvers.networks.network import routes_in

# With negation a probability is exact only absolutely, and dividing by a small one would magnify that.
_LEAST_EVIDENCE_WITH_NEGATION = 1e-5
_ID_NAME = """
    SELECT (happi._column_names(graph, attnums))[2] FROM happi._graphs
    WHERE graph IN (SELECT c.oid FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
                    WHERE format('%I.%I', nspname, relname) = $1)
"""
_json = functools.partial(json.dumps, ensure_ascii=False)


def of_packed(host: Host, derivations: bytes, graph: str) -> Any:
    """The provenance value of an answer in SPARQL, whose facts go by the graph's ids."""
    budget = settings.budget(host)
    provenance = route_forms.self_contained(packed.unpack(derivations, budget), budget)
    provenance = source_rows.with_stable_labels(replace(provenance, graph=graph), lambda _: (graph, 0))
    return _encoded_if_possible(host, provenance, budget)


def of_named(host: Host, derivations: bytes, sources: list[dict[str, Any]], given_names: dict[str, str] | None) -> Any:
    """The provenance value of an answer in SQL. `sources` are its tables, and each fact's name is its row's key."""
    budget = settings.budget(host)
    plain, names = source_rows.without_names(derivations, budget)
    names |= {int(fact): name for fact, name in (given_names or {}).items()}
    shared = store.with_networks(packed.unpack(plain, budget), budget)
    for route in routes_in(shared.derivations):
        for network in route.network.networks:
            names = network.names | names if network.names.keys() - names.keys() else names
    return _encoded_if_possible(
        host, source_rows.with_rows(route_forms.self_contained(shared, budget), names, sources), budget
    )


def _encoded_if_possible(host: Host, provenance: Provenance, budget: Budget) -> Any:
    """None for an answer of probability 0."""
    provenance = dependence.without_impossible(provenance)
    return portable.encode(_with_whole_groups(host, provenance)) if estimation.is_possible(provenance, budget) else None


def _with_whole_groups(host: Host, provenance: Provenance) -> Provenance:
    """Adds the rows that are one fact with a row of the answer, so that happi_what_if can be asked about them."""
    known = source_rows.rows_of(provenance) if provenance.groups else {}
    if (
        not known
        or any(row.key != f"[{fact}]" for fact, row in known.items())
        or len({r.table for r in known.values()}) > 1
    ):
        return provenance
    sample = next(iter(known.values()))
    mates = {
        m: row
        for row, m in shared_facts.ids_of_same_fact(host, sample.table, list(provenance.groups))
        if m not in known
    }
    return replace(
        provenance,
        probs=provenance.probs | {mate: provenance.probs[row] for mate, row in mates.items()},
        blocks=provenance.blocks | {m: provenance.blocks[row] for m, row in mates.items() if row in provenance.blocks},
        groups=provenance.groups | {mate: provenance.groups[row] for mate, row in mates.items()},
        rows=provenance.rows and provenance.rows | {mate: sample._replace(key=f"[{mate}]") for mate in mates},
    )


def facts(host: Host, value: Any) -> str:
    """happi_facts, as a JSON array."""
    provenance = portable.decode(value)
    # A graph's value does not record what its id is called.
    id_name = provenance.graph and host.value(_ID_NAME, ("text", provenance.graph))

    def described(fact: int, row: SourceRow) -> str:
        # As text, so that a key's numbers keep their digits.
        values = source_rows.key_values(row)
        pairs = (
            f"{_json(name)}: {text}" for name, text in zip([id_name] if id_name else row.columns, values, strict=True)
        )
        fields = {"fact": fact, "source": row.table or None, "prob": provenance.probs[fact]}
        return f'{_json(fields)[:-1]}, "key": {{{", ".join(pairs)}}}}}'

    return f"[{', '.join(described(*pair) for pair in sorted(source_rows.rows_of(provenance).items()))}]"


def prob(host: Host, value: Any, method: str) -> float:
    return estimation.single_number(host, portable.decode(value), method, settings.budget(host))


def bounds(host: Host, value: Any) -> list[float]:
    return list(methods.cheap_bounds(portable.decode(value), settings.budget(host))[1:])


def _with_paths(host: Host, value: Any, what: str) -> Provenance:
    """Decodes a value and lists its networks' paths. `what` names the result in an error, if they are too many."""
    return route_forms.listed(portable.decode(value), what, settings.budget(host))


def formula(host: Host, value: Any) -> str:
    return semirings.expression(
        dependence.simplified(_with_paths(host, value, "a formula")).derivations, settings.budget(host)
    )


def how(host: Host, value: Any) -> str:
    return semirings.how(_with_paths(host, value, "how-provenance"), settings.budget(host))


def poly(host: Host, value: Any) -> str:
    budget = settings.budget(host)
    return flat_text.write(*flat.of_provenance(_with_paths(host, value, "a flat polynomial"), budget), budget)


def why(host: Host, value: Any) -> list[dict[str, Any]]:
    return [
        {"facts": facts} for facts in semirings.why(_with_paths(host, value, "why-provenance"), settings.budget(host))
    ]


def count(host: Host, value: Any) -> int:
    return len(_with_paths(host, value, "the number of derivations").derivations)


def best(host: Host, value: Any) -> dict[str, Any]:
    for derivation, probability in semirings.likeliest(
        _with_paths(host, value, "the likeliest derivation"), 1, settings.exact_budget(host)
    ):
        return {"facts": sorted(semirings.own_facts(derivation)), "prob": probability}
    return {"facts": None, "prob": 0}


def influence(host: Host, value: Any) -> list[tuple[int, float]]:
    return attribution.ranked(attribution.influence(portable.decode(value), settings.budget(host)))


def shapley(host: Host, value: Any) -> list[tuple[int, float]]:
    return attribution.ranked(attribution.shapley(_with_paths(host, value, "a Shapley value"), settings.budget(host)))


def what_if(host: Host, value: Any, changes: Any) -> float:
    if not isinstance(changes, dict):
        raise InvalidValue("the changes must be a JSON object", hint="""Write them like '{"2": 0.6}'.""")
    for fact, new in changes.items():
        if not re.fullmatch(r"-?[0-9]{1,19}", fact):
            raise InvalidValue(f"{excerpt(fact)} is not the id of a fact")
        if type(new) not in (int, float) or not 0 <= new <= 1:
            raise InvalidValue(f"fact {fact} would have probability {excerpt(new)}, which is not between 0 and 1")
    changed = scenarios.what_if(portable.decode(value), {int(fact): float(new) for fact, new in changes.items()})
    return estimation.single_number(host, changed, "auto", settings.budget(host))


def _exactly(host: Host, provenance: Provenance) -> float:
    return estimation.single_number(host, provenance, "auto", settings.exact_budget(host))


def _keyless_tables(provenance: Provenance) -> set[str]:
    return {row.table for row in (provenance.rows or {}).values() if "ctid" in row.columns}


def given(host: Host, value: Any, evidence_value: Any) -> float:
    """The conditional probability P(value and evidence) / P(evidence)."""
    evidence = portable.decode(evidence_value)
    provenance = portable.decode(value)
    joint = scenarios.both(provenance, evidence)
    for table in sorted(_keyless_tables(provenance) & _keyless_tables(evidence)):
        host.warning(
            f"{table} has no key, so the result is right only if it has not changed between the two traces",
            "Call happi_track with a key.",
        )
    evidence_prob = _exactly(host, evidence)
    if evidence_prob == 0:
        raise InvalidValue("the evidence has probability 0, so nothing can be conditioned on it")
    if evidence_prob < _LEAST_EVIDENCE_WITH_NEGATION and joint.has_negation:
        raise LimitExceeded(
            f"the evidence has probability {evidence_prob:.3g}; with negation, "
            f"a conditional probability is exact only from {_LEAST_EVIDENCE_WITH_NEGATION} up"
        )
    return tidy(_exactly(host, joint) / evidence_prob)


def dot(host: Host, value: Any) -> str:
    return graphviz.to_dot(dependence.simplified(_with_paths(host, value, "a drawing")), settings.budget(host))
