"""Computes aggregates in many worlds at once, by bit slicing.

A set of worlds is an integer with one bit for each world. A number that differs between worlds is a list of *planes*:
plane n is the set of worlds in which the number has bit n.
"""

from collections.abc import Callable, Sequence


def in_binary(operation: str, valued: list[tuple[int, int]], all_worlds: int) -> tuple[list[int], Callable[[int], int]]:
    """Aggregates pairs of a value and the worlds that have it.

    Returns the planes of a number, and a function from that number to the aggregate.
    """
    if operation == "add":
        least = sum(min(value, 0) for value, _ in valued)
        terms = [(value, worlds) if value >= 0 else (-value, all_worlds ^ worlds) for value, worlds in valued]
        return _added(terms), least.__add__
    values = sorted({value for value, _ in valued}, reverse=operation == "max")
    places, terms, undecided = {value: place for place, value in enumerate(values)}, [], all_worlds
    for place, worlds in sorted((places[value], worlds) for value, worlds in valued):
        terms.append((place, worlds & undecided))
        undecided &= ~worlds
    return _added(terms), values.__getitem__


def _added(terms: Sequence[tuple[int, int]]) -> list[int]:
    """Adds up pairs of a number and the worlds that have it, with a ripple-carry adder over planes."""
    planes = [0] * sum(number for number, _ in terms).bit_length()
    for number, worlds in terms:
        carry = place = 0
        while carry or number >> place:
            plane, added = planes[place], worlds if number >> place & 1 else 0
            planes[place], carry = plane ^ added ^ carry, plane & added | carry & (plane ^ added)
            place += 1
    return planes


def by_number(worlds: int, planes: Sequence[int]) -> dict[int, int]:
    """Partitions the worlds by the number that the planes give them."""
    found = {0: worlds} if worlds else {}
    for place, plane in enumerate(planes):
        halves = (((n, some & ~plane), (n | 1 << place, some & plane)) for n, some in found.items())
        found = {n: some for pair in halves for n, some in pair if some}
    return found
