"""The SQL functions on flat polynomials, which are text: happi_plus, happi_times and happi_eval."""

from __future__ import annotations

from collections.abc import Sequence

from happi_pg.engine import settings
from happi_pg.engine.catalog import graphs
from happi_pg.engine.host import Host
from happi_pg.engine.quoting import identifier
from happi_pg.inference.estimate import tidy
from happi_pg.inference.polynomials import flat, flat_text
from happi_pg.inference.provenance.value import Provenance


def plus(host: Host, left: str, right: str) -> str:
    budget = settings.budget(host)
    (left_terms, right_terms), facts = flat_text.read([left, right], budget)
    return flat_text.write(flat.plus(left_terms, right_terms, budget), facts, budget)


def times(host: Host, left: str, right: str) -> str:
    budget = settings.budget(host)
    (left_terms, right_terms), facts = flat_text.read([left, right], budget)
    return flat_text.write(flat.times(left_terms, right_terms, budget), facts, budget)


def value_sql(host: Host, poly: str, graph_oid: int) -> str:
    """happi_eval, as a statement that returns the polynomial's value under the graph's present probabilities."""
    budget = settings.budget(host)
    (terms,), facts = flat_text.read([poly], budget)
    value = flat.value_under(terms, facts, _present_facts(host, graphs.describe(host, graph_oid), facts), budget)
    return f"SELECT '{tidy(value) if 0 <= value <= 1 else value!r}'::float8"


def _present_facts(host: Host, graph: graphs.Graph, ids: Sequence[int]) -> Provenance:
    """Those of the facts that exist, with a label for each block of alternatives and each group among them."""
    graphs.check_ids(host, graph, are_shown=True)
    chosen = f"FROM {graph.name} WHERE {graph.id} = ANY ($1)"
    rows = graph.run(
        host,
        f"SELECT {graph.id} AS id, {graph.prob_as_float} AS prob {chosen} AND num_nulls({', '.join(graph.terms)}) = 0",
        ("int8[]", list(ids)),
    )
    known = Provenance((), {row["id"]: row["prob"] for row in rows})
    for dependence in graph.table.dependences:
        columns = ", ".join(map(identifier, dependence.names))
        rows = graph.run(
            host,
            f"""SELECT {graph.id} AS id, min({graph.id}) OVER (PARTITION BY {columns}) AS label
                {chosen} AND num_nulls({columns}) = 0""",
            ("int8[]", list(known.probs)),
        )
        labels = known.blocks if dependence.is_exclusive else known.groups
        labels.update((row["id"], row["label"]) for row in rows)
    return known
