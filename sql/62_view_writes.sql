-- What a write to a graph sets off. A deferred view, or a change that cannot matter, never reaches Python.

-- One lock for all the views of a graph, so that there is no order to get wrong.
CREATE OR REPLACE FUNCTION happi._lock_key(tbl oid) RETURNS integer STABLE
RETURN coalesce(pg_partition_root(tbl)::oid, tbl)::integer;

CREATE OR REPLACE FUNCTION happi._lock_graph(graph oid) RETURNS void
RETURN pg_advisory_xact_lock(1213223017, happi._lock_key(graph));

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

-- Bounds the memory that one change takes. Past it, the view is rebuilt.
CREATE OR REPLACE FUNCTION happi._most_listed() RETURNS integer IMMUTABLE RETURN 500000;

-- Returns the statement that gives a trigger its happi._change, or NULL if there is none.
CREATE OR REPLACE FUNCTION happi._change_sql(id text, moment text, level text, operation text, written oid, mode text)
RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    everything CONSTANT text := 'SELECT NULL::bigint[], NULL::bigint[]';
    view happi._views;
    predicates text[];
    sources text := '';
    names text[];
    is_virtual boolean[];
    relevant text;
    fact text;
BEGIN
    IF moment = 'BEFORE' THEN
        PERFORM happi._lock_graph(written);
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
    ELSIF level = 'ROW' AND mode = 'immediate' THEN
        -- At a subscriber's commit, the first entry of the log applies them all.
        RETURN format($apply$SELECT '{}'::bigint[], '{}'::bigint[] FROM happi.%2$I WHERE number = ($2).number
                             HAVING count(happi._write('apply_log', jsonb_build_array(%1$L))) >= 0 $apply$, id, '_view_' || id || '_changes');
    ELSIF operation = 'TRUNCATE' AND written = ANY (happi._own_tables(view)) THEN
        RETURN everything;
    ELSIF NOT ARRAY[written, pg_partition_root(written)]::regclass[] && view.tables THEN
        RETURN NULL;  -- a former partition
    END IF;
    SELECT array_agg((happi._latest_name(written, attnum))[3] ORDER BY place), array_agg(attgenerated = 'v' ORDER BY place)
    INTO names, is_virtual
    FROM happi._graphs, unnest(attnums) WITH ORDINALITY c (attnum, place) JOIN pg_attribute USING (attnum)
    WHERE graph = written AND attrelid = written;
    -- No names: the partition is newer than the snapshot. A virtual column is NULL in a trigger.
    IF operation = 'TRUNCATE' OR names IS NULL OR is_virtual[2] THEN
        RETURN everything;
    ELSIF level = 'ROW' THEN
        sources := 'WITH happi_old AS (SELECT ($1).*), happi_new AS (SELECT ($2).*) ';
    END IF;
    -- A view that is not yet built has no predicates, and so passes every row on.
    EXECUTE format('SELECT predicates FROM happi.%I', '_view_' || id) INTO predicates;
    relevant := CASE WHEN is_virtual[4] OR predicates IS NULL THEN 'true'
                     ELSE format('%I::text COLLATE "C" = ANY (ARRAY[%s]::text[])', names[4],
                                 (SELECT string_agg(quote_literal(cell), ', ') FROM unnest(predicates) cell)) END;
    IF operation <> 'UPDATE' THEN
        RETURN sources || format('SELECT ARRAY(SELECT %I::bigint FROM %s WHERE %s), ''{}''::bigint[]', names[2],
                                 CASE operation WHEN 'INSERT' THEN 'happi_new' ELSE 'happi_old' END, relevant);
    ELSIF true = ANY (is_virtual) THEN
        RETURN sources || format('SELECT ARRAY(SELECT %1$I::bigint FROM happi_old UNION SELECT %1$I FROM happi_new), '
                                 '''{}''::bigint[]', names[2]);
    END IF;
    fact := format('%I AS prob, %I::bigint AS id, %I::text COLLATE "C" AS s, %I::text COLLATE "C" AS p, '
                   '%I::text COLLATE "C" AS o, ', VARIADIC names) || relevant || ' AS is_relevant';
    -- Cascades can update a row twice in one statement, and other triggers may have seen it in between.
    RETURN sources || format($update$
        SELECT coalesce(array_agg(id) FILTER (WHERE is_replaced), '{}'),
               coalesce(array_agg(id) FILTER (WHERE is_reweighted AND NOT is_replaced), '{}')
        FROM (SELECT id, count(*) > 1 OR bool_or((a.id, a.s, a.p, a.o) IS DISTINCT FROM (b.id, b.s, b.p, b.o))
                         AS is_replaced, bool_or(a.prob <> b.prob) AS is_reweighted
              FROM (SELECT %1$s FROM happi_old) a FULL JOIN (SELECT %1$s FROM happi_new) b USING (id)
              GROUP BY id HAVING bool_or(a.is_relevant OR b.is_relevant)) c $update$, fact);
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
    IF mode = 'deferred' THEN
        EXECUTE format('INSERT INTO happi.%I (size, replaced, reweighted) VALUES ($1, $2, $3)',
                       '_view_' || id || '_changes') USING size, change.replaced, change.reweighted;
    ELSE
        PERFORM happi._write('apply_changes', jsonb_build_array(id, change.replaced, change.reweighted));
    END IF;
END
$$;

-- What the trigger function of a view of format 1 calls, until the view is migrated.
CREATE OR REPLACE FUNCTION happi._on_write(id text, moment text, operation text, written oid, arguments text[])
RETURNS text
RETURN format('SELECT happi._follow(%L, %L, c::happi._change) FROM (', id, arguments[0])
       || happi._change_sql(id, moment, 'STATEMENT', operation, written, arguments[0]) || ') c';
