"""The columns' roles, from the options, the header or the order. What the file leaves in doubt is refused."""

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

_COLUMNS = "--columns S,P,O,PROB, as names or positions from 1, with - for none."
_HINT = f"Pass {_COLUMNS}"
_MOST_CHOICES = 8


class Roles(NamedTuple):
    subject: int
    predicate: int | None
    object: int
    score: int | None


@dataclass
class Top:
    """The start of a table. `rows` are the first few below the header, and `line` is where they start."""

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
        return values.column(self.rows[self.may_have_header :], place)

    def fault(self, message: str, hint: str = _HINT) -> Malformed:
        return self.report.fault(None, message, hint)

    def option(self, *places: int | None) -> str:
        """The options that give these roles, in a form that a shell passes on as it is."""
        header = [name.strip() for name in self.header or ()]
        folded = [name.casefold() for name in header]

        def name(place: int) -> str:
            is_plain = place < len(header) and re.fullmatch(r"[^\W\d][\w.]*", header[place])
            return header[place] if is_plain and folded.count(folded[place]) == 1 else str(place + 1)

        listed = ",".join("-" if place is None else name(place) for place in places)
        needs_predicate = places[1] is None and not self.options.predicate
        return f"--columns {listed}{' --header' * self.may_have_header}{' --predicate NAME' * needs_predicate}"


def _listed(cells: Sequence[str]) -> str:
    return ", ".join(excerpt(cell, 30) for cell in cells[:20]) + ", ..." * (len(cells) > 20)


def _chosen(columns: Sequence[str], top: Top) -> Roles:
    header = [cell.strip().casefold() for cell in top.header or ()]

    def place(column: str) -> int | None:
        if column == "-":
            return None
        if column.isdecimal() and int(column) > 0:
            return int(column) - 1
        if header.count(column.strip().casefold()) != 1:
            raise top.fault(
                f"--columns names {excerpt(column)}, which is not exactly one of the file's columns",
                f"Its first row has {_listed(top.header or top.rows[0])}.",
            )
        return header.index(column.strip().casefold())

    subject, predicate, object_, score = map(place, columns)
    if subject is None or object_ is None:
        raise InvalidValue("--columns must name a subject and an object")
    return Roles(subject, predicate, object_, score)


def _after_ids(top: Top) -> str | None:
    """A hint for a first column of fact ids, as in YAGO."""
    if top.width not in (4, 5) or not values.are_distinct(top.column(0)):
        return None
    score = 4 if top.width == 5 and values.are_probabilities(top.column(4)) else None
    return f"If the first column holds the facts' ids, pass {top.option(1, 2, 3, score)}. Otherwise pass {_COLUMNS}"


def _of_odd_width(top: Top) -> Malformed:
    first, hint = top.rows[0], "For pairs, pass --predicate NAME." if top.width == 2 else _after_ids(top) or _HINT
    if top.may_have_header:
        return top.fault(f"the names {_listed(first)} do not say which column is which", f"{_HINT} Add --header.")
    if not any(map(is_number, first)):
        hint += " If that row is a header, add --header."
    return top.fault(f"the file has {top.width} column{'s' * (top.width != 1)}, and starts with {_listed(first)}", hint)


