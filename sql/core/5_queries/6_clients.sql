-- What the engine needs when it runs in a client; see happi_pg/client/driver/psycopg_host.py.

-- A client reads this function's body from the catalog, since a call would fail where it is missing.
CREATE OR REPLACE FUNCTION happi._version() RETURNS text LANGUAGE sql IMMUTABLE AS $$ SELECT '@version@' $$;

-- Opens the statement in the setting happi._statement. Being stable, it uses the snapshot of the query that calls it.
-- So a cursor that calls it once for each row gives one snapshot to many statements, even under READ COMMITTED.
CREATE OR REPLACE FUNCTION happi._open_requested(row_number integer) RETURNS refcursor LANGUAGE plpgsql STABLE AS $$
DECLARE
    opened pg_catalog.refcursor;
BEGIN
    OPEN opened NO SCROLL FOR EXECUTE pg_catalog.current_setting('happi._statement');
    RETURN opened;
END
$$;

-- The versions of the catalog's rows on which a compiled query over these relations depends. NULL if DDL has changed
-- any of them since the snapshot.
CREATE OR REPLACE FUNCTION happi._catalog_version(relations oid[]) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan SET jit = off AS $$
DECLARE
    -- A partition's rows can be written by way of its ancestors.
    members oid[] := happi._with_descendants(relations) || happi._with_ancestors(relations);
BEGIN
    IF EXISTS (SELECT FROM pg_partitioned_table, pg_partition_tree(partrelid)
               WHERE partrelid = ANY (relations) AND relid <> ALL (members)) THEN
        RETURN NULL;
    END IF;
    RETURN (
        SELECT string_agg(ctid::text || xmin::text, '' ORDER BY tableoid, ctid)
        FROM (SELECT tableoid, ctid, xmin, xmax FROM pg_class WHERE oid = ANY (members)
              UNION ALL SELECT tableoid, ctid, xmin, xmax FROM pg_attribute WHERE attrelid = ANY (members)
              UNION ALL SELECT tableoid, ctid, xmin, xmax FROM pg_constraint WHERE conrelid = ANY (members)
              UNION ALL SELECT tableoid, ctid, xmin, xmax FROM pg_index WHERE indrelid = ANY (members)
              UNION ALL SELECT tableoid, ctid, xmin, xmax FROM pg_trigger WHERE tgrelid = ANY (members)
              UNION ALL SELECT tableoid, ctid, xmin, xmax FROM pg_rewrite WHERE ev_class = ANY (members)
              UNION ALL SELECT tableoid, ctid, xmin, xmax FROM pg_inherits WHERE inhrelid = ANY (members)
              UNION ALL SELECT tableoid, ctid, xmin, xmax FROM pg_namespace
                        WHERE oid = ANY (ARRAY(SELECT relnamespace FROM pg_class WHERE oid = ANY (members)))) r
        HAVING NOT bool_or(CASE WHEN xmax = 0 THEN false ELSE happi._is_superseded(xmax) END));
END
$$;
