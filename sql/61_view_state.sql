-- What the catalog says of a live view. None of this reads or locks a user's table, so event
-- triggers can call it as a superuser, and beside the other workers of a parallel restore.

-- Whether the settings are those that every script of pg_dump's starts with. A migration may have them too, so this
-- must never switch a check off: it only puts off work that a restore will do itself.
CREATE OR REPLACE FUNCTION happi._is_restoring() RETURNS boolean STABLE
RETURN current_setting('check_function_bodies') = 'off' AND current_setting('row_security') = 'off'
   AND current_setting('client_min_messages') = 'warning';

-- A view's own table and those that serve it.
CREATE OR REPLACE FUNCTION happi._own_tables(view happi._views) RETURNS oid[] STABLE
RETURN array_remove(ARRAY[
    (view).relation, to_regclass('happi._view_' || (view).id), to_regclass('happi._view_' || (view).id || '_answers'),
    to_regclass('happi._view_' || (view).id || '_uses'), to_regclass('happi._view_' || (view).id || '_changes')
]::oid[], NULL);

-- A table on which a view's owner lacks the rights that the view needs, if there is one.
CREATE OR REPLACE FUNCTION happi._denied_table(owner oid, tables regclass[]) RETURNS regclass STABLE
RETURN (SELECT tbl FROM unnest(tables) tbl
        WHERE NOT (has_table_privilege(owner, tbl, 'SELECT') AND has_table_privilege(owner, tbl, 'TRIGGER')) LIMIT 1);

CREATE OR REPLACE FUNCTION happi._query_of(view happi._views) RETURNS oid STABLE
RETURN CASE WHEN (view).graph IS NULL THEN to_regclass('happi._view_' || (view).id || '_query')::oid END;

CREATE OR REPLACE FUNCTION happi._tables_under(query oid) RETURNS regclass[] STABLE
RETURN ARRAY(SELECT oid::regclass FROM pg_class
             WHERE oid = ANY (happi._relations_under(query)) AND relkind <> 'v' ORDER BY oid);

-- A table's place here is its slot, so the order stays while the tables do. A restore may not have every rule yet.
CREATE OR REPLACE FUNCTION happi._view_tables(view happi._views) RETURNS regclass[]
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    tables regclass[] := CASE WHEN view.graph IS NULL THEN happi._tables_under(happi._query_of(view)) ELSE ARRAY[view.graph] END;
BEGIN
    RETURN CASE WHEN view.tables @> tables AND (view.tables <@ tables OR view.is_unchecked AND happi._is_restoring())
                THEN view.tables ELSE tables END;
END
$$;

-- The columns prob, id, subject, predicate and object of a graph, then those by which its rows depend on each other.
CREATE OR REPLACE FUNCTION happi._graph_columns(relation oid) RETURNS smallint[] STABLE
RETURN (SELECT attnums FROM happi._graphs WHERE graph = relation LIMIT 1)
       || ARRAY(SELECT unnest(attnums) FROM happi._dependences WHERE tbl = relation);

-- The columns that a query in SQL reads as data, and those by which rows depend on each other. Any whole row stands
-- for every column of every table.
CREATE OR REPLACE FUNCTION happi._named_columns(view happi._views) RETURNS SETOF pg_attribute
LANGUAGE plpgsql STABLE ROWS 5 SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    rules oid[];
    has_whole_row boolean;
BEGIN
    SELECT array_agg(rule), bool_or(happi._rule_has(action, 'whole row')) INTO rules, has_whole_row
    FROM happi._rules_of(happi._query_of(view));
    RETURN QUERY
    WITH stacked_on AS (
        SELECT * FROM happi._views WHERE CASE WHEN relation = ANY (view.tables) THEN happi._is_uncertain(relation) END)
    SELECT * FROM pg_attribute WHERE attrelid = ANY (view.tables::oid[]) AND attnum > 0 AND NOT attisdropped
    AND (has_whole_row OR (attrelid, attnum) IN (
        SELECT refobjid, refobjsubid FROM pg_depend WHERE classid = 'pg_rewrite'::regclass AND objid = ANY (rules)
        UNION ALL SELECT tbl, unnest(attnums) FROM happi._dependences WHERE tbl = ANY (view.tables::oid[])
        -- A live view's rows are matched to those of its own query, by all but their three probabilities.
        UNION ALL SELECT relation, generate_series(1, width - 3) FROM stacked_on
        UNION ALL SELECT graph, unnest((happi._graph_columns(graph))[3:5]) FROM stacked_on));
END
$$;

