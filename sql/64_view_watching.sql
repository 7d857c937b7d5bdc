-- Keeps happi._views and each view's triggers as they should be. This runs as a superuser, so it
-- never reads or writes the rows of a table that a user owns.

-- Each server works out its views from its own tables, so rows from another's copy must stay out.
CREATE OR REPLACE FUNCTION happi._ignore_copy() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF TG_TABLE_SCHEMA = 'happi' OR EXISTS (SELECT FROM happi._views WHERE relation = TG_RELID) THEN
        RETURN NULL;
    END IF;
    RETURN CASE TG_OP WHEN 'DELETE' THEN OLD ELSE NEW END;
END
$$;

-- Makes the triggers that are missing or disabled, which waits for the writers under way.
CREATE OR REPLACE FUNCTION happi._install_triggers(view happi._views, tables oid[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET happi._is_reviewing = on
SET client_min_messages = warning AS $$
DECLARE
    wanted record;
BEGIN
    IF happi._denied_table((SELECT relowner FROM pg_class WHERE oid = view.relation), view.tables) IS NOT NULL THEN
        RETURN;
    END IF;
    FOR wanted IN SELECT * FROM happi._wanted_triggers(view) WHERE tbl = ANY (tables) AND enabled IS DISTINCT FROM 'A' LOOP
        IF wanted.enabled IS NULL THEN
            EXECUTE format('DROP TRIGGER IF EXISTS %I ON %s; CREATE %s', wanted.name, wanted.tbl, wanted.definition);
        END IF;
        -- Otherwise session_replication_role could switch it off.
        EXECUTE format('ALTER TABLE ONLY %s ENABLE ALWAYS TRIGGER %I', wanted.tbl, wanted.name);
    END LOOP;
END
$$;

CREATE OR REPLACE FUNCTION happi._update_trigger_function(view happi._views) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF view.format = 2 AND to_regproc('happi._view_' || view.id || '_trigger') IS NOT NULL AND NOT happi._is_restoring() THEN
        PERFORM happi._make_trigger_function(view);
    END IF;
END
$$;

-- A row of happi._views from a dump or a publisher holds another database's oids, or lacks newer columns.
-- And an owner who declares a view no longer stale, through happi._own_views, is about to rebuild it.
CREATE OR REPLACE FUNCTION happi._on_view_entry() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET happi._is_reviewing = on AS $$
DECLARE
    owner oid := (SELECT relowner FROM pg_class WHERE oid = NEW.relation);
    denied regclass;
    part text;
BEGIN
    IF happi._is_replicating() AND pg_trigger_depth() = 1 THEN
        RETURN NULL;
    ELSIF TG_OP = 'DELETE' THEN
        RETURN OLD;
    ELSIF TG_OP = 'INSERT' THEN
        IF EXISTS (SELECT FROM happi._views WHERE id = NEW.id) THEN
            UPDATE happi._views SET is_stale = true WHERE id = NEW.id AND NEW.is_stale;
            RETURN NULL;
        END IF;
        NEW.is_unchecked := true;
        NEW.tables := happi._view_tables(NEW);
        -- A restore without privileges leaves them open to all.
        FOR part IN SELECT name FROM happi._view_parts(NEW.id) WHERE kind = 'FUNCTION' LOOP
            EXECUTE format('REVOKE ALL ON FUNCTION %s FROM PUBLIC', part);
        END LOOP;
    ELSIF OLD.format = 1 AND NEW.format = 2 THEN
        PERFORM happi._make_trigger_function(NEW);
        PERFORM happi._install_triggers(NEW, happi._own_tables(NEW));
        RETURN NEW;
    ELSIF OLD.is_stale AND NOT NEW.is_stale THEN
        NEW.tables := happi._view_tables(NEW);
        denied := happi._denied_table(owner, NEW.tables);
        IF denied IS NOT NULL THEN
            RAISE insufficient_privilege USING MESSAGE = format('permission denied for table %s', denied),
                HINT = 'A live view needs the privileges SELECT and TRIGGER on its tables.';
        END IF;
        IF to_regproc('happi._view_' || NEW.id || '_trigger') IS NULL THEN
            PERFORM happi._make_trigger_function(NEW);
        END IF;
        PERFORM happi._install_triggers(NEW, happi._with_descendants(NEW.tables) || happi._own_tables(NEW));
    ELSE
        IF (NEW.predicates, NEW.is_unchecked) IS DISTINCT FROM (OLD.predicates, OLD.is_unchecked) THEN
            PERFORM happi._update_trigger_function(NEW);
        END IF;
        RETURN NEW;
    END IF;
    NEW.watched := happi._with_descendants(NEW.tables);
    NEW.shape := happi._view_shape(NEW);
    IF NEW.graph IS NULL THEN
        NEW.inputs := happi._view_inputs(NEW);
        -- Dropping a table then takes the query with it, as dropping a graph takes its views. No DDL can say that.
        INSERT INTO pg_depend
        SELECT DISTINCT classid, ev_class, 0, refclassid, refobjid, 0, 'a'::"char"
        FROM (SELECT 'pg_class'::regclass::oid AS classid, ev_class, oid FROM pg_rewrite WHERE ev_class = happi._query_of(NEW)) r,
             LATERAL (SELECT refclassid, refobjid FROM pg_depend WHERE (classid, objid) = ('pg_rewrite'::regclass, r.oid)) d
        WHERE refclassid = classid AND refobjid = ANY (NEW.tables::oid[])
        EXCEPT SELECT * FROM pg_depend WHERE (classid, objid) = ('pg_class'::regclass, happi._query_of(NEW));
    END IF;
    IF TG_OP = 'UPDATE' THEN
        PERFORM happi._update_trigger_function(NEW);
    END IF;
    RETURN NEW;
END
$$;

CREATE OR REPLACE TRIGGER on_entry BEFORE INSERT OR UPDATE OR DELETE ON happi._views
FOR EACH ROW EXECUTE FUNCTION happi._on_view_entry();
ALTER TABLE happi._views ENABLE ALWAYS TRIGGER on_entry;

CREATE OR REPLACE VIEW happi._own_views AS
SELECT id, format, mode, is_stale, is_unchecked, predicates FROM happi._views
WHERE pg_has_role((SELECT relowner FROM pg_class WHERE oid = relation), 'USAGE');
GRANT SELECT, UPDATE (format, mode, is_stale, is_unchecked, predicates) ON happi._own_views TO PUBLIC;

-- A dump of the schema alone has no rows for happi._views, but the triggers tell what they were.
CREATE OR REPLACE FUNCTION happi._adopt_view(id text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    follower oid := to_regproc('happi._view_' || id || '_trigger');
    is_sql boolean := to_regclass('happi._view_' || id || '_query') IS NOT NULL;
BEGIN
    IF follower IS NULL OR EXISTS (SELECT FROM happi._views v WHERE v.id = _adopt_view.id) THEN
        RETURN;
    END IF;
    -- The workers of a parallel restore take turns here, so that the last of them sees all the triggers.
    LOCK happi._views IN SHARE ROW EXCLUSIVE MODE;
    INSERT INTO happi._views (id, relation, graph, width, format, mode)
    SELECT id, v.oid, g.oid, split_part(arguments, $e$\000$e$, 3)::integer, 2, split_part(arguments, $e$\000$e$, 2)
    FROM pg_trigger guard CROSS JOIN encode(tgargs, 'escape') arguments JOIN pg_class v ON v.oid = tgrelid
    LEFT JOIN (pg_trigger t JOIN pg_class g ON g.oid = t.tgrelid)
      ON t.tgfoid = follower AND t.tgname = 'happi_' || id || '_insert' AND NOT g.relispartition AND NOT is_sql
    WHERE guard.tgname = 'happi_' || id || '_guard' AND v.relnamespace <> 'happi'::regnamespace
      AND v.relowner = (SELECT proowner FROM pg_proc WHERE oid = follower) AND (is_sql OR g.oid IS NOT NULL)
    ORDER BY v.oid, g.oid LIMIT 1;
END
$$;

CREATE OR REPLACE FUNCTION happi._adopt_views() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM happi._adopt_view(substring(proname FROM '^_view_([0-9a-f]{12})_trigger$'))
    FROM pg_proc WHERE pronamespace = 'happi'::regnamespace;
    RETURN NULL;
END
$$;

CREATE OR REPLACE TRIGGER on_truncate AFTER TRUNCATE ON happi._views EXECUTE FUNCTION happi._adopt_views();

-- DDL goes through even if its views cannot follow. They then stay marked as stale.
CREATE OR REPLACE FUNCTION happi._try(view happi._views, action text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM happi._as_owner(view.relation, action);
EXCEPTION WHEN OTHERS THEN
    RAISE WARNING USING MESSAGE = format('the live view %s could not follow: %s', view.relation, SQLERRM),
        HINT = 'Its owner must call happi_refresh.';
    UPDATE happi._views SET is_stale = true WHERE id = view.id;
END
$$;

-- Compares a view's tables with what they were. `touched` are the tables that the command has locked.
CREATE OR REPLACE FUNCTION happi._review(view happi._views, touched oid[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    own oid[] := happi._own_tables(view);
    present oid[];
    shape_now text[];
    added oid[];
    has_lapsed boolean;
    stray record;
BEGIN
    view.tables := happi._view_tables(view);
    present := happi._with_descendants(view.tables);
    shape_now := happi._view_shape(view);
    added := ARRAY(SELECT unnest(present) EXCEPT SELECT unnest(view.watched));
    has_lapsed := NOT view.shape <@ shape_now OR NOT view.watched <@ present;
    IF touched && (present || own || view.watched) THEN
        -- ENABLE TRIGGER ALL takes ALWAYS away, so it must have been off, or could be.
        has_lapsed := has_lapsed OR EXISTS (SELECT FROM happi._wanted_triggers(view) WHERE enabled = 'O' AND NOT is_guard);
        FOR stray IN SELECT * FROM happi._wanted_triggers(view) w
                     WHERE tbl = ANY (happi._with_descendants(touched)) AND (enabled = 'O' OR is_guard AND enabled <> 'A')
        LOOP
            EXECUTE format('ALTER TABLE ONLY %s ENABLE ALWAYS TRIGGER %I', stray.tbl, stray.name);
        END LOOP;
    END IF;
    IF NOT has_lapsed AND added = '{}' AND shape_now = view.shape THEN
        -- A column may have been renamed.
        PERFORM happi._update_trigger_function(view) WHERE touched && view.tables::oid[];
        RETURN;
    ELSIF shape_now[3] = 'blocked' AND view.shape[3] = 'free' AND NOT happi._is_restoring()
          AND (touched && happi._with_ancestors(present || happi._with_descendants(own)) OR shape_now[2] <> view.shape[2]
               OR NOT touched && present AND happi._unsteady_part(happi._query_of(view)) IS NOT NULL)
    THEN
        RAISE dependent_objects_still_exist USING
            MESSAGE = format('the live view %s could not follow every write if %s', view.relation, happi._view_obstacle(view)),
            HINT = 'Call happi_drop_view first.';
    ELSIF view.is_unchecked AND happi._is_restoring() AND EXISTS (SELECT FROM pg_class WHERE oid = ANY (touched) AND relkind = 'v')
    THEN
        -- A restore gives a view its rule late if that needs a primary key.
        added := '{}';
        has_lapsed := false;
    END IF;

    IF view.format = 1 AND NOT happi._is_restoring() THEN
        PERFORM happi._try(view, 'migrate');
        SELECT * INTO view FROM happi._views WHERE id = view.id;
    END IF;
    FOR stray IN SELECT tgrelid::regclass AS tbl, tgname FROM pg_trigger
                 WHERE tgrelid = ANY (view.watched) AND tgrelid <> ALL (present)
                   AND tgfoid = to_regproc('happi._view_' || view.id || '_trigger')
    LOOP
        EXECUTE format('DROP TRIGGER %I ON %s', stray.tgname, stray.tbl);
    END LOOP;
    IF shape_now[3] = 'free' THEN
        PERFORM happi._install_triggers(view, added);
    END IF;
    has_lapsed := has_lapsed OR EXISTS (SELECT FROM unnest(added) tbl WHERE pg_relation_size(tbl) > 0);
    UPDATE happi._views SET tables = view.tables, watched = present, shape = shape_now, is_stale = is_stale OR has_lapsed,
                            inputs = CASE WHEN graph IS NULL THEN happi._view_inputs(view) END WHERE id = view.id;
    IF has_lapsed AND NOT EXISTS (SELECT FROM happi._view_faults(view)) THEN
        IF NOT touched && (present || own || view.watched) AND NOT view.shape <@ shape_now AND present <> '{}' THEN
            -- A new label or definition locks no table, and writers under way would go by the old one.
            EXECUTE (SELECT format('LOCK %s IN SHARE MODE', string_agg(tbl::text, ', ')) FROM unnest(view.tables) tbl);
        END IF;
        PERFORM happi._try(view, 'catch_up');
    END IF;
END
$$;
