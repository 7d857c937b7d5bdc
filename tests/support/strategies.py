from hypothesis import strategies as st

from happi_pg.inference.provenance.value import Condition, Provenance, conditions_in, facts_in

probabilities = st.one_of(st.sampled_from([0.0, 1.0, 1e-20, 0.5]), st.floats(0.01, 0.99), st.floats(0.01, 0.99))
fact_ids = st.integers(1, 8)
plain_derivations = st.lists(st.lists(fact_ids, min_size=1, max_size=4).map(tuple), max_size=12)


def _with_conditions(inner):
    conditions = st.tuples(st.booleans(), inner.map(tuple)).map(lambda pair: Condition(*pair))
    return st.lists(st.lists(st.one_of(fact_ids, fact_ids, conditions), max_size=3).map(tuple), max_size=4)


nested_derivations = _with_conditions(_with_conditions(plain_derivations.map(lambda found: found[:3])))


@st.composite
def provenances(draw, derivations=plain_derivations):
    chosen = draw(derivations)
    probs = {fact: draw(probabilities) for fact in sorted(set(facts_in(chosen)))}
    return Provenance(chosen, probs, has_conditions=any(conditions_in(chosen)))


@st.composite
def dependent_provenances(draw, derivations=plain_derivations):
    """Labels are small numbers, like the ids, and blocks often sum to 1."""
    provenance = draw(provenances(derivations))
    left = dict.fromkeys((1, 2), 100)
    for fact in provenance.probs:
        group, block = draw(st.sampled_from([None, None, 1, 2])), draw(st.sampled_from([None, 1, 1, 2]))
        if mate := next((row for row, label in provenance.groups.items() if label == group), None):
            provenance.probs[fact], block = provenance.probs[mate], provenance.blocks.get(mate)
        elif block:
            share = draw(st.sampled_from([left[block], left[block] // 2, left[block] // 3]))
            provenance.probs[fact], left[block] = share / 100, left[block] - share
        provenance.blocks.update({fact: block} if block else {})
        provenance.groups.update({fact: group} if group else {})
    return provenance


any_provenances = st.one_of(
    [
        kind(derivations)
        for kind in (provenances, dependent_provenances)
        for derivations in (plain_derivations, nested_derivations)
    ]
)

NODES = [f"<x:{name}>" for name in "abc"]
PREDICATES = [f"<x:{name}>" for name in "pqr"]
VARIABLES = ["?a", "?b", "?c", "?d"]

facts = st.tuples(st.sampled_from(NODES), st.sampled_from(PREDICATES), st.sampled_from(NODES), probabilities)
graphs = st.lists(facts, min_size=4, max_size=8)


@st.composite
def basic_queries(draw):
    ends = st.sampled_from([*VARIABLES * 3, NODES[0], "[]", "_:n"])
    middles = st.sampled_from([*PREDICATES, *PREDICATES, "?p", "?q", "[]"]).map(lambda p: p.replace("[]", "?r"))
    triples = draw(st.lists(st.tuples(ends, middles, ends), min_size=1, max_size=4))
    selected = " ".join(draw(st.lists(st.sampled_from([*VARIABLES, "?p"]), min_size=1, max_size=2, unique=True)))
    head = draw(st.sampled_from([f"SELECT {selected}", f"SELECT DISTINCT {selected}", "SELECT *", "ASK"]))
    return f"{head} {{ {' . '.join(map(' '.join, triples))} }}"


_PAIR = st.sampled_from(NODES[:2])
graphs_for_distinct_predicates = st.tuples(
    *(st.lists(st.tuples(_PAIR, st.just(p), _PAIR, probabilities), min_size=2, max_size=3) for p in PREDICATES)
).map(lambda lists: [fact for some in lists for fact in some])


@st.composite
def queries_with_distinct_predicates(draw):
    """Safe, unsafe, or partly safe where one predicate comes twice."""
    ends = st.sampled_from([*VARIABLES * 3, NODES[0]])
    predicates = [*PREDICATES, *draw(st.lists(st.sampled_from(PREDICATES), max_size=1))]
    patterns = " . ".join(f"{draw(ends)} {predicate} {draw(ends)}" for predicate in predicates)
    selected = " ".join(draw(st.lists(st.sampled_from(VARIABLES), max_size=2, unique=True)))
    return f"{f'SELECT {selected}' if selected else 'ASK'} {{ {patterns} }}"