def _check_triples(top: Top, places: Sequence[int], score: int | None) -> None:
    """Three columns without telling names are subject, predicate and object, unless their values say otherwise."""
    s, p, o = places
    columns = list(map(top.column, places))
    as_triples = top.option(s, p, o, score)
    is_evident = values.are_predicates(columns[1], columns[0], columns[2])
    are_scored = score is None and values.are_scored_pairs(*columns)
    is_odd_one_out = len(columns[2]) > (4 if is_evident else 1) and values.are_numbers(columns[2])
    if score is None and top.may_have_header and (are_scored or is_odd_one_out):
        raise top.fault(
            f"the first row, {_listed(top.rows[0])}, could be a header or a fact",
            f"If it heads pairs with scores, pass --predicate NAME --header. If it heads triples, pass {as_triples}. "
            "If it is a fact, pass --columns 1,2,3,- --no-header",
        )
    has_predicates_last = values.have_predicates_last(*columns)
    if are_scored:
        may_be_predicates = has_predicates_last and not values.has_fractions(columns[2])
        raise top.fault(
            f"the third column, with values like {excerpt(columns[2][0])}, could be objects or scores",
            "For scores pass --predicate NAME. "
            + f"For predicates pass {top.option(s, o, p, None)}. " * may_be_predicates
            + f"For objects pass {as_triples}",
        )
    if values.are_described_pairs(*columns):
        as_scores = f"For scores pass {top.option(s, None, p, o)}. " * values.are_numbers(columns[2])
        raise top.fault(
            f"the third column, with values like {excerpt(columns[2][0])}, could be objects or describe pairs",
            f"{as_scores}To leave it out pass {top.option(s, None, p, score)}. For objects pass {as_triples}",
        )
    if values.are_numbered_pairs(*columns):
        raise top.fault(
            "the first column goes up by 1 in each row, so it could be subjects or row numbers",
            f"For row numbers pass {top.option(p, None, o, score)}. For subjects pass {as_triples}",
        )
    if values.are_labelled_pairs(*columns):
        raise top.fault(
            f"the first column, with values like {excerpt(columns[0][0])}, could be subjects or only label pairs",
            f"To leave it out pass {top.option(p, None, o, score)}. For subjects pass {as_triples}",
        )
    if has_predicates_last:
        raise top.fault(
            f"the third column, with values like {excerpt(columns[2][0])}, could be objects or predicates",
            f"For predicates pass {top.option(s, o, p, score)}. For objects pass {as_triples}",
        )
    if score is None and values.are_numbers(columns[2]) and not (is_evident or values.are_numbers(columns[1])):
        top.report.warnings.append("the objects are numbers; if they are the scores of pairs, pass --predicate NAME")


def _check_place_of_scores(top: Top) -> None:
    """Without a header the scores come last, but extractors put them first and edge lists before a time."""
    first, last = top.column(0), top.column(top.width - 1)
    if top.width > 2 and values.are_probabilities(first) and not values.are_probabilities(last):
        terms = (1, None, 2) if top.width == 3 or top.options.predicate else (1, 2, 3)
        as_subjects = top.option(0, None, 1, None) if top.options.predicate else top.option(0, 1, 2, None)
        raise top.fault(
            f"the first column, with values like {excerpt(first[0])}, could be subjects or scores",
            f"For scores pass {top.option(*terms, 0)}. For subjects without scores pass {as_subjects}",
        )
    if top.width == 4 and values.are_times(last):
        as_pairs = f"For pairs with a score pass {top.option(0, None, 1, 2)}. " * values.are_numbers(top.column(2))
        raise top.fault(
            f"the last column, with values like {excerpt(last[0])}, looks more like times than scores",
            f"{as_pairs}For triples without one pass {top.option(0, 1, 2, None)}. "
            f"If it does hold scores, pass {top.option(0, 1, 2, 3)}",
        )


def _by_position(top: Top) -> Roles:
    is_of_pairs = top.options.predicate is not None
    _check_place_of_scores(top)
    if top.width not in (2 if is_of_pairs else 3, 3, 4):
        raise _of_odd_width(top)
    last = top.width - 1
    if top.width == 4 - is_of_pairs and values.cannot_be_scores(top.column(last)):
        raise top.report.fault(
            top.line,
            f"the last column should hold scores, but has values like {excerpt(top.column(last)[0])}",
            f"If the file has predicates, leave out --predicate. Otherwise pass {_COLUMNS}"
            if is_of_pairs
            else f"If it is no part of the facts, pass {top.option(0, 1, 2, None)}. {_after_ids(top) or ''}".strip(),
        )
    if is_of_pairs and top.width < 4:
        return Roles(0, None, 1, 2 if top.width == 3 else None)
    if is_of_pairs and (values.count_rows(top.column(0)) or values.are_labelled_pairs(*map(top.column, range(3)))):
        raise top.fault(
            "the file has a column more than pairs with a score",
            f"If the first only labels the rows, pass {top.option(1, None, 2, 3)}. Otherwise pass {_COLUMNS}",
        )
    score = 3 if top.width == 4 else None
    _check_triples(top, (0, 1, 2), score)
    return Roles(0, 1, 2, score)


def _row_ids(header: Sequence[str], terms: Sequence[int], predicate: int | None, top: Top) -> int | None:
    """The column among those of the terms that only identifies the rows."""
    is_needed = len(terms) == 2 or (len(terms) == 3 and predicate == terms[1])
    for place in terms:
        cells, name = top.column(place), header[place]
        is_named = names.is_row_id(name) and not names.say_nothing([name])
        if is_needed:
            # Beside a predicate, `id` is the subject's.
            if is_named and values.count_rows(cells) and not top.options.header and (predicate is None or not name):
                return place
        elif (is_named and values.are_distinct(cells)) or (place == 0 and len(terms) > 3 and values.count_rows(cells)):
            return place
    return None


