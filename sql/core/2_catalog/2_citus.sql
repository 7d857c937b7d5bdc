-- Tables that Citus manages. Citus is no dependency, so nothing here may name its catalog but in a function's body.

CREATE OR REPLACE FUNCTION happi._sharded(tables oid[]) RETURNS oid[]
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF to_regclass('pg_catalog.pg_dist_partition') IS NULL THEN
        RETURN '{}';
    END IF;
    RETURN ARRAY(SELECT logicalrelid::oid FROM pg_dist_partition WHERE logicalrelid = ANY (tables));
END
$$;

-- See happi_pg/planning/shards.py. Its rows have no index, so the planner must not hope that they are few.
-- Citus writes the query's constants for its workers by the settings, though they read them by their own.
CREATE OR REPLACE FUNCTION happi._gathered(query text) RETURNS SETOF record
LANGUAGE plpgsql STABLE ROWS 100000 SET DateStyle = 'ISO' SET extra_float_digits = 1 AS $$
BEGIN
    RETURN QUERY EXECUTE query;
END
$$;
