"""happi_trace_view and happi_impact. Both read a view's stored derivations, so neither runs its query."""

from __future__ import annotations

from happi_pg.engine import estimation, settings
from happi_pg.engine.host import Json, Record
from happi_pg.engine.views import result_table
from happi_pg.engine.views.maintenance import fact_index, stored_networks
from happi_pg.engine.views.view import View
from happi_pg.errors import NeedsExtension
from happi_pg.inference.explanation import scenarios
from happi_pg.inference.provenance import packed
from happi_pg.inference.solvers.networks import route_forms


def _answer(view: View) -> str:
    return result_table.answer(view, result_table.typed_terms(view, "terms"))


def trace_sql(view: View) -> str:
    if not view.host.has_extension:
        raise NeedsExtension("happi_trace_view", hint="Explain a query that reads the view instead.")
    stored_networks.restore(view)
    shown = f"SELECT terms, derivations FROM {view.table('answers')} WHERE {result_table.is_shown(view)}"
    of_networks = (
        f"SELECT derivations FROM {view.table('answers')} WHERE key = decode('{stored_networks.KEY.hex()}', 'hex')"
    )
    return f"SELECT jsonb_build_array({_answer(view)}, provenance) FROM ({view.query.traced_sql(shown, of_networks)}) t"


def impact(view: View, facts: set[int]) -> list[Record]:
    """For each shown answer that uses the facts: its probability with them, and without them."""

    def read() -> list[Record]:
        keys = list(fact_index.answers_using(view, facts))
        stored_networks.restore(view)
        return list(
            view.look_up(
                f"""SELECT {_answer(view)} AS answer, derivations FROM {view.table("answers")}
                    WHERE {"true" if stored_networks.KEY in keys else "key = ANY ($1)"}
                      AND {result_table.is_shown(view)}""",
                ("bytea[]", keys),
            )
        )

    found = []
    for row in view.host.in_one_snapshot(read):
        budget = settings.budget(view.host)
        provenance = route_forms.self_contained(packed.unpack(row["derivations"], budget), budget)
        if not facts.isdisjoint(provenance.probs):
            prob = estimation.single_number(view.host, provenance, "auto", budget)
            without = estimation.single_number(
                view.host, scenarios.what_if(provenance, dict.fromkeys(facts, 0.0)), "auto", budget
            )
            fall = float(f"{prob - without:.12g}")
            found.append({"answer": Json(row["answer"]), "prob": prob, "prob_without": without, "impact": fall})
    return sorted(found, key=lambda row: -row["impact"])
