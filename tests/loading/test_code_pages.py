import re

import pytest

from tests.support.files import read, refusal


@pytest.mark.parametrize(
    ("word", "encoding"),
    [
        ("Москва", "cp1251"),
        ("Москва", "koi8-r"),
        ("Москва", "cp866"),
        ("Łódź", "cp1250"),
        ("Αθήνα", "cp1253"),
        ("القاهرة", "cp1256"),
        ("ירושלים", "cp1255"),
        ("東京タワー", "cp932"),
        ("北京", "gbk"),
        ("서울", "cp949"),
        ("Zürich", "cp850"),
    ],
)
def test_the_encoding_that_shows_the_right_text_loads_it(word, encoding):
    content = f"a,p,b,1\n{word},p,b,1\n".encode(encoding)
    said = refusal(content)
    offered = re.search(rf"(\S+) gives '{word},p,b,1'", said)
    assert offered and "line 2" in said, said
    assert read(content, encoding=offered[1])[1] == (word, "p", "b", 1)


def test_the_likeliest_reading_comes_first():
    assert "right: cp1251 gives 'Москва" in refusal("Москва,p,b,1\n".encode("cp1251"))


@pytest.mark.parametrize("rows_between", [0, 50_000])
def test_no_encoding_is_suggested_for_a_mixture(rows_between):
    said = refusal("é,p,b,1\n".encode() + b"a,p,b,1\n" * rows_between + "é,p,b,1\n".encode("cp1252"))
    assert f"line {rows_between + 2}" in said and "mixes" in said
