-- What keeps a live view from following its tables.

-- Whether row-level security hides rows of a table from a role.
CREATE OR REPLACE FUNCTION happi._is_restricted(role oid, tbl oid) RETURNS boolean STABLE
RETURN (SELECT relrowsecurity AND (relforcerowsecurity OR NOT pg_has_role(role, relowner, 'USAGE'))
               AND (SELECT NOT (rolsuper OR rolbypassrls) FROM pg_roles WHERE oid = role) FROM pg_class WHERE oid = tbl);

-- Why no trigger could see every write that matters to a view, if there is a reason.
CREATE OR REPLACE FUNCTION happi._table_obstacle(tables oid[], own_tables oid[], owner oid, mode text) RETURNS happi._obstacle
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    members oid[] := happi._with_descendants(tables) || own_tables;
    sharded oid[] := happi._sharded(members);
    use_manual CONSTANT text := 'Pass mode => ''manual'', and call happi_refresh when you want the view up to date.';
BEGIN
    RETURN (
        SELECT (format('%s %s', c.oid::regclass, (fault).reason), (fault).hint)::happi._obstacle
        FROM pg_class c, LATERAL (SELECT CASE
            WHEN relrowsecurity AND c.oid = ANY (tables || own_tables) AND happi._is_restricted(owner, c.oid)
                THEN ('has row-level security that applies to the view''s owner', NULL)::happi._obstacle
            WHEN mode = 'manual' AND c.oid <> ALL (own_tables) AND relpersistence <> 't' THEN NULL
            WHEN c.oid = ANY (sharded) THEN ('is distributed, and Citus runs no triggers', use_manual)::happi._obstacle
            WHEN c.oid = ANY (tables || own_tables) AND EXISTS (SELECT FROM pg_inherits WHERE inhrelid = c.oid)
                THEN ('is a partition or a child of another table', use_manual)::happi._obstacle
            WHEN relkind = 'r' AND EXISTS (SELECT FROM pg_inherits WHERE inhparent = c.oid)
                THEN ('has child tables', use_manual)::happi._obstacle
            WHEN relkind = 'f' THEN ('is a foreign table', use_manual)::happi._obstacle
            WHEN relpersistence <> 'p' THEN ('is temporary or unlogged', NULL)::happi._obstacle
            WHEN relkind NOT IN ('r', 'p') OR c.oid < 16384
                THEN ('is not a table that can have triggers', NULL)::happi._obstacle
        END OFFSET 0) r (fault)
        WHERE c.oid = ANY (members) AND (fault).reason IS NOT NULL
        ORDER BY c.oid LIMIT 1);
END
$$;

CREATE OR REPLACE FUNCTION happi._obstacle_of(view happi._views) RETURNS happi._obstacle
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    owner oid := (SELECT relowner FROM pg_class WHERE oid = view.relation);
    of_tables happi._obstacle := happi._table_obstacle(view.tables, happi._own_tables(view), owner, view.mode);
BEGIN
    IF of_tables.reason IS NOT NULL OR view.graph IS NOT NULL THEN
        RETURN of_tables;
    ELSIF view.relation = ANY (happi._relations_through(happi._query_of(view), 'all')) THEN
        RETURN (format('%s would read itself', view.relation), NULL)::happi._obstacle;
    END IF;
    RETURN coalesce(
        (SELECT (format('%s has no key', tbl::regclass),
                 'Give it a primary key and call happi_track again, or pass key => ARRAY[...] to that.')::happi._obstacle
         FROM happi._uncertain WHERE tbl = ANY (view.tables::oid[]) AND key = '{}' LIMIT 1),
        (SELECT (format('%s is certain, but has uncertain partitions', relation), NULL)::happi._obstacle
         FROM unnest(view.tables) relation
         WHERE happi._source_of(relation) IS NULL AND happi._is_uncertain(relation)
           AND NOT EXISTS (SELECT FROM happi._uncertain WHERE tbl = relation) LIMIT 1),
        happi._volatile_part(happi._query_of(view)));
END
$$;
