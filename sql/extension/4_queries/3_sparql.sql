-- The public functions for queries in SPARQL. They work as those of 4_sql.sql do.

CREATE OR REPLACE FUNCTION happi_query(
    sparql text, graph regclass DEFAULT happi._graph_named('triples'), threshold float8 DEFAULT 0,
    method text DEFAULT 'auto'
) RETURNS TABLE (answer jsonb, prob float8, prob_low float8, prob_high float8)
STABLE BEGIN ATOMIC
    SELECT * FROM happi._answers(
        'sparql_answers', jsonb_build_array(sparql, graph::bigint, happi._in_full(threshold), method), threshold, method, NULL);
END;
COMMENT ON FUNCTION happi_query IS 'The answers of a SPARQL query, each with its probability.';

CREATE OR REPLACE FUNCTION happi_top(
    sparql text, k bigint, graph regclass DEFAULT happi._graph_named('triples'), method text DEFAULT 'auto'
) RETURNS TABLE (answer jsonb, prob float8, prob_low float8, prob_high float8)
STABLE BEGIN ATOMIC
    SELECT * FROM happi._top('sparql_answers', jsonb_build_array(sparql, graph::bigint, 0, method), k, method, NULL);
END;
COMMENT ON FUNCTION happi_top IS 'The k likeliest answers of a SPARQL query, likeliest first.';

CREATE OR REPLACE FUNCTION happi_prob(sparql text, graph regclass, method text DEFAULT 'auto') RETURNS float8
STABLE RETURN coalesce(
    (SELECT * FROM happi._rows(NULL::float8, 'sparql_probability', jsonb_build_array(sparql, graph::bigint, method))), 0);
COMMENT ON FUNCTION happi_prob(text, regclass, text) IS 'The probability that a SPARQL query has any answer.';

-- Among overloads, PostgreSQL resolves an untyped literal only to text.
CREATE OR REPLACE FUNCTION happi_prob(sparql text, graph text DEFAULT 'triples', method text DEFAULT 'auto')
RETURNS float8 STABLE RETURN happi_prob(sparql, happi._graph_named(graph), method);
COMMENT ON FUNCTION happi_prob(text, text, text) IS 'The probability that a SPARQL query has any answer.';

CREATE OR REPLACE FUNCTION happi_compile(sparql text, graph regclass DEFAULT happi._graph_named('triples'))
RETURNS text STABLE RETURN happi._read('sparql_compiled', jsonb_build_array(sparql, graph::bigint));
COMMENT ON FUNCTION happi_compile IS 'A SPARQL query as one SELECT, with a column for each variable and then prob.';

CREATE OR REPLACE FUNCTION happi_expected(sparql text, graph regclass DEFAULT happi._graph_named('triples'))
RETURNS TABLE (answer jsonb, prob float8) STABLE BEGIN ATOMIC
    SELECT * FROM happi._rows(NULL::happi._expected, 'sparql_expected', jsonb_build_array(sparql, graph::bigint));
END;
COMMENT ON FUNCTION happi_expected IS 'Each group of a SPARQL query with its aggregates'' expected values.';

-- For text that version 0.1.0 compiled.
CREATE OR REPLACE FUNCTION happi._within_path_limit(bytes bigint) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF bytes > 64 * 1024 * 1024 THEN
        RAISE program_limit_exceeded USING
            MESSAGE = 'the paths that a + or * can take fill more than 64 MB, which is the limit',
            DETAIL = 'An exact probability needs every path without a repeated node, and those can be exponentially many.',
            HINT = 'Call happi_compile again: its text no longer lists the paths.';
    END IF;
    RETURN true;
END
$$;
