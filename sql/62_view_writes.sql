-- What a write to a view's table sets off. Logging a change, or one that cannot matter, never reaches Python.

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

-- Calls Python under settings that are the same for every writer. These are all that could change a query's rows,
-- besides those of happi._python_write and those that a view keeps from its creation; see happi._kept_settings.
CREATE OR REPLACE FUNCTION happi._maintain(entry text, arguments jsonb) RETURNS text LANGUAGE plpgsql
SET standard_conforming_strings = on SET transform_null_equals = off SET quote_all_identifiers = off AS $$
BEGIN
    RETURN happi._write(entry, arguments);
END
$$;

-- Bounds the memory that one change takes. Past it, the view is rebuilt.
CREATE OR REPLACE FUNCTION happi._most_listed() RETURNS integer IMMUTABLE RETURN 500000;

-- SQL for the changes that a statement made, given SQL for a row's id, its key (or NULL), its probability,
-- the rest of what matters in it, and whether it is relevant at all.
CREATE OR REPLACE FUNCTION happi._listing_sql(operation text, id text, key text, prob text, rest text, relevant text)
RETURNS text IMMUTABLE RETURN CASE WHEN operation <> 'UPDATE' THEN format($one_side$
    SELECT coalesce(array_agg(%s), '{}'), '{}'::bigint[], %s FROM %s WHERE %s $one_side$,
    id, coalesce('array_agg(' || key || ')', 'NULL::text[]'),
    CASE operation WHEN 'INSERT' THEN 'happi_new' ELSE 'happi_old' END, relevant)
-- Cascades can update a row twice in one statement, and other triggers may have seen it in between.
ELSE format($both_sides$
    SELECT coalesce(array_agg(id) FILTER (WHERE is_replaced), '{}'),
           coalesce(array_agg(id) FILTER (WHERE NOT is_replaced), '{}'), %2$s
    FROM (SELECT id, min(key) AS key, count(*) <> 2 OR sum(side) <> 0 OR min(rest) <> max(rest) AS is_replaced,
                 min(prob) <> max(prob) AS is_reweighted
          FROM (SELECT -1, %1$s FROM happi_old UNION ALL SELECT 1, %1$s FROM happi_new) r (side, id, key, prob, rest, is_relevant)
          GROUP BY id HAVING bool_or(is_relevant)) c
    WHERE is_replaced OR is_reweighted $both_sides$,
    concat_ws(', ', id, coalesce(key, 'NULL::text'), prob, '(' || rest || ') COLLATE "C"', relevant),
    CASE WHEN key IS NULL THEN 'NULL::text[]' ELSE 'array_agg(key)' END) END;

-- A table's columns by their latest names, ready for SQL. NULL if one is virtual, and so NULL in a trigger.
CREATE OR REPLACE FUNCTION happi._written_columns(tbl oid, attnums smallint[]) RETURNS text[]
LANGUAGE plpgsql STABLE SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    IF EXISTS (SELECT FROM pg_attribute WHERE attrelid = tbl AND attnum = ANY (attnums) AND attgenerated = 'v') THEN
        RETURN NULL;
    END IF;
    RETURN ARRAY(SELECT quote_ident((happi._latest_name(tbl, attnum))[3]) FROM unnest(attnums) attnum);
END
$$;

CREATE OR REPLACE FUNCTION happi._as_texts(columns text[]) RETURNS text IMMUTABLE
RETURN (SELECT format('ARRAY[%s]::text[]', string_agg(name || '::text COLLATE "C"', ', ')) FROM unnest(columns) name);

-- These two return NULL where they cannot tell what changed.
CREATE OR REPLACE FUNCTION happi._graph_listing_sql(view happi._views, operation text) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    names text[] := happi._written_columns(view.graph, happi._graph_columns(view.graph));
BEGIN
    IF names[5] IS NULL THEN
        RETURN NULL;
    END IF;
    -- A view that is not yet built has no predicates, and so passes every row on. A dump may have others' hashes.
    RETURN happi._listing_sql(operation, names[2] || '::bigint', NULL, names[1], happi._as_texts(names[3:]), CASE
        WHEN view.predicates IS NULL OR view.is_unchecked THEN 'true'
        ELSE format('hashtext(%s::text COLLATE "C") = ANY (%L::integer[])', names[4], view.predicates) END);
END
$$;