def _by_order(header: Sequence[str], found: dict[str, int], top: Top) -> Roles:
    """For a header that does not name both the subject and the object."""
    last, predicate = len(header) - 1, found.get("predicate")
    cells = top.column(last)
    is_in_place = last == (3 if top.options.predicate is None else 2) and not values.cannot_be_scores(cells)
    is_scored = is_in_place or names.is_like_a_score(header[last]) or values.are_probabilities(cells)
    is_object = last == 2 and predicate == 1
    score = found.get("score", last if is_scored and last > 1 and not is_object else None)
    terms = [place for place in range(len(header)) if place != score]
    ids = _row_ids(header, terms, predicate, top)
    terms = [place for place in terms if place != ids]
    if len(terms) == 3 and predicate is None and score is not None:
        # A class of 0 or 1, or a number after the score, says something of a pair.
        extra = top.column(terms[2])
        is_class = header[terms[2]].strip().casefold() == "label" and values.are_flags(extra)
        if is_class or (terms[1] < score < terms[2] and values.are_numbers(extra)):
            terms.pop()
    unclear = top.fault(f"the names {_listed(header)} do not say which columns are the subject and the object")
    if len(terms) not in (2, 3) or (len(terms) == 3 and top.options.predicate and predicate is None):
        raise unclear
    if len(terms) == 3 and predicate not in terms:
        predicate = terms[1]
    ends = [place for place in terms if place != predicate]
    roles = Roles(ends[0], predicate, ends[-1], score)
    if len(ends) != 2 or any(getattr(roles, role) != place for role, place in found.items()):
        raise unclear
    if predicate is not None and "predicate" not in found:
        _check_unnamed_predicate(header, terms, score, top)
    return roles


def _check_unnamed_predicate(header: Sequence[str], terms: Sequence[int], score: int | None, top: Top) -> None:
    s, p, o = terms
    if names.is_like_a_predicate(header[p]) or names.siblings(header) == (s, o):
        return
    _check_triples(top, terms, score)
    if top.options.header or names.say_nothing([header[place] for place in terms]):
        return
    if not values.are_predicates(top.column(p), top.column(s), top.column(o)) or names.is_row_id(header[s]):
        raise top.fault(
            f"none of the names {_listed(header)} says that its column holds predicates",
            f"If {excerpt(header[p])} does, pass {top.option(s, p, o, score)}. "
            f"If it is the other end of a pair, pass {top.option(s, None, p, score)}. Otherwise pass {_COLUMNS}",
        )
    top.report.warnings.append(f"the column {excerpt(header[p])} was taken for the predicates; if not, pass --columns")


def _by_name(header: Sequence[str], top: Top) -> Roles:
    candidates = names.candidates(header, top.rows, top.options)
    for role, places in candidates.items():
        if len(places) > 1:
            choices = (top.option(*(candidates.get(name, [None])[end] for name in Roles._fields)) for end in (0, -1))
            raise top.fault(
                f"{' and '.join(excerpt(header[n]) for n in places)} could each be the {role}",
                f"Choose, as with {' or '.join(choices)}" if candidates.keys() >= names.ENDS else _HINT,
            )
    found = {role: places[0] for role, places in candidates.items()}
    if not found.keys() >= names.ENDS:
        pair = names.siblings(header)
        # Where they stand as a fact's ends would, the order says the rest.
        if not pair or (pair, len(header)) in (((0, 1), 2), ((0, 1), 3), ((0, 2), 3), ((0, 2), 4)):
            roles = _by_order(header, {**found, **dict(zip(("subject", "object"), pair or (), strict=False))}, top)
            found = {role: place for role, place in roles._asdict().items() if place is not None}
        else:
            found |= {"subject": pair[0], "object": pair[1]}
    roles = Roles(found["subject"], found.get("predicate"), found["object"], found.get("score"))
    _check_other_columns(header, roles, top)
    return roles


