"""The final functions of the aggregates happi_prob, happi_poly and happi_provenance."""

from __future__ import annotations

from typing import Any

from happi_pg.engine import estimation, settings
from happi_pg.engine.host import Host
from happi_pg.inference.polynomials import flat, flat_text
from happi_pg.inference.provenance import portable, value
from happi_pg.server import aggregate_state


def finish_prob(host: Host, state: bytes) -> float:
    budget = settings.budget(host)
    rows = aggregate_state.id_and_prob_rows(state, budget)
    return estimation.single_number(host, value.from_rows(rows), "auto", budget)


def finish_poly(host: Host, state: bytes) -> str:
    budget = settings.budget(host)
    derivations = aggregate_state.id_rows(state, budget)
    budget.begin(sum(map(len, derivations)))
    return flat_text.write(*flat.of_provenance(value.Provenance(derivations, {}), budget), budget)


def finish_provenance(host: Host, state: bytes) -> Any:
    return portable.encode(value.from_rows(aggregate_state.id_and_prob_rows(state, settings.budget(host))))
