"""Guesses the encoding of text that does not declare it.

A few words cannot prove an encoding. So where the guess is unsafe, the user is shown the text under each candidate.
"""

from __future__ import annotations

import codecs
import re
import unicodedata

from happi_pg.errors import excerpt
from happi_pg.loading.options import Report

MIXED = "No one --encoding fits a file that mixes them. Save all of it as UTF-8."

# What other code pages look like when read as Windows-1252: symbols within words, or whole words of accents.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f]{3}|[\x80-\x9f¤¦¨¬¯¸¶ˆ˜‹›†‡ƒ]|\w[£¥¹³¼½¾±÷×§¿¡][^\W\d]|[£¥¹³¼½¾±][^\W\d]|[^\W\d][¹¾¿]"
)
# The commoner ones first.
_CANDIDATES = (
    *("utf-8", "cp1252", "cp1251", "cp1250", "gb18030", "cp932", "cp949", "big5", "cp1254", "cp1253", "cp1257"),
    *("cp1256", "cp1255", "iso8859-2", "koi8-r", "cp866", "cp850", "mac-roman", "euc-jp", "cp874", "cp852"),
)
_MOST_SHOWN = 10


def _oddity(text: str) -> float:
    """Returns the share of non-ASCII characters that stand in something unlike a word.

    It is low under the right encoding.
    """
    odd = total = 0
    for word in re.findall(r"(?:[A-Za-z]|[^\x00-\x7f])+", text):
        foreign = [char for char in word if not char.isascii()]
        scripts = {unicodedata.name(char, "?").split()[0] for char in word}
        is_spelled = all(unicodedata.category(char)[0] in "LM" for char in foreign) and "HALFWIDTH" not in scripts
        is_cased = word in (word.lower(), word.upper(), word.capitalize())
        is_one_script = len(scripts) == 1 or scripts <= {"CJK", "HIRAGANA", "KATAKANA", "KATAKANA-HIRAGANA"}
        is_all_accents = "LATIN" in scripts and len(foreign) == len(word) > 1
        total += len(foreign)
        if is_all_accents or not (is_spelled and is_cased and is_one_script):
            odd += len(foreign)
    return odd / (total or 1)


def readings(block: bytes, place: int) -> str:
    """Returns a hint that shows the text around the offset `place` under each encoding that can decode the block."""
    from charset_normalizer import from_bytes

    start = max(block.rfind(end, 0, place) for end in (b"\n", b"\r")) + 1
    # No encoding has these bytes within a character.
    cuts = [match.end() for match in re.finditer(rb"[\x00-\x2f]", block[start : max(start, place - 15)])]
    start += cuts[-1] if cuts else 0
    detected = from_bytes(block[start : start + 20_000]).best()
    found: dict[str, tuple[float, str, str]] = {}
    for encoding in (*_CANDIDATES, *([detected.encoding] if detected else ())):
        try:
            text = codecs.getincrementaldecoder(encoding)().decode(block[start:])[:20_000]
        except UnicodeError:
            continue
        # Encodings that agree on the first line may differ on a later one, so that one is shown too.
        lines = [line.strip() for line in text.splitlines() if not line.isascii()]
        shown = next((quoted for line in lines if (quoted := excerpt(line, 40)) not in found), None)
        if shown and all(text != other for _, _, other in found.values()):
            found[shown] = _oddity(text), encoding, text
    likeliest = sorted(found, key=lambda shown: found[shown][0])[:_MOST_SHOWN]
    listed = "; ".join(f"{found[shown][1]} gives {shown}" for shown in likeliest)
    return f"Pass --encoding with the one under which it reads right: {listed}." if listed else "Pass --encoding."


def guess(block: bytes, first_line: int, report: Report) -> str:
    """Returns UTF-8 or, with a warning, Windows-1252 if the text reads well in it.

    Otherwise raises an error that asks for --encoding.
    """
    try:
        codecs.getincrementaldecoder("utf-8")().decode(block)
        return "utf-8"
    except UnicodeDecodeError as error:
        place = error.start
    line = first_line + block.count(b"\n", 0, place)
    # The start of one word can be valid UTF-8 by chance.
    if not block[:place].rstrip(bytes(range(0x40, 0x100))).isascii():
        raise report.fault(line, "the text is not UTF-8, though earlier text is", MIXED)
    western = block.decode("cp1252", errors="replace")
    if not block[:place].isascii() or "\ufffd" in western or _NOT_WESTERN.search(western):
        raise report.fault(line, "the text is not UTF-8, and does not read as Windows-1252", readings(block, place))
    word = re.findall(r"\w*$", western[max(0, place - 30) : place])[0] + re.findall(r"^.\w*", western[place:], re.S)[0]
    report.warnings.append(
        f"the file is not UTF-8 and was read as Windows-1252, in which line {line} has {excerpt(word)}; "
        "if that is wrong, pass --encoding"
    )
    return "cp1252"
