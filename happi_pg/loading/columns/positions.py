"""Decides the roles of columns that have no telling names, by their positions, and checks that against their values."""

from __future__ import annotations

from collections.abc import Sequence

from happi_pg.errors import Malformed, excerpt
from happi_pg.loading.columns import values
from happi_pg.loading.columns.table_sample import COLUMNS_HINT, COLUMNS_OPTION, Roles, TableSample, quoted_list
from happi_pg.loading.scores import is_number
from happi_pg.wording import plural

# Where the middle column clearly holds predicates, it takes more rows of numbers to suspect a header above them.
_FEW_ROWS = 4


def _hint_for_fact_ids(sample: TableSample) -> str | None:
    """Returns a hint if the first column may hold the facts' ids, as in YAGO."""
    if sample.width not in (4, 5) or not values.are_distinct(sample.column(0)):
        return None
    score = 4 if sample.width == 5 and values.are_probabilities(sample.column(4)) else None
    with_ids = sample.option(subject=1, predicate=2, object_=3, score=score)
    return f"If the first column holds the facts' ids, pass {with_ids}. Otherwise pass {COLUMNS_OPTION}"


def _wrong_width_error(sample: TableSample) -> Malformed:
    first = sample.rows[0]
    hint = "For pairs, pass --predicate NAME." if sample.width == 2 else (_hint_for_fact_ids(sample) or COLUMNS_HINT)
    if sample.may_have_header:
        return sample.fault(
            f"the names {quoted_list(first)} do not say which column is which", f"{COLUMNS_HINT} Add --header."
        )
    if not any(map(is_number, first)):
        hint += " If that row is a header, add --header."
    return sample.fault(f"the file has {plural(sample.width, 'column')}, and starts with {quoted_list(first)}", hint)


def check_triples(sample: TableSample, places: Sequence[int], score: int | None) -> None:
    """Checks that three columns without telling names are subject, predicate and object.

    Raises an error if their values suggest another reading.
    """
    first, second, third = places
    columns = list(map(sample.column, places))
    as_triples = sample.option(subject=first, predicate=second, object_=third, score=score)
    without_first = sample.option(subject=second, object_=third, score=score)
    without_third = sample.option(subject=first, object_=second, score=score)
    with_predicates_last = sample.option(subject=first, predicate=third, object_=second, score=score)
    has_clear_predicates = values.are_predicates(columns[1], columns[0], columns[2])
    are_scored = score is None and values.are_scored_pairs(*columns)
    has_enough_rows = len(columns[2]) > (_FEW_ROWS if has_clear_predicates else 1)
    has_numeric_objects = has_enough_rows and values.are_numbers(columns[2])
    if score is None and sample.may_have_header and (are_scored or has_numeric_objects):
        raise sample.fault(
            f"the first row, {quoted_list(sample.rows[0])}, could be a header or a fact",
            f"If it heads pairs with scores, pass --predicate NAME --header. If it heads triples, pass {as_triples}. "
            "If it is a fact, pass --columns 1,2,3,- --no-header",
        )
    has_predicates_last = values.have_predicates_last(*columns)
    if are_scored:
        as_predicates = ""
        if has_predicates_last and not values.has_fractions(columns[2]):
            as_predicates = f"For predicates pass {sample.option(subject=first, predicate=third, object_=second)}. "
        raise sample.fault(
            f"the third column, with values like {excerpt(columns[2][0])}, could be objects or scores",
            f"For scores pass --predicate NAME. {as_predicates}For objects pass {as_triples}",
        )
    if values.are_described_pairs(*columns):
        as_scores = ""
        if values.are_numbers(columns[2]):
            as_scores = f"For scores pass {sample.option(subject=first, object_=second, score=third)}. "
        raise sample.fault(
            f"the third column, with values like {excerpt(columns[2][0])}, could be objects or describe pairs",
            f"{as_scores}To leave it out pass {without_third}. For objects pass {as_triples}",
        )
    if values.are_numbered_pairs(*columns):
        raise sample.fault(
            "the first column goes up by 1 in each row, so it could be subjects or row numbers",
            f"For row numbers pass {without_first}. For subjects pass {as_triples}",
        )
    if values.are_labelled_pairs(*columns):
        raise sample.fault(
            f"the first column, with values like {excerpt(columns[0][0])}, could be subjects or only label pairs",
            f"To leave it out pass {without_first}. For subjects pass {as_triples}",
        )
    if has_predicates_last:
        raise sample.fault(
            f"the third column, with values like {excerpt(columns[2][0])}, could be objects or predicates",
            f"For predicates pass {with_predicates_last}. For objects pass {as_triples}",
        )
    if (
        score is None
        and values.are_numbers(columns[2])
        and not (has_clear_predicates or values.are_numbers(columns[1]))
    ):
        sample.report.warnings.append("the objects are numbers; if they are the scores of pairs, pass --predicate NAME")


