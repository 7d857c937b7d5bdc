"""Decides which column is the subject, the predicate, the object and the score.

It goes by --columns, or else by the header's names, or else by the columns' order. If the file leaves a doubt, it
raises an error whose hint gives the option for each reading.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from happi_pg.errors import InvalidValue, Malformed, excerpt
from happi_pg.loading.columns import names, values
from happi_pg.loading.columns.values import Column, Rows
from happi_pg.loading.options import UNDIRECTED, Options, Report
from happi_pg.loading.scores import is_number
from happi_pg.wording import plural

_COLUMNS = "--columns S,P,O,PROB, as names or positions from 1, with - for none."
_HINT = f"Pass {_COLUMNS}"
_MOST_CHOICES = 8


class Roles(NamedTuple):
    """The position of each role's column, from 0."""

    subject: int
    predicate: int | None
    object: int
    score: int | None


@dataclass
class TableSample:
    """The start of a table.

    `rows` are the first few below the header, and `line` is the number of the first of them.
    """

    header: Sequence[str] | None
    width: int
    rows: Rows
    line: int | None
    options: Options
    report: Report

    @cached_property
    def may_have_header(self) -> bool:
        return not self.header and self.options.header is None and values.may_be_header(self.rows)

    def column(self, place: int) -> Column:
        return values.column(self.rows[1:] if self.may_have_header else self.rows, place)

    def fault(self, message: str, hint: str = _HINT) -> Malformed:
        return self.report.fault(None, message, hint)

    def option(self, *places: int | None) -> str:
        """Spells the options that give the columns these roles, such as `--columns a,-,b,3 --predicate NAME`.

        They need no quoting in a shell.
        """
        header = [name.strip() for name in self.header or ()]
        folded = [name.casefold() for name in header]

        def name(place: int) -> str:
            is_plain = place < len(header) and re.fullmatch(r"[^\W\d][\w.]*", header[place])
            return header[place] if is_plain and folded.count(folded[place]) == 1 else str(place + 1)

        listed = ",".join("-" if place is None else name(place) for place in places)
        words = ["--columns", listed]
        if self.may_have_header:
            words.append("--header")
        if places[1] is None and not self.options.predicate:
            words.append("--predicate NAME")
        return " ".join(words)


def _listed(cells: Sequence[str]) -> str:
    listed = ", ".join(excerpt(cell, 30) for cell in cells[:20])
    return f"{listed}, ..." if len(cells) > 20 else listed


def _by_option(columns: Sequence[str], sample: TableSample) -> Roles:
    header = [cell.strip().casefold() for cell in sample.header or ()]

    def place(column: str) -> int | None:
        if column == "-":
            return None
        if column.isdecimal() and int(column) > 0:
            return int(column) - 1
        if header.count(column.strip().casefold()) != 1:
            raise sample.fault(
                f"--columns names {excerpt(column)}, which is not exactly one of the file's columns",
                f"Its first row has {_listed(sample.header or sample.rows[0])}.",
            )
        return header.index(column.strip().casefold())

    subject, predicate, object_, score = map(place, columns)
    if subject is None or object_ is None:
        raise InvalidValue("--columns must name a subject and an object")
    return Roles(subject, predicate, object_, score)


def _hint_for_fact_ids(sample: TableSample) -> str | None:
    """Returns a hint if the first column may hold the facts' ids, as in YAGO."""
    if sample.width not in (4, 5) or not values.are_distinct(sample.column(0)):
        return None
    score = 4 if sample.width == 5 and values.are_probabilities(sample.column(4)) else None
    return f"If the first column holds the facts' ids, pass {sample.option(1, 2, 3, score)}. Otherwise pass {_COLUMNS}"


def _wrong_width_error(sample: TableSample) -> Malformed:
    first = sample.rows[0]
    hint = "For pairs, pass --predicate NAME." if sample.width == 2 else (_hint_for_fact_ids(sample) or _HINT)
    if sample.may_have_header:
        return sample.fault(f"the names {_listed(first)} do not say which column is which", f"{_HINT} Add --header.")
    if not any(map(is_number, first)):
        hint += " If that row is a header, add --header."
    return sample.fault(f"the file has {plural(sample.width, 'column')}, and starts with {_listed(first)}", hint)