-- The columns on which a view's rows depend.
CREATE OR REPLACE FUNCTION happi._watched_columns(view happi._views) RETURNS SETOF pg_attribute
LANGUAGE plpgsql STABLE ROWS 5 SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    IF view.graph IS NOT NULL THEN
        RETURN QUERY SELECT * FROM pg_attribute WHERE attrelid = view.graph
                     AND attnum = ANY ((SELECT happi._graph_columns(view.graph))::smallint[]);
    ELSE
        RETURN QUERY SELECT a.* FROM (
            SELECT attrelid, attnum FROM happi._named_columns(view)
            UNION SELECT tbl, unnest(prob || key) FROM happi._uncertain WHERE tbl = ANY (view.tables::oid[])) c,
            LATERAL (SELECT * FROM pg_attribute WHERE (attrelid, attnum) = (c.attrelid, c.attnum) OFFSET 0) a;
    END IF;
END
$$;

-- For each table of a query in SQL, the numbers of its columns: `prob`, those of its `key`, and those that are `named`.
-- A certain table needs no key of its own, since rows that agree in all that is named do the same for the query.
CREATE OR REPLACE FUNCTION happi._view_inputs(view happi._views) RETURNS jsonb
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN (
        WITH named AS MATERIALIZED (SELECT * FROM happi._named_columns(view))
        SELECT coalesce(jsonb_agg(jsonb_build_object('prob', u.prob, 'key', coalesce(u.key, columns), 'named', columns)
                                  ORDER BY place), '[]')
        FROM unnest(view.tables) WITH ORDINALITY t (relation, place)
        CROSS JOIN LATERAL (SELECT ARRAY(SELECT attnum FROM named WHERE attrelid = relation ORDER BY 1)) n (columns)
        LEFT JOIN LATERAL (SELECT * FROM happi._uncertain WHERE tbl = relation LIMIT 1) u ON true);
END
$$;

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
            WHEN c.oid = ANY (tables) AND c.oid = ANY (own_tables) THEN ('would read itself', NULL)::happi._obstacle
            WHEN mode = 'manual' AND c.oid <> ALL (own_tables) AND relpersistence <> 't' THEN NULL
            WHEN c.oid = ANY (sharded) THEN ('is distributed, and Citus runs no triggers', use_manual)::happi._obstacle
            WHEN c.oid = ANY (tables || own_tables) AND EXISTS (SELECT FROM pg_inherits WHERE inhrelid = c.oid)
                THEN ('is a partition or an heir of another table', use_manual)::happi._obstacle
            WHEN relkind = 'r' AND EXISTS (SELECT FROM pg_inherits WHERE inhparent = c.oid)
                THEN ('has heirs', use_manual)::happi._obstacle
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

-- The types and generating expressions of the watched columns.
CREATE OR REPLACE FUNCTION happi._column_shape(view happi._views) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN (SELECT encode(sha256(convert_to(ARRAY(
        SELECT (attrelid, attnum, atttypid, atttypmod, attcollation,
                (SELECT oid FROM pg_attrdef WHERE attgenerated <> '' AND (adrelid, adnum) = (attrelid, attnum)))
        FROM happi._watched_columns(view) ORDER BY attrelid, attnum)::text, 'UTF8')), 'hex'));
END
$$;

-- Tells this server's catalog from the one that pg_upgrade makes of it, in which functions have other oids.
CREATE OR REPLACE FUNCTION happi._server_id() RETURNS text STABLE
RETURN (current_setting('server_version_num')::integer / 10000)::text || ' ' || 'happi._fail'::regproc::oid::text;

CREATE OR REPLACE FUNCTION happi._state_of(view happi._views) RETURNS happi._catalog_state
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    watched oid[] := happi._with_descendants(view.tables);
    follower oid := to_regproc('happi._view_' || view.id || '_trigger');
    types oid[] := ARRAY(
        WITH RECURSIVE used (type) AS (
            SELECT atttypid FROM happi._watched_columns(view) WHERE atttypid >= 16384
            UNION SELECT unnest(ARRAY(
                SELECT greatest(typbasetype, typelem) FROM pg_type WHERE oid = type
                UNION ALL SELECT rngsubtype FROM pg_range WHERE type IN (rngtypid, rngmultitypid)
                UNION ALL SELECT atttypid FROM pg_attribute
                          WHERE attrelid = (SELECT typrelid FROM pg_type WHERE oid = type))) FROM used WHERE type >= 16384)
        TABLE used);
    has_disabled boolean := EXISTS (
        SELECT FROM pg_trigger WHERE tgrelid = ANY (watched) AND tgenabled IN ('D', 'R') AND tgfoid = follower);
    -- PostgreSQL makes a constraint anew when it retypes one of its columns, even to the same type.
    marks oid[] := ARRAY(SELECT mark FROM happi._uncertain WHERE tbl = ANY (view.tables::oid[])
                         UNION SELECT mark FROM happi._dependences WHERE tbl = ANY (view.tables::oid[]) ORDER BY 1);
    of_query bytea;
    state happi._catalog_state;