def _check_place_of_scores(sample: TableSample) -> None:
    """Checks that the scores of a file without a header come last.

    Extractors put them first, and edge lists before a timestamp.
    """
    first, last = sample.column(0), sample.column(sample.width - 1)
    if sample.width > 2 and values.are_probabilities(first) and not values.are_probabilities(last):
        if sample.width == 3 or sample.options.predicate:
            as_scores = sample.option(subject=1, object_=2, score=0)
        else:
            as_scores = sample.option(subject=1, predicate=2, object_=3, score=0)
        as_subjects = (
            sample.option(subject=0, object_=1)
            if sample.options.predicate
            else sample.option(subject=0, predicate=1, object_=2)
        )
        raise sample.fault(
            f"the first column, with values like {excerpt(first[0])}, could be subjects or scores",
            f"For scores pass {as_scores}. For subjects without scores pass {as_subjects}",
        )
    if sample.width == 4 and values.are_times(last):
        as_pairs = ""
        if values.are_numbers(sample.column(2)):
            as_pairs = f"For pairs with a score pass {sample.option(subject=0, object_=1, score=2)}. "
        raise sample.fault(
            f"the last column, with values like {excerpt(last[0])}, looks more like times than scores",
            f"{as_pairs}For triples without one pass {sample.option(subject=0, predicate=1, object_=2)}. "
            f"If it does hold scores, pass {sample.option(subject=0, predicate=1, object_=2, score=3)}",
        )


def by_position(sample: TableSample) -> Roles:
    """Returns the roles for a table whose columns can only be told apart by their order.

    That order is subject, predicate, object and an optional score. With --predicate it is subject, object and an
    optional score. If the values suggest another order, this raises an error whose hint has the options for each
    reading.
    """
    is_of_pairs = sample.options.predicate is not None
    _check_place_of_scores(sample)
    if sample.width not in ((2, 3, 4) if is_of_pairs else (3, 4)):
        raise _wrong_width_error(sample)
    last = sample.width - 1
    width_with_scores = 3 if is_of_pairs else 4
    if sample.width == width_with_scores and values.cannot_be_scores(sample.column(last)):
        if is_of_pairs:
            hint = f"If the file has predicates, leave out --predicate. Otherwise pass {COLUMNS_OPTION}"
        else:
            about_ids = _hint_for_fact_ids(sample) or ""
            unscored = sample.option(subject=0, predicate=1, object_=2)
            hint = f"If it is no part of the facts, pass {unscored}. {about_ids}".strip()
        message = f"the last column should hold scores, but has values like {excerpt(sample.column(last)[0])}"
        raise sample.report.fault(sample.line, message, hint)
    if is_of_pairs and sample.width < 4:
        return Roles(0, None, 1, 2 if sample.width == 3 else None)
    if is_of_pairs and (
        values.are_row_numbers(sample.column(0)) or values.are_labelled_pairs(*map(sample.column, range(3)))
    ):
        raise sample.fault(
            "the file has a column more than pairs with a score",
            f"If the first only labels the rows, pass {sample.option(subject=1, object_=2, score=3)}. "
            f"Otherwise pass {COLUMNS_OPTION}",
        )
    score = 3 if sample.width == 4 else None
    check_triples(sample, (0, 1, 2), score)
    return Roles(0, 1, 2, score)
