"""Polynomials as text: `e1*e3 + e2*e3 - e1*e2*e3`."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence

from happi_pg.errors import Malformed, excerpt
from happi_pg.inference.budget import Budget
from happi_pg.inference.polynomials import flat

_SIGN = re.compile(r"\s*([+-]?)\s*")
_FACTOR = re.compile(r"(?:e(-?[0-9]{1,19})|([0-9]{1,100}))\s*(\*\s*)?")


def write_monomials(monomials: Iterable[tuple[Sequence[int], int]]) -> str:
    """Writes pairs (sorted fact ids, coefficient) as a sum, ordered by degree and then by ids.

    A repeated id becomes a power.
    """
    parts = []
    for ids, coefficient in sorted(monomials, key=lambda pair: (len(pair[0]), pair[0])):
        factors = [f"e{fact}" if power == 1 else f"e{fact}^{power}" for fact, power in Counter(ids).items()]
        if abs(coefficient) != 1 or not factors:
            factors.insert(0, str(abs(coefficient)))
        parts += ["-" if coefficient < 0 else "+", "*".join(factors)]
    if not parts:
        return "0"
    return ("-" if parts[0] == "-" else "") + " ".join(parts[1:])


def write(terms: flat.Terms, facts: Sequence[int], budget: Budget) -> str:
    return write_monomials(
        (sorted(facts[position] for position in flat.positions(monomial)), coefficient)
        for monomial, coefficient in budget.paced(terms.items())
    )


def read(texts: Iterable[str], budget: Budget) -> tuple[list[flat.Terms], list[int]]:
    """Parses polynomials. Returns them as bit masks over one list of facts, and that list."""
    parsed = [_monomials(text, budget) for text in texts]
    bits = flat.bits_of(fact for monomials in parsed for ids, _ in monomials for fact in ids)
    polynomials = []
    for monomials in parsed:
        terms: Counter[int] = Counter()
        for ids, coefficient in budget.paced(monomials):
            terms[sum(1 << bits[fact] for fact in ids)] += coefficient
        polynomials.append({monomial: coefficient for monomial, coefficient in terms.items() if coefficient})
    return polynomials, list(bits)


def _monomials(text: str, budget: Budget) -> list[tuple[set[int], int]]:
    monomials: list[tuple[set[int], int]] = []
    facts: set[int] = set()
    at = 0
    while at < len(text) or not monomials:
        budget.allow_interrupt()
        sign = _SIGN.match(text, at)
        if not sign or (monomials and not sign[1]):
            raise _malformed(text, at)
        ids, coefficient, at = _product(text, sign.end())
        monomials.append((ids, -coefficient if sign[1] == "-" else coefficient))
        facts |= ids
        flat.check_size(len(monomials))
        flat.check_facts(len(facts))
    return monomials


def _product(text: str, start: int) -> tuple[set[int], int, int]:
    ids = set()
    coefficient = 1
    at = start
    while True:
        factor = _FACTOR.match(text, at)
        if not factor or (factor[2] and at != start):
            raise _malformed(text, at)
        if factor[2]:
            coefficient = int(factor[2])
        elif -(2**63) <= int(factor[1]) < 2**63:
            ids.add(int(factor[1]))
            flat.check_facts(len(ids))
        else:
            raise _malformed(text, at)
        at = factor.end()
        if not factor[3]:
            return ids, coefficient, at


def _malformed(text: str, at: int) -> Malformed:
    return Malformed(
        f"{excerpt(text)} is not a flat polynomial: it goes wrong at character {at + 1}",
        hint="Write it like e1*e3 + e2*e3 - e1*e2*e3.",
    )
