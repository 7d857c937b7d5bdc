"""What the values in a file's first rows say of their columns."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

from happi_pg.loading.scores import is_missing, is_number

Rows = Sequence[Sequence[str]]
Column = Sequence[str]

_FRACTION = re.compile(r"\s*[+-]?(0?[.,][0-9]+|1[.,]0+|[0-9.,]+\s*%|[0-9.,]+[eE]-[0-9]+)\s*")
# As in `worksFor`, `/people/age` and Wikidata's `P31`.
_USUAL_PREDICATE = re.compile(r"[a-z][^0-9]*|.*[/#].*|(\w+:)?P[0-9]{1,4}")
_WORDS = re.compile(r"[^\W\d]+([ .-]+[^\W\d]+)*\.?")
_CODE = re.compile(r"[0-9:/<]")
# Unix time, in seconds or milliseconds.
_TIME = re.compile(r"\s*([0-9]{9,10}|[0-9]{13})(\.[0-9]+)?\s*")
# From this many rows on, it is no accident if a column does not repeat.
MANY_ROWS = 20


def column(rows: Rows, place: int) -> Column:
    return [row[place] for row in rows if len(row) > place and row[place].strip()]


def _present(cells: Column) -> Column:
    return [cell for cell in cells if not is_missing(cell)]


def are_flags(cells: Column) -> bool:
    return bool(cells) and {cell.strip() for cell in cells} <= {"0", "1"}


def has_fractions(cells: Column) -> bool:
    return any(map(_FRACTION.fullmatch, cells))


def are_numbers(cells: Column) -> bool:
    """Whether at least four in five of the cells are numbers, which allows for some bad rows."""
    given = _present(cells)
    return bool(given) and sum(map(is_number, given)) >= 0.8 * len(given)


def are_probabilities(cells: Column) -> bool:
    given = _present(cells)
    likely = sum(bool(_FRACTION.fullmatch(cell)) or are_flags([cell]) for cell in given)
    return has_fractions(given) and likely >= 0.8 * len(given)


def cannot_be_scores(cells: Column) -> bool:
    given = _present(cells)
    return 2 * sum(map(is_number, given)) < len(given) and not has_fractions(given)


def are_distinct(cells: Column) -> bool:
    return len(set(cells)) == len(cells)


def are_row_numbers(cells: Column) -> bool:
    """Whether the cells are consecutive integers."""
    numbers = [int(cell) for cell in cells if re.fullmatch(r"\s*[0-9]{1,18}\s*", cell)]
    return len(numbers) == len(cells) > 1 and all(b == a + 1 for a, b in pairwise(numbers))


def _are_serial(cells: Column) -> bool:
    """Whether the cells hold ascending numbers, such as `e0`, `e1` and `e2`, or 1000, 1007 and 1014."""
    numbers = [int(match[1]) for cell in cells if (match := re.fullmatch(r"\D*([0-9]{1,18})\D*", cell))]
    return len(numbers) == len(cells) and all(a < b for a, b in pairwise(numbers))


def are_times(cells: Column) -> bool:
    return bool(cells) and all(map(_TIME.fullmatch, cells))


def are_directions(cells: Column) -> bool:
    return bool(cells) and {cell.strip().casefold() for cell in cells} <= {"directed", "undirected", "mixed", "mutual"}


def cannot_be_predicates(cells: Column, name: str) -> bool:
    return not cells or are_directions(cells) or are_probabilities(cells) or (name == "label" and are_flags(cells))


def _share_nodes(one: Column, other: Column) -> bool:
    """Whether a third of the second column's values also occur in the first.

    Numbers do not count, since the ids of predicates and of nodes overlap anyway.
    """
    return 3 * sum(not is_number(cell) for cell in set(one) & set(other)) >= len(set(other)) > 0


def are_predicates(cells: Column, subjects: Column, objects: Column) -> bool:
    """Whether the cells look like predicates.

    Predicates have few distinct values, or stand between two columns of the same nodes. They are seldom nodes
    themselves.
    """
    distinct_count = len(set(cells))
    is_few = 2 * distinct_count <= len(cells) and distinct_count < len(set(objects))
    return (
        (is_few or _share_nodes(subjects, objects))
        and not _share_nodes(subjects, cells)
        and not _share_nodes(objects, cells)
    )


def _are_ids_of_one_kind(one: Column, other: Column) -> bool:
    """Whether all cells differ only in their digits, as `9606.ENSP0233` and `9606.ENSP0272` do."""
    stems = {re.sub("[0-9]+", "0", cell) for cell in (*one, *other)}
    return len(stems) == 1 and all("0" in stem and not is_number(stem) for stem in stems)


def _are_names_of_one_kind(one: Column, other: Column) -> bool:
    """Whether all cells are names in one style, such as `TP53` and `ATM`, or `Ann` and `Bob`.

    Words in lower case could as well be predicates.
    """
    if any(map(_USUAL_PREDICATE.fullmatch, other)):
        return False
    return any(all(map(has_case, (*one, *other))) for has_case in (str.isupper, str.istitle))


def are_scored_pairs(first: Column, second: Column, third: Column) -> bool:
    """Whether three columns are more like pairs with a score than like triples whose objects are numbers."""
    if are_probabilities(third):
        return True
    if _share_nodes(first, second) and any(map(is_number, third)) and not cannot_be_scores(third):
        return True
    if not are_numbers(third):
        return False
    if _are_ids_of_one_kind(first, second):
        return True
    if are_predicates(second, first, third) or len(set(second)) == 1 < len(second):
        return False
    is_varied = len(second) >= MANY_ROWS and 2 * len(set(second)) > len(second)
    is_scored = len(second) > 1 and (has_fractions(third) or are_flags(third))
    return is_varied or is_scored or _are_names_of_one_kind(first, second)


def are_described_pairs(first: Column, second: Column, third: Column) -> bool:
    """Whether a third column says something of an edge, as a second score or Gephi's type does."""
    are_nodes = _share_nodes(first, second) or (len(first) > 1 and are_distinct(first) and are_distinct(second))
    are_nodes = are_nodes or (are_numbers(first) and are_numbers(second))
    return are_nodes and (are_directions(third) or are_probabilities(third))


