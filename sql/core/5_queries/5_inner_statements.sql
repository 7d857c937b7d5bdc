-- Functions that take a statement as text.

-- Volatile, since only then may a function run EXPLAIN.
CREATE OR REPLACE FUNCTION happi._plan_of(statement text, is_verbose boolean) RETURNS text
LANGUAGE plpgsql VOLATILE AS $$
DECLARE
    plan pg_catalog.text;
BEGIN
    EXECUTE pg_catalog.format('EXPLAIN (FORMAT JSON, VERBOSE %s) %s', is_verbose::pg_catalog.text, statement)
    INTO plan USING 0::pg_catalog.float8;
    RETURN plan;
END
$$;

-- Runs a query for the derivations of a live view's rows, under the settings of that view's creation.
CREATE OR REPLACE FUNCTION happi._derivations_under(settings jsonb, query text) RETURNS TABLE (place tid, derivation bytea)
LANGUAGE plpgsql STABLE ROWS 10000 AS $$
DECLARE
    callers pg_catalog.jsonb := (SELECT pg_catalog.jsonb_object_agg(name, pg_catalog.current_setting(name))
                                 FROM pg_catalog.jsonb_object_keys(settings) name);
BEGIN
    PERFORM pg_catalog.set_config(key, value, true) FROM pg_catalog.jsonb_each_text(settings);
    RETURN QUERY EXECUTE query;
    PERFORM pg_catalog.set_config(key, value, true) FROM pg_catalog.jsonb_each_text(callers);
END
$$;
