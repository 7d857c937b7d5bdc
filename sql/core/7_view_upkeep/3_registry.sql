-- Keeps happi._views and each view's triggers as they should be. With the extension this runs as a superuser, so it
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
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET client_min_messages = warning AS $$
DECLARE
    wanted record;
BEGIN
    IF happi._denied_table((SELECT relowner FROM pg_class WHERE oid = view.relation), view.tables) IS NOT NULL THEN
        RETURN;
    END IF;
    FOR wanted IN SELECT * FROM happi._wanted_triggers(view) WHERE tbl = ANY (tables) AND enabled IS DISTINCT FROM 'A' LOOP
        IF NOT (SELECT pg_has_role(relowner, 'USAGE') FROM pg_class WHERE oid = wanted.tbl) THEN
            RAISE insufficient_privilege USING MESSAGE = format('must be owner of table %s', wanted.tbl),
                DETAIL = 'Without the extension happi, only its owner can give a table triggers that see every write.',
                HINT = 'Create the live view as a role that owns its tables, or in the mode ''manual''.';
        ELSIF wanted.enabled IS NULL THEN
            EXECUTE format('DROP TRIGGER IF EXISTS %I ON %s; CREATE %s', wanted.name, wanted.tbl, wanted.definition);
        END IF;
        -- Otherwise session_replication_role could switch it off.
        EXECUTE format('ALTER TABLE ONLY %s ENABLE ALWAYS TRIGGER %I', wanted.tbl, wanted.name);
    END LOOP;
END
$$;

-- Takes a view's triggers off the tables that it no longer reads.
CREATE OR REPLACE FUNCTION happi._drop_stray_triggers(view happi._views) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    follower oid := to_regproc('happi._view_' || view.id || '_trigger');
    kept oid[] := view.watched || happi._own_tables(view);
    stray record;
BEGIN
    FOR stray IN SELECT tgrelid::regclass AS tbl, tgname FROM pg_depend JOIN pg_trigger t ON (t.tableoid, t.oid) = (classid, objid)
                 WHERE (refclassid, refobjid) = ('pg_proc'::regclass, follower) AND tgrelid <> ALL (kept)
                   AND (SELECT pg_has_role(relowner, 'USAGE') FROM pg_class WHERE oid = tgrelid)
    LOOP
        EXECUTE format('DROP TRIGGER %I ON %s', stray.tgname, stray.tbl);
    END LOOP;
END
$$;

