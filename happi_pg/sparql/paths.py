"""Property paths to branches.

A node is reachable in a world if some path without repeated nodes holds there, so `+` lists those
paths as derivations. That is exact on cyclic graphs, but their number can explode: see
happi._within_path_limit.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from sqlglot import exp

from happi_pg.planning import derivations
from happi_pg.planning.branches import check_size
from happi_pg.planning.columns import Column
from happi_pg.planning.writing import nodes
from happi_pg.planning.writing.nodes import Node
from happi_pg.sparql import aggregation
from happi_pg.sparql.algebra import AlternativePath, Inverse, OneOrMore, Path, SequencePath, Step, Triple, ZeroOrOne
from happi_pg.sparql.cells import Cell
from happi_pg.sparql.matches import Binding, Bindings, Made, Match, compatible, made_of
from happi_pg.sparql.matching import Matcher
from happi_pg.sparql.terms import Constant, Iri, Term, Variable, bare_spellings, has_scheme, spellings


def _binding_of(term: Term, outer: Bindings) -> Binding | None:
    return outer.get(term) if isinstance(term, Variable) else made_of(term)


def _is_anchor(term: Term, outer: Bindings) -> bool:
    binding = _binding_of(term, outer)
    return isinstance(binding, Cell) or (binding is not None and not binding.may_be_null)


def _ending_at(branch: Match, term: Term, binding: Binding) -> Match:
    if isinstance(term, Variable):
        return branch.bind(term, binding)
    return branch.also(compatible(made_of(term), binding)[0])


def _node(alias: str, name: str) -> Cell:
    return Cell(alias, Column(name, "text"), is_node=True)


def _steps(path: Path) -> Iterator[Step]:
    if isinstance(path, Step):
        yield path
    else:
        for inner in path.paths if isinstance(path, SequencePath | AlternativePath) else [path.path]:
            yield from _steps(inner)


def _cells(step: Step) -> list[str]:
    return [cell for predicate in step.predicates for cell in spellings(predicate)]


class PathPlanner:
    def __init__(self, matcher: Matcher) -> None:
        self.matcher = matcher
        # Tests on the graph that decide how a constant is spelled in answers.
        self.spelling_tests: list[Node] = []
        # Whether each derivation must tell which solution it is of, as under an aggregate.
        self.keeps_bags = False

    def between(self, subject: Term, path: Path, object_: Term, outer: Bindings) -> list[Match]:
        if not (self.keeps_bags and isinstance(path, ZeroOrOne | OneOrMore)):
            return self._between(subject, path, object_, outer)
        self.keeps_bags = False
        found, self.keeps_bags = self._between(subject, path, object_, outer), True
        ends = [end for end in dict.fromkeys((subject, object_)) if isinstance(end, Variable)]
        return aggregation.distinct(found, ends, outer, self.matcher.alias)

    def _between(self, subject: Term, path: Path, object_: Term, outer: Bindings) -> list[Match]:
        match path:
            case Step():
                return [self._step(subject, path, object_).linked_to(outer)]
            case Inverse(inner):
                return self.between(object_, inner, subject, outer)
            case AlternativePath(paths):
                return [branch for inner in paths for branch in self.between(subject, inner, object_, outer)]
            case ZeroOrOne(inner):
                return [
                    *self._zero_length(subject, inner, object_, outer),
                    *self.between(subject, inner, object_, outer),
                ]
        if _is_anchor(object_, outer) and not _is_anchor(subject, outer):
            return self.between(object_, _reversed(path), subject, outer)
        if isinstance(path, OneOrMore):
            return [self._walk(subject, path.path, object_, outer)]
        ends = [subject, *(self.matcher.fresh_variable() for _ in path.paths[1:]), object_]
        branches = [Match(bindings=outer)]
        for start, inner, end in zip(ends, path.paths, ends[1:], strict=False):
            branches = [b.then(more) for b in branches for more in self.between(start, inner, end, b.bindings)]
            check_size(branches)
        return branches

    def _step(self, subject: Term, step: Step, object_: Term) -> Match:
        predicate = self.matcher.fresh_variable()
        branch = self.matcher.triple(Triple(subject, predicate, object_), None if step.negated else _cells(step))
        if len(step.predicates) > 1 and not step.negated:
            branch = replace(branch, identity=(*branch.identity, branch.value(predicate)))
        return branch.also(nodes.negate(branch.cell(predicate).is_one_of(_cells(step)))) if step.negated else branch

    def _zero_length(self, subject: Term, path: Path, object_: Term, outer: Bindings) -> list[Match]:
        start = Match(bindings=outer)
        for end, other in ((subject, object_), (object_, subject)):
            if isinstance(end, Constant):
                is_shown = isinstance(other, Variable) and not other.is_hidden and not _is_anchor(other, outer)
                return [_ending_at(start, other, self._as_stored(end, path) if is_shown else made_of(end))]
        for end, other in ((subject, object_), (object_, subject)):
            binding = _binding_of(end, outer)
            if isinstance(binding, Cell) and binding.is_node:
                return [_ending_at(start, other, binding)]
        # Between two variables the path joins each node to itself, and a node needs a fact to be one.
        node, predicate, other = (self.matcher.fresh_variable() for _ in range(3))
        witnesses = [
            self.matcher.triple(Triple(a, predicate, b)).linked_to(outer) for a, b in ((node, other), (other, node))
        ]
        return [_ending_at(_ending_at(w, subject, w.cell(node)), object_, w.cell(node)) for w in witnesses]

    def _as_stored(self, term: Constant, path: Path) -> Made:
        """The constant as the path's facts spell it, or a cycle back to it would make a second answer."""
        made, cells = made_of(term), list(dict.fromkeys([spellings(term)[0], *bare_spellings(term)]))
        if len(cells) == 1:
            return made
        usual, *others = reversed(cells) if isinstance(term, Iri) and not has_scheme(term.value) else cells
        steps = list(_steps(path))
        predicates = None if any(step.negated for step in steps) else [cell for step in steps for cell in _cells(step)]
        ends = Triple(*(self.matcher.fresh_variable() for _ in range(3)))
        fact = self.matcher.triple(ends, predicates, even_if_impossible=True)
        ends_of_fact = [cell for cell in fact.bindings.values() if isinstance(cell, Cell) and cell.is_node]
        tests = [
            nodes.any_of(exp.Exists(this=fact.also(end.is_one_of([other])).select([])) for end in ends_of_fact)
            for other in others
        ]
        self.spelling_tests += tests
        choices = zip(tests, map(nodes.text, others), strict=True)
        return replace(made, text=nodes.case(*choices, otherwise=nodes.text(usual)))

    def _walk(self, subject: Term, step: Path, object_: Term, outer: Bindings) -> Match:
        walks, alias = self.matcher.alias("walks"), self.matcher.alias("p")
        start, here, visited, cells = (nodes.column(walks, name) for name in ("v1", "v2", "v3", "v4"))
        is_anchored = _is_anchor(subject, outer)
        origin, end = subject if is_anchored else self.matcher.fresh_variable(), self.matcher.fresh_variable()

        def row(branch: Match, start: Node) -> Node:
            return branch.select([start, branch.value(end), derivations.packed_facts(branch)])

        first_steps = nodes.union_all(
            [
                row(branch, branch.value(origin) if isinstance(origin, Variable) else made_of(origin).text)
                for branch in self.between(origin, step, end, outer)
            ]
        )
        last = self.matcher.fresh_variable()
        next_steps = nodes.union_all([row(b, start) for b in self.between(last, step, end, {last: _node(walks, "v2")})])
        step_start, step_end, step_cells = (nodes.column("s", name) for name in ("v1", "v2", "v3"))
        is_back = made_of(origin).matches(here) if isinstance(origin, Constant) else nodes.equal(here, start)
        base = nodes.select(
            [
                nodes.plain_text(step_start),
                nodes.plain_text(step_end),
                nodes.array([nodes.plain_text(step_end)], "text"),
                step_cells,
            ],
            [nodes.subquery(first_steps, "s", ["v1", "v2", "v3"])],
        )
        onward = nodes.select(
            [
                start,
                nodes.plain_text(step_end),
                nodes.concatenate([visited, nodes.plain_text(step_end)]),
                nodes.concatenate([cells, step_cells]),
            ],
            [nodes.table(None, walks, walks), nodes.lateral(next_steps, "s", ["v1", "v2", "v3"])],
            [nodes.negate(is_back), nodes.negate(nodes.equal(step_end, nodes.call("ANY", visited)))],
        )
        listed = nodes.select([start, here, cells, _running_size(cells, visited)], [nodes.table(None, walks, walks)])
        listed = nodes.with_recursive(listed, walks, ["v1", "v2", "v3", "v4"], nodes.union_all([base, onward]))
        checked = nodes.select(
            [exp.Star()],
            [nodes.subquery(listed, "s", ["v1", "v2", "v3", "v4"])],
            [nodes.call("happi._within_path_limit", nodes.column("s", "v4"))],
        )
        walk = nodes.column(alias, "v3")
        walk.meta["is_monotone"] = True
        branch = Match((nodes.lateral(nodes.fence(checked), alias),), bindings=outer, walks=(walk,))
        if isinstance(subject, Variable):
            # An anchored walk already starts there, but gives the term as it is stored.
            found = _node(alias, "v1")
            branch = replace(branch, bindings={**outer, subject: found}) if is_anchored else branch.bind(subject, found)
        return _ending_at(branch, object_, _node(alias, "v2"))


def _running_size(cells: Node, visited: Node) -> Node:
    size = nodes.binary(exp.Add, nodes.call("length", cells), nodes.call("pg_column_size", visited))
    frame = exp.WindowSpec(kind="ROWS", start="UNBOUNDED", start_side="PRECEDING")
    return exp.Window(this=nodes.call("sum", size), spec=frame, over="OVER")


def _reversed(path: SequencePath | OneOrMore) -> Path:
    if isinstance(path, OneOrMore):
        return OneOrMore(Inverse(path.path))
    return SequencePath(tuple(map(Inverse, reversed(path.paths))))
