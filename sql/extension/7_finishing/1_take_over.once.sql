-- The second half of taking over a core schema; see 0_before_core/1_set_aside.once.sql. These functions are dropped again.

-- The entries of the old list of views. Planning a query runs the expressions of its table's indexes and statistics.
CREATE FUNCTION happi._old_entries() RETURNS SETOF happi._views
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET constraint_exclusion = off AS $$
DECLARE
    list oid;
    entry happi._views;
BEGIN
    IF to_regclass('happi_before_extension._views') IS NULL THEN
        RETURN;
    END IF;
    LOCK ONLY happi_before_extension._views;
    list := to_regclass('happi_before_extension._views');
    -- What follows would not see a change that was committed before the lock.
    PERFORM happi._check_take_over_snapshot();
    IF (SELECT relkind <> 'r' FROM pg_class WHERE oid = list)
       OR EXISTS (SELECT FROM pg_index WHERE indrelid = list AND (indexprs IS NOT NULL OR indpred IS NOT NULL))
       OR EXISTS (SELECT FROM pg_statistic_ext WHERE stxrelid = list)
       OR EXISTS (SELECT FROM pg_attribute WHERE attrelid = list AND attgenerated <> '')
       OR EXISTS (SELECT attname, atttypid FROM pg_attribute WHERE attrelid = 'happi._views'::regclass
                  AND attname IN ('id', 'relation', 'graph', 'width', 'format', 'mode', 'is_stale')
                  EXCEPT SELECT attname, atttypid FROM pg_attribute WHERE attrelid = list)
    THEN
        RAISE object_not_in_prerequisite_state USING
            MESSAGE = 'the extension cannot take over the schema happi, because happi._views has been altered',
            HINT = 'Undo that. Or drop the live views and that table, and create the views again afterwards.';
    END IF;
    FOR entry.id, entry.relation, entry.graph, entry.width, entry.format, entry.mode, entry.is_stale IN
        SELECT id, relation, graph, width, format, mode, is_stale FROM ONLY happi_before_extension._views
    LOOP
        entry.is_unchecked := true;
        RETURN NEXT entry;
    END LOOP;
END
$$;

CREATE FUNCTION happi._check_take_over_snapshot() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF happi._snapshot_is_stale() THEN
        RAISE serialization_failure USING
            MESSAGE = 'could not serialize access: another transaction has committed since this one''s snapshot',
            HINT = 'Retry, or use READ COMMITTED for this.';
    END IF;
END
$$;

