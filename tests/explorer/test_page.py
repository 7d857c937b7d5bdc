from selenium.webdriver import Keys

from tests.explorer.driving import sleepers
from tests.support.database import ONE_STOP, wait_until

CONNECTIONS = ("SIN MUN 0.564", "DEL BAR 0.48", "DEL JFK 0.36")


def test_from_an_empty_database_to_a_repair(page, db):
    page.open()
    page.find("#example").click()
    page.expect_rows(*CONNECTIONS)
    page.expect("#catalog .entry", ["flights 5 facts", "closure 2 rows", "one_stop 3 answers"])
    page.expect(
        ".fact", ["DEL A2 MUN influence 0.94 0.6", "SIN A1 DEL influence 0.18 0.8", "SIN A2 DEL influence 0.12 0.7"]
    )
    assert page.texts(".derivation") == ["0.48 SIN A1 DEL 0.8 DEL A2 MUN 0.6", "0.42 SIN A2 DEL 0.7 DEL A2 MUN 0.6"]
    assert set(page.texts("#why svg text")) == {"SIN", "DEL", "MUN", "A1 0.8", "A2 0.7", "A2 0.6"}

    page.find("button.picture").send_keys(Keys.ENTER)
    assert "SIN" in page.texts("#enlarged svg text")
    page.press(Keys.ESCAPE)

    page.find(".fact input").send_keys(Keys.PAGE_DOWN * 3)
    page.expect("#why-probability", ["0.564 → 0.282"])
    assert db.value("SELECT prob FROM flights WHERE id = 3") == 0.6
    db.run(page.text("#update"))
    page.find("#run").click()
    page.expect_rows("SIN MUN 0.282", "DEL BAR 0.24", "DEL JFK 0.18")


def test_by_keyboard_and_by_bookmark(page, flights, tmp_path):
    page.open()
    page.expect_rows("MUN BAR 0.8", "SIN DEL 0.7", "DEL MUN 0.6")
    page.press("/")
    page.browser.switch_to.active_element.send_keys(Keys.CONTROL, "a")
    page.browser.execute_cdp_cmd("Input.insertText", {"text": ONE_STOP})
    page.browser.switch_to.active_element.send_keys(Keys.CONTROL, Keys.ENTER)
    page.expect_rows(*CONNECTIONS)
    page.press(Keys.TAB, Keys.PAGE_UP * 4, Keys.TAB, Keys.TAB, Keys.END, Keys.ENTER)
    page.expect_rows(*CONNECTIONS[:2])
    page.expect("#why-probability", ["0.48"])

    page.browser.execute_cdp_cmd("Browser.setDownloadBehavior", {"behavior": "allow", "downloadPath": str(tmp_path)})
    page.find("#download").send_keys(Keys.ENTER)
    wait_until(lambda: (tmp_path / "answers.csv").exists() and (tmp_path / "answers.csv").read_text())
    assert (tmp_path / "answers.csv").read_text().splitlines()[1:] == [
        "SIN,MUN,0.564,0.564,0.564",
        "DEL,BAR,0.48,0.48,0.48",
    ]

    bookmark = page.browser.current_url
    page.browser.refresh()
    page.expect_rows(*CONNECTIONS[:2])
    page.expect("#why-probability", ["0.48"])
    page.browser.back()
    page.expect_rows("MUN BAR 0.8", "SIN DEL 0.7", "DEL MUN 0.6")

    page.browser.get(bookmark.replace(page.explorer.token, "of-an-earlier-run"))
    assert "from a bookmark" in page.text("#no-rows") and page.texts("#rows tbody tr") == []
    page.find("#run").click()
    page.expect_rows(*CONNECTIONS[:2])


def test_errors_are_marked_and_a_query_can_be_cancelled(page, flights):
    page.open(query="SELECT '😀',\n  subjct FROM triples")
    assert "(line 2, column 3)" in page.text("#error") and page.texts("mark") == ["subjct"]
    page.open(query="SELECT * {\n ?s <😀> ?o OPTONAL { } }", graph="triples")
    page.expect("mark", ["OPTONAL"])
    assert "Did you mean OPTIONAL?" in page.text("#error")

    page.open(query="SELECT pg_sleep(100)::text")
    wait_until(lambda: sleepers(flights))
    page.press(Keys.ESCAPE)
    wait_until(lambda: not sleepers(flights))
    assert page.texts("#no-rows") == ["Cancelled."] and page.texts("mark") == []


def test_terms_stay_text(page, db):
    terms = ["<script>document.title=1</script>", '"><img src=x onerror=alert(1)>', "=</text><a>&lt;"]
    db.graph([(*terms, 0.5)])
    page.open()
    page.expect_rows(f"{terms[0]} {terms[2]} 0.5")
    page.expect("#why svg text", [f"{terms[1]} 0.5", terms[0], terms[2]])
    assert page.texts(".fact-name") == [" ".join(terms)] * 2 and page.texts(".predicate .name") == [terms[1]]
    assert page.evaluate("document.querySelectorAll('body :is(script, a, [onerror])').length") == 0
    assert f",'{terms[2]}," in page.explorer.post("/api/csv", query="TABLE triples").text


