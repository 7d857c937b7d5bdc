"""Live views that other queries read, for the tables and the oracle of sql_worlds.py."""

# Each reads a view whose first column is an integer, beside the tables that the view may read too.
ON_TOP = [
    "SELECT x.z AS a, r.b FROM {0} x (z) JOIN r ON r.a <> x.z",
    "SELECT s.a FROM s WHERE s.a NOT IN (SELECT z FROM {0} x (z))",
    "SELECT x.z AS a FROM {0} x (z) JOIN {0} y (z) ON x.z < y.z",
    "SELECT t.b AS a, x.z AS b FROM t LEFT JOIN {0} x (z) ON x.z = t.c",
    "SELECT count(*)::int AS a FROM {0} x (z) JOIN k ON k.a = x.z",
    "SELECT z AS a FROM {0} x (z) EXCEPT SELECT b FROM r",
]


def create_stacked(db, name, sql, threshold=0, mode="immediate"):
    """In each world, the oracle's view of that name has the stored rows that the query returns there."""
    db.create_view(name, sql, None, threshold, mode)
    columns = ", ".join(column.name for column in db.run(f"TABLE {name}").description[:-3])
    db.run(f"""BEGIN; SET LOCAL search_path = worlds, scratch;
               CREATE VIEW worlds.{name} AS SELECT {columns} FROM scratch.{name} INTERSECT ({sql}); COMMIT""")
