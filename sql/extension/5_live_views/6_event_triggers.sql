-- Event triggers, which keep views whole under DDL. They run as a superuser, so they never read or
-- write the rows of a table that a user owns.

CREATE OR REPLACE FUNCTION happi._drop_orphaned_view(view happi._views, lost text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET happi._is_reviewing = on AS $$
DECLARE
    name text := view.relation;
    remedy text := 'Create it again.';
    outcome text := 'is dropped';
    guard name;
BEGIN
    -- Those on top go first, or they would be left reading a plain table. One of them may have been this one.
    PERFORM happi._drop_orphaned_view(v, name) FROM happi._views v WHERE view.relation = ANY (v.tables) AND v.id <> view.id;
    IF NOT EXISTS (SELECT FROM happi._views WHERE id = view.id) THEN
        RETURN;
    END IF;
    BEGIN
        SELECT 'To make it again: ' || (call #>> '{}') INTO STRICT remedy
        FROM happi._as_owner(view.relation, 'creating_call', jsonb_build_array(lost)) call;
    EXCEPTION WHEN OTHERS THEN
        NULL;  -- what served it may be gone too
    END;
    DELETE FROM happi._views WHERE id = view.id;
    PERFORM happi._drop_view_parts(view.id);
    BEGIN
        EXECUTE format('DROP TABLE %s', view.relation);
    EXCEPTION WHEN dependent_objects_still_exist THEN
        outcome := 'stays as a plain table, since other objects need it';
        FOR guard IN SELECT tgname FROM pg_trigger WHERE tgrelid = view.relation AND tgfoid = 'happi._ignore_copy'::regproc LOOP
            EXECUTE format('DROP TRIGGER %I ON %s', guard, view.relation);
        END LOOP;
    END;
    RAISE WARNING USING MESSAGE = format('the live view %s has lost %s, and %s', name, lost, outcome), HINT = remedy;
END
$$;

CREATE OR REPLACE FUNCTION happi._on_drop() RETURNS event_trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    dropped oid[] := ARRAY(SELECT objid FROM pg_event_trigger_dropped_objects()
                           WHERE object_type IN ('table', 'foreign table') AND NOT is_temporary);
    view happi._views;
    lost regclass;
    mark text;
BEGIN
    FOR view IN DELETE FROM happi._views WHERE relation = ANY (dropped) RETURNING * LOOP
        PERFORM happi._drop_view_parts(view.id);
    END LOOP;
    -- Dropping one view calls this again, which must leave the others to the first call.
    FOR view IN
        SELECT * FROM happi._views WHERE tables::oid[] && dropped OR graph IS NULL AND ('_view_' || id || '_query') IN (
            SELECT object_name FROM pg_event_trigger_dropped_objects() WHERE object_type = 'view')
        ORDER BY relation
    LOOP
        PERFORM happi._drop_orphaned_view(view, (
            SELECT object_identity FROM pg_event_trigger_dropped_objects()
            ORDER BY object_type = 'table' AND objid = ANY (view.tables) DESC, original DESC LIMIT 1));
    END LOOP;

    FOR view IN
        SELECT v.* FROM pg_event_trigger_dropped_objects() d JOIN happi._views v
          ON d.object_type = 'table column' AND d.objid = v.relation AND d.objsubid <= v.width
          OR d.object_type = 'table constraint' AND EXISTS (
              SELECT FROM unnest(v.tables) WITH ORDINALITY t (relation, place)
              WHERE happi._latest_name(t.relation) = d.address_names[1:2]
                AND v.inputs -> (place::integer - 1) ->> 'prob' IS NOT NULL
                AND NOT EXISTS (SELECT FROM happi._uncertain WHERE tbl = t.relation))
    LOOP
        RAISE dependent_objects_still_exist USING
            MESSAGE = format('the live view %s needs what this would drop', view.relation),
            HINT = 'Call happi_drop_view first.';
    END LOOP;

    FOR lost, mark IN
        SELECT to_regclass(format('%I.%I', VARIADIC address_names[1:2])), address_names[3]
        FROM pg_event_trigger_dropped_objects() WHERE object_type = 'table constraint' AND NOT original
          AND EXISTS (SELECT FROM pg_event_trigger_dropped_objects() WHERE object_type = 'table column')
    LOOP
        IF lost IS NOT NULL AND mark IN ('happi_graph', 'happi_table') THEN
            RAISE WARNING USING MESSAGE = format('%s has lost a column that made it uncertain, and now counts as certain', lost),
                HINT = 'Call happi_track or happi_attach again.';
        ELSIF lost IS NOT NULL AND mark IN ('happi_exclusive', 'happi_together') THEN
            RAISE WARNING USING MESSAGE = format('%s has lost a column by which its rows depended on each other', lost),
                HINT = 'They now count as independent. Call happi_correlate again.';
        END IF;
    END LOOP;

    IF current_setting('happi._is_reviewing', true) = 'on' THEN
        RETURN;
    END IF;
    UPDATE happi._views SET is_stale = true WHERE NOT is_stale AND id IN (
        SELECT substring(address_names[3] FROM '^happi_([0-9a-f]{12})_(?!.*guard)') FROM pg_event_trigger_dropped_objects()
        WHERE CASE WHEN object_type = 'trigger' THEN to_regclass(format('%I.%I', VARIADIC address_names[1:2])) END
              = ANY (watched));
    -- What is left of a view that a partial dump did not have.
    PERFORM happi._drop_view_parts(id)
    FROM pg_event_trigger_dropped_objects(), substring(object_identity FROM '^happi[.]_view_([0-9a-f]{12})_trigger[(]') id
    WHERE object_type = 'function' AND original AND id IS NOT NULL AND NOT happi._is_restoring()
      AND id NOT IN (SELECT v.id FROM happi._views v);
END
$$;

-- After any DDL at all, this looks at the state of each view's tables, whatever the command was.
CREATE OR REPLACE FUNCTION happi._on_ddl() RETURNS event_trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    touched oid[] := ARRAY(SELECT objid FROM pg_event_trigger_ddl_commands() WHERE classid = 'pg_class'::regclass);
BEGIN
    -- A transaction that has no id has changed nothing, as when a restore enables a trigger that is enabled already.
    IF current_setting('happi._is_reviewing', true) IS DISTINCT FROM 'on' AND pg_current_xact_id_if_assigned() IS NOT NULL THEN
        PERFORM happi._guard_dependences(touched);
        PERFORM happi._review_views(
            TG_TAG, touched,
            (SELECT min(objid) FROM pg_event_trigger_ddl_commands() WHERE command_tag = 'CREATE TRIGGER'),
            EXISTS (SELECT FROM pg_event_trigger_ddl_commands() WHERE object_type ~ '^(view|composite type)' OR classid <> ALL (
                '{pg_class, pg_trigger, pg_constraint, pg_attrdef, pg_namespace}'::regclass[])));
    END IF;
END
$$;

-- A type, a function or a view is `far_reaching`: any live view might depend on it.
CREATE OR REPLACE FUNCTION happi._review_views(command text, touched oid[], new_trigger oid, far_reaching boolean)
RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET happi._is_reviewing = on
SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    family oid[] := happi._with_descendants(touched) || happi._with_ancestors(touched);
    made record;
    owner_of_trigger text;
    view happi._views;
    present happi._views;
    part record;
    behind text[];
BEGIN
    -- Temporary tables are the only DDL that comes thick and fast.
    IF touched <> '{}' AND NOT EXISTS (SELECT FROM pg_class WHERE oid = ANY (family) AND relpersistence <> 't') THEN
        RETURN;
    END IF;
    -- A restore makes each trigger, and only then sets it to ALWAYS.
    FOR made IN
        SELECT tgrelid::regclass AS tbl, tgname, substring(tgname FROM '^happi_([0-9a-f]{12})_') AS id
        FROM pg_trigger JOIN pg_proc p ON p.oid = tgfoid
        WHERE pg_trigger.oid = new_trigger AND pronamespace = 'happi'::regnamespace AND tgname ~ '^happi_[0-9a-f]{12}_'
    LOOP
        EXECUTE format('ALTER TABLE ONLY %s ENABLE ALWAYS TRIGGER %I', made.tbl, made.tgname);
        PERFORM happi._adopt_view(made.id);
        owner_of_trigger := made.id;
        -- A dump of format 2 lacks these. By now the table's own rows have been restored.
        PERFORM happi._install_triggers(v, ARRAY[made.tbl::oid]) FROM happi._views v
        WHERE CASE WHEN format = 2 AND made.tbl = ANY (watched) THEN made.tbl = ANY (happi._indirect_tables(v)) END;
    END LOOP;
    IF 'happi._views'::regclass = ANY (touched) THEN
        PERFORM happi._enable_entry_triggers();
    END IF;

    -- One snapshot picks the views, or another session's DDL could look like drift.
    FOR view IN
        SELECT * FROM happi._with_views_on_top(ARRAY(
            SELECT id FROM happi._views v
            WHERE command LIKE '% SUBSCRIPTION'
               -- One view's trigger means nothing to the others on its table.
               OR family && (watched || happi._own_tables(v)) AND id = coalesce(owner_of_trigger, id)
               OR watched <> happi._with_descendants(tables) OR far_reaching AND state <> (happi._as_it_is(v)).state))
        ORDER BY id
    LOOP
        present := happi._as_it_is(view);
        IF (view.watched, view.state) <> (present.watched, present.state) THEN
            SELECT * INTO view FROM happi._views WHERE id = view.id FOR UPDATE;
            CONTINUE WHEN NOT FOUND;
            present := happi._as_it_is(view);
        END IF;
        -- A view's new owner gets all that serves it, or it would go on running as the old one.
        FOR part IN
            SELECT p.*, relowner::regrole AS owner FROM pg_class c, happi._view_parts(view.id) p
            WHERE c.oid = view.relation AND c.oid = ANY (touched)
              AND relowner <> (SELECT proowner FROM pg_proc WHERE oid = to_regproc('happi._view_' || view.id || '_call'))
        LOOP
            EXECUTE format('ALTER %s %s OWNER TO %s', part.kind, part.name, part.owner);
        END LOOP;
        IF FOUND THEN
            present := happi._as_it_is(view);
        END IF;
        IF command LIKE '% SUBSCRIPTION' THEN
            IF view.format = 1 THEN
                PERFORM happi._try(view, 'migrate');
                SELECT * INTO view FROM happi._views WHERE id = view.id;
            END IF;
            PERFORM happi._install_triggers(view, ARRAY(
                SELECT tbl FROM happi._wanted_triggers(view) WHERE enabled IS NULL AND name ~ 'replica|commit'));
            present := happi._as_it_is(view);
        END IF;
        IF happi._review(view, present, touched) THEN
            behind := behind || view.id;
        END IF;
    END LOOP;
    -- Last, since a view that catches up writes to those on top of it, which must know their tables by then.
    -- Those have more tables, and need nothing more if that write has rebuilt them.
    FOR view IN SELECT * FROM happi._views WHERE id = ANY (behind) ORDER BY cardinality(tables), id LOOP
        PERFORM happi._try(v, 'catch_up') FROM happi._views v WHERE v.id = view.id AND is_stale;
    END LOOP;
END
$$;

-- Rewriting a column changes every fact without firing a trigger.
CREATE OR REPLACE FUNCTION happi._on_rewrite() RETURNS event_trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    rewritten regclass := pg_event_trigger_table_rewrite_oid();
    is_retyped boolean := pg_event_trigger_table_rewrite_reason() & 4 <> 0;
    has_new_default boolean := pg_event_trigger_table_rewrite_reason() & 2 <> 0;
    view happi._views;
BEGIN
    FOR view IN SELECT * FROM happi._views WHERE rewritten = ANY (watched || relation::oid) AND (is_retyped OR has_new_default)
    LOOP
        IF (CASE WHEN rewritten = view.relation
                THEN is_retyped AND EXISTS (SELECT FROM pg_attribute
                                            WHERE attrelid = rewritten AND attnum BETWEEN 1 AND view.width AND age(xmin) <= 0)
                ELSE (view.state).columns <> happi._column_shape(view) AND NOT happi._is_from_another_server(view)
                     AND (is_retyped OR EXISTS (SELECT FROM happi._watched_columns(view) WHERE attgenerated <> '')) END)
        THEN
            RAISE dependent_objects_still_exist USING
                MESSAGE = format('cannot rewrite a column of %s that the live view %s needs', rewritten, view.relation),
                HINT = 'Call happi_drop_view first, and create the view again afterwards.';
        END IF;
        -- USING can change a column's values and leave its type. Its catalog row is then of this transaction.
        IF is_retyped AND rewritten <> view.relation AND EXISTS (SELECT FROM happi._watched_columns(view) w
                   JOIN pg_attribute part ON (part.attrelid, part.attname) = (rewritten, w.attname)
                   WHERE age(part.xmin) <= 0)
        THEN
            UPDATE happi._views SET state.was_rewritten = true WHERE id = view.id;
        END IF;
    END LOOP;
END
$$;

-- These act as a superuser on whatever they are given.
REVOKE ALL ON FUNCTION happi._tie_query_to_tables, happi._record, happi._secure_parts, happi._complete_views_on_top,
    happi._follow_new_tables, happi._leave_format_1, happi._adopt_views, happi._try, happi._enable_always, happi._review,
    happi._review_views, happi._drop_orphaned_view FROM PUBLIC;
