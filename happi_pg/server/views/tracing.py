"""Explanations from a view's stored derivations, which need no join."""

from __future__ import annotations

from happi_pg.inference.explaining import semirings
from happi_pg.inference.provenance import packed
from happi_pg.inference.solving.reaching import rewriting
from happi_pg.server import database, settings, solving
from happi_pg.server.database import Json, Row
from happi_pg.server.views import relation
from happi_pg.server.views.keeping import fact_index, networks
from happi_pg.server.views.view import View


def _answer(view: View) -> str:
    return relation.answer(view, relation.typed_terms(view, "terms"))


def trace_sql(view: View) -> str:
    networks.restore(view)
    shown = f"SELECT terms, derivations FROM {view.table('answers')} WHERE {relation.is_shown(view)}"
    of_networks = f"SELECT derivations FROM {view.table('answers')} WHERE key = decode('{networks.KEY.hex()}', 'hex')"
    return f"SELECT jsonb_build_array({_answer(view)}, provenance) FROM ({view.query.traced_sql(shown, of_networks)}) t"


def impact(view: View, facts: set[int]) -> list[Row]:
    def read() -> list[Row]:
        keys = list(fact_index.answers_using(view, facts))
        networks.restore(view)
        return list(
            view.look_up(
                f"""SELECT {_answer(view)} AS answer, derivations FROM {view.table("answers")}
                    WHERE {"true" if networks.KEY in keys else "key = ANY ($1)"} AND {relation.is_shown(view)}""",
                ("bytea[]", keys),
            )
        )

    found = []
    for row in database.in_one_snapshot(read):
        budget = settings.budget()
        provenance = rewriting.self_contained(packed.unpack(row["derivations"], budget), budget)
        if not facts.isdisjoint(provenance.probs):
            prob = solving.single_number(provenance, "auto", budget)
            without = solving.single_number(semirings.what_if(provenance, dict.fromkeys(facts, 0.0)), "auto", budget)
            fall = float(f"{prob - without:.12g}")
            found.append({"answer": Json(row["answer"]), "prob": prob, "prob_without": without, "impact": fall})
    return sorted(found, key=lambda row: -row["impact"])
