-- Runs the statements that Python writes.

-- Runs the query that an entry point writes, and returns its rows, which have the type of `shape`.
-- Compiling a self-join takes JIT longer than running it. For enable_nestloop, see contents.planner_settings.
-- With synchronized scans, two branches' copies of a correlated subquery with a LIMIT could get different rows.
CREATE OR REPLACE FUNCTION happi._rows(
    shape anyelement, entry text, arguments jsonb, threshold float8 DEFAULT 0, search_path text DEFAULT NULL
) RETURNS SETOF anyelement
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET jit = off SET enable_nestloop = on
SET gin_fuzzy_search_limit = 0 SET synchronize_seqscans = off AS $$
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

-- Until the transaction ends. Compiling a star takes JIT far longer than running it.
CREATE OR REPLACE FUNCTION happi._turn_off_workers_jit() RETURNS void
LANGUAGE plpgsql VOLATILE SET citus.propagate_set_commands = local SET jit = off AS $$
BEGIN
    SET LOCAL jit = off;
END
$$;

-- Gives the rows of a staged query as JSON; see happi_pg/server/staged_route.py.
CREATE OR REPLACE FUNCTION happi._run_stages(query text, threshold float8, search_path text) RETURNS text
LANGUAGE plpython3u STABLE SET search_path = pg_catalog, pg_temp AS $$
    if "happi @version@" in GD or not plpy.execute("SELECT happi._load() AS fault")[0]["fault"]:
        return GD["happi @version@"].run_stages(query, threshold, search_path)
$$;
