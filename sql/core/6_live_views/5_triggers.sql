-- The triggers that a live view needs.

-- Logical replication fires no statement triggers, and runs no statements of its own.
CREATE OR REPLACE FUNCTION happi._is_replicating() RETURNS boolean
RETURN current_setting('session_replication_role') = 'replica' AND current_query() IS NULL;

-- Whether a row comes from a copy of a view elsewhere, by a restore or a subscription. Not in SQL, which
-- PostgreSQL would inline anew for each statement.
CREATE OR REPLACE FUNCTION happi._is_copying() RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
    -- The row is then a trigger's, such as an entry of the log, or comes from maintenance.
    IF pg_catalog.pg_trigger_depth() OPERATOR(pg_catalog.>) 0
       OR pg_catalog.current_setting('happi._is_maintaining', true) OPERATOR(pg_catalog.=) 'on' THEN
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
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan AS $$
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
