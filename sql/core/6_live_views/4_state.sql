-- Whether DDL has changed a live view's rows. None of this reads or locks a user's table, so event triggers can call
-- it as a superuser, and beside the other workers of a parallel restore.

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
RETURN (current_setting('server_version_num')::integer / 10000)::text || ' ' || 'happi._raise'::regproc::oid::text;

-- DDL can change rows and leave the catalog as it was: a trigger is disabled for a while, a partition is detached and
-- attached again, or a column is rewritten to its own type. Only the versions of the catalog's rows then tell.
-- `types` are those of the watched columns.
CREATE OR REPLACE FUNCTION happi._versions_of(view happi._views, types oid[]) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    watched oid[] := happi._with_descendants(view.tables);
    follower oid := to_regproc('happi._view_' || view.id || '_trigger');
    rules oid[];
    functions oid[];
BEGIN
    IF view.graph IS NULL THEN
        rules := ARRAY(SELECT rule FROM happi._rules_of(happi._query_of(view)));
        functions := ARRAY(SELECT oid FROM happi._with_callees(happi._functions_under(happi._query_of(view))));
    END IF;
    RETURN encode(sha256(convert_to(ARRAY(
        WITH columns AS (SELECT attrelid, attnum FROM happi._watched_columns(view))
        -- Two versions from one transaction have the same xmin.
        SELECT (tableoid, ctid, xmin)::text FROM pg_trigger WHERE tgrelid = ANY (watched) AND tgfoid = follower
        UNION ALL SELECT (tableoid, ctid, xmin)::text FROM pg_inherits WHERE inhrelid = ANY (watched)
        UNION ALL SELECT (tableoid, ctid, xmin)::text FROM pg_enum WHERE enumtypid = ANY (types)
        UNION ALL SELECT (tableoid, ctid, xmin)::text FROM pg_proc WHERE oid = ANY (functions)
        UNION ALL SELECT (tableoid, ctid, xmin)::text FROM pg_rewrite WHERE oid = ANY (rules)
        -- Any column also shows whether its table has had a parent meanwhile, whose writes fire none of its triggers.
        UNION ALL SELECT (tableoid, ctid, xmin)::text FROM pg_attribute
                  WHERE attrelid = ANY (view.tables::oid[]) AND attnum > 0
                    AND ((attrelid, attnum) IN (TABLE columns) OR attrelid NOT IN (SELECT attrelid FROM columns))
        -- A table that was unlogged for a while may have been emptied by a crash.
        UNION ALL SELECT (oid, relfilenode)::text FROM pg_class WHERE oid = ANY (watched || happi._own_tables(view))
        ORDER BY 1)::text, 'UTF8')), 'hex');
END
$$;

-- The types of a view's own columns, in a form that outlasts a restore and the renaming of a type.
CREATE OR REPLACE FUNCTION happi._own_column_types(view happi._views) RETURNS text STABLE
RETURN ARRAY(SELECT (least(atttypid, 16384), atttypmod) FROM pg_attribute
             WHERE attrelid = (view).relation AND attnum BETWEEN 1 AND (view).width ORDER BY attnum)::text;

-- For a view whose `tables` and `inputs` are up to date.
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
    -- A view that is older than the extension keeps them until it next catches up.
    IF (view.state).versions <> '' OR NOT EXISTS (SELECT FROM pg_extension WHERE extname = 'happi') THEN
        state.versions := happi._versions_of(view, types);
        state.own_columns := happi._own_column_types(view);
    ELSE
        state.versions := '';
        state.own_columns := '';
    END IF;
    RETURN state;
END
$$;

-- Whether a view that was right in one state could be wrong in another.
CREATE OR REPLACE FUNCTION happi._invalidates(recorded happi._catalog_state, present happi._catalog_state) RETURNS boolean IMMUTABLE
RETURN (recorded).was_rewritten OR NOT (recorded).enum_labels <@ (present).enum_labels
    OR ((recorded).server, (recorded).columns, (recorded).definitions, (recorded).has_obstacle, (recorded).versions)
    <> ((present).server, (present).columns, (present).definitions, (present).has_obstacle, (present).versions);

-- The entry of a view, with all that the catalog says of it now.
CREATE OR REPLACE FUNCTION happi._as_it_is(view happi._views) RETURNS happi._views
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    view.tables := happi._view_tables(view);
    view.watched := happi._with_descendants(view.tables);
    view.inputs := happi._view_inputs(view);
    view.state := happi._state_of(view);
    RETURN view;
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
    OR (NOT happi._is_from_another_server(view) AND happi._invalidates((view).state, (happi._as_it_is(view)).state));
