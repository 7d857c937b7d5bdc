-- Event triggers, which keep views whole under DDL. They run as a superuser, so they never read or
-- write a table that a user owns.

CREATE OR REPLACE FUNCTION happi._follow_partitions(name regclass) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM happi._as_owner(name, 'follow_partitions');
EXCEPTION WHEN OTHERS THEN
    RAISE WARNING USING MESSAGE = format('the live view %s could not follow its graph''s partitions', name),
        HINT = 'Its owner must call happi_refresh.';
END
$$;

CREATE OR REPLACE FUNCTION happi._on_drop() RETURNS event_trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET client_min_messages = warning AS $$
DECLARE
    tables oid[] := ARRAY(SELECT objid FROM pg_event_trigger_dropped_objects()
                          WHERE object_type IN ('table', 'foreign table') AND NOT is_temporary);
    view happi._views;
    part record;
BEGIN
    FOR view IN DELETE FROM happi._views WHERE relation = ANY (tables) OR graph = ANY (tables) RETURNING * LOOP
        FOR part IN SELECT * FROM happi._view_parts(view.id) LOOP
            EXECUTE format('DROP %s IF EXISTS %s CASCADE', part.kind, part.name);
        END LOOP;
        CONTINUE WHEN NOT EXISTS (SELECT FROM pg_class WHERE oid = view.relation);
        BEGIN
            EXECUTE format('DROP TABLE %s', view.relation);
        EXCEPTION WHEN dependent_objects_still_exist THEN
            RAISE WARNING '% has lost its graph, and stays as a plain table since other objects need it', view.relation;
        END;
    END LOOP;

    FOR view IN
        SELECT v.* FROM pg_event_trigger_dropped_objects() d JOIN happi._views v
          ON d.object_type = 'table column' AND d.objid = v.relation AND d.objsubid <= v.width
          OR d.object_type = 'table constraint'
             AND v.graph = (SELECT c.oid FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
                            WHERE (nspname, relname) = (d.address_names[1], d.address_names[2]))
             AND NOT EXISTS (SELECT FROM happi._graphs g WHERE g.graph = v.graph)
    LOOP
        RAISE dependent_objects_still_exist USING
            MESSAGE = format('the live view %s of the graph %s needs what this would drop', view.relation, view.graph),
            HINT = 'Call happi_drop_view first.';
    END LOOP;

    -- A dropped partition can no longer say whose it was, but its triggers can.
    PERFORM happi._follow_partitions(relation) FROM happi._views v
    WHERE tables <> '{}' AND EXISTS (SELECT FROM pg_event_trigger_dropped_objects()
                                     WHERE object_type = 'trigger' AND address_names[3] = 'happi_' || v.id || '_insert');
END
$$;

CREATE OR REPLACE FUNCTION happi._on_alter() RETURNS event_trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    tables oid[] := ARRAY(SELECT objid FROM pg_event_trigger_ddl_commands() WHERE classid = 'pg_class'::regclass);
    part record;
BEGIN
    -- A view's new owner gets all that serves it, or it would go on running as the old one.
    FOR part IN
        SELECT p.*, c.relowner::regrole AS owner
        FROM happi._views v JOIN pg_class c ON c.oid = v.relation, happi._view_parts(v.id) p
        WHERE v.relation = ANY (tables)
          AND c.relowner <> (SELECT proowner FROM pg_proc WHERE oid = to_regproc('happi._view_' || v.id || '_call'))
    LOOP
        EXECUTE format('ALTER %s %s OWNER TO %s', part.kind, part.name, part.owner);
    END LOOP;
    PERFORM happi._follow_partitions(relation) FROM happi._views
    WHERE graph IN (SELECT pg_partition_root(altered) FROM unnest(tables) altered);
END
$$;

-- Changing a column's type can change every fact without firing a trigger.
CREATE OR REPLACE FUNCTION happi._on_rewrite() RETURNS event_trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    rewritten regclass := pg_event_trigger_table_rewrite_oid();
    view regclass := (SELECT min(relation::oid) FROM happi._views
                      WHERE graph = coalesce(pg_partition_root(rewritten), rewritten));
    column_rewrite CONSTANT integer := 4;
BEGIN
    IF view IS NOT NULL AND pg_event_trigger_table_rewrite_reason() & column_rewrite <> 0 THEN
        RAISE dependent_objects_still_exist USING
            MESSAGE = format('cannot rewrite a column of %s while it has the live view %s', rewritten, view),
            HINT = 'Call happi_drop_view first, and create the view again afterwards.';
    END IF;
END
$$;
