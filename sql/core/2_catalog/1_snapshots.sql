-- The catalog has two ages. PostgreSQL resolves names and fires triggers by the latest one, while a
-- query on pg_class sees its snapshot. Nothing here takes a lock on a user's table.

-- Whether a row that the snapshot sees, with this xmax, has since been changed by a committed transaction.
CREATE OR REPLACE FUNCTION happi._is_superseded(xmax xid) RETURNS boolean
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    oldest xid8 := pg_snapshot_xmin(pg_current_snapshot());
    later_by integer := age(oldest::xid) - age(xmax);
BEGIN
    IF xmax = 0 OR later_by < 0 THEN
        RETURN false;
    END IF;
    RETURN pg_xact_status((oldest::text::bigint + later_by)::text::xid8) = 'committed';
END
$$;

-- The schema and name of a table, then that of one of its columns, by the latest catalog. NULL if it is gone.
CREATE OR REPLACE FUNCTION happi._latest_name(tbl oid, attnum integer DEFAULT 0) RETURNS text[] STABLE
RETURN (pg_identify_object_as_address('pg_class'::regclass, tbl, attnum)).object_names;

-- Some tables with all their partitions and child tables.
CREATE OR REPLACE FUNCTION happi._with_descendants(tables oid[]) RETURNS oid[]
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan SET jit = off AS $$
BEGIN
    RETURN ARRAY(WITH RECURSIVE tree (member) AS (
                     SELECT unnest(tables)
                     UNION SELECT unnest(ARRAY(SELECT inhrelid FROM pg_inherits WHERE inhparent = member
                                               AND NOT inhdetachpending)) FROM tree)
                 SELECT member FROM tree ORDER BY 1);
END
$$;

CREATE OR REPLACE FUNCTION happi._with_ancestors(tables oid[]) RETURNS oid[]
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan SET jit = off AS $$
BEGIN
    -- The usual case, which a writer of one row would notice.
    IF cardinality(tables) = 1 AND NOT EXISTS (SELECT FROM pg_inherits WHERE inhrelid = ANY (tables)) THEN
        RETURN tables;
    END IF;
    RETURN ARRAY(WITH RECURSIVE tree (member) AS (
                     SELECT unnest(tables)
                     UNION SELECT unnest(ARRAY(SELECT inhparent FROM pg_inherits WHERE inhrelid = member)) FROM tree)
                 SELECT member FROM tree ORDER BY 1);
END
$$;

-- Whether any transaction has committed that the snapshot cannot see. Under READ COMMITTED the
-- next statement gets a new snapshot, so it does not matter.
CREATE OR REPLACE FUNCTION happi._snapshot_is_stale() RETURNS boolean
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    snapshot pg_snapshot := pg_current_snapshot();
    later bigint := pg_snapshot_xmax(snapshot)::text;
BEGIN
    IF current_setting('transaction_isolation') LIKE 'read %' THEN
        RETURN false;
    ELSIF EXISTS (SELECT FROM pg_snapshot_xip(snapshot) running WHERE pg_xact_status(running) = 'committed') THEN
        RETURN true;
    END IF;
    WHILE pg_xact_status(later::text::xid8) IS DISTINCT FROM 'committed' LOOP
        later := later + 1;
    END LOOP;
    RETURN true;
EXCEPTION WHEN invalid_parameter_value THEN
    RETURN false;  -- the loop has reached ids that are not yet given out
END
$$;

-- The type under any domains.
CREATE OR REPLACE FUNCTION happi._base_type(INOUT type oid, INOUT typmod integer)
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    domain record;
BEGIN
    LOOP
        SELECT typbasetype, typtypmod INTO domain FROM pg_type WHERE oid = type AND typtype = 'd';
        EXIT WHEN NOT FOUND;
        type := domain.typbasetype;
        typmod := domain.typtypmod;
    END LOOP;
END
$$;

-- Not in fact immutable: it is worked out when a statement is planned, and so tells whether it has been again.
CREATE OR REPLACE FUNCTION happi._planned_at() RETURNS text LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
    RETURN pg_catalog.gen_random_uuid();
END
$$;

-- The versions of all that the snapshot shows of some relations and their descendants.
CREATE OR REPLACE FUNCTION happi._catalog_stamp(relations oid[]) RETURNS tid[]
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    members oid[] := happi._with_descendants(relations);
BEGIN
    RETURN ARRAY(SELECT ctid FROM pg_class WHERE oid = ANY (members)
                 UNION ALL SELECT ctid FROM pg_attribute WHERE attrelid = ANY (members)
                 UNION ALL SELECT ctid FROM pg_constraint WHERE conrelid = ANY (members)
                 UNION ALL SELECT ctid FROM pg_index WHERE indrelid = ANY (members)
                 UNION ALL SELECT ctid FROM pg_trigger WHERE tgrelid = ANY (members)
                 UNION ALL SELECT ctid FROM pg_rewrite WHERE ev_class = ANY (members));
END
$$;

-- The names of the users' own types and collations in some relations, and the state of all enums.
CREATE OR REPLACE FUNCTION happi._own_type_names(relations oid[]) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    RETURN ARRAY(SELECT atttypid::regtype || ' ' || attcollation::regcollation FROM pg_attribute
                 WHERE attrelid = ANY (relations) AND greatest(atttypid, attcollation) >= 16384)::text
           || (SELECT coalesce(sum(hashtid(ctid)), 0) FROM pg_enum);
END
$$;