BEGIN
    IF view.graph IS NULL THEN
        of_query := sha256(convert_to(ARRAY(
            SELECT action FROM happi._rules_of(happi._query_of(view))
            UNION SELECT (oid, prosrc, prosqlbody, proconfig, proisstrict)::text
                  FROM happi._with_callees(happi._functions_under(happi._query_of(view)))
            -- The JSON of a whole row has its columns' names.
            UNION SELECT (attrelid, attnum, attname)::text FROM happi._named_columns(view)
                  WHERE (SELECT happi._view_has(happi._query_of(view), 'whole row'))
            UNION SELECT (attrelid, attnum, attname)::text FROM pg_attribute
                  WHERE attrelid = ANY (ARRAY(SELECT typrelid FROM pg_type WHERE oid = ANY (types)))
            ORDER BY 1)::text, getdatabaseencoding()));
    END IF;
    state.server := happi._server_id();
    state.columns := happi._column_shape(view);
    state.definitions := (has_disabled, marks, encode(of_query, 'hex'))::text;
    state.has_obstacle := (happi._obstacle_of(view)).reason IS NOT NULL;
    state.enum_labels := ARRAY(SELECT oid || ' ' || enumlabel FROM pg_enum WHERE enumtypid = ANY (types) ORDER BY oid);
    state.was_rewritten := false;
    RETURN state;
END
$$;

-- Whether a view that was right in one state could be wrong in another.
CREATE OR REPLACE FUNCTION happi._invalidates(recorded happi._catalog_state, present happi._catalog_state) RETURNS boolean IMMUTABLE
RETURN (recorded).was_rewritten OR NOT (recorded).enum_labels <@ (present).enum_labels
    OR ((recorded).server, (recorded).columns, (recorded).definitions, (recorded).has_obstacle)
    <> ((present).server, (present).columns, (present).definitions, (present).has_obstacle);

-- The entry of a view, with all that the catalog says of it now.
CREATE OR REPLACE FUNCTION happi._as_it_is(view happi._views) RETURNS happi._views
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    view.tables := happi._view_tables(view);
    view.watched := happi._with_descendants(view.tables);
    view.state := happi._state_of(view);
    view.inputs := CASE WHEN view.graph IS NULL THEN happi._view_inputs(view) END;
    RETURN view;
END
$$;

-- Logical replication fires no statement triggers, and runs no statements of its own.
CREATE OR REPLACE FUNCTION happi._is_replicating() RETURNS boolean
RETURN current_setting('session_replication_role') = 'replica' AND current_query() IS NULL;

-- Whether a row comes from a copy of a view elsewhere, by a restore or a subscription. Not in SQL, which
-- PostgreSQL would inline anew for each statement.
CREATE OR REPLACE FUNCTION happi._is_copying() RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
    IF pg_catalog.current_setting('happi._is_maintaining', true) OPERATOR(pg_catalog.=) 'on' THEN
        RETURN false;
    END IF;
    RETURN happi._is_restoring() OR happi._is_replicating();
END
$$;

-- The triggers that a view should have. Without a guard, it still sees every write.
CREATE OR REPLACE FUNCTION happi._wanted_triggers(view happi._views)
RETURNS TABLE (tbl regclass, name name, definition text, is_guard boolean, enabled "char")
LANGUAGE plpgsql STABLE ROWS 10 SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    watched oid[] := CASE view.mode WHEN 'manual' THEN '{}' ELSE happi._with_descendants(view.tables) END;
    own oid[] := happi._own_tables(view);
    follow text := format('EXECUTE FUNCTION happi._view_%s_trigger(%L)', view.id, view.mode);
    ignore text := format('FOR EACH ROW WHEN (happi._is_copying()) EXECUTE FUNCTION happi._ignore_copy(%L, %L, %L)',
                          view.id, view.mode, view.width);
    functions oid[] := ARRAY[to_regproc('happi._view_' || view.id || '_trigger'), to_regproc('happi._ignore_copy')];
    subscribed oid[] := ARRAY(SELECT srrelid FROM pg_subscription_rel WHERE srrelid = ANY (watched || own));
