-- What a write to a graph sets off. A deferred view, or a change that cannot matter, never reaches Python.

-- One lock for all the views of a graph, so that there is no order to get wrong.
CREATE OR REPLACE FUNCTION happi._lock_graph(graph oid) RETURNS void
RETURN pg_advisory_xact_lock(1213223017, coalesce(pg_partition_root(graph)::oid, graph)::integer);

-- Returns the statement that hands the ids in the transition tables to happi._changed.
-- The trigger's one argument is the view's mode.
CREATE OR REPLACE FUNCTION happi._on_write(id text, moment text, operation text, written oid, arguments text[])
RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    changed text := format('SELECT happi._changed(%L, %s, ', id, (arguments[0] = 'deferred')::text);
    names name[];
    relevant text;
    fact text;
BEGIN
    IF moment = 'BEFORE' THEN
        PERFORM happi._lock_graph(written);
        RETURN NULL;
    ELSIF operation = 'TRUNCATE' THEN
        RETURN changed || 'NULL, NULL)';
    END IF;
    SELECT array_agg(attname ORDER BY array_position(attnums, attnum)) INTO names
    FROM happi._graphs JOIN pg_attribute ON attrelid = graph AND attnum = ANY (attnums) WHERE graph = written;
    IF names IS NULL THEN
        RETURN NULL;  -- a former partition
    END IF;
    -- A snapshot older than the view finds no predicates, and so passes every row on.
    relevant := format('(%I::text COLLATE "C" = ANY ((SELECT predicates FROM happi.%I)::text[])) IS NOT FALSE',
                       names[4], '_view_' || id);
    IF operation <> 'UPDATE' THEN
        RETURN changed || format('ARRAY(SELECT %I::bigint FROM %s WHERE %s), ''{}'')', names[2],
                                 CASE operation WHEN 'INSERT' THEN 'happi_new' ELSE 'happi_old' END, relevant);
    END IF;
    fact := format('%I::float8 AS prob, %I::bigint AS id, %I::text COLLATE "C" AS s, %I::text COLLATE "C" AS p, '
                   '%I::text COLLATE "C" AS o', VARIADIC names);
    RETURN changed || format($update$
        coalesce(array_agg(id) FILTER (WHERE is_replaced), '{}'),
        coalesce(array_agg(id) FILTER (WHERE is_reweighted AND NOT is_replaced), '{}'))
        FROM (SELECT id, (a.id, a.s, a.p, a.o) IS DISTINCT FROM (b.id, b.s, b.p, b.o) AS is_replaced,
                     a.prob <> b.prob AS is_reweighted
              FROM (SELECT %1$s FROM happi_old WHERE %2$s) a
              FULL JOIN (SELECT %1$s FROM happi_new WHERE %2$s) b USING (id)) c $update$, fact, relevant);
END
$$;

-- NULL lists call for a rebuild.
CREATE OR REPLACE FUNCTION happi._changed(id text, deferred boolean, replaced bigint[], reweighted bigint[])
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    size integer := coalesce(cardinality(replaced) + cardinality(reweighted), 1);
BEGIN
    IF size = 0 THEN
        RETURN;
    ELSIF size > 500000 THEN
        replaced := NULL;
        reweighted := NULL;
    END IF;
    IF deferred THEN
        EXECUTE format('INSERT INTO happi.%I (size, replaced, reweighted) VALUES ($1, $2, $3)',
                       '_view_' || id || '_changes') USING size, replaced, reweighted;
    ELSE
        PERFORM happi._write('apply_changes', jsonb_build_array(id, replaced, reweighted));
    END IF;
END
$$;
