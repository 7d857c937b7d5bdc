"""Conjunctive query minimisation (Chandra and Merlin): drops each *atom*, or use of a table, that others imply.

    SELECT x.a FROM t x, t y WHERE x.a = y.a AND x.b = 1

becomes

    SELECT x.a FROM t x WHERE x.b = 1 AND x.a IS NOT NULL

A homomorphism that maps a join into a part of itself, and fixes its outputs, shows that the part has the same answers
in every world, and so the same probabilities. Without its self-join, a query may have a safe plan.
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
class _Atom:
    part: Part
    alias: str
    # What another atom must have to stand in for it.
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
    remaining = atoms = [_atom(part, join, branch) for part in join.parts]
    fixed = {variable: variable for variable in join.shown}
    tries = iter(range(_MOST_TRIES))
    for atom in reversed(atoms):
        rest = [other for other in remaining if other is not atom]
        if _has_homomorphism([atom, *rest], rest, fixed, join, tries):
            remaining = rest
    if remaining is atoms:
        return branch
    # An output of an atom that goes is the same column of an atom that stays.
    places = {
        key: next(
            nodes.described(atom.alias, nodes.description(cell))
            for atom in remaining
            if atom.table == tables[key[0]] and atom.variables.get(key[1]) == join.variable(key)
        )
        for output in branch.outputs
        for key, cell in references.columns_in(output).items()
        if not any(atom.alias == key[0] for atom in remaining)
    }
    join.parts = [
        replace(atom.part, branch=atom.part.branch.also(*_not_null_predicates(atom, remaining))) for atom in remaining
    ]
    join.outputs = [references.substitute(output, places) for output in branch.outputs]
    return join.branch()


def _table(source: Node) -> object:
    return (source.namespace, source.name, source.is_only) if isinstance(source, tree.Table) else nodes.alias_of(source)


def _not_null_predicates(atom: _Atom, remaining: Sequence[_Atom]) -> Iterator[Node]:
    """A column that is no longer joined must still hold a value."""
    for name in sorted(atom.not_null & atom.variables.keys()):
        if not any(atom.variables[name] in other.part.columns for other in remaining if other is not atom):
            yield nodes.is_not_null(nodes.column(atom.alias, name))


def _atom(part: Part, join: Join, branch: Branch) -> _Atom:
    (alias,) = part.aliases
    not_null, predicates = set(), set()
    for predicate in part.branch.where:
        if column := references.required_not_null(predicate):
            not_null.add(column.name)
        if not (column and isinstance(predicate, tree.IsNull)):
            predicates.add(_without_alias(predicate, alias))
    variables = {name: join.variable((own, name)) for own, name in join.columns if own == alias}
    not_null.update(name for name, variable in variables.items() if sum(variable in p.columns for p in join.parts) > 1)
    # It stays if something is computed from it, or compared with it other than by equality.
    computed = (output for output in branch.outputs if not references.plain_column(output))
    is_pinned = any(alias in predicate.aliases for predicate in join.predicates) or any(
        own == alias for output in computed for own, _ in references.columns_in(output)
    )
    if is_pinned:
        # No other atom has this among its predicates.
        predicates.add(alias)
    return _Atom(part, alias, _table(part.branch.sources[0]), frozenset(predicates), frozenset(not_null), variables)


def _without_alias(predicate: Node, alias: str) -> str:
    places = {key: nodes.column("t", key[1]) for key in references.columns_in(predicate) if key[0] == alias}
    return nodes.to_sql(references.substitute(predicate, places))


def _has_homomorphism(
    atoms: Sequence[_Atom],
    targets: Sequence[_Atom],
    mapping: Mapping[Variable, Variable],
    join: Join,
    tries: Iterator[int],
) -> bool:
    if not atoms:
        return True
    atom = atoms[0]
    for target in targets:
        if next(tries, None) is None:
            break
        if atom.table != target.table or not (
            atom.predicates <= target.predicates and atom.not_null <= target.not_null
        ):
            continue
        extended = dict(mapping)
        images = ((variable, join.variable((target.alias, name))) for name, variable in atom.variables.items())
        if all(extended.setdefault(variable, image) == image for variable, image in images) and _has_homomorphism(
            atoms[1:], targets, extended, join, tries
        ):
            return True
    return False
