-- The bridge to the package happi_pg.

-- Imports the package from the server's own library folder, which no user can redirect.
-- Only superusers may read pg_config. Returns the reason if it fails.
CREATE OR REPLACE FUNCTION happi._load() RETURNS text
LANGUAGE plpython3u STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    import importlib, importlib.util, sys

    folder = plpy.execute("SELECT setting FROM pg_config WHERE name = 'PKGLIBDIR'")[0]["setting"]
    package = f"{folder}/happi/@version@/happi_pg"
    for name in [name for name in sys.modules if name.partition(".")[0] == "happi_pg"]:
        del sys.modules[name]
    try:
        spec = importlib.util.spec_from_file_location("happi_pg", f"{package}/__init__.py")
        sys.modules["happi_pg"] = module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        if module.__version__ != "@version@":
            return f"the folder {package} holds version {module.__version__}"
        GD["happi @version@"] = importlib.import_module("happi_pg.server.entry_points")
    except Exception as error:
        return str(error)
$$;

-- The functions in PL/Python return NULL on failure; see happi_pg/server/failures.py.
-- Most of their statements look up a few rows, and would take longer to plan than to run.
CREATE OR REPLACE FUNCTION happi._python_read(entry text, arguments jsonb, payload bytea) RETURNS text
LANGUAGE plpython3u STABLE
SET search_path = pg_catalog, pg_temp SET jit = off SET array_nulls = on SET extra_float_digits = 1
SET gin_fuzzy_search_limit = 0 SET plan_cache_mode = force_generic_plan AS $$
    if "happi @version@" in GD or not plpy.execute("SELECT happi._load() AS fault")[0]["fault"]:
        return GD["happi @version@"].call(entry, arguments, payload)
$$;

-- A writer's settings must not change what a view holds, nor may a policy hide facts from it.
CREATE OR REPLACE FUNCTION happi._python_write(entry text, arguments jsonb) RETURNS text
LANGUAGE plpython3u VOLATILE
SET search_path = pg_catalog, pg_temp SET jit = off SET array_nulls = on SET extra_float_digits = 1
SET gin_fuzzy_search_limit = 0 SET plan_cache_mode = force_generic_plan SET row_security = off
SET happi._is_maintaining = on AS $$
    if "happi @version@" in GD or not plpy.execute("SELECT happi._load() AS fault")[0]["fault"]:
        return GD["happi @version@"].call(entry, arguments, None)
$$;

-- Volatile, or the planner might call it ahead of time to estimate a condition.
CREATE OR REPLACE FUNCTION happi._fail() RETURNS text
LANGUAGE plpgsql VOLATILE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    failure jsonb := happi._python_read('take_failure', '[]', NULL);
    query text := failure ->> 'query';
    unused refcursor;
BEGIN
    IF failure IS NULL THEN
        RAISE object_not_in_prerequisite_state USING
            MESSAGE = 'the extension happi is at version @version@, but its Python of that version cannot be loaded',
            DETAIL = coalesce(happi._load(), 'It has only just been installed.'),
            HINT = 'Run "happi install" on the server, then ALTER EXTENSION happi UPDATE.';
    ELSIF query IS NOT NULL THEN
        -- RAISE cannot point into a user's text, so PostgreSQL is left to reject it again.
        PERFORM set_config('search_path', failure ->> 'search_path', true);
        OPEN unused FOR EXECUTE query;
        PERFORM pg_catalog.set_config('search_path', 'pg_catalog, pg_temp', true);
    END IF;
    RETURN happi._raise(failure ->> 'sqlstate', failure ->> 'message', failure ->> 'detail', failure ->> 'hint');
END
$$;

CREATE OR REPLACE FUNCTION happi._read(entry text, arguments jsonb, payload bytea DEFAULT NULL) RETURNS text
STABLE RETURN coalesce(happi._python_read(entry, arguments, payload), happi._fail());

CREATE OR REPLACE FUNCTION happi._write(entry text, arguments jsonb) RETURNS text
RETURN coalesce(happi._python_write(entry, arguments), happi._fail());

CREATE OR REPLACE FUNCTION happi._run(entry text, arguments jsonb) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM happi._write(entry, arguments);
END
$$;
