-- Aggregates over uncertain rows; see happi_pg/planning/group_by.py.

CREATE OR REPLACE FUNCTION happi._outcomes(derivations bytea, labels bytea, inputs text[], request text)
RETURNS happi._outcome[] LANGUAGE plpython3u STABLE AS $$
    if "happi @version@" in GD or not plpy.execute("SELECT happi._load() AS fault")[0]["fault"]:
        return GD["happi @version@"].outcomes(derivations, labels, inputs, request)
$$;

-- All the digits of a float, whatever the caller's extra_float_digits.
CREATE OR REPLACE FUNCTION happi._digits(number anyelement) RETURNS text
LANGUAGE plpgsql IMMUTABLE STRICT SET extra_float_digits = 1 AS 'BEGIN RETURN number::pg_catalog.text; END';

-- SPARQL's kinds of number, of which a sum has the highest. Anything else makes it an error.
CREATE OR REPLACE FUNCTION happi._number_rank(term happi._term) RETURNS integer IMMUTABLE
RETURN coalesce(array_position('{integer,decimal,float,double}', (term).kind), 5);

CREATE OR REPLACE FUNCTION happi._sum_as_term(total numeric, rank integer) RETURNS happi._term IMMUTABLE
RETURN happi._of_value(('{integer,decimal,float,double}'::text[])[coalesce(rank, 1)], coalesce(total, 0));

CREATE OR REPLACE FUNCTION happi._number_of(term happi._term) RETURNS numeric IMMUTABLE
RETURN CASE WHEN happi._is_number(term) THEN (term).value END;

CREATE OR REPLACE FUNCTION happi._average(total happi._term, count numeric) RETURNS happi._term IMMUTABLE STRICT
RETURN CASE count WHEN 0 THEN total ELSE happi._arithmetic('/', total, happi._of_value('integer', count)) END;

CREATE OR REPLACE FUNCTION happi._group_concat(cells text[], separator text) RETURNS text IMMUTABLE
RETURN (SELECT CASE WHEN count(*) = count(lexical)
                    THEN happi._cell(happi._string(coalesce(string_agg(lexical, separator ORDER BY lexical COLLATE "C"), ''))) END
        FROM unnest(cells) cell, happi._access('STR', happi._parse(cell)));

CREATE OR REPLACE FUNCTION happi._expected_number(term happi._term) RETURNS numeric LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
    IF happi._is_number(term) IS NOT TRUE THEN
        RAISE feature_not_supported USING
            MESSAGE = format('an expected value of %s, which is no number, is not supported',
                             coalesce(happi._cell(term), 'an unbound variable or an error')),
            HINT = 'Keep such solutions out with FILTER isNumeric, or give them a value with COALESCE.';
    END IF;
    RETURN term.value;
END
$$;

CREATE OR REPLACE FUNCTION happi._as_json(cell text) RETURNS jsonb IMMUTABLE STRICT
RETURN CASE WHEN happi._is_number(happi._parse(cell)) THEN to_jsonb((happi._parse(cell)).value) ELSE to_jsonb(cell) END;

CREATE OR REPLACE FUNCTION happi_expected(sparql text, graph regclass DEFAULT happi._graph_named('triples'))
RETURNS TABLE (answer jsonb, prob float8) STABLE BEGIN ATOMIC
    SELECT * FROM happi._rows(NULL::happi._expected, 'sparql_expected', jsonb_build_array(sparql, graph::bigint));
END;
COMMENT ON FUNCTION happi_expected IS 'Each group of a SPARQL query with its aggregates'' expected values.';

CREATE OR REPLACE FUNCTION happi_sql_expected(sql text) RETURNS TABLE (answer jsonb, prob float8) STABLE BEGIN ATOMIC
    SELECT * FROM happi._rows(NULL::happi._expected, 'sql_expected', jsonb_build_array(sql, current_setting('search_path')),
                              0, current_setting('search_path'));
END;
COMMENT ON FUNCTION happi_sql_expected IS 'Each group of a SELECT with its aggregates'' expected values.';
