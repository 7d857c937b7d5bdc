-- The values of SPARQL's aggregates; see happi_pg/sparql/aggregation.py.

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
