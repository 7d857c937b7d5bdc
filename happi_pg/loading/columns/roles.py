"""Decides which column is the subject, the predicate, the object and the score.

It goes by --columns, or else by the header's names, or else by the columns' order. If the file leaves a doubt, it
raises an error whose hint gives the option for each reading.
"""

from __future__ import annotations

from collections.abc import Sequence

from happi_pg.errors import InvalidValue, excerpt
from happi_pg.loading.columns import names, values
from happi_pg.loading.columns.positions import (
    by_position,
    check_triples,
)
from happi_pg.loading.columns.table_sample import COLUMNS_HINT, COLUMNS_OPTION, Roles, TableSample, quoted_list
from happi_pg.loading.options import UNDIRECTED
from happi_pg.loading.scores import is_number

_MOST_CHOICES = 8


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
                f"Its first row has {quoted_list(sample.header or sample.rows[0])}.",
            )
        return header.index(column.strip().casefold())

    subject, predicate, object_, score = map(place, columns)
    if subject is None or object_ is None:
        raise InvalidValue("--columns must name a subject and an object")
    return Roles(subject, predicate, object_, score)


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
    unclear = sample.fault(f"the names {quoted_list(header)} do not say which columns are the subject and the object")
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
    check_triples(sample, terms, score)
    if sample.options.header or names.are_placeholders([header[place] for place in terms]):
        return
    if not values.are_predicates(sample.column(p), sample.column(s), sample.column(o)) or names.is_row_id(header[s]):
        raise sample.fault(
            f"none of the names {quoted_list(header)} says that its column holds predicates",
            f"If {excerpt(header[p])} does, pass {sample.option(s, p, o, score)}. "
            f"If it is the other end of a pair, pass {sample.option(s, None, p, score)}. "
            f"Otherwise pass {COLUMNS_OPTION}",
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
                f"Choose, as with {' or '.join(choices)}" if candidates.keys() >= names.ENDS else COLUMNS_HINT,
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
    among = f" among {quoted_list(header)}" if header else ""
    if offers:
        raise sample.fault(
            f"no name{among} says that its column holds predicates",
            "".join(f"If {offer}. " for offer in offers) + "Otherwise give all facts one with --predicate NAME.",
        )
    hint = "Give all its facts one with --predicate NAME."
    if any(place not in roles for place in range(len(header))):
        hint += f" If it has one, pass {COLUMNS_OPTION}"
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
            f"the first row, {quoted_list(sample.rows[0])}, could be a header or a fact",
            "If it is a header, pass --header. If it is a fact, pass --no-header.",
        )
    if any(map(values.all_repeat, columns)):
        sample.report.warnings.append(
            f"the first row, {quoted_list(sample.rows[0])}, was taken for a fact; if it is a header, pass --header"
        )


def roles_of(sample: TableSample) -> Roles:
    options, header = sample.options, sample.header
    if options.columns:
        roles = _by_option(options.columns, sample)
    elif header:
        roles = _by_name(header, sample)
    else:
        roles = by_position(sample)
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