-- A view's parts keep their owners. Its functions get new bodies: the event triggers call them, and until now their owner
-- could replace them. For as long as they are the extension's, this script may do that.
CREATE FUNCTION happi._move_view_parts(id text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    stem text := '_view_' || id;
    part record;
BEGIN
    FOR part IN SELECT oid::regclass AS name FROM pg_class WHERE relnamespace = 'happi_before_extension'::regnamespace
                AND (relkind = 'r' AND relname IN (stem, stem || '_answers', stem || '_uses', stem || '_changes')
                     OR relkind = 'v' AND relname = stem || '_query')
    LOOP
        EXECUTE format('ALTER TABLE %s SET SCHEMA happi', part.name);
    END LOOP;
    FOR part IN
        SELECT proowner::regrole AS owner, (
            SELECT string_agg(format('SET %I = %L', split_part(setting, '=', 1), substring(setting FROM '=(.*)')), ' ')
            FROM unnest(proconfig) setting
            WHERE split_part(setting, '=', 1) = ANY (happi._settings_to_keep() || '{extra_float_digits, array_nulls}')) AS settings
        FROM pg_proc WHERE oid = to_regprocedure(format('happi_before_extension.%s_call(text, jsonb)', stem))
    LOOP
        PERFORM happi._make_call_function(id, part.settings);
        EXECUTE format('ALTER FUNCTION happi.%s_call OWNER TO %s', stem, part.owner);
    END LOOP;
    IF to_regprocedure(format('happi_before_extension.%s_trigger()', stem)) IS NOT NULL THEN
        EXECUTE format($move$
            ALTER FUNCTION happi_before_extension.%1$s_trigger() SET SCHEMA happi;
            ALTER EXTENSION happi ADD FUNCTION happi.%1$s_trigger;
            CREATE OR REPLACE FUNCTION happi.%1$s_trigger() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN END' $move$, stem);
    END IF;
END
$$;

-- Lists a view whose parts have moved. Like one from a dump, it is rebuilt by its first refresh.
CREATE FUNCTION happi._take_over_view(view_id text, entry happi._views) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    damage happi._obstacle;
BEGIN
    IF entry.id IS NULL THEN
        PERFORM happi._adopt_view(view_id);
    ELSIF happi._is_orphan(entry) AND NOT EXISTS (
        SELECT FROM pg_trigger JOIN pg_class c ON c.oid = tgrelid
        WHERE tgname = 'happi_' || view_id || '_guard' AND relnamespace <> 'happi'::regnamespace
    ) THEN
        RETURN;
    -- The view's owner made this trigger, whereas the entry could name any table.
    ELSIF entry.format = 3 AND entry.mode IN ('deferred', 'manual') AND EXISTS (
        SELECT FROM pg_trigger WHERE tgrelid = entry.relation AND tgname = 'happi_' || view_id || '_guard'
        AND encode(tgargs, 'escape') = concat_ws($e$\000$e$, view_id, entry.mode, entry.width, '')
    ) THEN
        INSERT INTO happi._views SELECT (entry).*;
    ELSE
        damage := ('its entry in happi._views does not match its triggers'::text, 'Drop the view, and create it again.'::text);
    END IF;
    IF damage.reason IS NULL THEN
        SELECT * INTO entry FROM happi._views WHERE id = view_id;
        IF NOT FOUND THEN
            RETURN;
        END IF;
        damage := happi._damage_to_parts(entry);
    END IF;
    IF damage.reason IS NULL THEN
        damage := happi._damage_of(entry);
    END IF;
    IF damage.reason IS NOT NULL THEN
        RAISE object_not_in_prerequisite_state USING
            MESSAGE = format('the extension cannot take over the live view %s, because %s', entry.relation, damage.reason),
            HINT = damage.hint;
    END IF;
END
$$;

CREATE FUNCTION happi._take_over_views() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    entries happi._views[] := ARRAY(SELECT happi._old_entries());
    ids text[] := ARRAY(
        SELECT substr(name, 7, 12) FROM (
            SELECT relname FROM pg_class WHERE relnamespace = 'happi_before_extension'::regnamespace
            UNION SELECT proname FROM pg_proc WHERE pronamespace = 'happi_before_extension'::regnamespace) parts (name)
        WHERE name ~ '^_view_[0-9a-f]{12}(_|$)' GROUP BY 1 ORDER BY 1);
    view_id text;
    part record;
    grantee text;
BEGIN
    -- All of them first, since one view can read another.
    PERFORM happi._move_view_parts(id) FROM unnest(ids) id;
    FOREACH view_id IN ARRAY ids LOOP
        PERFORM happi._take_over_view(view_id, (SELECT e FROM unnest(entries) e WHERE e.id = view_id LIMIT 1));
    END LOOP;
    FOREACH view_id IN ARRAY ids LOOP
        PERFORM happi._update_trigger_function(v) FROM happi._views v WHERE id = view_id;
        FOR part IN SELECT name FROM happi._view_parts(view_id) WHERE kind = 'FUNCTION' LOOP
            FOR grantee IN SELECT 'PUBLIC' UNION SELECT acl.grantee::regrole::text FROM pg_proc, aclexplode(proacl) acl
                           WHERE oid = part.name::regproc AND acl.grantee NOT IN (0, proowner)
            LOOP
                EXECUTE format('REVOKE ALL ON FUNCTION %s FROM %s CASCADE', part.name, grantee);
            END LOOP;
            EXECUTE format('ALTER EXTENSION happi DROP FUNCTION %s', part.name);
        END LOOP;
        IF NOT EXISTS (SELECT FROM happi._views WHERE id = view_id) THEN
            RAISE WARNING 'happi._view_% served a live view that is gone, and is dropped with its other parts', view_id;
            PERFORM happi._drop_view_parts(view_id);
        END IF;
    END LOOP;
END
$$;

-- Gives alternatives the extension's triggers. Their rows are checked, as their table's owner.
CREATE FUNCTION happi._take_over_write_checks() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET row_security = on AS $$
DECLARE
    stray record;
BEGIN
    FOR stray IN SELECT tgname, tgrelid::regclass FROM pg_trigger
                 WHERE tgname IN ('happi_dependence_insert', 'happi_dependence_update', 'happi_dependence_verdict')
    LOOP
        EXECUTE format('DROP TRIGGER %I ON %s', stray.tgname, stray.tgrelid);
    END LOOP;
    PERFORM happi._drop_unused_check_functions(), happi._guard_dependences(ARRAY(SELECT tbl FROM happi._dependences));
END
$$;

-- No command drops objects of several kinds together but with CASCADE. So this first looks for all else that would go.
CREATE FUNCTION happi._drop_old_schema() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    old oid := 'happi_before_extension'::regnamespace;
    new oid := 'happi'::regnamespace;
    others text;
BEGIN
    WITH RECURSIVE ours (class, object) AS (
        SELECT tableoid, oid FROM pg_namespace WHERE oid = old
        UNION ALL SELECT tableoid, oid FROM pg_proc WHERE pronamespace = old AND starts_with(proname, '_')
        UNION ALL SELECT tableoid, oid FROM pg_class WHERE relnamespace = old
                  AND relname IN (SELECT relname FROM pg_class WHERE relnamespace = new)
        UNION ALL SELECT tableoid, oid FROM pg_type WHERE typnamespace = old
                  AND typname IN (SELECT typname FROM pg_type WHERE typnamespace = new)
        UNION ALL SELECT tableoid, oid FROM pg_collation WHERE collnamespace = old AND collname = '_unicode'
        UNION SELECT classid, objid FROM ours JOIN pg_depend ON (refclassid, refobjid) = (class, object)
              WHERE deptype IN ('a', 'i') AND objsubid = 0)
    SELECT string_agg(DISTINCT replace(pg_describe_object(classid, objid, objsubid), 'happi_before_extension.', 'happi.'), ', ')
    INTO others FROM ours JOIN pg_depend ON (refclassid, refobjid) = (class, object) WHERE (classid, objid) NOT IN (TABLE ours);
    IF others IS NOT NULL THEN
        RAISE dependent_objects_still_exist USING
            MESSAGE = 'the extension cannot take over the schema happi, because other objects are in it or depend on it',
            DETAIL = format('They are: %s.', others),
            HINT = 'Move them to another schema, or drop them and create them again afterwards.';
    END IF;
    DROP SCHEMA happi_before_extension CASCADE;
END
$$;

CREATE FUNCTION happi._take_over() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    old oid := to_regnamespace('happi_before_extension');
    -- As a client reads it.
    version text := (SELECT substring(prosrc FROM '''([0-9]{1,9}(?:[.][0-9]{1,9})*)') FROM pg_proc
                     WHERE (proname, pronamespace) = ('_version', old) LIMIT 1);
    written regclass;
BEGIN
    IF old IS NULL THEN
        RETURN;
    ELSIF string_to_array(version, '.')::integer[] > string_to_array(substring('@version@' FROM '^[0-9.]*[0-9]'), '.')::integer[] THEN
        RAISE object_not_in_prerequisite_state USING
            MESSAGE = format('the database has the core schema of happi %s, which is newer than this extension, @version@', version),
            HINT = format('Run "happi install" of version %s on the server.', version);
    END IF;
    -- What works must not give way to what does not: this fails unless the server can load the package.
    PERFORM happi._fail() WHERE happi._load() IS NOT NULL;
    -- Users' tables come first, as they do for a writer, or the two could deadlock.
    FOR written IN
        SELECT DISTINCT c.oid FROM pg_trigger JOIN pg_class c ON c.oid = tgrelid
        WHERE tgname ~ '^happi_(dependence|[0-9a-f]{12})_insert$' AND relkind IN ('r', 'p') ORDER BY 1
    LOOP
        EXECUTE format('LOCK %s', written);
    END LOOP;
    PERFORM happi._take_over_views();
    PERFORM happi._take_over_write_checks();
    PERFORM happi._drop_old_schema();
    PERFORM happi._check_take_over_snapshot();
END
$$;

SELECT happi._take_over();
DROP FUNCTION happi._take_over, happi._drop_old_schema, happi._take_over_write_checks, happi._take_over_views,
    happi._take_over_view, happi._move_view_parts, happi._check_take_over_snapshot, happi._old_entries;
