"""Parse trees of property paths to algebra."""

from __future__ import annotations

from typing import Any

from happi_pg.sparql.algebra import AlternativePath, Inverse, OneOrMore, Path, SequencePath, Step, ZeroOrOne
from happi_pg.sparql.parsing.reading import TermReader, rule_of
from happi_pg.sparql.parsing.refusals import refusal


def path_of(node: Any, reader: TermReader) -> Path:
    match rule_of(node):
        case "PathAlternative":
            return _alternative([path_of(part, reader) for part in node.part])
        case "PathSequence":
            paths = tuple(path_of(part, reader) for part in node.part)
            return SequencePath(paths) if len(paths) > 1 else paths[0]
        case "PathEltOrInverse":
            return Inverse(path_of(node.part, reader))
        case "PathElt":
            path = path_of(node.part, reader)
            return {None: path, "?": ZeroOrOne(path), "+": OneOrMore(path), "*": ZeroOrOne(OneOrMore(path))}[node.mod]
        case "PathNegatedPropertySet":
            return _negated_set(node.part or (), reader)
        case "DistinctPath":
            raise refusal("DISTINCT", "DISTINCT in a property path is not supported")
    return Step((reader.predicate(node),))


def _alternative(paths: list[Path]) -> Path:
    """Plain predicates become one step, and so one branch of the query."""
    plain = [path for path in paths if isinstance(path, Step) and not path.negated]
    if len(plain) > 1:
        merged = Step(tuple(predicate for step in plain for predicate in step.predicates))
        paths = [merged, *(path for path in paths if path not in plain)]
    return AlternativePath(tuple(paths)) if len(paths) > 1 else paths[0]


def _negated_set(parts: Any, reader: TermReader) -> Path:
    forward = tuple(reader.predicate(part) for part in parts if rule_of(part) != "InversePath")
    backward = tuple(reader.predicate(part.part) for part in parts if rule_of(part) == "InversePath")
    if not backward:
        return Step(forward, negated=True)
    inverse = Inverse(Step(backward, negated=True))
    return AlternativePath((Step(forward, negated=True), inverse)) if forward else inverse
