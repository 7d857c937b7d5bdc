-- Uncertain tables. As with a graph, a check constraint is the record of the columns' roles.

CREATE OR REPLACE FUNCTION happi._refuse_row(tbl oid, prob text, null_keys integer, key text) RETURNS boolean
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    name text := (SELECT relname FROM pg_class WHERE oid = tbl);
BEGIN
    IF null_keys > 0 THEN
        RAISE not_null_violation USING MESSAGE = format('row %s of "%s" has a NULL in its key', key, name);
    END IF;
    RAISE check_violation USING
        MESSAGE = format('%s of "%s" has probability %s, which is not between 0 and 1',
                         coalesce('row ' || key, 'a row'), name, coalesce(prob, 'NULL')),
        HINT = happi._probability_hint(prob);
END
$$;

-- A partition or a child table has its parent's constraint, and so a row here. A live view has none, even if an
-- earlier version let it be tracked, since it stands for its query.
CREATE OR REPLACE VIEW happi._uncertain AS
SELECT graph AS tbl, mark, conname, attnums[1] AS prob, attnums[2:2] AS key, true AS is_graph, convalidated
FROM happi._graphs WHERE NOT EXISTS (SELECT FROM happi._views WHERE relation = graph OFFSET 0)
UNION ALL
SELECT conrelid, oid, conname, conkey[1], array_remove(conkey[2:], -6::int2), false, convalidated FROM pg_constraint k
WHERE contype = 'c' AND EXISTS (
    SELECT FROM pg_depend d
    WHERE (d.classid, d.objid) = ('pg_constraint'::regclass, k.oid)
      AND (d.refclassid, d.refobjid) = ('pg_proc'::regclass, 'happi._refuse_row'::regproc))
  AND NOT EXISTS (SELECT FROM happi._views WHERE relation = conrelid OFFSET 0);
GRANT SELECT ON happi._uncertain TO PUBLIC;

CREATE OR REPLACE FUNCTION happi._column_names(tbl oid, attnums smallint[]) RETURNS text[]
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    RETURN ARRAY(SELECT (SELECT attname::text FROM pg_attribute WHERE attrelid = tbl AND attnum = number)
                 FROM unnest(attnums) WITH ORDINALITY c (number, place) ORDER BY place);
END
$$;

-- The columns that are proven to hold no NULL in any row that reading a table gives. `attnotnull` alone says nothing
-- of child tables, is only a claim for a foreign table, and from PostgreSQL 18 is set for a constraint that is NOT VALID.
CREATE OR REPLACE FUNCTION happi._not_null_columns(tbl oid) RETURNS name[]
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    members oid[] := happi._with_descendants(ARRAY[tbl]);
BEGIN
    IF EXISTS (SELECT FROM pg_foreign_table WHERE ftrelid = ANY (members)) THEN
        RETURN '{}';
    END IF;
    RETURN ARRAY(
        SELECT attname FROM pg_attribute WHERE attrelid = ANY (members) AND attnum > 0 AND attnotnull
        AND NOT EXISTS (SELECT FROM pg_constraint WHERE conrelid = attrelid AND contype = 'n' AND conkey[1] = attnum
                        AND NOT convalidated OFFSET 0)
        GROUP BY attname HAVING count(*) = cardinality(members));
END
$$;

-- The sets of columns in which an index lets no two rows agree, by the columns' own equality.
CREATE OR REPLACE FUNCTION happi._unique_keys(tbl oid) RETURNS TABLE (columns text[], is_primary boolean, may_be_null boolean)
LANGUAGE plpgsql STABLE PARALLEL SAFE ROWS 2 SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    not_null name[] := happi._not_null_columns(tbl);
BEGIN
    RETURN QUERY
    SELECT k.names, indisprimary, k.nullable FROM pg_index, LATERAL (
        SELECT array_agg(attname::text ORDER BY place), NOT array_agg(attname) <@ not_null,
               count(*) = indnkeyatts AND bool_and(attcollation = indcollation[place]
                   AND (SELECT opcdefault FROM pg_opclass WHERE oid = indclass[place]))
        FROM generate_series(0, indnkeyatts - 1) place JOIN pg_attribute ON attrelid = tbl AND attnum = indkey[place]
    ) k (names, nullable, is_plain)
    WHERE indrelid = tbl AND indisunique AND indimmediate AND indisvalid AND indpred IS NULL AND k.is_plain
      -- An index does not reach child tables, though it does reach its partitions.
      AND (SELECT relkind = 'p' OR NOT relhassubclass FROM pg_class WHERE oid = tbl)
    ORDER BY indisprimary DESC, indexrelid;
END
$$;
