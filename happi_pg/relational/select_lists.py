"""Translates a select list: expands its stars, finds its types, and splits it by its subqueries' outcomes.

    SELECT r.*, a IN (SELECT a FROM s) AS found FROM r

becomes, if no `a` can be NULL, and without the probability, which an outermost star leaves out:

    SELECT r.a, r.b, true AS found FROM r WHERE EXISTS (SELECT FROM s WHERE s.a = r.a)
    SELECT r.a, r.b, false AS found FROM r WHERE NOT EXISTS (SELECT FROM s WHERE s.a = r.a)
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from happi_pg.planning.branches import Branch
from happi_pg.planning.syntax import nodes
from happi_pg.relational import verbatim
from happi_pg.relational.parsing import operands
from happi_pg.relational.parsing.tokens import STRING, VALUE, Token, Tokens, dotted_name, unwrapped, walk
from happi_pg.relational.predicates import Predicates
from happi_pg.relational.projections import Projection
from happi_pg.relational.scopes import Field, Scope, as_column, typed


class SelectList:
    def __init__(self, predicates: Predicates, scope: Scope, *, is_outermost: bool) -> None:
        self.predicates, self.writer, self.scope = predicates, predicates.writer, scope
        self.is_outermost = is_outermost
        # For each star that leaves out a probability: the columns that it stands for, and how many tokens it has.
        self.spelled_stars: dict[Token, tuple[str, int]] = {}

    def may_drop_rows(self, targets: Sequence[Tokens]) -> bool:
        return any(self.writer.calls(target, kind) for target in targets for kind in ("set", "aggregate"))

    def projections(self, targets: Sequence[Tokens], keys: Sequence[Tokens]) -> list[Projection]:
        """One for each outcome of the uncertain subqueries."""
        projections = [Projection(Branch(), [])]
        returns_sets = False
        for target in (*targets, *keys):
            choices = self._choices(target)
            projections = [
                Projection(projection.branch.then(c.branch), [*projection.fields, *c.fields])
                for projection in projections
                for c in choices
            ]
            self.writer.subplanner.check_size([projection.branch for projection in projections])
            returns_sets = returns_sets or bool(self.writer.calls(target, "set"))
        return list(map(self._worked_out_together, projections)) if returns_sets else projections

    def _choices(self, target: Tokens) -> list[Projection]:
        items, label = self.labelled(target)
        if (fields := self._starred(items)) is not None:
            return [Projection(Branch(), [f for f in fields if not (self.is_outermost and f.is_prob)])]
        if field := self.plain_column(items):
            return [Projection(Branch(), [replace(field.named(label or field.name), is_prob=False)])]
        self.writer.check_is_scalar(items[:-2] if items[-1].key == "*" else items, self.scope)
        self.writer.check_is_not_volatile([token for token in items if not token.is_subquery])
        columns = self.writer.described(items, self.scope)
        bare = unwrapped(items)
        is_untyped = len(bare) == 1 and (
            bare[0].key == "null" or (bare[0].kind == STRING and bare[0].text[0] in "'$eE")
        )
        choices = []
        for given, rest in self.predicates.cases(items, self.scope):
            if items[-1].key == "*":
                record = self.writer.expression(rest[:-2], self.scope)
                fields = [Field(c, nodes.verbatim("((", record, ").", nodes.name(c.name), ")")) for c in columns]
            else:
                value = self.writer.expression(rest, self.scope)
                if any(token.key == "collate" for token, _ in walk(rest)) and not self.writer.calls(rest, "set"):
                    value = as_column(value)
                fields = [Field(columns[0], value, is_untyped=is_untyped).named(label or columns[0].name)]
            choices.append(Projection(given, fields))
        return choices

    def labelled(self, target: Tokens) -> tuple[Tokens, str | None]:
        """An item without its label, which needs no AS, and the label."""
        items, label = operands.without_label(target)
        if not label and operands.may_end_in_label(items) and self._ends_in_label(items):
            return items[:-1], items[-1].name
        return items, label

    def _ends_in_label(self, items: Tokens) -> bool:
        """If so, the brackets that the writer adds make it a syntax error."""
        bracketed = self.writer.expression(items, self.scope, placeholders=True)
        return self.writer.catalog.fault(nodes.to_sql(nodes.select([bracketed]))) == "42601"

    def _starred(self, items: Tokens) -> Sequence[Field] | None:
        *qualifier, last = dotted_name(items, 0)
        if last.key != "*" or last is not items[-1] or not all(part.is_name for part in qualifier):
            return None
        level = self.scope.levels[0]
        table = self.scope.range(*(part.name for part in qualifier)) if qualifier else None
        fields = table.fields if table else level.fields
        if self.is_outermost and any(field.is_prob for field in fields):
            ranges = (table, *level.ranges) if table else level.ranges
            owners = {id(field): each.name for each in ranges for field in each.fields}
            spelled = (nodes.column(owners.get(id(field)), field.name) for field in fields if not field.is_prob)
            self.spelled_stars[items[0]] = ", ".join(map(nodes.to_sql, spelled)), len(items)
        return fields

    def plain_column(self, items: Tokens) -> Field | None:
        if len(items) == 1 and items[0].kind == VALUE:
            field: Field = items[0].parsed
            return field
        *qualifier, last = dotted_name(items, 0)
        if last is not items[-1] or 0 not in operands.operand_places(items):
            return None
        if not qualifier:
            return self.scope.field(last.name)
        table = self.scope.range(*(part.name for part in qualifier))
        return table.find(last.name) if table else None

    def _worked_out_together(self, projection: Projection) -> Projection:
        """Functions that return sets advance in step, so they must stay in one select list."""
        alias = self.writer.aliases("_t")
        fields = verbatim.fields_of([replace(field.column, may_be_null=True) for field in projection.fields], alias)
        values = [typed(field.value, field.column) if field.is_untyped else field.value for field in projection.fields]
        source = nodes.lateral(nodes.select(values), alias, verbatim.numbered_names(len(fields)))
        return Projection(projection.branch.then(Branch((source,))), fields)