def have_predicates_last(first: Column, second: Column, third: Column) -> bool:
    """Whether three columns look like subject, object and predicate, in that order."""
    distinct_count, distinct_in_second = len(set(third)), len(set(second))
    if _share_nodes(first, second) and not set(third) & {*first, *second}:
        return 0 < distinct_count < distinct_in_second
    # Ids overlap or not by chance, so only their variety tells.
    are_ids = all(map(are_numbers, (first, second))) or _are_ids_of_one_kind(first, second)
    return (
        are_ids
        and len(second) >= MANY_ROWS
        and 0 < 3 * distinct_count <= 2 * distinct_in_second
        and distinct_in_second >= 10
    )


def are_labelled_pairs(first: Column, second: Column, third: Column) -> bool:
    """Whether the first column holds ids of pairs, or one letter that marks them, as DIMACS's `a` does."""
    are_numeric = are_numbers(second) and are_numbers(third)
    if are_numeric and set(first) in ({"a"}, {"e"}):
        return True
    if len(first) < 3 or not are_distinct(first) or _share_nodes(first, third):
        return False
    if _share_nodes(second, third):
        return True
    # In a large graph the first rows share few nodes, but both ends are of one kind and as varied.
    are_alike = are_numeric or _are_ids_of_one_kind(second, third) or _are_names_of_one_kind(third, second)
    is_varied = len(set(second)) >= MANY_ROWS and 4 * len(set(second)) >= 3 * len(set(third))
    return are_alike and is_varied and _are_serial(first)


def are_numbered_pairs(first: Column, second: Column, third: Column) -> bool:
    """Whether the first column only numbers the rows.

    If the third holds numbers too, a few consecutive ones prove nothing.
    """
    if not are_row_numbers(first) or are_predicates(second, first, third):
        return False
    return len(first) >= MANY_ROWS or not any(map(is_number, third))


def recurs(row: Sequence[str], below: Rows) -> bool:
    """Whether some cell of the row occurs again lower in its column."""
    return any(cell in column(below, place) for place, cell in enumerate(row))


def have_row_names(header: Sequence[str], rows: Rows) -> bool:
    """Whether the rows start with a row number that the header has no name for, as R writes them."""
    return {*map(len, rows)} == {len(header) + 1} and are_row_numbers(column(rows, 0))


def is_apart(row: Sequence[str], below: Rows) -> bool:
    """Whether a row has only words, and none that the rows below have."""
    return bool(below) and all(map(_WORDS.fullmatch, row)) and not any({*row} & {*cells} for cells in below)


def are_codes(cells: Column) -> bool:
    return len(cells) > 1 and all(map(_CODE.search, cells))


def all_repeat(cells: Column) -> bool:
    return len(cells) > 2 and min(Counter(cells).values()) > 1


def may_be_header(rows: Rows) -> bool:
    """Whether the first row has only words, and one of them above numbers."""
    first, *below = rows
    if any(map(is_number, first)) or recurs(first, below):
        return False
    return any(are_numbers(column(below, place)) and not is_missing(cell) for place, cell in enumerate(first))
