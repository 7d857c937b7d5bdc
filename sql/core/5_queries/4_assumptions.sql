-- What a compiled statement takes for granted, and checks when it runs.

-- A view's definition spells an array's NULL in a way that only this setting reads back. So do the rows of a view
-- that is read with its owner's privileges.
CREATE OR REPLACE FUNCTION happi._reads_null_elements() RETURNS boolean STABLE
RETURN current_setting('array_nulls')::boolean OR happi._raise(
    '0A000', 'a view with arrays is not supported while array_nulls is off', NULL, 'SET array_nulls = on.') IS NULL;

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

-- A hash of all that compiled text copies from behind a live view: definitions, and the names of tables.
CREATE OR REPLACE FUNCTION happi._definitions_behind(live_view regclass) RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path = pg_catalog, pg_temp SET quote_all_identifiers = off
SET TimeZone = 'UTC' SET DateStyle = 'ISO' SET IntervalStyle = 'postgres' SET extra_float_digits = 1
SET bytea_output = 'hex' SET lc_monetary = 'C' SET standard_conforming_strings = on AS $$
BEGIN
    RETURN (SELECT left(encode(sha256(convert_to(string_agg(part, ';' ORDER BY part COLLATE "C"), 'UTF8')), 'hex'), 16)
            FROM unnest(happi._relations_under(live_view)) relation,
                 concat(relation::regclass, ' ', pg_get_viewdef(relation)) part);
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
        UNION SELECT 'definitions ' || happi._definitions_behind(relation)
              WHERE happi._source_of(relation) IS NOT NULL AND happi._is_uncertain(relation)
        -- No child tables. Stored text has these words.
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