def _check_triples(sample: TableSample, places: Sequence[int], score: int | None) -> None:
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
            f"the first row, {_listed(sample.rows[0])}, could be a header or a fact",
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


def _by_position(sample: TableSample) -> Roles:
    is_of_pairs = sample.options.predicate is not None
    _check_place_of_scores(sample)
    if sample.width not in (2 if is_of_pairs else 3, 3, 4):
        raise _wrong_width_error(sample)
    last = sample.width - 1
    width_with_scores = 3 if is_of_pairs else 4
    if sample.width == width_with_scores and values.cannot_be_scores(sample.column(last)):
        raise sample.report.fault(
            sample.line,
            f"the last column should hold scores, but has values like {excerpt(sample.column(last)[0])}",
            f"If the file has predicates, leave out --predicate. Otherwise pass {_COLUMNS}"
            if is_of_pairs
            else f"If it is no part of the facts, pass {sample.option(0, 1, 2, None)}. {_hint_for_fact_ids(sample) or ''}".strip(),
        )
    if is_of_pairs and sample.width < 4:
        return Roles(0, None, 1, 2 if sample.width == 3 else None)
    if is_of_pairs and (
        values.are_row_numbers(sample.column(0)) or values.are_labelled_pairs(*map(sample.column, range(3)))
    ):
        raise sample.fault(
            "the file has a column more than pairs with a score",
            f"If the first only labels the rows, pass {sample.option(1, None, 2, 3)}. Otherwise pass {_COLUMNS}",
        )
    score = 3 if sample.width == 4 else None
    _check_triples(sample, (0, 1, 2), score)
    return Roles(0, 1, 2, score)


def _row_id_column(
    header: Sequence[str], terms: Sequence[int], predicate: int | None, sample: TableSample
) -> int | None:
    """Returns the position among `terms` of a column that only identifies the rows, if there is one."""
    is_needed = len(terms) == 2 or (len(terms) == 3 and predicate == terms[1])
    for place in terms:
        cells, name = sample.column(place), header[place]
        is_named = names.is_row_id(name) and not names.are_placeholders([name])
        if is_needed:
            # Beside a predicate, `id` is the subject's.
            if (
                is_named
                and values.are_row_numbers(cells)
                and not sample.options.header
                and (predicate is None or not name)
            ):
                return place
        elif (is_named and values.are_distinct(cells)) or (
            place == 0 and len(terms) > 3 and values.are_row_numbers(cells)
        ):
            return place
    return None


def _by_order(header: Sequence[str], found: dict[str, int], sample: TableSample) -> Roles:
    """Assigns the roles by the columns' order, for a header that does not name both the subject and the object."""
    last, predicate = len(header) - 1, found.get("predicate")
    cells = sample.column(last)
    is_in_place = last == (3 if sample.options.predicate is None else 2) and not values.cannot_be_scores(cells)
    is_scored = is_in_place or names.is_like_a_score(header[last]) or values.are_probabilities(cells)
    is_object = last == 2 and predicate == 1
    score = found.get("score", last if is_scored and last > 1 and not is_object else None)
    terms = [place for place in range(len(header)) if place != score]
    ids = _row_id_column(header, terms, predicate, sample)
    terms = [place for place in terms if place != ids]
    if len(terms) == 3 and predicate is None and score is not None:
        # A class of 0 or 1, or a number after the score, says something of a pair.
        extra = sample.column(terms[2])
        is_class = header[terms[2]].strip().casefold() == "label" and values.are_flags(extra)
        if is_class or (terms[1] < score < terms[2] and values.are_numbers(extra)):
            terms.pop()
    unclear = sample.fault(f"the names {_listed(header)} do not say which columns are the subject and the object")
    if len(terms) not in (2, 3) or (len(terms) == 3 and sample.options.predicate and predicate is None):
        raise unclear
    if len(terms) == 3 and predicate not in terms:
        predicate = terms[1]
    ends = [place for place in terms if place != predicate]
    roles = Roles(ends[0], predicate, ends[-1], score)
    if len(ends) != 2 or any(getattr(roles, role) != place for role, place in found.items()):
        raise unclear
    if predicate is not None and "predicate" not in found:
        _check_unnamed_predicate(header, terms, score, sample)
    return roles


