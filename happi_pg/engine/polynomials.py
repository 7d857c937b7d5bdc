"""The functions on flat polynomials."""

from __future__ import annotations

from happi_pg.engine import settings
from happi_pg.engine.catalog import graphs
from happi_pg.engine.host import Host
from happi_pg.inference.estimate import tidy
from happi_pg.inference.polynomials import flat, flat_text


def plus(host: Host, left: str, right: str) -> str:
    budget = settings.budget(host)
    (left_terms, right_terms), facts = flat_text.read([left, right], budget)
    return flat_text.write(flat.plus(left_terms, right_terms, budget), facts, budget)


def times(host: Host, left: str, right: str) -> str:
    budget = settings.budget(host)
    (left_terms, right_terms), facts = flat_text.read([left, right], budget)
    return flat_text.write(flat.times(left_terms, right_terms, budget), facts, budget)


def value_sql(host: Host, poly: str, graph_oid: int) -> str:
    budget = settings.budget(host)
    (terms,), facts = flat_text.read([poly], budget)
    graph = graphs.describe(host, graph_oid)
    value = flat.value_under(
        terms, facts, graphs.with_dependences(host, graph, graphs.present_probabilities(host, graph, facts)), budget
    )
    return f"SELECT '{tidy(value) if 0 <= value <= 1 else value!r}'::float8"