-- A restore without privileges leaves a view's functions open to all.
CREATE OR REPLACE FUNCTION happi._close_functions(id text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    part text;
BEGIN
    FOR part IN SELECT name FROM happi._view_parts(id)
                WHERE CASE WHEN kind = 'FUNCTION' THEN has_function_privilege('public', to_regproc(name)::oid, 'EXECUTE') END
    LOOP
        EXECUTE format('REVOKE ALL ON FUNCTION %s FROM PUBLIC', part);
    END LOOP;
END
$$;

-- Only speed depends on this, since a function that is out of date takes its general branch.
CREATE OR REPLACE FUNCTION happi._update_trigger_function(view happi._views) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF view.format > 1 AND to_regproc('happi._view_' || view.id || '_trigger') IS NOT NULL AND NOT happi._is_restoring() THEN
        PERFORM happi._make_trigger_function(view);
    END IF;
EXCEPTION WHEN object_not_in_prerequisite_state THEN
    NULL;  -- an extension's script may replace only its own functions
END
$$;

-- Each server lists its own views, so a publisher's changes to the list are ignored.
CREATE OR REPLACE FUNCTION happi._skip_replicated_entry() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF happi._is_replicating() AND pg_trigger_depth() = 1 THEN
        RETURN NULL;
    END IF;
    RETURN CASE TG_OP WHEN 'DELETE' THEN OLD ELSE NEW END;
END
$$;

-- An entry from a dump holds another database's oids, or lacks newer columns.
CREATE OR REPLACE FUNCTION happi._complete_entry() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF EXISTS (SELECT FROM happi._views WHERE id = NEW.id) THEN
        UPDATE happi._views SET is_stale = true WHERE id = NEW.id AND NEW.is_stale;
        RETURN NULL;
    END IF;
    NEW.is_unchecked := true;
    NEW.shape := NULL;
    NEW.state := NULL;
    RETURN happi._as_it_is(NEW);
END
$$;

-- An owner who clears `is_stale` is about to rebuild the view, and needs to hear of every write from then on.
CREATE OR REPLACE FUNCTION happi._start_watching() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    denied regclass;
BEGIN
    NEW.tables := happi._view_tables(NEW);
    denied := happi._denied_table((SELECT relowner FROM pg_class WHERE oid = NEW.relation), NEW.tables);
    IF denied IS NOT NULL THEN
        RAISE insufficient_privilege USING MESSAGE = format('permission denied for table %s', denied),
            HINT = 'A live view needs the privileges SELECT and TRIGGER on its tables.';
    END IF;
    IF to_regproc('happi._view_' || NEW.id || '_trigger') IS NULL THEN
        PERFORM happi._make_trigger_function(NEW);
    END IF;
    PERFORM happi._install_triggers(NEW, happi._with_descendants(NEW.tables) || happi._own_tables(NEW));
    NEW.state := NULL;
    NEW := happi._as_it_is(NEW);
    PERFORM happi._update_trigger_function(NEW), happi._close_functions(NEW.id);
    RETURN NEW;
END
$$;

CREATE OR REPLACE FUNCTION happi._follow_predicates() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM happi._update_trigger_function(NEW);
    RETURN NEW;
END
$$;

-- They fire in the order of their names.
CREATE OR REPLACE TRIGGER on_any_change BEFORE INSERT OR UPDATE OR DELETE ON happi._views
FOR EACH ROW EXECUTE FUNCTION happi._skip_replicated_entry();
CREATE OR REPLACE TRIGGER on_insert BEFORE INSERT ON happi._views FOR EACH ROW EXECUTE FUNCTION happi._complete_entry();
CREATE OR REPLACE TRIGGER on_new_predicates BEFORE UPDATE OF predicates, is_unchecked ON happi._views
FOR EACH ROW EXECUTE FUNCTION happi._follow_predicates();
CREATE OR REPLACE TRIGGER on_no_longer_stale BEFORE UPDATE OF is_stale ON happi._views
FOR EACH ROW WHEN (NOT NEW.is_stale) EXECUTE FUNCTION happi._start_watching();

-- Neither session_replication_role nor a restore with --disable-triggers may switch those off.
CREATE OR REPLACE FUNCTION happi._enable_entry_triggers() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    name name;
BEGIN
    FOR name IN SELECT tgname FROM pg_trigger WHERE tgrelid = 'happi._views'::regclass AND tgname <> 'on_truncate' LOOP
        EXECUTE format('ALTER TABLE happi._views ENABLE ALWAYS TRIGGER %I', name);
    END LOOP;
END
$$;
SELECT happi._enable_entry_triggers();

-- Through this an owner changes the entries of its own views, and so sets off the triggers above.
CREATE OR REPLACE VIEW happi._own_views AS
SELECT id, format, mode, is_stale, is_unchecked, predicates FROM happi._views
WHERE pg_has_role((SELECT relowner FROM pg_class WHERE oid = relation), 'USAGE');
GRANT SELECT, UPDATE (format, mode, is_stale, is_unchecked, predicates) ON happi._own_views TO PUBLIC;

-- A dump of the schema alone has no rows for happi._views, but the triggers tell what they were.
CREATE OR REPLACE FUNCTION happi._adopt_view(id text) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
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
    SELECT id, v.oid, g.oid, split_part(arguments, $e$\000$e$, 3)::integer, 3, split_part(arguments, $e$\000$e$, 2)
    FROM pg_trigger guard CROSS JOIN encode(tgargs, 'escape') arguments JOIN pg_class v ON v.oid = tgrelid
    LEFT JOIN (pg_trigger t JOIN pg_class g ON g.oid = t.tgrelid)
      ON t.tgfoid = follower AND t.tgname = 'happi_' || id || '_insert' AND NOT g.relispartition AND NOT is_sql
    WHERE guard.tgname = 'happi_' || id || '_guard' AND v.relnamespace <> 'happi'::regnamespace
      AND v.relowner = (SELECT proowner FROM pg_proc WHERE oid = follower) AND (is_sql OR g.oid IS NOT NULL)
    ORDER BY v.oid, g.oid LIMIT 1;
END
$$;
