import pytest
from hypothesis import given
from hypothesis import strategies as st

from happi_pg.errors import LimitExceeded, Malformed
from happi_pg.inference.budget import Budget
from happi_pg.inference.polynomials import flat, flat_text
from happi_pg.inference.provenance.value import Provenance
from tests.support.strategies import nested_derivations, plain_derivations

BITS = {fact: fact for fact in range(9)}
ZERO, ONE = {}, {0: 1}
polynomials = st.one_of(plain_derivations, nested_derivations).map(
    lambda derivations: flat.add_derivations({}, derivations, BITS, Budget())
)


def plus(f, g):
    return flat.plus(f, g, Budget())


def times(f, g):
    return flat.times(f, g, Budget())


@given(polynomials, polynomials, polynomials)
def test_semiring_laws(f, g, h):
    for operation in (plus, times):
        assert operation(f, g) == operation(g, f)
        assert operation(operation(f, g), h) == operation(f, operation(g, h))
        assert operation(f, f) == f
    assert plus(f, ZERO) == times(f, ONE) == f
    assert times(f, ZERO) == ZERO
    assert times(f, plus(g, h)) == plus(times(f, g), times(f, h))
    assert plus(f, times(f, g)) == f
    assert plus(f, flat.negation(f)) == ONE


@given(polynomials)
def test_text_reads_back(f):
    text = flat_text.write(f, list(BITS), Budget())
    (again,), facts = flat_text.read([text], Budget())
    assert flat_text.write(again, facts, Budget()) == text
    assert sorted(again.values()) == sorted(f.values())


def test_monomials_print_by_degree_then_by_ids():
    terms, facts = flat.of_provenance(Provenance([(10, 2), (2, 3), (3, 10), (-7,)], {}), Budget())
    text = flat_text.write(terms, facts, Budget())
    assert text.startswith("e-7 + e2*e3 + e2*e10 + e3*e10 - e-7*e2*e3 ")
    assert text.endswith(" - 2*e2*e3*e10 + 2*e-7*e2*e3*e10")


@pytest.mark.parametrize("text", ["", "e", "e1 e2", "e1 +", "e1*", "e1*2", "0.5*e1", "e1^2", "e" + "9" * 19])
def test_malformed_text_is_refused(text):
    with pytest.raises(Malformed):
        flat_text.read([text], Budget())


def test_size_limit():
    with pytest.raises(LimitExceeded, match="monomials"):
        flat.of_provenance(Provenance([(fact,) for fact in range(20)], {}), Budget())


def test_cancelling_monomials_keep_their_digits():
    (terms,), _ = flat_text.read(["1 - e1 - e2 + e1*e2"], Budget())
    assert flat.evaluate(terms, [1 - 2**-40, 1 - 2**-41], Budget()) == 2**-81
