"""Safe plans (Dalvi and Suciu): works out in SQL as much of a join's probability as can be had without its lineage.

A hierarchical query without self-joins needs only *independent projects*, which group rows by 1 − Π(1 − p), and
*independent joins*, which multiply.

    SELECT r.a FROM r, s WHERE r.b = s.b

becomes

    SELECT r.a, any_holds(r.prob * g.prob)
    FROM r, (SELECT b, any_holds(prob) AS prob FROM s GROUP BY b) g WHERE r.b = g.b GROUP BY r.a

if (a, b) is a key of r. A *variable* is a set of columns that the join makes equal. A use of a table is *private* if
no row can be both it and another, or depend on another's. Some private uses can be joined and grouped if, within one
answer, each of their rows is in at most one row of that join: the joined rows are then independent. If that removes
every unselected variable, the plan is safe. Otherwise the groups stand in for facts, and the lineage is smaller.

A key lets a row determine further variables, as in Olteanu, Huang and Koch's SPROUT, and the rows of a certain table
may be shared freely.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from happi_pg.planning import dependent_rows
from happi_pg.planning.branches import Branch
from happi_pg.planning.columns import Column
from happi_pg.planning.facts import Fact
from happi_pg.planning.join_graph import Join, Part, Pending, Variable, determined
from happi_pg.planning.plans import Plan
from happi_pg.planning.syntax import arithmetic, nodes, references
from happi_pg.planning.syntax.nodes import Node

# A table first gets a semi-join reduction if it is this many times the size of the smallest, by how
# many joins lie between them. Each of those is then done twice, and may well drop nothing.
_LARGER_BY = (math.inf, 4, 100, 1_000)


def lift(branch: Branch, plan: Plan) -> tuple[Branch, bool]:
    """The branch, and whether it is safe: one row an answer, with the product of its facts as the probability."""
    if not (branch.is_plain and branch.facts and Join.can_hold(branch)):
        return branch, False
    lifter = _Lifter(Join(branch), plan)
    while lifter.take_step():
        pass
    is_safe = lifter.finish()
    return (lifter.join.branch() if lifter.has_grouped or is_safe else branch), is_safe


@dataclass(frozen=True)
class _Step:
    members: Sequence[Part]
    # Tables that have one row for each group. Joining them first spares grouping rows that they would drop.
    lookups: Sequence[Part] = ()

    @property
    def parts(self) -> list[Part]:
        return [*self.members, *self.lookups]


class _Lifter:
    def __init__(self, join: Join, plan: Plan) -> None:
        self.join, self.plan = join, plan
        self.leaves = list(join.parts)
        self.has_grouped = False
        for place, leaf in enumerate(self.leaves):
            part = join.parts[place] = dependent_rows.independent(leaf, join, plan.aliases, self._semi_join_reduced)
            if part.branch.aliases == part.aliases:
                self.leaves[place] = part
            else:
                self.has_grouped = True

    def take_step(self) -> bool:
        join = self.join
        for part in join.parts:
            step = _Step([part], self._lookups(part))
            if step.lookups and not self._is_distinct(part) and self._is_sound(step):
                return self._independent_project(step)
        for variable in dict.fromkeys(v for part in join.parts for v in part.columns if v not in join.selected):
            members = join.parts_needing(variable)
            if self._is_sound(_Step(members)):
                # Two rows may hold the same values.
                loose = [part for part in members if not self._is_distinct(part)] if len(members) > 1 else []
                if self._independent_project(_Step(loose[:1] or members)):
                    return True
        return False

    def finish(self) -> bool:
        join = self.join
        if any(not part.is_private or part.columns.keys() - join.selected for part in join.parts):
            return False
        return all(self._is_distinct(part) or self._independent_project(_Step([part])) for part in list(join.parts))

    def _is_distinct(self, part: Part) -> bool:
        """Whether there is one row for each combination of its variables' values."""
        return any(key <= part.columns.keys() | self.join.fixed for key in part.keys)

    def _lookups(self, member: Part) -> list[Part]:
        join, lookups = self.join, list[Part]()
        linking = [v for v in member.columns if any(v in other.columns for other in join.parts if other is not member)]
        known, reached = {*linking, *join.selected}, set(linking)
        while found := [
            part
            for part in join.parts
            if part in self.leaves and part is not member and part not in lookups and part.is_private
            if any(key <= known and key & reached for key in part.keys)
            if not part.branch.facts or determined({*part.columns, *join.selected}, [*lookups, part]) >= set(linking)
        ]:
            lookups += found
            reached.update(*(part.columns for part in found))
            known |= reached
        return lookups

    def _is_sound(self, step: _Step) -> bool:
        """Whether the rows of a group are independent, and no two groups of an answer share a fact."""
        inside = {variable for part in step.members for variable in part.columns}

        def determines(part: Part, variables: Collection[Variable]) -> bool:
            return determined({*part.columns, *self.join.selected}, step.parts).issuperset(variables)

        return (
            all(part.is_private for part in step.parts)
            and all(determines(part, inside) for part in step.members if part.branch.facts)
            and all(determines(part, self._group_keys(step)) for part in step.lookups if part.branch.facts)
        )

    def _is_last(self, step: _Step) -> bool:
        return len(step.members) == len(self.join.parts)

    def _absorbed(self, step: _Step) -> list[Pending]:
        aliases = frozenset().union(*(part.aliases for part in step.parts))
        return [predicate for predicate in self.join.predicates if predicate.aliases <= aliases]

    def _group_keys(self, step: _Step) -> list[Variable]:
        join, absorbed = self.join, self._absorbed(step)
        wanted = {v for part in join.parts if part not in step.parts for v in part.columns} | join.shown
        wanted.update(
            *(predicate.variables for predicate in join.predicates if predicate not in absorbed), join.computed_from
        )
        for lookup in step.lookups:
            wanted |= next(key for key in lookup.keys if key <= lookup.columns.keys() | join.fixed)
        return [v for v in dict.fromkeys(v for part in step.parts for v in part.columns) if v in wanted]

    def _independent_project(self, step: _Step) -> bool:
        """Replaces the step's parts by their independent project. False if a variable's values may not be grouped."""
        join, alias, group_keys = self.join, self.plan.aliases("g"), self._group_keys(step)
        computes = self._is_last(step) and bool(join.computed_from)
        if not computes and not all(map(join.may_be_grouped, group_keys)):
            return False
        members = step.members if step.lookups else [self._semi_join_reduced(part) for part in step.members]
        parts, absorbed = [*members, *step.lookups], self._absorbed(step)
        joined = join.joined(parts, absorbed)
        if computes:
            keys = [join.within(parts, output) for output in join.outputs]
            columns = [Column(f"v{n}", "") for n in range(len(keys))]
        else:
            cells = [next(part.columns[v] for part in parts if v in part.columns) for v in group_keys]
            keys = [references.comparable(cell) for cell in cells]
            columns = [references.regrouped(cell, f"v{n}") for n, cell in enumerate(cells)]
        outputs = [nodes.named(key, column.name) for key, column in zip(keys, columns, strict=True)]
        facts: tuple[Fact, ...] = ()
        if joined.facts:
            # Within one answer no two groups share a fact, so any of its ids can name a group.
            outputs += [nodes.named(nodes.call("min", joined.facts[0].id), "id"), nodes.named(_prob(step), "prob")]
            facts = (Fact(alias, nodes.column(alias, "id"), nodes.column(alias, "prob")),)
        # By position, since a key may be a constant.
        query = joined.select(outputs, group_by=[nodes.number(n + 1) for n in range(len(keys))])
        placed = [nodes.described(alias, column) for column in columns]
        variables = join.compute_outputs(placed) if computes else group_keys
        group = Part(
            Branch((nodes.subquery(query, alias),), facts),
            dict(zip(variables, placed, strict=True)),
            keys=(frozenset(variables),),
            aliases=frozenset().union(*(part.aliases for part in parts)),
            dependencies=tuple(pair for part in parts for pair in part.all_dependencies),
        )
        join.replace(step.parts, absorbed, group)
        self.has_grouped = True
        return True

    def _semi_join_reduced(self, part: Part) -> Part:
        """Semi-join reduction: adds `WHERE EXISTS (SELECT FROM smaller WHERE …)` to a table that is to be grouped.

        PostgreSQL cannot push a join into a GROUP BY, so a selective query would otherwise group whole tables.
        """
        if part not in self.leaves or len(self.join.parts) == 1:
            return part
        sizes = {leaf: self.plan.expected_rows(leaf.branch) for leaf in self.leaves}
        smallest = min(sizes, key=sizes.__getitem__)
        # Each leaf is mapped to the next on its way to the smallest.
        onward: dict[Part, Part | None] = {smallest: None}
        reached, joins = [smallest], {smallest: 0}
        for leaf in reached:
            for other in self.leaves:
                if other not in onward and leaf.columns.keys() & other.columns.keys():
                    onward[other] = leaf
                    reached.append(other)
                    joins[other] = min(joins[leaf] + 1, len(_LARGER_BY) - 1)
        if sizes[part] < _LARGER_BY[joins.get(part, 0)] * max(1, sizes[smallest]):
            return part

        def narrowed(leaf: Part) -> Branch:
            if not (nearest := onward.get(leaf)):
                return leaf.branch
            links = [
                references.same_value(cell, leaf.columns[v]) for v, cell in nearest.columns.items() if v in leaf.columns
            ]
            return leaf.branch.also(nodes.exists(narrowed(nearest).also(*links).select([])))

        return replace(part, branch=narrowed(part))


def _prob(step: _Step) -> Node:
    of_members = [fact.prob for part in step.members for fact in part.branch.facts]
    of_lookups = [nodes.call("min", fact.prob) for part in step.lookups for fact in part.branch.facts]
    if not of_members:
        return arithmetic.all_hold(of_lookups)
    return arithmetic.all_hold([arithmetic.any_holds(arithmetic.all_hold(of_members)), *of_lookups])