def _check_unnamed_predicate(
    header: Sequence[str], terms: Sequence[int], score: int | None, sample: TableSample
) -> None:
    s, p, o = terms
    if names.is_like_a_predicate(header[p]) or names.siblings(header) == (s, o):
        return
    _check_triples(sample, terms, score)
    if sample.options.header or names.are_placeholders([header[place] for place in terms]):
        return
    if not values.are_predicates(sample.column(p), sample.column(s), sample.column(o)) or names.is_row_id(header[s]):
        raise sample.fault(
            f"none of the names {_listed(header)} says that its column holds predicates",
            f"If {excerpt(header[p])} does, pass {sample.option(s, p, o, score)}. "
            f"If it is the other end of a pair, pass {sample.option(s, None, p, score)}. Otherwise pass {_COLUMNS}",
        )
    sample.report.warnings.append(
        f"the column {excerpt(header[p])} was taken for the predicates; if not, pass --columns"
    )


def _by_name(header: Sequence[str], sample: TableSample) -> Roles:
    candidates = names.candidates(header, sample.rows, sample.options)
    for role, places in candidates.items():
        if len(places) > 1:
            choices = (sample.option(*(candidates.get(name, [None])[end] for name in Roles._fields)) for end in (0, -1))
            raise sample.fault(
                f"{' and '.join(excerpt(header[n]) for n in places)} could each be the {role}",
                f"Choose, as with {' or '.join(choices)}" if candidates.keys() >= names.ENDS else _HINT,
            )
    found = {role: places[0] for role, places in candidates.items()}
    if not found.keys() >= names.ENDS:
        pair = names.siblings(header)
        # Where they stand as a fact's ends would, the order says the rest.
        if not pair or (pair, len(header)) in (((0, 1), 2), ((0, 1), 3), ((0, 2), 3), ((0, 2), 4)):
            roles = _by_order(header, {**found, **dict(zip(("subject", "object"), pair or (), strict=False))}, sample)
            found = {role: place for role, place in roles._asdict().items() if place is not None}
        else:
            found |= {"subject": pair[0], "object": pair[1]}
    roles = Roles(found["subject"], found.get("predicate"), found["object"], found.get("score"))
    _check_other_columns(header, roles, sample)
    return roles


def _check_other_columns(header: Sequence[str], roles: Roles, sample: TableSample) -> None:
    as_unscored = sample.option(*roles[:3], None)
    maybe_scores = []
    for place, name in enumerate(header):
        cells = sample.column(place)
        if place == roles.score and names.is_p_value(name):
            raise sample.fault(
                f"the column {excerpt(name)} holds p-values, which are not the probabilities of facts",
                f"To leave them out, pass {as_unscored}. To use them as they are, pass {sample.option(*roles)}",
            )
        if place in roles:
            continue
        is_named = (names.is_like_a_score(name) or name.strip().casefold() == "label") and values.are_numbers(cells)
        if roles.score is None and (is_named or values.has_fractions(cells)):
            maybe_scores.append(place)
        if values.are_directions(cells) and any(cell.strip().casefold() != "directed" for cell in cells):
            sample.report.warnings.append(UNDIRECTED)
    if maybe_scores:
        choices = " or ".join(sample.option(*roles[:3], place) for place in maybe_scores[:_MOST_CHOICES])
        raise sample.fault(
            f"the column {' or '.join(excerpt(header[n]) for n in maybe_scores[:_MOST_CHOICES])} might hold the scores",
            f"If it does, pass {choices}. If not, pass {as_unscored}",
        )


