-- Solves what a statement has left. Python's queries would have kept that statement from running in parallel.
CREATE OR REPLACE FUNCTION happi._answers(entry text, arguments jsonb, threshold float8, method text, search_path text)
RETURNS TABLE (answer jsonb, prob float8, prob_low float8, prob_high float8)
STABLE BEGIN ATOMIC
    SELECT answer, coalesce(prob, solved[1]), coalesce(prob_low, prob, solved[2], solved[1]),
           coalesce(prob_high, prob, solved[3], solved[1])
    FROM (SELECT answer, prob, prob_low, prob_high, CASE WHEN prob IS NULL
                 THEN coalesce(happi._solve(unsolved, method, false, threshold), happi._fail()::float8[]) END AS solved
          FROM happi._rows(NULL::happi._answer, entry, arguments, threshold, search_path) OFFSET 0) a
    WHERE solved IS NULL OR solved[1] >= threshold AND coalesce(solved[3], solved[1]) > 0;
END;

-- Takes the hard answers in the order of their bounds, and works on each only while it could be among the likeliest.
CREATE OR REPLACE FUNCTION happi._top(entry text, arguments jsonb, k bigint, method text, search_path text)
RETURNS TABLE (answer jsonb, prob float8, prob_low float8, prob_high float8)
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    tie CONSTANT float8 := 1e-9;
    candidate record;
    solved float8[];
    kept happi._answer[] := '{}';
    -- The kth highest lower bound so far, and how many answers were kept when that was worked out.
    cut float8 := -1;
    counted bigint := 0;
BEGIN
    IF k IS NULL OR k < 0 THEN
        RAISE invalid_parameter_value USING MESSAGE = format('k is %s, not a number of answers', coalesce(k::text, 'NULL'));
    END IF;
    FOR candidate IN
        WITH every AS MATERIALIZED (SELECT * FROM happi._rows(NULL::happi._answer, entry, arguments, 0, search_path))
        (SELECT *, NULL::float8[] AS bounds FROM every e WHERE e.prob = coalesce(e.prob_low, e.prob)
           AND e.prob = coalesce(e.prob_high, e.prob) ORDER BY e.prob DESC, e.answer LIMIT k)
        UNION ALL
        (SELECT * FROM (SELECT *, coalesce(happi._bound(unsolved), happi._fail()::float8[]) AS bounds FROM every e
                        WHERE e.prob IS NULL AND k > 0 OFFSET 0) h ORDER BY bounds[1] + bounds[2] DESC, h.answer)
        UNION ALL
        SELECT *, NULL FROM every e WHERE e.prob_low < e.prob_high
    LOOP
        solved := ARRAY[candidate.prob, candidate.prob_low, candidate.prob_high];
        IF candidate.prob IS NULL THEN
            IF cardinality(kept) >= k AND cardinality(kept) > counted + k / 16 THEN
                cut := (SELECT a.prob_low FROM unnest(kept) a ORDER BY 1 DESC OFFSET k - 1 LIMIT 1);
                counted := cardinality(kept);
            END IF;
            CONTINUE WHEN candidate.bounds[2] <= cut + tie;
            solved := coalesce(happi._solve(candidate.unsolved, method, false, greatest(cut + tie, 0)), happi._fail()::float8[]);
        END IF;
        CONTINUE WHEN coalesce(solved[3], solved[1]) = 0;
        kept := kept || (candidate.answer, solved[1], coalesce(solved[2], solved[1]), coalesce(solved[3], solved[1]), NULL)::happi._answer;
    END LOOP;
    kept := ARRAY(SELECT a FROM unnest(kept) a ORDER BY a.prob DESC, a.answer);
    k := least(k, cardinality(kept));
    IF (SELECT min(a.prob_low) FROM unnest(kept[:k]) a) + tie < (SELECT max(a.prob_high) FROM unnest(kept[k + 1:]) a) THEN
        RAISE WARNING USING MESSAGE = format('these are not proven to be the %s likeliest answers', k),
            DETAIL = 'The bounds of one of them overlap those of an answer that is left out.',
            HINT = 'Raise happi.answer_timeout and happi.total_timeout, or lower happi.epsilon.';
    END IF;
    RETURN QUERY SELECT a.answer, a.prob, a.prob_low, a.prob_high FROM unnest(kept[:k]) a;
END
$$;

CREATE OR REPLACE FUNCTION happi_query(
    sparql text, graph regclass DEFAULT happi._graph_named('triples'), threshold float8 DEFAULT 0,
    method text DEFAULT 'auto'
) RETURNS TABLE (answer jsonb, prob float8, prob_low float8, prob_high float8)
STABLE BEGIN ATOMIC
    SELECT * FROM happi._answers(
        'answers_sql', jsonb_build_array(sparql, graph::bigint, happi._in_full(threshold), method), threshold, method, NULL);
END;
COMMENT ON FUNCTION happi_query IS 'The answers of a SPARQL query, each with its probability.';

CREATE OR REPLACE FUNCTION happi_top(
    sparql text, k bigint, graph regclass DEFAULT happi._graph_named('triples'), method text DEFAULT 'auto'
) RETURNS TABLE (answer jsonb, prob float8, prob_low float8, prob_high float8)
STABLE BEGIN ATOMIC
    SELECT * FROM happi._top('answers_sql', jsonb_build_array(sparql, graph::bigint, 0, method), k, method, NULL);
END;
COMMENT ON FUNCTION happi_top IS 'The k likeliest answers of a SPARQL query, likeliest first.';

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
STABLE STRICT RETURN (coalesce(happi._solve(derivations, 'auto', true, 0), happi._fail()::float8[]))[1];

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
