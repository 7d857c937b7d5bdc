from happi_pg.engine.quoting import identifier, literal

AWKWARD = ["Upper", "two words", 'a"b', "1st", "é", "a$", "it's", "back\\slash"]


def test_every_name_that_postgresql_quotes_is_quoted(db):
    names = [word for (word,) in db.rows("SELECT word FROM pg_get_keywords()")] + AWKWARD
    quoted = dict(db.rows("SELECT name, quote_ident(name) FROM unnest(%s::text[]) name", names))
    # A word that only another version reserves may be quoted needlessly.
    assert [name for name in names if identifier(name) not in (quoted[name], f'"{name}"')] == []


def test_strings_are_quoted_as_by_postgresql(db):
    assert [literal(text) for text in AWKWARD] == [db.value("SELECT quote_literal(%s::text)", t) for t in AWKWARD]
