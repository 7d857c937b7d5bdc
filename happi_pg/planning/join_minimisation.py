"""Drops the uses of a table that other uses imply.

Where a join can be mapped into a part of itself with its outputs kept, that part has the same answers
in every world, and so the same probabilities.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from happi_pg.planning.branches import Branch
from happi_pg.planning.join_graph import Join, Part, Variable
from happi_pg.planning.syntax import nodes, references, tree
from happi_pg.planning.syntax.nodes import Node

# The search is exponential at worst, and giving up costs only speed.
_MOST_TRIES = 5_000


@dataclass(frozen=True, eq=False)
class _Use:
    part: Part
    alias: str
    # What another use must have to stand in for it.
    table: object
    predicates: frozenset[str]
    not_null: frozenset[str]
    # By column, those that are joined or shown.
    variables: Mapping[str, Variable]


def minimise(branch: Branch) -> Branch:
    tables = {nodes.alias_of(source): _table(source) for source in branch.sources}
    if not (branch.is_plain and Join.can_hold(branch)) or len(set(tables.values())) == len(tables):
        return branch
    join = Join(branch)
    kept = uses = [_use(part, join, branch) for part in join.parts]
    fixed = {variable: variable for variable in join.shown}
    tries = iter(range(_MOST_TRIES))
    for use in reversed(uses):
        rest = [other for other in kept if other is not use]
        if _maps_into([use, *rest], rest, fixed, join, tries):
            kept = rest
    if kept is uses:
        return branch
    # An output of a use that goes is the same column of a use that stays.
    places = {
        key: next(
            nodes.described(use.alias, nodes.description(cell))
            for use in kept
            if use.table == tables[key[0]] and use.variables.get(key[1]) == join.variable(key)
        )
        for output in branch.outputs
        for key, cell in references.columns_in(output).items()
        if not any(use.alias == key[0] for use in kept)
    }
    join.parts = [replace(use.part, branch=use.part.branch.also(*_null_tests(use, kept))) for use in kept]
    join.outputs = [references.substitute(output, places) for output in branch.outputs]
    return join.branch()


def _table(source: Node) -> object:
    return (source.namespace, source.name, source.is_only) if isinstance(source, tree.Table) else nodes.alias_of(source)


def _null_tests(use: _Use, kept: Sequence[_Use]) -> Iterator[Node]:
    """A column that is no longer joined must still hold a value."""
    for name in sorted(use.not_null & use.variables.keys()):
        if not any(use.variables[name] in other.part.columns for other in kept if other is not use):
            yield nodes.is_not_null(nodes.column(use.alias, name))


def _use(part: Part, join: Join, branch: Branch) -> _Use:
    (alias,) = part.aliases
    not_null, tests = set(), set()
    for test in part.branch.where:
        if column := references.required_not_null(test):
            not_null.add(column.name)
        if not (column and isinstance(test, tree.IsNull)):
            tests.add(_without_alias(test, alias))
    variables = {name: join.variable((own, name)) for own, name in join.columns if own == alias}
    not_null.update(name for name, variable in variables.items() if sum(variable in p.columns for p in join.parts) > 1)
    # It stays if something is computed from it, or compared with it other than by equality.
    computed = (output for output in branch.outputs if not references.plain_column(output))
    is_pinned = any(alias in test.aliases for test in join.predicates) or any(
        own == alias for output in computed for own, _ in references.columns_in(output)
    )
    tests.update([alias] * is_pinned)
    return _Use(part, alias, _table(part.branch.sources[0]), frozenset(tests), frozenset(not_null), variables)


def _without_alias(test: Node, alias: str) -> str:
    places = {key: nodes.column("t", key[1]) for key in references.columns_in(test) if key[0] == alias}
    return nodes.to_sql(references.substitute(test, places))


def _maps_into(
    uses: Sequence[_Use],
    targets: Sequence[_Use],
    mapping: Mapping[Variable, Variable],
    join: Join,
    tries: Iterator[int],
) -> bool:
    if not uses:
        return True
    use = uses[0]
    for target in targets:
        if next(tries, None) is None:
            break
        if use.table != target.table or not (use.predicates <= target.predicates and use.not_null <= target.not_null):
            continue
        extended = dict(mapping)
        images = ((variable, join.variable((target.alias, name))) for name, variable in use.variables.items())
        if all(extended.setdefault(variable, image) == image for variable, image in images) and _maps_into(
            uses[1:], targets, extended, join, tries
        ):
            return True
    return False
