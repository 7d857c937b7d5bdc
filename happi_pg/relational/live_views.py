"""A live view in a query: each stored row is true in the worlds where the view's own query returns it.

That is a semi-join. With `likely` a live view of `SELECT a FROM t`,

    SELECT a FROM likely

becomes

    SELECT a FROM likely l WHERE EXISTS (SELECT FROM t WHERE t.a IS NOT DISTINCT FROM l.a)

The stored rows decide which answers there are, as the view's threshold and its last refresh have left them. The
query gives their lineage, so they are correlated with each other and with `t` as they should be.
"""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace

from happi_pg.planning.branches import Branch
from happi_pg.planning.columns import Column
from happi_pg.planning.syntax import nodes
from happi_pg.relational import output_forms
from happi_pg.relational.catalog import Catalog, Table
from happi_pg.relational.predicates import same_row, semi_join
from happi_pg.relational.projections import Projection, with_guarded_values
from happi_pg.relational.scopes import Field


def is_returned_by(stored: Sequence[Field], query: Sequence[Projection], catalog: Catalog) -> Branch:
    """The condition that the query has a row with the stored values."""

    def matching(projection: Projection) -> Branch:
        returned = with_guarded_values(projection, only_computed=True).fields
        pairs = [_comparable(*pair, catalog) for pair in zip(stored, returned, strict=True)]
        return projection.branch.also(*same_row([ours for ours, _ in pairs], [theirs for _, theirs in pairs]))

    return semi_join(list(map(matching, query)))


def _comparable(stored: Field, returned: Field, catalog: Catalog) -> tuple[Field, Field]:
    """Both in the form by which the view tells its answers apart."""
    returned = returned.with_resolved_type
    if output_forms.lacks_equality(returned.column, catalog):
        text = Column(stored.name, "text")
        return Field(text, output_forms.text_form(stored)), Field(text, output_forms.text_form(returned))
    # The stored column has no domain, and no collation under which different strings are equal.
    common = replace(returned.column, domain=None)
    return stored.cast(common), returned.cast(common)


def projection_of_sparql(branch: Branch, stored: Sequence[Field]) -> Projection:
    fields = [Field(field.column, value) for field, value in zip(stored, branch.outputs, strict=True)]
    return Projection(replace(branch, outputs=()), fields)


def listed_under(
    settings: Mapping[str, str], statement: str, stored_alias: str, alias: str, checked: Table | None
) -> Branch:
    """The lineage of the stored rows, from a statement that lists it under other settings than the query's.

    `checked` is the view, if the statement must be seen to cover every row of it.
    """
    arguments = nodes.text(json.dumps(settings)), nodes.text(statement)
    if checked:
        view = nodes.cast(nodes.text(nodes.to_sql(nodes.column(checked.namespace, checked.name))), "regclass")
        call = nodes.call("happi._derivations_of_every_row", view, *arguments)
    else:
        call = nodes.call("happi._derivations_under", *arguments)
    source = nodes.subquery(nodes.select([nodes.verbatim("*")], [call]), alias)
    is_same_row = nodes.equal(nodes.column(alias, "place"), nodes.column(stored_alias, "ctid"))
    return Branch((source,), where=(is_same_row,), lineage=(nodes.column(alias, "derivation"),))
