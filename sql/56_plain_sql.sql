-- Plain SQL over uncertain tables. For the ids of rows, see happi_pg/relational/fact_ids.py.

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

-- What compiled text takes for granted of the columns that it reads.
CREATE OR REPLACE FUNCTION happi._column_assumptions(relation regclass) RETURNS TABLE (name name, assumption text)
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path = pg_catalog, pg_temp SET quote_all_identifiers = off AS $$
BEGIN
    RETURN QUERY
    SELECT attname, format('column %s %s', attname, format_type(atttypid, atttypmod))
                    || CASE WHEN attcollation IN (0, 100) THEN '' ELSE ' collate ' || attcollation::regcollation END
    FROM pg_attribute WHERE attrelid = relation AND attnum > 0 AND NOT attisdropped
    UNION ALL SELECT attname, 'not null ' || attname FROM unnest(happi._not_null_columns(relation)) attname;
END
$$;

-- What it takes for granted of a whole table.
CREATE OR REPLACE FUNCTION happi._assumptions(relation regclass) RETURNS text[]
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN ARRAY(
        SELECT 'probability ' || (happi._column_names(tbl, ARRAY[prob]))[1] FROM happi._uncertain WHERE tbl = relation
        UNION SELECT happi._dependence_text(relation) FROM happi._uncertain WHERE tbl = relation
        UNION SELECT 'certain' WHERE NOT happi._is_uncertain(relation)
        UNION SELECT 'live view ' || id FROM happi._views v WHERE v.relation = _assumptions.relation
        UNION SELECT 'no heirs' FROM pg_class WHERE oid = relation AND NOT relhassubclass AND relkind <> 'p'
        UNION SELECT 'key ' || array_to_string(columns, ', ') FROM happi._unique_keys(relation)
              WHERE NOT may_be_null OR EXISTS (SELECT FROM happi._dependences WHERE tbl = relation)
        ORDER BY 1);
END
$$;

-- For the text that happi_sql_compile and happi_compile return, which users may have stored.
CREATE OR REPLACE FUNCTION happi._assume(relation regclass, VARIADIC assumptions text[]) RETURNS boolean
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    broken text := (SELECT string_agg(assumption, '; ') FROM (
        SELECT unnest(assumptions) EXCEPT SELECT unnest(happi._assumptions(relation))
        EXCEPT SELECT assumption FROM happi._column_assumptions(relation) ORDER BY 1) b (assumption));
BEGIN
    IF current_setting('gin_fuzzy_search_limit') <> '0' THEN
        RAISE object_not_in_prerequisite_state USING
            MESSAGE = 'gin_fuzzy_search_limit could drop some of the derivations of a compiled query',
            HINT = 'SET gin_fuzzy_search_limit = 0.';
    ELSIF broken IS NOT NULL THEN
        RAISE object_not_in_prerequisite_state USING
            MESSAGE = format('%s has changed since this query was compiled', relation),
            DETAIL = format('The query assumes: %s.', broken),
            HINT = 'Call happi_sql_compile or happi_compile again.';
    END IF;
    RETURN true;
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