CREATE OR REPLACE FUNCTION happi._table_listing_sql(view happi._views, operation text, tbl regclass) RETURNS text
LANGUAGE plpgsql AS $$
DECLARE
    slot integer := array_position(view.tables, tbl) - 1;
    input jsonb := view.inputs -> slot;
    key_attnums smallint[] := ARRAY(SELECT jsonb_array_elements(input -> 'key')::smallint);
    key text[] := happi._written_columns(tbl, key_attnums);
    named text[] := happi._written_columns(tbl, ARRAY(SELECT jsonb_array_elements(input -> 'named')::smallint));
    prob text[] := happi._written_columns(tbl, array_remove(ARRAY[(input ->> 'prob')::smallint], NULL));
    is_integer boolean := prob <> '{}' AND cardinality(key) = 1 AND (
        SELECT (happi._base_type(atttypid, atttypmod)).type IN ('int2'::regtype, 'int4'::regtype, 'int8'::regtype)
        FROM pg_attribute WHERE attrelid = tbl AND attnum = key_attnums[1]);
BEGIN
    IF num_nulls(key, named, prob) > 0 THEN
        RETURN NULL;
    END IF;
    RETURN happi._listing_sql(
        operation,
        format('happi._fact_id(%s, %s)', slot, CASE WHEN is_integer THEN key[1] || '::bigint' ELSE happi._as_texts(key) END),
        format('(ARRAY[%L] || %s)::text', slot, happi._as_texts(key)), coalesce(prob[1], '1'), happi._as_texts(named), 'true');
END
$$;

CREATE OR REPLACE FUNCTION happi._listing_sql(view happi._views, operation text, tbl regclass) RETURNS text
RETURN CASE WHEN (view).graph IS NULL THEN happi._table_listing_sql(view, operation, tbl)
            ELSE happi._graph_listing_sql(view, operation) END;

-- Returns the statement that gives a trigger its happi._change, or NULL if there is none.
CREATE OR REPLACE FUNCTION happi._change_sql(id text, moment text, level text, operation text, written oid)
RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    everything CONSTANT text := 'SELECT NULL::bigint[], NULL::bigint[], NULL::text[]';
    root regclass;
    view happi._views;
BEGIN
    IF moment = 'BEFORE' THEN
        PERFORM happi._lock_table(written);
        RETURN NULL;
    END IF;
    SELECT * INTO view FROM happi._views v WHERE v.id = _change_sql.id;
    IF NOT FOUND THEN
        IF NOT EXISTS (SELECT FROM pg_proc WHERE oid = to_regproc('happi._view_' || id || '_trigger')) THEN
            RETURN everything;  -- the snapshot is older than the view
        ELSIF operation = 'TRUNCATE' THEN
            RETURN NULL;  -- happi._views may be among the tables, and is about to be filled again
        END IF;
        RAISE WARNING USING
            MESSAGE = format('%s has the triggers of a live view that was not restored with it', written::regclass),
            HINT = format('Call DROP FUNCTION happi._view_%s_trigger CASCADE, and create the view again.', id);
        RETURN NULL;
    ELSIF operation = 'TRUNCATE' AND written = ANY (happi._own_tables(view)) THEN
        RETURN everything;
    END IF;
    root := CASE WHEN written = ANY (view.tables::oid[]) THEN written ELSE pg_partition_root(written)::oid END;
    IF (root = ANY (view.tables)) IS NOT TRUE THEN
        -- A former partition, or a table that the query has come to read since the snapshot.
        RETURN CASE WHEN view.graph IS NULL THEN everything END;
    ELSIF operation = 'TRUNCATE' THEN
        RETURN everything;
    END IF;
    RETURN coalesce(
        CASE level WHEN 'ROW' THEN 'WITH happi_old AS (SELECT ($1).*), happi_new AS (SELECT ($2).*) ' ELSE '' END
        || happi._listing_sql(view, operation, root), everything);
END
$$;

CREATE OR REPLACE FUNCTION happi._follow(id text, mode text, change happi._change) RETURNS void
LANGUAGE plpgsql SET happi._is_maintaining = on AS $$
DECLARE
    size integer := coalesce(cardinality(change.replaced) + cardinality(change.reweighted), 1);
BEGIN
    IF size = 0 THEN
        RETURN;
    ELSIF size > happi._most_listed() THEN
        change := NULL;
    END IF;
    IF mode = 'immediate' THEN
        PERFORM happi._maintain('apply_changes', jsonb_build_array(id, change.replaced, change.reweighted, change.keys));
    ELSE
        -- A log of format 1 has no keys.
        EXECUTE format('INSERT INTO happi.%I VALUES (DEFAULT, $1, $2, $3%s)', '_view_' || id || '_changes',
                       CASE WHEN change.keys IS NOT NULL THEN ', $4' END)
        USING size, change.replaced, change.reweighted, change.keys;
    END IF;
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
