"""Which columns of a result the page draws as histograms."""

from __future__ import annotations

from typing import Any

from happi_pg.result_shape import ResultShape


def describe(shape: ResultShape, *, has_threshold: bool = False) -> dict[str, Any] | None:
    """Returns None if the answers are no distributions. A LIMIT or a threshold may have left some outcomes out."""
    if not shape.distribution_columns:
        return None
    return {"aggregates": shape.distribution_columns, "hasLimit": shape.has_limit or has_threshold}
