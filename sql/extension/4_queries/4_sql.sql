-- The public functions for queries in SQL. Each names an entry of happi_pg/server/entry_points.py, which compiles the
-- query into a statement. All but happi_sql_compile then run that as the caller.
--
-- The JSON array holds the arguments for compiling, and those after it are for running. happi._in_full gives a float
-- all its digits, whatever extra_float_digits says. happi._read calls Python without letting it write.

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
        threshold => 0, search_path => current_setting('search_path'));
END;
COMMENT ON FUNCTION happi_sql_trace IS 'The answers of a SELECT over uncertain tables, each with its provenance.';

CREATE OR REPLACE FUNCTION happi_sql_expected(sql text) RETURNS TABLE (answer jsonb, prob float8) STABLE BEGIN ATOMIC
    SELECT * FROM happi._rows(NULL::happi._expected, 'sql_expected', jsonb_build_array(sql, current_setting('search_path')),
                              threshold => 0, search_path => current_setting('search_path'));
END;
COMMENT ON FUNCTION happi_sql_expected IS 'Each group of a SELECT with its aggregates'' expected values.';

CREATE OR REPLACE FUNCTION happi_bind(sql text, VARIADIC params text[] DEFAULT '{}') RETURNS text
STABLE RETURN happi._read('bind', jsonb_build_array(sql, params));
COMMENT ON FUNCTION happi_bind IS 'The text of a query in SQL, with these values in place of $1, $2 and so on.';
