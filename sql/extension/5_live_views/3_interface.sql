-- The calls on live views, each of which runs as the view's owner.

CREATE OR REPLACE FUNCTION happi._perform(id text, action text, arguments jsonb) RETURNS SETOF jsonb
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off SET enable_nestloop = on
SET standard_conforming_strings = on AS $$
DECLARE
    statement text := happi._maintain('view_action', jsonb_build_array(id, action, arguments));
    detail text;
    hint text;
BEGIN
    BEGIN
        RETURN QUERY EXECUTE statement;
    EXCEPTION WHEN OTHERS OR query_canceled THEN
        -- Raised anew, or the error's context would quote the whole statement.
        GET STACKED DIAGNOSTICS detail = PG_EXCEPTION_DETAIL, hint = PG_EXCEPTION_HINT;
        PERFORM happi._raise(SQLSTATE, SQLERRM, detail, hint);
    END;
END
$$;

-- Has a view's own function, which runs as its owner, perform an action of happi_pg/engine/views/actions.py.
CREATE OR REPLACE FUNCTION happi._as_owner(name regclass, action text, arguments jsonb DEFAULT '[]')
RETURNS SETOF jsonb LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN QUERY EXECUTE format('SELECT happi.%I($1, $2)', '_view_' || happi._own_view_id(name) || '_call')
    USING action, arguments;
END
$$;

CREATE OR REPLACE FUNCTION happi_create_view(
    name text, sparql text, graph regclass DEFAULT 'triples'::text, threshold float8 DEFAULT 0,
    mode text DEFAULT 'immediate', method text DEFAULT 'auto'
) RETURNS bigint
RETURN happi._write('create_view', jsonb_build_array(
    graph::bigint, name, sparql, happi._in_full(threshold), mode, method,
    current_schema(), current_setting('search_path')))::bigint;
COMMENT ON FUNCTION happi_create_view IS
    'Makes a table of a SPARQL query''s answers that follows its graph. Returns its number of rows.';

CREATE OR REPLACE FUNCTION happi_create_sql_view(
    name text, sql text, threshold float8 DEFAULT 0, mode text DEFAULT 'immediate', method text DEFAULT 'auto'
) RETURNS bigint
RETURN happi._write('create_sql_view', jsonb_build_array(
    name, sql, happi._in_full(threshold), mode, method, current_schema(), current_setting('search_path')))::bigint;
COMMENT ON FUNCTION happi_create_sql_view IS
    'Makes a table of the answers of a SELECT that follows its tables. Returns its number of rows.';

CREATE OR REPLACE FUNCTION happi_refresh(name regclass, rebuild boolean DEFAULT false) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM happi._as_owner(name, 'refresh', jsonb_build_array(rebuild));
END
$$;
COMMENT ON FUNCTION happi_refresh IS 'Applies a live view''s pending changes and deferred work, or rebuilds it.';

CREATE OR REPLACE FUNCTION happi_verify(name regclass)
RETURNS TABLE (problem text, answer jsonb, stored float8, expected float8)
BEGIN ATOMIC
    SELECT r.* FROM happi._as_owner(name, 'verify') found,
                    jsonb_to_record(found) r (problem text, answer jsonb, stored float8, expected float8);
END;
COMMENT ON FUNCTION happi_verify IS
    'A row for each difference between a live view and a fresh evaluation, and for each faulty trigger.';

-- The event trigger happi_on_drop removes its parts.
CREATE OR REPLACE FUNCTION happi_drop_view(name regclass) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM happi._drop_view(name);
END
$$;
COMMENT ON FUNCTION happi_drop_view IS 'Removes a live view and all that served it.';

-- Stable, so that it runs only where it is selected: for an unchecked view it evaluates the query.
CREATE OR REPLACE FUNCTION happi._is_stale(name regclass) RETURNS boolean LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (SELECT verdict::boolean FROM happi._as_owner(name, 'is_stale') verdict);
END
$$;

CREATE OR REPLACE VIEW happi.views AS
SELECT v.relation::text AS name, v.graph::text AS graph, r.*, happi._is_stale(v.relation) AS stale,
       v.tables::text[] AS tables
FROM (SELECT relation, graph, tables FROM happi._views JOIN pg_class c ON c.oid = relation
      WHERE pg_has_role(relowner, 'USAGE') OFFSET 0) v,
     happi._as_owner(v.relation, 'describe') described,
     jsonb_to_record(described) r (query text, mode text, threshold float8, pending_changes bigint, size bigint,
                                   method text, settings jsonb, counters jsonb);
GRANT SELECT ON happi.views TO PUBLIC;
COMMENT ON VIEW happi.views IS 'The live views that the current role owns.';
