-- What a write to a view's table sets off.

-- Calls Python under settings that are the same for every writer. These are all that could change a query's rows,
-- besides those of happi._python_write and those that a view keeps from its creation; see happi._kept_settings.
CREATE OR REPLACE FUNCTION happi._maintain(entry text, arguments jsonb) RETURNS text LANGUAGE plpgsql
SET standard_conforming_strings = on SET transform_null_equals = off SET quote_all_identifiers = off AS $$
BEGIN
    RETURN happi._write(entry, arguments);
END
$$;

CREATE OR REPLACE FUNCTION happi._apply_at_commit(id text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    -- A view that the snapshot cannot see fails the transaction. One that it has dropped needs nothing.
    IF current_setting('happi._is_reviewing', true) IS DISTINCT FROM 'on'
       OR EXISTS (SELECT FROM happi._views v WHERE v.id = _apply_at_commit.id)
    THEN
        PERFORM happi._maintain('apply_log', jsonb_build_array(id));
    END IF;
END
$$;

-- What the trigger function of a view of format 1 calls, until the view is migrated.
CREATE OR REPLACE FUNCTION happi._on_write(id text, moment text, operation text, written oid, arguments text[])
RETURNS text
RETURN format('SELECT happi._follow(%L, %L, c::happi._change) FROM (', id, arguments[0])
       || happi._change_sql(id, moment, 'STATEMENT', operation, written) || ') c';
