"""A seeded generator of social networks, driven by a schema. Degrees do not depend on the size."""

from __future__ import annotations

import random
from collections.abc import Iterator
from typing import NamedTuple

# Each kind's number of nodes for one person.
KINDS = {"person": 1.0, "post": 3.0, "forum": 0.2, "tag": 0.5, "topic": 0.05, "firm": 0.1, "city": 0.05, "land": 0.01}


class Relation(NamedTuple):
    name: str
    source: str
    target: str
    degree: float
    # A target is at most this many places from its source, which makes for shared neighbours.
    reach: int


SCHEMA = [
    Relation("knows", "person", "person", 4, 25),
    Relation("likes", "person", "post", 3, 60),
    Relation("hasInterest", "person", "tag", 2, 15),
    Relation("worksAt", "person", "firm", 1.2, 4),
    Relation("livesIn", "person", "city", 1.1, 2),
    Relation("hasCreator", "post", "person", 1.05, 10),
    Relation("hasTag", "post", "tag", 1.8, 15),
    Relation("hasMember", "forum", "person", 7, 30),
    Relation("hasTopic", "tag", "topic", 1.3, 3),
    Relation("basedIn", "firm", "city", 1.2, 2),
    Relation("partOf", "city", "land", 1.1, 1),
]
_FACTS_PER_PERSON = sum(KINDS[relation.source] * relation.degree for relation in SCHEMA)

QUERIES = {
    "gen-tags (3)": "SELECT ?a ?t { ?a <knows> ?b . ?b <likes> ?m . ?m <hasTag> ?t }",
    "gen-triangles (3)": "SELECT ?a { ?a <knows> ?b . ?b <knows> ?c . ?c <knows> ?a }",
    "gen-forums (4)": "SELECT ?f { ?f <hasMember> ?a . ?a <worksAt> ?w . ?w <basedIn> ?c . ?c <partOf> ?l }",
    "gen-star (5)": "SELECT ?a { ?a <livesIn> ?c . ?c <partOf> ?l . ?a <worksAt> ?w . ?a <likes> ?m . ?m <hasTag> ?t }",
    "gen-colleagues (6)": """SELECT ?a ?b { ?a <knows> ?b . ?a <worksAt> ?w . ?b <worksAt> ?w . ?w <basedIn> ?c .
                                            ?a <hasInterest> ?t . ?t <hasTopic> ?o }""",
    "gen-authors (7)": """SELECT ?f { ?f <hasMember> ?a . ?m <hasCreator> ?a . ?m <hasTag> ?t . ?a <hasInterest> ?t .
                                      ?t <hasTopic> ?o . ?a <livesIn> ?c . ?c <partOf> ?l }""",
}


def facts(count: int, seed: int = 1) -> Iterator[tuple[str, str, str, float]]:
    """About `count` facts."""
    rng = random.Random(seed)
    sizes = {kind: max(1, round(share * count / _FACTS_PER_PERSON)) for kind, share in KINDS.items()}
    for name, source, target, degree, reach in SCHEMA:
        for node in range(sizes[source]):
            home = node * sizes[target] // sizes[source]
            # At least one, with a long tail.
            for _ in range(1 + int(rng.expovariate(1 / (degree - 1)) + rng.random())):
                neighbour = (home + rng.randint(-reach, reach)) % sizes[target]
                yield f"{source}{node}", name, f"{target}{neighbour}", rng.randint(50, 990) / 1000
