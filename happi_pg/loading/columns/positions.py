"""Decides the roles of columns that have no telling names, by their positions, and checks that against their values."""

from __future__ import annotations

from collections.abc import Sequence

from happi_pg.errors import Malformed, excerpt
from happi_pg.loading.columns import values
from happi_pg.loading.columns.table_sample import COLUMNS_HINT, COLUMNS_OPTION, Roles, TableSample, quoted_list
from happi_pg.loading.scores import is_number
from happi_pg.wording import plural


def _hint_for_fact_ids(sample: TableSample) -> str | None:
    """Returns a hint if the first column may hold the facts' ids, as in YAGO."""
    if sample.width not in (4, 5) or not values.are_distinct(sample.column(0)):
        return None
    score = 4 if sample.width == 5 and values.are_probabilities(sample.column(4)) else None
    with_ids = sample.option(1, 2, 3, score)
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
    s, p, o = places
    columns = list(map(sample.column, places))
    as_triples = sample.option(s, p, o, score)
    is_evident = values.are_predicates(columns[1], columns[0], columns[2])
    are_scored = score is None and values.are_scored_pairs(*columns)
    is_odd_one_out = len(columns[2]) > (4 if is_evident else 1) and values.are_numbers(columns[2])
    if score is None and sample.may_have_header and (are_scored or is_odd_one_out):
        raise sample.fault(
            f"the first row, {quoted_list(sample.rows[0])}, could be a header or a fact",
            f"If it heads pairs with scores, pass --predicate NAME --header. If it heads triples, pass {as_triples}. "
            "If it is a fact, pass --columns 1,2,3,- --no-header",
        )
    has_predicates_last = values.have_predicates_last(*columns)
    if are_scored:
        as_predicates = ""
        if has_predicates_last and not values.has_fractions(columns[2]):
            as_predicates = f"For predicates pass {sample.option(s, o, p, None)}. "
        raise sample.fault(
            f"the third column, with values like {excerpt(columns[2][0])}, could be objects or scores",
            f"For scores pass --predicate NAME. {as_predicates}For objects pass {as_triples}",
        )
    if values.are_described_pairs(*columns):
        as_scores = ""
        if values.are_numbers(columns[2]):
            as_scores = f"For scores pass {sample.option(s, None, p, o)}. "
        raise sample.fault(
            f"the third column, with values like {excerpt(columns[2][0])}, could be objects or describe pairs",
            f"{as_scores}To leave it out pass {sample.option(s, None, p, score)}. For objects pass {as_triples}",
        )
    if values.are_numbered_pairs(*columns):
        raise sample.fault(
            "the first column goes up by 1 in each row, so it could be subjects or row numbers",
            f"For row numbers pass {sample.option(p, None, o, score)}. For subjects pass {as_triples}",
        )
    if values.are_labelled_pairs(*columns):
        raise sample.fault(
            f"the first column, with values like {excerpt(columns[0][0])}, could be subjects or only label pairs",
            f"To leave it out pass {sample.option(p, None, o, score)}. For subjects pass {as_triples}",
        )
    if has_predicates_last:
        raise sample.fault(
            f"the third column, with values like {excerpt(columns[2][0])}, could be objects or predicates",
            f"For predicates pass {sample.option(s, o, p, score)}. For objects pass {as_triples}",
        )
    if score is None and values.are_numbers(columns[2]) and not (is_evident or values.are_numbers(columns[1])):
        sample.report.warnings.append("the objects are numbers; if they are the scores of pairs, pass --predicate NAME")


def _check_place_of_scores(sample: TableSample) -> None:
    """Checks that the scores of a file without a header come last.

    Extractors put them first, and edge lists before a timestamp.
    """
    first, last = sample.column(0), sample.column(sample.width - 1)
    if sample.width > 2 and values.are_probabilities(first) and not values.are_probabilities(last):
        terms = (1, None, 2) if sample.width == 3 or sample.options.predicate else (1, 2, 3)
        as_subjects = sample.option(0, None, 1, None) if sample.options.predicate else sample.option(0, 1, 2, None)
        raise sample.fault(
            f"the first column, with values like {excerpt(first[0])}, could be subjects or scores",
            f"For scores pass {sample.option(*terms, 0)}. For subjects without scores pass {as_subjects}",
        )
    if sample.width == 4 and values.are_times(last):
        as_pairs = ""
        if values.are_numbers(sample.column(2)):
            as_pairs = f"For pairs with a score pass {sample.option(0, None, 1, 2)}. "
        raise sample.fault(
            f"the last column, with values like {excerpt(last[0])}, looks more like times than scores",
            f"{as_pairs}For triples without one pass {sample.option(0, 1, 2, None)}. "
            f"If it does hold scores, pass {sample.option(0, 1, 2, 3)}",
        )


def by_position(sample: TableSample) -> Roles:
    is_of_pairs = sample.options.predicate is not None
    _check_place_of_scores(sample)
    if sample.width not in (2 if is_of_pairs else 3, 3, 4):
        raise _wrong_width_error(sample)
    last = sample.width - 1
    width_with_scores = 3 if is_of_pairs else 4
    if sample.width == width_with_scores and values.cannot_be_scores(sample.column(last)):
        if is_of_pairs:
            hint = f"If the file has predicates, leave out --predicate. Otherwise pass {COLUMNS_OPTION}"
        else:
            about_ids = _hint_for_fact_ids(sample) or ""
            hint = f"If it is no part of the facts, pass {sample.option(0, 1, 2, None)}. {about_ids}".strip()
        message = f"the last column should hold scores, but has values like {excerpt(sample.column(last)[0])}"
        raise sample.report.fault(sample.line, message, hint)
    if is_of_pairs and sample.width < 4:
        return Roles(0, None, 1, 2 if sample.width == 3 else None)
    if is_of_pairs and (
        values.are_row_numbers(sample.column(0)) or values.are_labelled_pairs(*map(sample.column, range(3)))
    ):
        raise sample.fault(
            "the file has a column more than pairs with a score",
            f"If the first only labels the rows, pass {sample.option(1, None, 2, 3)}. Otherwise pass {COLUMNS_OPTION}",
        )
    score = 3 if sample.width == 4 else None
    check_triples(sample, (0, 1, 2), score)
    return Roles(0, 1, 2, score)
