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

-- Work stops once the answer is proven to be under the threshold.
CREATE OR REPLACE FUNCTION happi._solve(derivations bytea, method text, single boolean, threshold float8) RETURNS float8[]
LANGUAGE plpython3u STABLE STRICT AS $$
    if "happi @version@" in GD or not plpy.execute("SELECT happi._load() AS fault")[0]["fault"]:
        return GD["happi @version@"].solve(derivations, method, single, threshold)
$$;

CREATE OR REPLACE FUNCTION happi._bound(derivations bytea) RETURNS float8[]
LANGUAGE plpython3u STABLE STRICT AS $$
    if "happi @version@" in GD or not plpy.execute("SELECT happi._load() AS fault")[0]["fault"]:
        return GD["happi @version@"].bound(derivations)
$$;

-- These two give the bits of a float8, which leave Python far quicker than its digits. NULL only means that the
-- general way must take over. Once Python is loaded they run no query, so the leader of a parallel plan can call them.
CREATE OR REPLACE FUNCTION happi._solve_small(derivations bytea) RETURNS bigint
LANGUAGE plpython3u STABLE STRICT PARALLEL RESTRICTED AS $$
    if "happi @version@" in GD or not plpy.execute("SELECT happi._load() AS fault")[0]["fault"]:
        return GD["happi @version@"].solve_small(derivations)
$$;

CREATE OR REPLACE FUNCTION happi._solve_rows(state bytea) RETURNS bigint LANGUAGE plpython3u STABLE STRICT AS $$
    if "happi @version@" in GD or not plpy.execute("SELECT happi._load() AS fault")[0]["fault"]:
        return GD["happi @version@"].solve_rows(state)
$$;

CREATE OR REPLACE FUNCTION happi._as_float(bits bigint) RETURNS float8
LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE AS 'int8up';

-- RAISE refuses a NULL option, and would show an empty one.
CREATE OR REPLACE FUNCTION happi._raise(code text, message text, detail text, hint text) RETURNS text
LANGUAGE plpgsql VOLATILE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF detail <> '' AND hint <> '' THEN
        RAISE USING ERRCODE = code, MESSAGE = message, DETAIL = detail, HINT = hint;
    ELSIF detail <> '' THEN
        RAISE USING ERRCODE = code, MESSAGE = message, DETAIL = detail;
    ELSIF hint <> '' THEN
        RAISE USING ERRCODE = code, MESSAGE = message, HINT = hint;
    END IF;
    RAISE USING ERRCODE = code, MESSAGE = message;
END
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

-- A number with all its digits, whatever the caller's extra_float_digits.
CREATE OR REPLACE FUNCTION happi._in_full(number float8) RETURNS jsonb
STABLE SET extra_float_digits = 1 RETURN to_jsonb(number);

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

-- Runs the query that an entry point writes, and returns its rows, which have the type of `shape`.
-- Compiling a self-join takes JIT longer than running it. For enable_nestloop, see contents.planner_settings.
CREATE OR REPLACE FUNCTION happi._rows(
    shape anyelement, entry text, arguments jsonb, threshold float8 DEFAULT 0, search_path text DEFAULT NULL
) RETURNS SETOF anyelement
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET jit = off SET enable_nestloop = on
SET gin_fuzzy_search_limit = 0 AS $$
DECLARE
    statement text := happi._read(entry, arguments);
    has_citus boolean := to_regclass('pg_catalog.pg_dist_partition') IS NOT NULL;
    detail text;
    hint text;
BEGIN
    IF statement = 'null' THEN
        RETURN QUERY SELECT * FROM happi._rows_afresh(shape, entry, arguments, threshold, search_path);
        RETURN;
    ELSIF has_citus THEN
        -- Citus would forget it at the end of a subtransaction.
        PERFORM happi._turn_off_workers_jit();
    END IF;
    BEGIN
        -- The statement has a user's own SQL in it, whose functions must not write. The block's end undoes that.
        IF search_path IS NOT NULL THEN
            PERFORM set_config('transaction_read_only', 'on', true), set_config('search_path', search_path, true);
        END IF;
        RETURN QUERY EXECUTE statement USING threshold;
    EXCEPTION WHEN OTHERS OR query_canceled THEN
        -- Raised anew, or the error's context would quote the whole statement.
        GET STACKED DIAGNOSTICS detail = PG_EXCEPTION_DETAIL, hint = PG_EXCEPTION_HINT;
        IF SQLSTATE = '0A000' AND hint = '' AND has_citus THEN
            hint := 'Citus cannot run that on distributed tables. Read them directly, and not through a view.';
        END IF;
        PERFORM happi._raise(SQLSTATE, SQLERRM, detail, hint);
    END;
END
$$;

-- Being volatile, this has a new snapshot under READ COMMITTED; see happi_pg/engine/catalog/snapshots.py.
CREATE OR REPLACE FUNCTION happi._rows_afresh(
    shape anyelement, entry text, arguments jsonb, threshold float8, search_path text
) RETURNS SETOF anyelement LANGUAGE plpgsql VOLATILE AS $$
BEGIN
    RETURN QUERY SELECT * FROM happi._rows(shape, entry, arguments, threshold, search_path);
END
$$;
