-- What DDL means for one live view. This runs as a superuser, so it never reads or writes the rows of a user's table.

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

-- ENABLE TRIGGER ALL takes ALWAYS away, which this puts back. Returns whether writes could have gone unseen meanwhile.
CREATE OR REPLACE FUNCTION happi._enable_always(view happi._views, touched oid[]) RETURNS boolean
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    members oid[] := happi._with_descendants(touched);
    has_lapsed boolean := false;
    stray record;
BEGIN
    FOR stray IN SELECT * FROM happi._wanted_triggers(view) WHERE enabled = 'O' OR is_guard AND enabled <> 'A' LOOP
        has_lapsed := has_lapsed OR NOT stray.is_guard;
        IF stray.tbl = ANY (members) THEN
            EXECUTE format('ALTER TABLE ONLY %s ENABLE ALWAYS TRIGGER %I', stray.tbl, stray.name);
        END IF;
    END LOOP;
    RETURN has_lapsed;
END
$$;

-- Refuses a command that puts an obstacle in a view's way. One that a change of roles has put there is not its fault.
CREATE OR REPLACE FUNCTION happi._refuse_new_obstacle(recorded happi._views, present happi._views, touched oid[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF (recorded.state).has_obstacle OR NOT (present.state).has_obstacle THEN
        RETURN;
    ELSIF touched && happi._with_ancestors(present.watched || happi._with_descendants(happi._own_tables(present)))
       OR (present.state).definitions <> (recorded.state).definitions
       OR (NOT touched && present.watched AND (happi._volatile_part(happi._query_of(present))).reason IS NOT NULL)
    THEN
        RAISE dependent_objects_still_exist USING
            MESSAGE = format('the live view %s could not follow every write if %s', present.relation,
                             (happi._obstacle_of(present)).reason),
            HINT = 'Call happi_drop_view first.';
    END IF;
END
$$;

-- The tables that a view reads only through other live views. In format 2 it had no triggers on them.
CREATE OR REPLACE FUNCTION happi._indirect_tables(view happi._views) RETURNS oid[] STABLE
RETURN ARRAY(SELECT unnest((view).watched) WHERE (view).graph IS NULL
             EXCEPT SELECT unnest(happi._with_descendants(happi._relations_through(happi._query_of(view), 'none'))));

-- Compares a view's tables with what they were, and returns whether it must catch up. `present` is the view
-- by happi._as_it_is, and `touched` are the tables that the command has locked.
CREATE OR REPLACE FUNCTION happi._review(view happi._views, present happi._views, touched oid[]) RETURNS boolean
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    recorded CONSTANT happi._views := view;
    added oid[] := ARRAY(SELECT unnest(present.watched) EXCEPT SELECT unnest(recorded.watched));
    is_touched boolean := touched && (present.watched || recorded.watched || happi._own_tables(view));
    is_being_restored boolean := view.is_unchecked AND happi._is_restoring();
    is_redefined boolean := happi._invalidates(recorded.state, present.state);
    has_lapsed boolean := is_redefined OR NOT recorded.watched <@ present.watched;
BEGIN
    IF is_touched THEN
        has_lapsed := happi._enable_always(present, touched) OR has_lapsed;
    END IF;
    IF NOT is_being_restored THEN
        PERFORM happi._refuse_new_obstacle(recorded, present, touched), happi._drop_stray_triggers(present);
    END IF;
    IF NOT has_lapsed AND added = '{}' AND present.state = recorded.state THEN
        -- A column may have been renamed.
        PERFORM happi._update_trigger_function(present) WHERE touched && present.tables::oid[];
        RETURN false;
    ELSIF is_being_restored AND EXISTS (SELECT FROM pg_class WHERE oid = ANY (touched) AND relkind = 'v') THEN
        -- A restore gives a view its rule late if that needs a primary key. The triggers are in the dump.
        added := '{}';
        has_lapsed := false;
    END IF;

    IF view.format = 1 AND NOT happi._is_restoring() THEN
        PERFORM happi._try(view, 'migrate');
        present := (SELECT happi._as_it_is(v) FROM happi._views v WHERE v.id = view.id);
    END IF;
    IF NOT (present.state).has_obstacle THEN
        PERFORM happi._install_triggers(present, added);
    END IF;
    PERFORM happi._record(present);
    IF NOT has_lapsed AND NOT EXISTS (SELECT FROM unnest(added) tbl WHERE pg_relation_size(tbl) > 0) THEN
        RETURN false;
    END IF;
    UPDATE happi._views SET is_stale = true WHERE id = view.id;
    IF EXISTS (SELECT FROM happi._view_faults(present)) THEN
        RETURN false;
    ELSIF is_redefined AND NOT is_touched AND present.watched <> '{}' THEN
        -- A new label or definition locks no table, and writers under way would go by the old one.
        EXECUTE (SELECT format('LOCK %s IN SHARE MODE', string_agg(tbl::text, ', ')) FROM unnest(present.tables) tbl);
    END IF;
    RETURN true;
END
$$;