def _check_other_columns(header: Sequence[str], roles: Roles, top: Top) -> None:
    as_unscored = top.option(*roles[:3], None)
    maybe_scores = []
    for place, name in enumerate(header):
        cells = top.column(place)
        if place == roles.score and names.is_p_value(name):
            raise top.fault(
                f"the column {excerpt(name)} holds p-values, which are not the probabilities of facts",
                f"To leave them out, pass {as_unscored}. To use them as they are, pass {top.option(*roles)}",
            )
        if place in roles:
            continue
        is_named = (names.is_like_a_score(name) or name.strip().casefold() == "label") and values.are_numbers(cells)
        if roles.score is None and (is_named or values.has_fractions(cells)):
            maybe_scores.append(place)
        if values.are_directions(cells) and any(cell.strip().casefold() != "directed" for cell in cells):
            top.report.warnings.append(UNDIRECTED)
    if maybe_scores:
        choices = " or ".join(top.option(*roles[:3], place) for place in maybe_scores[:_MOST_CHOICES])
        raise top.fault(
            f"the column {' or '.join(excerpt(header[n]) for n in maybe_scores[:_MOST_CHOICES])} might hold the scores",
            f"If it does, pass {choices}. If not, pass {as_unscored}",
        )


def _maybe_predicates(roles: Roles, top: Top) -> list[int]:
    """The columns left out that could hold predicates, by their names or by their few words."""
    ends = top.column(roles.subject), top.column(roles.object)
    return [
        place
        for place, name in enumerate(top.header or ())
        if place not in roles and not names.is_row_id(name)
        if not values.cannot_be_predicates(cells := top.column(place), name) and not values.are_numbers(cells)
        if names.is_like_a_predicate(name) or values.are_predicates(cells, *ends)
    ][:_MOST_CHOICES]


def _check_missing_predicate(roles: Roles, top: Top) -> None:
    header = top.header or ()
    offers = [
        f"{excerpt(header[place])} holds the predicates, pass {top.option(*roles._replace(predicate=place))}"
        for place in _maybe_predicates(roles, top)
    ]
    if top.options.predicate:
        if offers and not top.options.columns:
            top.report.warnings.append(f"a column was left out; if {offers[0]} instead of --predicate")
        return
    among = f" among {_listed(header)}" if header else ""
    if offers:
        raise top.fault(
            f"no name{among} says that its column holds predicates",
            "".join(f"If {offer}. " for offer in offers) + "Otherwise give all facts one with --predicate NAME.",
        )
    has_others = any(place not in roles for place in range(len(header)))
    raise top.fault(
        f"the file has no column of predicates{among}",
        "Give all its facts one with --predicate NAME." + f" If it has one, pass {_COLUMNS}" * has_others,
    )


def _check_first_row(roles: Roles, top: Top) -> None:
    """Without a score to trip over, a header of unknown names would pass for a fact."""
    places = [place for place in roles if place is not None]
    rows = [[row[place] for place in places] for row in top.rows if len(row) > max(places)]
    if len(top.rows[0]) <= max(places) or not values.is_apart(rows[0], rows[1:]):
        return
    first, *below = rows
    columns = [values.column(below, place) for place in range(len(first))]
    if any(map(names.is_word_for_predicate, first)) or sum(map(values.are_codes, columns)) > 1:
        raise top.fault(
            f"the first row, {_listed(top.rows[0])}, could be a header or a fact",
            "If it is a header, pass --header. If it is a fact, pass --no-header.",
        )
    if any(map(values.all_repeat, columns)):
        top.report.warnings.append(
            f"the first row, {_listed(top.rows[0])}, was taken for a fact; if it is a header, pass --header"
        )


def roles_of(top: Top) -> Roles:
    options, header = top.options, top.header
    if options.columns:
        roles = _chosen(options.columns, top)
    elif header:
        roles = _by_name(header, top)
    else:
        roles = _by_position(top)
    if roles.predicate is None:
        _check_missing_predicate(roles, top)
    if roles.predicate is not None and options.predicate is not None:
        raise top.fault(
            "--predicate is for files without a column of predicates",
            f"Leave it out. To ignore that column, pass {top.option(*roles._replace(predicate=None))}",
        )
    if roles.score is None and (options.scale or options.score):
        raise top.fault("--scale and --score need a column of scores")
    if roles.score is None and not header and options.header is None:
        _check_first_row(roles, top)
    name = header[roles.score] if header and roles.score is not None and roles.score < len(header) else ""
    if "%" in name and not options.scale and any(is_number(c) and "%" not in c for c in top.column(roles.score or 0)):
        raise top.fault(f"the column {excerpt(name)} holds percentages", "Pass --scale 100.")
    return roles


def describe(roles: Roles, header: Sequence[str] | None) -> str:
    def name(place: int | None) -> str:
        return "-" if place is None else header[place].strip() if header and place < len(header) else str(place + 1)

    return "columns " + ",".join(map(name, roles))
