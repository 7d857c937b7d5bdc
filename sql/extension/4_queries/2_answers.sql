-- From a statement's rows to answers with probabilities, for both languages.

-- Counts an answer that a threshold leaves out though its bounds straddle it. Always false.
-- An aggregate would have to solve the answers after a LIMIT too. The count is a setting, so an error undoes it.
CREATE OR REPLACE FUNCTION happi._count_straddling() RETURNS boolean VOLATILE
RETURN set_config('happi._straddling',
                  (coalesce(nullif(current_setting('happi._straddling', true), '')::bigint, 0) + 1)::text, true) IS NULL;

-- Warns of those, and starts the count again. Always true. A SELECT passes `rows_kept` so that it finds its rows first.
CREATE OR REPLACE FUNCTION happi._report_straddling(rows_kept bigint, threshold float8) RETURNS boolean
LANGUAGE plpgsql VOLATILE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    answers bigint := nullif(current_setting('happi._straddling', true), '');
BEGIN
    IF answers IS NOT NULL THEN
        PERFORM set_config('happi._straddling', '', true),
                happi._read('warn_of_straddling', jsonb_build_array(answers, happi._in_full(threshold)));
    END IF;
    RETURN true;
END
$$;

-- Solves what a statement has left. Python's queries would have kept that statement from running in parallel.
-- Gives every answer whose upper bound reaches the threshold.
CREATE OR REPLACE FUNCTION happi._solved(entry text, arguments jsonb, threshold float8, method text, search_path text)
RETURNS TABLE (answer jsonb, prob float8, prob_low float8, prob_high float8)
STABLE BEGIN ATOMIC
    SELECT answer, coalesce(prob, solved[1]), coalesce(prob_low, prob, solved[2], solved[1]),
           coalesce(prob_high, prob, solved[3], solved[1])
    FROM (SELECT answer, prob, prob_low, prob_high, CASE WHEN prob IS NULL
                 THEN coalesce(happi._solve(unsolved, method, false, threshold), happi._fail()::float8[]) END AS solved
          FROM happi._rows(NULL::happi._answer, entry, arguments, threshold, search_path) OFFSET 0) a
    WHERE solved IS NULL OR coalesce(solved[3], solved[1]) >= threshold AND coalesce(solved[3], solved[1]) > 0;
END;

-- All answers are solved before the first is returned, so that a reader who stops early is warned too.
CREATE OR REPLACE FUNCTION happi._passing(entry text, arguments jsonb, threshold float8, method text, search_path text)
RETURNS TABLE (answer jsonb, prob float8, prob_low float8, prob_high float8)
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
BEGIN
    RETURN QUERY SELECT * FROM happi._solved(entry, arguments, threshold, method, search_path) s
                 WHERE CASE WHEN s.prob >= threshold THEN true ELSE happi._count_straddling() END;
    PERFORM happi._report_straddling(NULL, threshold);
END
$$;

CREATE OR REPLACE FUNCTION happi._answers(entry text, arguments jsonb, threshold float8, method text, search_path text)
RETURNS TABLE (answer jsonb, prob float8, prob_low float8, prob_high float8)
STABLE BEGIN ATOMIC
    SELECT * FROM happi._solved(entry, arguments, threshold, method, search_path) WHERE threshold = 0
    UNION ALL
    SELECT * FROM happi._passing(entry, arguments, threshold, method, search_path) WHERE threshold IS DISTINCT FROM 0;
END;

-- For happi_pg/engine/ranking.py, in the order that suits it: the k likeliest exact answers, those that came with
-- bounds, and then the unsolved ones with their cheap bounds. PostgreSQL sorts them, on disk if need be.
CREATE OR REPLACE FUNCTION happi._top_candidates(entry text, arguments jsonb, k bigint, threshold float8, search_path text)
RETURNS TABLE (answer jsonb, prob float8, prob_low float8, prob_high float8, unsolved bytea, solved_to_come bigint)
STABLE BEGIN ATOMIC
    WITH every AS MATERIALIZED (SELECT * FROM happi._rows(NULL::happi._answer, entry, arguments, threshold, search_path))
    SELECT *, NULL::bytea, count(*) OVER () - row_number() OVER ()
    FROM ((SELECT e.answer, e.prob, e.prob, e.prob FROM every e
           WHERE e.prob = coalesce(e.prob_low, e.prob) AND e.prob = coalesce(e.prob_high, e.prob)
           ORDER BY e.prob DESC, e.answer LIMIT k)
          UNION ALL
          SELECT e.answer, e.prob, e.prob_low, e.prob_high FROM every e WHERE e.prob_low < e.prob_high) s
    UNION ALL
    (SELECT h.answer, NULL, bounds[1], bounds[2], h.unsolved, 0
     FROM (SELECT *, coalesce(happi._bound(e.unsolved), happi._fail()::float8[]) AS bounds FROM every e
           WHERE e.prob IS NULL AND k > 0 OFFSET 0) h
     ORDER BY bounds[1] + bounds[2] DESC, h.answer);
END;

CREATE OR REPLACE FUNCTION happi._likeliest(entry text, arguments jsonb, k bigint, method text, search_path text)
RETURNS happi._answer[] LANGUAGE plpython3u STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    if "happi @version@" in GD or not plpy.execute("SELECT happi._load() AS fault")[0]["fault"]:
        return GD["happi @version@"].likeliest(entry, arguments, k, method, search_path)
$$;

CREATE OR REPLACE FUNCTION happi._top(entry text, arguments jsonb, k bigint, method text, search_path text)
RETURNS TABLE (answer jsonb, prob float8, prob_low float8, prob_high float8)
STABLE BEGIN ATOMIC
    SELECT a.answer, a.prob, a.prob_low, a.prob_high
    -- Without the fence, the planner would run the query to estimate the size of the array.
    FROM (SELECT coalesce(happi._likeliest(entry, arguments, k, method, search_path), happi._fail()::happi._answer[])
          OFFSET 0) l (found), unnest(found) a
    ORDER BY a.prob DESC, a.answer;
END;