def test_rounding_makes_nothing_certain_or_exact(page, db):
    db.graph([("a", "p", "o", 1), ("b", "p", "o", 0.99999999), ("c", "p", "o", 1e-30)])
    page.open(query="SELECT ?s { ?s ?p ?o }", graph="triples", answer='{"s": "b"}')
    page.expect_rows("a 1", "b >0.9999", "c 1e-30")
    page.expect("#why svg text", ["p >0.9999", "b", "o"])
    bounds = "[{ low: 0.123449, high: 0.123451 }, { low: 0.50000001, high: 0.50000002 }, { low: 0.99999, high: 1 }]"
    shown = page.evaluate(f"import('./static/probability.js').then(({{ format }}) => {bounds}.map(format))")
    assert [each.split(" \N{EN DASH} ") for each in shown] == [["0.1234", "0.1235"], ["0.5", "0.5001"], ["0.9999", "1"]]


def test_an_answer_that_rounds_to_1_does_not_look_certain(page, db):
    db.graph([("a", "p", "o", 1), ("b", "p", "o", 1), ("b", "q", "o", 1e-30)])
    query = "SELECT ?s { ?s :p ?o FILTER NOT EXISTS { ?s :q ?o } }"
    db.run("SELECT happi_create_view('unopposed', %s)", query)
    page.open(query=query, graph="triples", answer='{"s": "b"}')
    page.expect_rows("a 1", "b >0.9999")
    page.expect("#why-probability, .derivation > .figure", [">0.9999"] * 2)
    page.find(".fact input").send_keys(Keys.HOME)
    page.expect("#why-probability", [">0.9999 → 0"])
    page.open(view="unopposed", answer='{"s": "a"}')
    page.expect_rows("a ≈1", "b ≈1")
    page.expect("#why-probability", ["1"])


def test_a_distribution_is_a_histogram(page, flights):
    def bars():
        return page.evaluate("[...document.querySelectorAll('.bin')].map((bin) => bin.title)")

    page.open(query="SELECT ?s (COUNT(*) AS ?n) { ?s ?p :DEL } GROUP BY ?s", graph="triples")
    page.expect("figcaption", ["n for SIN"])
    assert bars() == ["n = 1: 0.38", "n = 2: 0.56"]
    page.expect_rows("SIN 2 0.56", "SIN 1 0.38")
    page.find(".bin").click()
    page.expect("#why-probability", ["0.38"])

    page.open(query="SELECT count(*) AS n, max(id) AS last FROM triples WHERE id < 3")
    page.expect("figcaption", ["n", "last"])
    assert bars() == [
        "n = 0: 0.06",
        "n = 1: 0.38",
        "n = 2: 0.56",
        "last = 1: 0.24",
        "last = 2: 0.7",
        "last = no value: 0.06",
    ]

    page.open(query="SELECT sum(10 * id) AS total FROM triples WHERE id < 5")
    page.expect("figcaption", ["total"])
    assert bars()[:2] == ["total = 10 to under 15: 0.0192", "total = 15 to under 20: 0"]


def test_a_live_view_follows_writes_and_outlasts_a_lost_connection(page, flights, shared_connection):
    flights.run("SELECT happi_create_view('likely', %s, threshold => 0.5)", ONE_STOP)
    page.open(view="likely")
    page.find("#rows tbody tr").click()
    page.expect("#why-probability", ["0.564"])
    flights.insert([("DEL", "A1", "MUN", 0.2)])
    page.expect_rows("SIN MUN 0.6392", "DEL BAR 0.544")
    page.expect("#why-probability", ["0.6392"])

    shared_connection.run("ALTER DATABASE explored ALLOW_CONNECTIONS false")
    try:
        flights.run("""SELECT pg_terminate_backend(pid) FROM pg_stat_activity
                       WHERE datname = current_database() AND application_name = 'happi ui'""")
        assert "The connection to the database is lost" in page.text("#offline")
        flights.run("DELETE FROM triples WHERE object = 'BAR'")
    finally:
        shared_connection.run("ALTER DATABASE explored ALLOW_CONNECTIONS true")
    page.expect_rows("SIN MUN 0.6392")
    assert page.texts("#offline") == []


def test_dark_and_narrow(page, flights):
    def is_dark():
        return page.evaluate(
            "getComputedStyle(document.body).backgroundColor.match(/\\d+/g).every((part) => part < 64)"
        )

    page.emulate(width=360, scheme="dark")
    page.open()
    page.find(".fact")
    assert is_dark() and page.texts("#catalog") == []
    overflowing = "[...document.querySelectorAll('html, #main, .card, #results, #reasons')]"
    assert page.evaluate(f"{overflowing}.filter((each) => each.scrollWidth > each.clientWidth).length") == 0
    page.find("#theme").click()
    assert not is_dark()
    page.find("#theme").click()
    page.find("#toggle-catalog").click()
    page.find("li:nth-child(2) > .predicate").click()
    page.expect_rows("SIN DEL 0.8")


def test_prefixes_go_from_the_picture_where_names_stay_distinct(page, db):
    db.graph([("<http://a.test/paris>", "rel:near", "city:lyon", 0.5), ("city:lyon", "and/or", "person:paris", 0.5)])
    page.open(query="ASK { ?a ?p ?b . ?b ?q ?c }", graph="triples", answer="{}")
    page.expect("#why svg text", ["near 0.5", "and/or 0.5", "<http://a.test/paris>", "lyon", "person:paris"])
    assert "city:lyon" in page.evaluate(
        "[...document.querySelectorAll('#why svg title')].map((each) => each.textContent)"
    )
