CREATE OR REPLACE FUNCTION happi_query(
    sparql text, graph regclass DEFAULT happi._graph_named('triples'), threshold float8 DEFAULT 0,
    method text DEFAULT 'auto'
) RETURNS TABLE (answer jsonb, prob float8, prob_low float8, prob_high float8)
STABLE BEGIN ATOMIC
    SELECT * FROM happi._rows(NULL::happi._answer, 'answers_sql',
                              jsonb_build_array(sparql, graph::bigint, happi._in_full(threshold), method), threshold);
END;
COMMENT ON FUNCTION happi_query IS 'The answers of a SPARQL query, each with its probability.';

CREATE OR REPLACE FUNCTION happi_prob(sparql text, graph regclass, method text DEFAULT 'auto') RETURNS float8
STABLE RETURN coalesce(
    (SELECT * FROM happi._rows(NULL::float8, 'probability_sql', jsonb_build_array(sparql, graph::bigint, method))), 0);
COMMENT ON FUNCTION happi_prob(text, regclass, text) IS 'The probability that a SPARQL query has any answer.';

-- Among overloads, PostgreSQL resolves an untyped literal only to text.
CREATE OR REPLACE FUNCTION happi_prob(sparql text, graph text DEFAULT 'triples', method text DEFAULT 'auto')
RETURNS float8 STABLE RETURN happi_prob(sparql, happi._graph_named(graph), method);
COMMENT ON FUNCTION happi_prob(text, text, text) IS 'The probability that a SPARQL query has any answer.';

CREATE OR REPLACE FUNCTION happi_compile(sparql text, graph regclass DEFAULT happi._graph_named('triples'))
RETURNS text STABLE RETURN happi._read('readable_sql', jsonb_build_array(sparql, graph::bigint));
COMMENT ON FUNCTION happi_compile IS 'A SPARQL query as one SELECT, with a column for each variable and then prob.';

-- A result within rounding of a short decimal becomes that decimal; see happi_pg/inference/estimate.py.
CREATE OR REPLACE FUNCTION happi._tidy(prob float8) RETURNS float8 IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN abs(round(prob * 1e10::float8) / 1e10::float8 - prob) * 5e14::float8 <= prob
            THEN round(prob * 1e10::float8) / 1e10::float8 ELSE prob END;

-- A real stands for the decimal that it shows: 0.7, where a cast would give 0.699999988.
CREATE OR REPLACE FUNCTION happi._as_shown_in_full(prob real) RETURNS float8
IMMUTABLE PARALLEL SAFE SET extra_float_digits = 1 RETURN prob::text::float8;

-- The same, but quick, since a function without settings of its own is inlined.
CREATE OR REPLACE FUNCTION happi._as_shown(prob real) RETURNS float8 STABLE PARALLEL SAFE
RETURN CASE WHEN current_setting('extra_float_digits')::integer > 0 THEN prob::text::float8
            ELSE happi._as_shown_in_full(prob) END;

-- A product that may be too small for a float8, and is then 0.
CREATE OR REPLACE FUNCTION happi._tiny_product(probs float8[]) RETURNS float8 IMMUTABLE PARALLEL SAFE
RETURN (SELECT CASE WHEN count(exponent) = count(*) AND sum(exponent) > -744 THEN exp(sum(exponent)) ELSE 0 END
        FROM unnest(probs) prob, ln(nullif(prob, 0)) exponent);

-- For the text that happi_compile returns, which users may have stored.
CREATE OR REPLACE FUNCTION happi._prob(derivations bytea) RETURNS float8
STABLE STRICT RETURN (coalesce(happi._solve(derivations, 'auto', true), happi._fail()::float8[]))[1];

CREATE OR REPLACE FUNCTION happi._within_path_limit(bytes bigint) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF bytes > 64 * 1024 * 1024 THEN
        RAISE program_limit_exceeded USING
            MESSAGE = 'the paths that a + or * can take fill more than 64 MB, which is the limit',
            DETAIL = 'An exact probability needs every path without a repeated node, and those can be exponentially many.',
            HINT = 'Fix one end of the path, or bound its length, as in p/p?/p?.';
    END IF;
    RETURN true;
END
$$;
