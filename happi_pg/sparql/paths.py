"""Translates property paths: sequences into joins, alternatives and `?` into unions, and `+` into reachability.

    ?s :p/(:q|^:r)? ?o    becomes    ?s :p ?x . { ?x :q ?o } UNION { ?o :r ?x } UNION { BIND(?x AS ?o) }
    ?s :p+ ?o             becomes    SELECT start, node, lineage FROM reached(the matches of ?a :p ?b, start)

`*` is `(…+)?`. See planning/reachability.py for the networks.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from happi_pg.planning import derivations, reachability
from happi_pg.planning.columns import Column
from happi_pg.planning.syntax import nodes
from happi_pg.planning.syntax.nodes import Node
from happi_pg.planning.syntax.tree import ColumnRef
from happi_pg.sparql import aggregation, subplan_matches
from happi_pg.sparql.algebra import AlternativePath, Inverse, OneOrMore, Path, SequencePath, Step, Triple, ZeroOrOne
from happi_pg.sparql.cells import Cell
from happi_pg.sparql.matches import Binding, Bindings, Made, Match, compatible, made_of
from happi_pg.sparql.terms import Constant, Iri, Term, Variable, bare_spellings, has_scheme, spellings
from happi_pg.sparql.triple_patterns import Matcher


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
        # Predicates on the graph that decide how a constant is spelled in answers.
        self.spelling_probes: list[Node] = []
        # Whether each derivation must tell which solution it is of, as under an aggregate.
        self.keeps_bags = False

    def between(self, subject: Term, path: Path, object_: Term, outer: Bindings) -> list[Match]:
        if not (self.keeps_bags and isinstance(path, ZeroOrOne | OneOrMore)):
            return self._between(subject, path, object_, outer)
        self.keeps_bags = False
        found, self.keeps_bags = self._between(subject, path, object_, outer), True
        ends = [end for end in dict.fromkeys((subject, object_)) if isinstance(end, Variable)]
        return aggregation.distinct(found, ends, outer, self.matcher)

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
            empty = self._zero_length(subject, path, object_, outer) if _may_be_empty(path) else []
            return [*empty, self._walk(subject, _as_step(path), object_, outer)]
        ends = [subject, *(self.matcher.fresh_variable() for _ in path.paths[1:]), object_]
        branches = [Match(bindings=outer)]
        for start, inner, end in zip(ends, path.paths, ends[1:], strict=False):
            branches = [b.then(more) for b in branches for more in self.joinable(start, inner, end, b.bindings)]
            self.matcher.subplanner.check_size(branches)
        return branches

    def joinable(self, subject: Term, path: Path, object_: Term, outer: Bindings) -> list[Match]:
        """As `between`, but one match at most unless the query is expanded."""
        found = self.between(subject, path, object_, outer)
        return subplan_matches.united(found, outer, self.matcher, keeps_bags=self.keeps_bags, removes_repeats=True)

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
        probes = [
            nodes.any_of(nodes.exists(fact.also(end.is_one_of([other])).select([])) for end in ends_of_fact)
            for other in others
        ]
        self.spelling_probes += probes
        choices = zip(probes, map(nodes.text, others), strict=True)
        return replace(made, text=nodes.case(*choices, otherwise=nodes.text(usual)))

    def _arcs(self, step: Path, tail: Cell | None = None) -> Node:
        """Rows of two terms and a derivation: all, or those from one node."""
        first, last = self.matcher.fresh_variable(), self.matcher.fresh_variable()
        matches = self.between(first, step, last, {first: tail} if tail else {})
        arcs = (m.giving([nodes.plain_text(m.value(end)) for end in (first, last)]) for m in matches)
        lowered = map(self.matcher.subplanner.lowered, arcs)
        return nodes.union_all([arc.select([*arc.outputs, derivations.packed(arc)]) for arc in lowered])

    def _arcs_from(self, step: Path, start: Node) -> Node:
        """Those that the start reaches. PostgreSQL finds them by an index, and only as far as they are read."""
        name = self.matcher.alias("walks")
        nothing = [nodes.cast(nodes.null(), kind) for kind in ("text", "bytea")]
        base = nodes.select([nodes.plain_text(nothing[0]), nodes.plain_text(start), nothing[1]])
        sources = [nodes.table(None, name, name), nodes.lateral(self._arcs(step, _node(name, "v2")), "s")]
        onward = nodes.distinct_union(base, nodes.select([nodes.verbatim("s.*")], sources))
        found = nodes.select([nodes.star()], [nodes.table(None, name, name)], [nodes.is_not_null(derivations.term(0))])
        return nodes.with_recursive(found, name, reachability.ARC, onward)

    def _all_arcs_from(self, step: Path, start: Node) -> Node:
        name, nearby = self.matcher.alias("nodes"), self.matcher.alias("n")
        arcs = nodes.lateral(self._arcs(step, _node(nearby, "v1")), "s", reachability.ARC)
        sources = [nodes.table(None, name, nearby), arcs]
        onward = nodes.select([nodes.column("s", "v2")], sources)
        closure = nodes.distinct_union(nodes.select([nodes.plain_text(start)]), onward)
        return nodes.with_recursive(nodes.select([nodes.verbatim("s.*")], sources), name, ["v1"], closure)

    def _walk(self, subject: Term, step: Path, object_: Term, outer: Bindings) -> Match:
        alias, starts = self.matcher.alias("p"), self.matcher.alias("s")
        start, is_anchored = nodes.column(starts, "v1"), _is_anchor(subject, outer)
        ends = (
            nodes.call("happi._as_nodes", _spellings_of(object_, outer)) if _is_anchor(object_, outer) else nodes.null()
        )
        # Gathered rows have no index to search by.
        may_search = is_anchored and not self.matcher.graph.sharding
        arcs = self._all_arcs_from(step, start) if may_search and isinstance(subject, Constant) else self._arcs(step)
        found = reachability.Reached(reachability.Network(_between_nodes(arcs)), _as_node(start), ends, "r")
        if is_anchored:
            listed = nodes.select([nodes.call("unnest", _spellings_of(subject, outer))])
        else:
            listed = nodes.select(
                [derivations.term(0)], [nodes.subquery(arcs, "a", reachability.ARC)], group_by=[nodes.number(1)]
            )
        if may_search and isinstance(subject, Variable):
            # One network serves all starts, but a few small searches need not read it.
            found = replace(found, nearby_arcs=_between_nodes(self._arcs_from(step, start)))
        end = nodes.call("convert_from", nodes.column("r", "node"), nodes.call("getdatabaseencoding"))
        rows = nodes.select(
            [nodes.plain_text(start), nodes.plain_text(end), nodes.column("r", "walk")],
            [nodes.subquery(listed, starts, ["v1"]), found],
        )
        walk = ColumnRef(alias, "v3", is_monotone=True)
        branch = Match((nodes.lateral(nodes.fence(rows), alias, reachability.ARC),), bindings=outer, lineage=(walk,))
        if isinstance(subject, Variable):
            # An anchored walk already starts there, but gives the term as it is stored.
            stored = _node(alias, "v1")
            branch = (
                replace(branch, bindings={**outer, subject: stored}) if is_anchored else branch.bind(subject, stored)
            )
        return _ending_at(branch, object_, _node(alias, "v2"))


def _as_node(term: Node) -> Node:
    return nodes.call("happi._as_node", term)


def _between_nodes(arcs: Node) -> Node:
    tail, head, label = derivations.term_columns(3)
    return nodes.select([_as_node(tail), _as_node(head), label], [nodes.subquery(arcs, "a", reachability.ARC)])


def _spellings_of(anchor: Term, outer: Bindings) -> Node:
    binding = _binding_of(anchor, outer)
    assert binding
    return binding.spellings if isinstance(binding, Made) else nodes.array([binding.text], "text")


def _may_be_empty(path: Path) -> bool:
    if isinstance(path, SequencePath | AlternativePath):
        return (all if isinstance(path, SequencePath) else any)(map(_may_be_empty, path.paths))
    return isinstance(path, ZeroOrOne) or (not isinstance(path, Step) and _may_be_empty(path.path))


def _without_empty(path: Path) -> Path:
    match path:
        case ZeroOrOne(inner):
            return _without_empty(inner)
        case Inverse(inner):
            return Inverse(_without_empty(inner))
        case OneOrMore(inner):
            return OneOrMore(_without_empty(inner))
        case AlternativePath(paths):
            return AlternativePath(tuple(map(_without_empty, paths)))
        case SequencePath((first, *rest)) if _may_be_empty(first):
            tail = SequencePath(tuple(rest)) if len(rest) > 1 else rest[0]
            return AlternativePath((SequencePath((_without_empty(first), *rest)), _without_empty(tail)))
    return path


def _as_step(path: Path) -> Path:
    """What a + of the path repeats: never nothing, and no + of its own."""
    match path:
        case ZeroOrOne(inner) | OneOrMore(inner):
            return _as_step(inner)
        case Inverse(inner):
            return Inverse(_as_step(inner))
        case AlternativePath(paths):
            return AlternativePath(tuple(map(_as_step, paths)))
        case SequencePath(paths) if _may_be_empty(path):
            return AlternativePath(tuple(map(_as_step, paths)))
    return _without_empty(path)


def _reversed(path: SequencePath | OneOrMore) -> Path:
    if isinstance(path, OneOrMore):
        return OneOrMore(Inverse(path.path))
    return SequencePath(tuple(map(Inverse, reversed(path.paths))))