BEGIN
    RETURN QUERY
    SELECT member::regclass, full_name, format(template, full_name, member::regclass), tables = own,
           (SELECT tgenabled FROM pg_trigger WHERE (tgrelid, tgname) = (member, full_name) AND tgfoid = ANY (functions))
    FROM (VALUES
        -- Lock before the rows are written: a writer that held rows while it waited could deadlock.
        ('lock', watched, view.mode = 'immediate',
         'TRIGGER %I BEFORE INSERT OR UPDATE OR DELETE OR TRUNCATE ON %s ' || follow),
        ('insert', watched, true, 'TRIGGER %I AFTER INSERT ON %s REFERENCING NEW TABLE AS happi_new ' || follow),
        ('update', watched, true,
         'TRIGGER %I AFTER UPDATE ON %s REFERENCING OLD TABLE AS happi_old NEW TABLE AS happi_new ' || follow),
        ('delete', watched, true, 'TRIGGER %I AFTER DELETE ON %s REFERENCING OLD TABLE AS happi_old ' || follow),
        ('truncate', watched, true, 'TRIGGER %I AFTER TRUNCATE ON %s ' || follow),
        -- On a subscriber, each row is logged, and an immediate view applies its log at commit.
        ('replica', watched, watched && subscribed,
         'TRIGGER %I AFTER INSERT OR UPDATE OR DELETE ON %s FOR EACH ROW WHEN (happi._is_replicating()) '
         || format('EXECUTE FUNCTION happi._view_%s_trigger(''deferred'')', view.id)),
        ('commit', ARRAY[to_regclass('happi._view_' || view.id || '_changes')::oid],
         view.mode = 'commit' OR watched && subscribed AND view.mode = 'immediate',
         'CONSTRAINT TRIGGER %I AFTER INSERT ON %s INITIALLY DEFERRED FOR EACH ROW ' || follow),
        ('guard', own, true, 'TRIGGER %I BEFORE INSERT ON %s ' || ignore),
        ('truncate_guard', own, true, 'TRIGGER %I AFTER TRUNCATE ON %s ' || follow),
        ('replica_guard', own, own && subscribed, 'TRIGGER %I BEFORE UPDATE OR DELETE ON %s ' || ignore)
    ) w (event, tables, is_wanted, template)
    CROSS JOIN CAST('happi_' || view.id || '_' || event AS name) full_name CROSS JOIN unnest(tables) member
    WHERE is_wanted AND (SELECT relkind = 'r' OR relkind = 'p' AND event <> 'replica' FROM pg_class WHERE oid = member);
END
$$;

-- What keeps a view from seeing every write just now.
CREATE OR REPLACE FUNCTION happi._view_faults(view happi._views) RETURNS SETOF text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN QUERY
    SELECT format('trigger %s on %s is %s; call happi_refresh', name, tbl,
                  CASE WHEN enabled IS NULL THEN 'missing' WHEN enabled = 'O' THEN 'no longer ALWAYS' ELSE 'disabled' END)
    FROM happi._wanted_triggers(view) WHERE NOT is_guard AND enabled IS DISTINCT FROM 'A'
    UNION ALL
    SELECT 'the view cannot follow every write, because ' || reason FROM happi._obstacle_of(view)
    WHERE reason IS NOT NULL;
END
$$;

-- After pg_upgrade the recorded state cannot be compared, so the view is trusted no more than a dump of it is.
CREATE OR REPLACE FUNCTION happi._is_from_another_server(view happi._views) RETURNS boolean STABLE
RETURN ((view).state).server IS DISTINCT FROM happi._server_id();

-- A DETACH PARTITION CONCURRENTLY commits half-way, and fires no event trigger until it has finished.
CREATE OR REPLACE FUNCTION happi._is_losing_a_partition(view happi._views) RETURNS boolean
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    RETURN cardinality(view.watched) > cardinality(view.tables)
       AND EXISTS (SELECT FROM pg_inherits WHERE inhrelid = ANY (view.watched) AND inhdetachpending);
END
$$;

-- Whether DDL has changed a view's tables unnoticed, as it can from a snapshot that is older than the view.
CREATE OR REPLACE FUNCTION happi._has_drifted(view happi._views) RETURNS boolean STABLE
RETURN (view).watched <> happi._with_descendants(happi._view_tables(view)::oid[])
    OR (NOT happi._is_from_another_server(view) AND happi._invalidates((view).state, happi._state_of(view)));
