-- How the writers of a live view take turns.

-- One lock for all the tables that immediate views tie together, so that there is no order to get wrong.
CREATE OR REPLACE FUNCTION happi._lock_key(tbl oid) RETURNS integer
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    tied oid[] := ARRAY[coalesce(pg_partition_root(tbl)::oid, tbl, 0)];
    more oid[];
BEGIN
    LOOP
        -- Writing a view's tables writes the view, so it is tied to them if another view reads it.
        more := ARRAY(SELECT member::oid FROM happi._views v, unnest(tables || relation) member
                      WHERE mode = 'immediate' AND (tables || relation)::oid[] && tied AND member <> ALL (tied)
                        AND (member <> relation OR relation IN (SELECT unnest(tables) FROM happi._views)));
        EXIT WHEN more = '{}';
        tied := tied || more;
    END LOOP;
    RETURN (SELECT min(member) FROM unnest(tied) member)::integer;
END
$$;

CREATE OR REPLACE FUNCTION happi._lock_table(tbl oid) RETURNS void
RETURN pg_advisory_xact_lock(1213223017, happi._lock_key(tbl));

-- Some views, and all that read them, directly or not.
CREATE OR REPLACE FUNCTION happi._with_views_on_top(ids text[]) RETURNS SETOF happi._views
LANGUAGE plpgsql STABLE ROWS 2 SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan SET jit = off AS $$
BEGIN
    RETURN QUERY
    WITH RECURSIVE stack (relation) AS (
        SELECT relation FROM happi._views WHERE id = ANY (ids)
        UNION SELECT v.relation FROM stack JOIN happi._views v ON stack.relation = ANY (v.tables))
    SELECT v.* FROM stack JOIN happi._views v USING (relation);
END
$$;

-- A view in the mode `commit` or `manual` has a lock of its own. Changing it changes the views on top of it, so
-- their locks are taken at the same time, and in one order: taking them one by one could deadlock.
CREATE OR REPLACE FUNCTION happi._lock_views(ids text[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    views happi._views[] := ARRAY(SELECT v FROM happi._with_views_on_top(ids) v ORDER BY id);
BEGIN
    -- These come first, since a writer holds them from its first write on.
    PERFORM pg_advisory_xact_lock(1213223017, key) FROM (
        SELECT DISTINCT happi._lock_key(tables[1]) FROM unnest(views) WHERE mode = 'immediate' ORDER BY 1) k (key);
    PERFORM pg_advisory_xact_lock(1213223018, ('x' || left(id, 8))::bit(32)::integer) FROM unnest(views)
    WHERE mode = 'commit' OR id = ANY (ids);
END
$$;

-- For DDL, which holds a table that the writer ahead of it may yet need. Unlike a wait, this cannot deadlock.
CREATE OR REPLACE FUNCTION happi._try_to_lock(tbl oid) RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
    FOR attempt IN 1..200 LOOP
        IF pg_try_advisory_xact_lock(1213223017, happi._lock_key(tbl)) THEN
            RETURN true;
        END IF;
        PERFORM pg_sleep(0.01);
    END LOOP;
    RETURN false;
END
$$;

-- Notes that this transaction will need a view's lock. Only the order of locking depends on the note.
CREATE OR REPLACE FUNCTION happi._note_for_commit(id text) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    noted text := coalesce(current_setting('happi._views_to_lock', true), '');
BEGIN
    RETURN CASE WHEN strpos(noted, id) = 0 THEN set_config('happi._views_to_lock', noted || ' ' || id, true) END;
END
$$;

-- Takes the locks of all the transaction's views in one order, and a view's tables before them.
CREATE OR REPLACE FUNCTION happi._lock_for_commit(id text) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    tables regclass[] := (SELECT v.tables FROM happi._views v WHERE v.id = _lock_for_commit.id AND mode = 'commit');
    tbl regclass;
BEGIN
    IF tables IS NOT NULL THEN
        FOREACH tbl IN ARRAY tables LOOP
            -- A view whose owner may not read a table is stale, and is left alone.
            CONTINUE WHEN NOT has_table_privilege(tbl, 'SELECT');
            EXECUTE format('SELECT FROM %s LIMIT 0', tbl);
        END LOOP;
        PERFORM happi._lock_views(id || string_to_array(current_setting('happi._views_to_lock', true), ' '));
    END IF;
END
$$;
