from xml.etree import ElementTree

from tests.support import oracle
from tests.support.database import ONE_STOP, happi


def explain(db, sparql, *options):
    return happi("explain", sparql, "--dsn", db.dsn, "--graph", "scratch.triples", *options)


def texts(svg):
    root = ElementTree.parse(svg).getroot()
    assert {element.tag.partition("}")[2] for element in root.iter()} <= {
        "svg",
        "g",
        "title",
        "polygon",
        "path",
        "rect",
        "text",
    }
    return [element.text for element in root.iter("{http://www.w3.org/2000/svg}text")]


def test_the_likeliest_answer_by_default(flights):
    result = explain(flights, ONE_STOP)
    lines = [" ".join(line.split()) for line in result.stdout.splitlines()]
    assert lines[:2] == ["?city1 = SIN, ?city3 = MUN", "Probability: 0.564"]
    assert lines[4:6] == ["0.48 SIN A1 DEL [e1, 0.8]", "DEL A2 MUN [e3, 0.6]"]
    assert lines[-3:] == ["0.94 e3 0.6 DEL A2 MUN", "0.18 e1 0.8 SIN A1 DEL", "0.12 e2 0.7 SIN A2 DEL"]
    assert "likeliest of 3" in result.stderr


def test_choosing_an_answer(flights):
    assert "Probability: 0.36" in explain(flights, ONE_STOP, "--answer", "city1=DEL", "?city3=JFK").stdout
    assert "no answer with ?city3 = 'LAX'" in explain(flights, ONE_STOP, "--answer", "city3=LAX").stderr
    assert "does not select ?x" in explain(flights, ONE_STOP, "--answer", "x=1").stderr


def test_terms_stay_text(db, tmp_path):
    terms = ['"]; x -> y [label="', "<script>&lt;\\N</script>", "<b>bold</b>\\"]
    db.graph([(*terms, 0.5), ("\x1b[31m\n", "p", "o", 0.5)])
    result = explain(db, "ASK { ?s ?p ?o }", "--svg", tmp_path / "a.svg")
    assert "\x1b" not in result.stdout
    shown = [text.replace("\xa0", " ") for text in texts(tmp_path / "a.svg")]
    assert {terms[0], f"{terms[1]}  0.5", terms[2], "\\x1b[31m\\n"} <= set(shown)


def test_a_hard_answer_gets_bounds_and_a_cut_picture(db, tmp_path):
    db.graph(oracle.tangled_graph(25))
    result = explain(db, oracle.TRIANGLE, "--svg", tmp_path / "a.svg")
    assert result.returncode == 0 and "Probability: between" in result.stdout
    assert "happi.answer_timeout" in result.stderr
    assert any(text.startswith("cut to the 25 facts") for text in texts(tmp_path / "a.svg"))
