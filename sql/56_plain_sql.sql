-- Plain SQL over uncertain tables. For the ids of rows, see happi_pg/relational/identities.py.

CREATE OR REPLACE FUNCTION happi._as_integer(eight bytea) RETURNS bigint STABLE PARALLEL SAFE
RETURN ('x' || encode(eight, 'hex'))::bit(64)::bigint;

CREATE OR REPLACE FUNCTION happi._fact_id(slot integer, key text[]) RETURNS bigint STABLE PARALLEL SAFE
RETURN happi._as_integer(substr(sha256(convert_to(slot::text || key::text, getdatabaseencoding())), 1, 8));

CREATE OR REPLACE FUNCTION happi._fact_id(slot integer, key bigint) RETURNS bigint STABLE PARALLEL SAFE
RETURN CASE WHEN key >> 56 = 0 THEN (slot::bigint << 56) | key ELSE happi._fact_id(slot, ARRAY[key::text]) END;

-- One row must have one name in every provenance value, whatever the settings.
CREATE OR REPLACE FUNCTION happi._steady_json(value anyelement) RETURNS jsonb
LANGUAGE sql STABLE PARALLEL SAFE SET TimeZone = 'UTC' SET DateStyle = 'ISO' SET IntervalStyle = 'postgres'
SET extra_float_digits = 1 SET bytea_output = 'hex' AS 'SELECT pg_catalog.to_jsonb(value)';

CREATE OR REPLACE FUNCTION happi._steady_text(value anyelement) RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE SET DateStyle = 'ISO' SET IntervalStyle = 'postgres' SET extra_float_digits = 1
AS $$ BEGIN RETURN CASE pg_catalog.num_nulls(value) WHEN 0 THEN pg_catalog.format('%s', value) END; END $$;

-- The text of a view, and that of a row that it lends, spell an array's NULL as only this setting reads it.
CREATE OR REPLACE FUNCTION happi._reads_null_elements() RETURNS boolean STABLE
RETURN current_setting('array_nulls')::boolean OR happi._raise(
    '0A000', 'a view with arrays is not supported while array_nulls is off', NULL, 'SET array_nulls = on.') IS NULL;

CREATE OR REPLACE FUNCTION happi._sized(name jsonb) RETURNS bytea STABLE PARALLEL SAFE
RETURN int4send(octet_length(name::text)) || convert_to(name::text, getdatabaseencoding());

-- Volatile, since only then may a function run EXPLAIN. Citus would leave this setting off until the commit.
CREATE OR REPLACE FUNCTION happi._plan_of(statement text, is_verbose boolean) RETURNS text
LANGUAGE plpgsql VOLATILE SET citus.enable_local_execution = off AS $$
DECLARE
    plan pg_catalog.text;
BEGIN
    EXECUTE pg_catalog.format('EXPLAIN (FORMAT JSON, VERBOSE %s) %s', is_verbose::pg_catalog.text, statement)
    INTO plan USING 0::pg_catalog.float8;
    RETURN plan;
END
$$;

-- What compiled text takes for granted of a table.
CREATE OR REPLACE FUNCTION happi._assumptions(relation regclass) RETURNS text[]
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN ARRAY(
        SELECT 'probability ' || (happi._column_names(tbl, ARRAY[prob]))[1] FROM happi._uncertain WHERE tbl = relation
        UNION SELECT happi._dependence_text(relation) FROM happi._uncertain WHERE tbl = relation
        UNION SELECT 'certain' WHERE NOT happi._is_uncertain(relation)
        UNION SELECT 'no heirs' FROM pg_class WHERE oid = relation AND NOT relhassubclass AND relkind <> 'p'
        UNION SELECT 'key ' || array_to_string(columns, ', ') FROM happi._unique_keys(relation)
              WHERE NOT may_be_null OR EXISTS (SELECT FROM happi._dependences WHERE tbl = relation)
        ORDER BY 1);
END
$$;

-- For the text that happi_sql_compile and happi_compile return, which users may have stored.
CREATE OR REPLACE FUNCTION happi._assume(relation regclass, VARIADIC assumptions text[]) RETURNS boolean
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF NOT assumptions <@ happi._assumptions(relation) THEN
        RAISE object_not_in_prerequisite_state USING
            MESSAGE = format('%s has changed since this query was compiled', relation),
            DETAIL = format('The query assumes: %s.', array_to_string(assumptions, '; ')),
            HINT = 'Call happi_sql_compile or happi_compile again.';
    END IF;
    RETURN true;
END
$$;

CREATE OR REPLACE FUNCTION happi_sql(sql text, threshold float8 DEFAULT 0, method text DEFAULT 'auto')
RETURNS TABLE (answer jsonb, prob float8, prob_low float8, prob_high float8)
STABLE BEGIN ATOMIC
    SELECT * FROM happi._answers(
        'sql_answers', jsonb_build_array(sql, current_setting('search_path'), happi._in_full(threshold), method),
        threshold, method, current_setting('search_path'));
END;
COMMENT ON FUNCTION happi_sql IS 'The answers of a SELECT over uncertain tables, each with its probability.';

CREATE OR REPLACE FUNCTION happi_sql_top(sql text, k bigint, method text DEFAULT 'auto')
RETURNS TABLE (answer jsonb, prob float8, prob_low float8, prob_high float8)
STABLE BEGIN ATOMIC
    SELECT * FROM happi._top('sql_answers', jsonb_build_array(sql, current_setting('search_path'), 0, method), k, method,
                             current_setting('search_path'));
END;
COMMENT ON FUNCTION happi_sql_top IS 'The k likeliest answers of a SELECT over uncertain tables, likeliest first.';

CREATE OR REPLACE FUNCTION happi_sql_compile(sql text, threshold float8 DEFAULT 0, method text DEFAULT 'auto') RETURNS text
STABLE RETURN happi._read(
    'sql_compiled', jsonb_build_array(sql, current_setting('search_path'), happi._in_full(threshold), method));
COMMENT ON FUNCTION happi_sql_compile IS
    'A SELECT over uncertain tables as plain SQL, with its own columns and then prob, prob_low and prob_high.';

CREATE OR REPLACE FUNCTION happi_sql_trace(sql text, matching jsonb DEFAULT '{}')
RETURNS TABLE (answer jsonb, provenance happi.provenance)
STABLE BEGIN ATOMIC
    SELECT * FROM happi._rows(
        NULL::happi._trace, 'sql_traces', jsonb_build_array(sql, current_setting('search_path'), matching::text),
        0, current_setting('search_path'));
END;
COMMENT ON FUNCTION happi_sql_trace IS 'The answers of a SELECT over uncertain tables, each with its provenance.';
