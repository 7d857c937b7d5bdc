"""The aggregates, and the operations on flat polynomials."""

from __future__ import annotations

from happi_pg.engine import estimation, settings
from happi_pg.engine.catalog import graphs
from happi_pg.inference.estimate import tidy
from happi_pg.inference.polynomials import flat, flat_text
from happi_pg.inference.provenance import value
from happi_pg.server import aggregate_state


def finish_prob(state: bytes) -> float:
    budget = settings.budget()
    rows = aggregate_state.id_and_prob_rows(state, budget)
    return estimation.single_number(value.from_rows(rows), "auto", budget)


def finish_poly(state: bytes) -> str:
    budget = settings.budget()
    derivations = aggregate_state.id_rows(state, budget)
    budget.begin(sum(map(len, derivations)))
    return flat_text.write(*flat.of_provenance(value.Provenance(derivations, {}), budget), budget)


def plus(left: str, right: str) -> str:
    budget = settings.budget()
    (left_terms, right_terms), facts = flat_text.read([left, right], budget)
    return flat_text.write(flat.plus(left_terms, right_terms, budget), facts, budget)


def times(left: str, right: str) -> str:
    budget = settings.budget()
    (left_terms, right_terms), facts = flat_text.read([left, right], budget)
    return flat_text.write(flat.times(left_terms, right_terms, budget), facts, budget)


def value_sql(poly: str, graph_oid: int) -> str:
    budget = settings.budget()
    (terms,), facts = flat_text.read([poly], budget)
    graph = graphs.describe(graph_oid)
    value = flat.value_under(
        terms, facts, graphs.with_dependences(graph, graphs.present_probabilities(graph, facts)), budget
    )
    return f"SELECT '{tidy(value) if 0 <= value <= 1 else value!r}'::float8"
