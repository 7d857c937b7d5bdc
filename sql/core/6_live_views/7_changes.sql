-- Lists the rows that a statement has changed. Logging a change, or one that cannot matter, never reaches Python.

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

-- SQL for the changes that a statement has made to one of a view's tables. NULL where it cannot tell what changed.
CREATE OR REPLACE FUNCTION happi._listing_sql(view happi._views, operation text, tbl regclass) RETURNS text
LANGUAGE plpgsql AS $$
DECLARE
    slot integer := array_position(view.tables, tbl) - 1;
    input jsonb := view.inputs -> slot;
    key text[] := happi._written_columns(tbl, happi._attnums(input -> 'key'));
    named text[] := happi._written_columns(tbl, happi._attnums(input -> 'named'));
    prob text[] := happi._written_columns(tbl, happi._attnums(input -> 'prob'));
    id text;
    slot_and_key text;
    relevant text := 'true';
BEGIN
    IF num_nulls(key, named, prob) > 0 THEN
        RETURN NULL;
    ELSIF input ? 'predicate' THEN
        id := key[1] || '::bigint';
        -- A view that is not yet built has no predicates, and so passes every row on. A dump may have others' hashes.
        IF view.predicates IS NOT NULL AND NOT view.is_unchecked THEN
            relevant := format('hashtext(%s::text COLLATE "C") = ANY (%L::integer[])',
                               (happi._written_columns(tbl, happi._attnums(input -> 'predicate')))[1], view.predicates);
        END IF;
    ELSE
        id := format('happi._fact_id(%s, %s)', slot, CASE
            WHEN prob <> '{}' AND cardinality(key) = 1 AND (
                SELECT (happi._base_type(atttypid, atttypmod)).type IN ('int2'::regtype, 'int4'::regtype, 'int8'::regtype)
                FROM pg_attribute WHERE attrelid = tbl AND attnum = (input -> 'key' -> 0)::smallint)
            THEN key[1] || '::bigint' ELSE happi._as_texts(key) END);
        slot_and_key := format('(ARRAY[%L] || %s)::text', slot, happi._as_texts(key));
    END IF;
    RETURN happi._listing_sql(operation, id, slot_and_key, coalesce(prob[1], '1'), happi._as_texts(named), relevant);
END
$$;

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
            HINT = CASE WHEN EXISTS (SELECT FROM pg_extension WHERE extname = 'happi') THEN 'Call'
                        ELSE 'Have its owner run "happi refresh". If that does not find the view, call' END
                   || format(' DROP FUNCTION happi._view_%s_trigger CASCADE, and create the view again.', id);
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
    ELSIF view.mode = 'deferred' AND (SELECT happi._is_superseded(xmax) FROM happi._views v WHERE v.id = view.id) THEN
        RETURN everything;  -- the view may have come to read other columns since the snapshot
    END IF;
    RETURN coalesce(
        CASE level WHEN 'ROW' THEN 'WITH happi_old AS (SELECT ($1).*), happi_new AS (SELECT ($2).*) ' ELSE '' END
        || happi._listing_sql(view, operation, root), everything);
END
$$;