def _maybe_predicates(roles: Roles, sample: TableSample) -> list[int]:
    """Returns the unused columns that could hold predicates, going by their names or their few distinct values."""
    ends = sample.column(roles.subject), sample.column(roles.object)
    return [
        place
        for place, name in enumerate(sample.header or ())
        if place not in roles and not names.is_row_id(name)
        if not values.cannot_be_predicates(cells := sample.column(place), name) and not values.are_numbers(cells)
        if names.is_like_a_predicate(name) or values.are_predicates(cells, *ends)
    ][:_MOST_CHOICES]


def _check_missing_predicate(roles: Roles, sample: TableSample) -> None:
    header = sample.header or ()
    offers = [
        f"{excerpt(header[place])} holds the predicates, pass {sample.option(*roles._replace(predicate=place))}"
        for place in _maybe_predicates(roles, sample)
    ]
    if sample.options.predicate:
        if offers and not sample.options.columns:
            sample.report.warnings.append(f"a column was left out; if {offers[0]} instead of --predicate")
        return
    among = f" among {_listed(header)}" if header else ""
    if offers:
        raise sample.fault(
            f"no name{among} says that its column holds predicates",
            "".join(f"If {offer}. " for offer in offers) + "Otherwise give all facts one with --predicate NAME.",
        )
    hint = "Give all its facts one with --predicate NAME."
    if any(place not in roles for place in range(len(header))):
        hint += f" If it has one, pass {_COLUMNS}"
    raise sample.fault(f"the file has no column of predicates{among}", hint)


def _check_first_row(roles: Roles, sample: TableSample) -> None:
    """Checks that the first row is a fact. In a file without scores, a header of unknown names would pass for one."""
    places = [place for place in roles if place is not None]
    rows = [[row[place] for place in places] for row in sample.rows if len(row) > max(places)]
    if len(sample.rows[0]) <= max(places) or not values.is_apart(rows[0], rows[1:]):
        return
    first, *below = rows
    columns = [values.column(below, place) for place in range(len(first))]
    if any(map(names.is_word_for_predicate, first)) or sum(map(values.are_codes, columns)) > 1:
        raise sample.fault(
            f"the first row, {_listed(sample.rows[0])}, could be a header or a fact",
            "If it is a header, pass --header. If it is a fact, pass --no-header.",
        )
    if any(map(values.all_repeat, columns)):
        sample.report.warnings.append(
            f"the first row, {_listed(sample.rows[0])}, was taken for a fact; if it is a header, pass --header"
        )


def roles_of(sample: TableSample) -> Roles:
    options, header = sample.options, sample.header
    if options.columns:
        roles = _by_option(options.columns, sample)
    elif header:
        roles = _by_name(header, sample)
    else:
        roles = _by_position(sample)
    if roles.predicate is None:
        _check_missing_predicate(roles, sample)
    if roles.predicate is not None and options.predicate is not None:
        raise sample.fault(
            "--predicate is for files without a column of predicates",
            f"Leave it out. To ignore that column, pass {sample.option(*roles._replace(predicate=None))}",
        )
    if roles.score is None and (options.scale or options.score):
        raise sample.fault("--scale and --score need a column of scores")
    if roles.score is None and not header and options.header is None:
        _check_first_row(roles, sample)
    name = header[roles.score] if header and roles.score is not None and roles.score < len(header) else ""
    if (
        "%" in name
        and not options.scale
        and any(is_number(c) and "%" not in c for c in sample.column(roles.score or 0))
    ):
        raise sample.fault(f"the column {excerpt(name)} holds percentages", "Pass --scale 100.")
    return roles


def describe(roles: Roles, header: Sequence[str] | None) -> str:
    def name(place: int | None) -> str:
        if place is None:
            return "-"
        return header[place].strip() if header and place < len(header) else str(place + 1)

    return "columns " + ",".join(map(name, roles))
