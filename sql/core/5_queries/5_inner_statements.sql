-- Functions that take a statement as text.

-- Volatile, since only then may a function run EXPLAIN.
CREATE OR REPLACE FUNCTION happi._plan_of(statement text, is_verbose boolean) RETURNS text
LANGUAGE plpgsql VOLATILE AS $$
DECLARE
    plan pg_catalog.text;
BEGIN
    EXECUTE pg_catalog.format('EXPLAIN (FORMAT JSON, VERBOSE %s) %s', is_verbose::pg_catalog.text, statement)
    INTO plan USING 0::pg_catalog.float8, '{}'::pg_catalog.jsonb;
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

-- The same for a live view whose query may give other rows each time. A stored row that it no longer gives would
-- count as impossible, so that must not go unsaid.
CREATE OR REPLACE FUNCTION happi._derivations_of_every_row(view regclass, settings jsonb, query text)
RETURNS TABLE (place tid, derivation bytea) LANGUAGE plpgsql STABLE ROWS 10000 AS $$
DECLARE
    places pg_catalog.tid[] := '{}';
BEGIN
    FOR place, derivation IN SELECT * FROM happi._derivations_under(settings, query) LOOP
        places := pg_catalog.array_append(places, place);
        RETURN NEXT;
    END LOOP;
    PERFORM happi._check_rows_are_returned(view, places);
END
$$;

CREATE OR REPLACE FUNCTION happi._check_rows_are_returned(view regclass, places tid[]) RETURNS void
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    missing bigint;
    problem text;
    advice CONSTANT text := 'Its values may depend on the order of a table''s rows. Put ORDER BY in its aggregates and '
        'before its LIMIT, and add numerics or round the floats. Until then, call happi_refresh with rebuild => true.';
BEGIN
    EXECUTE format('SELECT count(*) - (SELECT count(DISTINCT place) FROM unnest($1) place) FROM %s', view)
    INTO missing USING places;
    problem := format('the query of the live view %s no longer returns %s of its stored rows', view, missing);
    IF missing = 0 THEN
        RETURN;
    ELSIF (SELECT mode = 'immediate' AND NOT is_stale FROM happi._views WHERE relation = view) THEN
        RAISE object_not_in_prerequisite_state USING MESSAGE = problem, HINT = advice;
    END IF;
    -- It may only be waiting for a refresh.
    RAISE WARNING USING MESSAGE = problem || ', which are left out', HINT = advice;
END
$$;
