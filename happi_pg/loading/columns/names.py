"""What the names in a header say of their columns."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Collection, Sequence

from happi_pg.loading.columns import values
from happi_pg.loading.columns.values import Rows
from happi_pg.loading.options import Options
from happi_pg.loading.scores import is_number

# For each role, groups of names. One from an earlier group wins, so that `source` beside `subject` is just an extra.
_NAMES = {
    "subject": (
        "subject subj",
        "head entity entity1 headentity protein1 node1 arg1 e1",
        "source src from start s h",
        "subjekt sujet sujeto soggetto sujeito",
    ),
    "predicate": (
        "predicate pred",
        "relation rel relationship property verb metaedge",
        "edge label type p r",
        "attribute interaction prädikat praedikat prédicat predicat predicado predicato beziehung relación relazione",
    ),
    "object": (
        "object obj",
        "tail entity2 tailentity protein2 node2 arg2 e2",
        "target dst destination to end o t",
        "value",
        "objekt objet objeto oggetto",
    ),
    "score": (
        "prob probability",
        "confidence conf score combinedscore confidencescore weight likelihood certainty",
        "p w",
        "wahrscheinlichkeit konfidenz probabilité probabilite confiance probabilidad probabilità probabilidade",
    ),
}
ENDS = {"subject", "object"}
# A header's names, simplified or stemmed, and how many of each role's groups to compare them with (None for all).
_Tier = tuple[Sequence[str], int | None]
# As in `subject_id` and `head_label`.
_SUFFIXED = re.compile(r"(?!entity(?![12]))(.{3,}?|to)(id|label|name|text|iri|uri|curie|node|entity)")
_SUFFIXED_PREDICATE = re.compile(r"(rel|relation|relationship|predicate|edge|link|interaction)type")
# Gephi's `Type`, a classifier's `label` and a statistician's `p` or `r` are no predicates.
_VAGUE = ("edge", "label", "type", "p", "r", "interaction", "attribute")
_LIKE_A_PREDICATE = re.compile(r"relat|predic|action|link|edge|assoc|propert|role|verb")
_WORD_FOR_PREDICATE = re.compile(
    r"relation(ship)?|relaci[oó]n|relazione|beziehung|predica(te?|to|do)|prädikat|prédicat"
)
_LIKE_A_SCORE = re.compile(r".*(score|prob|probability|confidence|conf|weight|similarity)|sim|strength|belief")
_P_VALUE = re.compile(r"(adj)?[pq]val(ue)?|padj|fdr")
_ROW_ID = re.compile(
    r"(row|fact|pair|edge|triple|record|line)?(id|idx|index|no|nr|num|number)?|rank|unnamed0|indexlevel0"
)
_PLACEHOLDER = re.compile(r"[a-z]|(col|column|field|var|[cfvx])?[0-9]+|col(umn)?[a-z]")
_SIBLING = re.compile(r"(.{2,}?)([12ab])(id|name|label)?")


def _simplified(name: str) -> str:
    """Reduces a name to lower-case letters and digits: `Score (%)` becomes `score`."""
    return re.sub(r"\(.*\)|\[.*\]|[\W_]", "", name.casefold())


def _stem(name: str) -> str:
    """Returns a name without its suffix, such as `subject` for `subjectid`, or an empty string if it has none."""
    if _SUFFIXED_PREDICATE.fullmatch(name):
        return "relation"
    suffixed = _SUFFIXED.fullmatch(name)
    # `edge_id` numbers the rows.
    return suffixed[1] if suffixed and name != "edgeid" and not is_like_a_score(suffixed[1]) else ""


def _matches(tiers: Sequence[_Tier], no_predicates: Collection[int]) -> dict[str, list[int]]:
    """Finds the columns for each role, in the first tier and the first group of names that has any."""
    found: dict[str, list[int]] = {}
    for role, groups in _NAMES.items():
        taken = {place for places in found.values() for place in places}
        taken.update(no_predicates if role == "predicate" else ())
        for names, group in ((names, group) for names, depth in tiers for group in groups[:depth]):
            if places := [n for n, name in enumerate(names) if name in group.split() and n not in taken]:
                # In `s, p, o, p` the second is the probability.
                found[role] = places[:1] if role == "predicate" and names[places[0]] == "p" else places
                break
    return found


def candidates(header: Sequence[str], rows: Rows, options: Options) -> dict[str, list[int]]:
    """Returns, for each role that the header names, the positions of the columns that could have it."""
    names = list(map(_simplified, header))
    stems = list(map(_stem, names))
    no_predicates = [
        place
        for place, name in enumerate(names)
        if (name in _VAGUE and rows and values.cannot_be_predicates(values.column(rows, place), name))
        # What the user says counts for more than a hint in a name.
        or (options.predicate and name not in " ".join(_NAMES["predicate"][:3]).split())
    ]
    tiers: list[_Tier] = [(names, None), (stems, None)]
    # `subject_id` and `object_id` together outweigh a `source`, but a stray `object_id` is only an extra.
    strong: list[_Tier] = [(names, 2), (stems, 2)]
    if not _matches(strong[:1], ()).keys() >= ENDS and _matches(strong, ()).keys() >= ENDS:
        tiers = strong + tiers
    found = _matches(tiers, no_predicates)
    # A `value` is an object beside a predicate, and a score beside a pair.
    place = found.get("object", [0])[0]
    is_value = "object" in found and names[place] == "value" and not found.keys() & {"predicate", "score"}
    if is_value and len(header) > 2 and values.are_probabilities(values.column(rows, place)):
        found["score"] = found.pop("object")
    return found


def siblings(header: Sequence[str]) -> tuple[int, int] | None:
    """Returns the positions of two columns with names like `gene1` and `gene2`, if there is exactly one such pair."""
    families = defaultdict(list)
    for place, name in enumerate(map(_simplified, header)):
        if (match := _SIBLING.fullmatch(name)) and not _PLACEHOLDER.fullmatch(name) and not is_like_a_score(match[1]):
            families[match[1], match[3]].append((match[2], place))
    pairs = [sorted(family) for family in families.values() if sorted(dict(family)) in (["1", "2"], ["a", "b"])]
    return (pairs[0][0][1], pairs[0][1][1]) if len(pairs) == 1 and len(pairs[0]) == 2 else None


def is_like_a_score(name: str) -> bool:
    return bool(_LIKE_A_SCORE.fullmatch(_simplified(name)))


def is_like_a_predicate(name: str) -> bool:
    return bool(_LIKE_A_PREDICATE.search(_simplified(name)))


def is_word_for_predicate(name: str) -> bool:
    """Whether it is a word such as `relation`, which heads a column of predicates and is seldom one itself."""
    simple = _simplified(name)
    return bool(_WORD_FOR_PREDICATE.fullmatch(_stem(simple) or simple))


def is_p_value(name: str) -> bool:
    return bool(_P_VALUE.fullmatch(_simplified(name)))


def is_row_id(name: str) -> bool:
    """Whether it is a usual name for a column of row numbers. pandas and R leave that name empty."""
    return bool(_ROW_ID.fullmatch(_simplified(name)))


def are_placeholders(header: Sequence[str]) -> bool:
    """Whether all the names are like `col1` or `x`, which tell nothing of their columns."""
    return all(_PLACEHOLDER.fullmatch(_simplified(name)) for name in header)


def _heads_its_columns(row: Sequence[str], below: Rows) -> bool:
    """Whether a row whose words could also be terms is a header, because the rows below it hold another
    kind of value.
    """
    below = [cells for cells in below if cells != row]
    columns = [values.column(below, place) for place in range(len(row))]
    if any(is_like_a_score(name) and values.are_probabilities(cells) for name, cells in zip(row, columns, strict=True)):
        return True
    if not below or values.recurs(row, below):
        return False
    for name, column in zip(row, columns, strict=True):
        if (is_like_a_score(name) or is_p_value(name) or _simplified(name) == "value") and values.are_numbers(column):
            return True
    if is_row_id(row[0]) and (values.are_row_numbers(columns[0]) or (len(row) > 3 and _simplified(row[0]) == "id")):
        return True
    stem = re.split(r"[\W\d_]", row[0].strip().casefold())[0][:4]
    return siblings(row) == (0, 1) and not any(cell.casefold().startswith(stem) for cells in below for cell in cells)


def is_header(row: Sequence[str], below: Rows, options: Options) -> bool:
    if named := [name for name in options.columns or () if name != "-" and not name.isdigit()]:
        return {name.strip().casefold() for name in named} <= {cell.strip().casefold() for cell in row}
    if any(map(is_number, row)):
        # pandas numbers the columns that have no names.
        first = 0 if row[0] else 1
        is_numbered = list(row[first:]) == list(map(str, range(len(row) - first))) and len(row) > 1
        return is_numbered and bool(below) and not any(map(is_number, values.column(below, first)))
    found = candidates(row, (), Options())
    # In a row of four, a word where the score belongs settles it. In a row of three it could be an object.
    names_a_score = len(row) >= 4 and any(len(row[place]) > 1 for place in found.get("score", ()))
    if found.keys() >= ENDS or len(found) > 2 or names_a_score:
        return True
    return len(row) > 1 and _heads_its_columns(row, below)
