"""Empties a schema between tests.

Making or dropping a schema has PostgreSQL forget all its plans, and happi's own statements then take longer to plan
again than most tests take to run. So the schema stays, unless a test has done more than fill it with the usual things.
"""

# In the order in which they are dropped. A live view goes with its tables at less cost than with a view that it reads.
_USUAL_KINDS = ["table", "view", "sequence", "function"]
_CONTENTS = """
    SELECT type, array_agg(identity ORDER BY objid) FROM pg_depend, pg_identify_object(classid, objid, 0)
    WHERE refclassid = 'pg_namespace'::regclass AND refobjid = to_regnamespace(%s) GROUP BY type"""
_IS_AS_NEW = """
    SELECT EXISTS (SELECT FROM pg_namespace WHERE nspname = %s AND nspacl IS NULL
                   AND pg_get_userbyid(nspowner) = current_user)"""


def empty(db, schema):
    contents = dict(db.rows(_CONTENTS, schema))
    if contents.keys() <= set(_USUAL_KINDS) and db.value(_IS_AS_NEW, schema):
        drops = [
            f"DROP {kind} IF EXISTS {', '.join(contents[kind])} CASCADE" for kind in _USUAL_KINDS if kind in contents
        ]
        db.run("; ".join(drops))
    else:
        db.run(f"DROP SCHEMA {schema} CASCADE; CREATE SCHEMA {schema}")
