-- Without the extension no event trigger refuses DDL, or tidies up after it. A refresh looks at what it has left instead;
-- see happi_pg/engine/views/unseen_ddl.py.

-- Whether a view's table has been dropped. A dump has such an entry with the bare oid, which a restore may give to
-- some other table.
CREATE OR REPLACE FUNCTION happi._is_orphan(view happi._views) RETURNS boolean STABLE
RETURN NOT EXISTS (SELECT FROM pg_trigger WHERE tgrelid = (view).relation AND tgname = ('happi_' || (view).id || '_guard')::name)
   AND 3 > (SELECT count(*) FROM pg_attribute WHERE attrelid = (view).relation
            AND attnum BETWEEN (view).width - 2 AND (view).width AND atttypid = 'float8'::regtype);

-- Whether a view's graph has been dropped, or its query together with something that this read.
CREATE OR REPLACE FUNCTION happi._has_lost_source(view happi._views) RETURNS boolean STABLE
RETURN NOT EXISTS (SELECT FROM pg_class WHERE oid = coalesce((view).graph::oid, happi._query_of(view)));

-- What keeps a view's owner from even reading the view's parts, if anything.
CREATE OR REPLACE FUNCTION happi._damage_to_parts(view happi._views) RETURNS happi._obstacle
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    owner regrole := (SELECT relowner FROM pg_class WHERE oid = view.relation);
    handing_over text := (
        SELECT string_agg(format('ALTER %s %s OWNER TO %s;', kind, name, owner), ' ') FROM happi._view_parts(view.id)
        WHERE owner <> CASE kind WHEN 'FUNCTION' THEN (SELECT proowner FROM pg_proc WHERE oid = to_regproc(name))
                                 ELSE (SELECT relowner FROM pg_class WHERE oid = to_regclass(name)) END);
BEGIN
    IF cardinality(happi._own_tables(view)) < 5 OR to_regproc('happi._view_' || view.id || '_call') IS NULL THEN
        RETURN ('one of its parts in the schema happi has been dropped'::text, 'Drop the view, and create it again.'::text);
    ELSIF handing_over IS NOT NULL THEN
        RETURN ('its parts in the schema happi have another owner'::text, 'Hand them over too: ' || handing_over);
    END IF;
    RETURN (NULL::text, NULL::text);
END
$$;

-- What else DDL has done to a view that no rebuild can mend, if anything.
CREATE OR REPLACE FUNCTION happi._damage_of(view happi._views) RETURNS happi._obstacle
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    anew CONSTANT text := 'Drop the view, and create it again.';
    -- Dropping a table's column of probabilities drops its mark too, and its rows would then pass for certain.
    untracked regclass := (
        SELECT relation FROM unnest(view.tables) WITH ORDINALITY t (relation, place)
        WHERE view.inputs -> place::integer - 1 ->> 'prob' IS NOT NULL
          AND NOT EXISTS (SELECT FROM happi._uncertain WHERE tbl = relation) LIMIT 1);
BEGIN
    IF happi._has_lost_source(view) THEN
        RETURN ('something that it reads has been dropped'::text, anew);
    ELSIF view.graph IS NOT NULL AND NOT EXISTS (SELECT FROM happi._graphs WHERE graph = view.graph) THEN
        RETURN (format('%s is no longer a graph', view.graph), 'Attach it again, or drop the view.'::text);
    ELSIF untracked IS NOT NULL THEN
        RETURN (format('%s is no longer uncertain', untracked),
                'Track it again. If its rows are now certain, drop the view and create it again.'::text);
    ELSIF (view.state).own_columns NOT IN ('', happi._own_column_types(view)) THEN
        RETURN ('one of its own columns has been dropped or has got another type'::text, anew);
    END IF;
    RETURN (NULL::text, NULL::text);
END
$$;

-- Before a view is made to watch its tables again.
CREATE OR REPLACE FUNCTION happi._prepare_to_catch_up(recorded happi._views) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    present happi._views := happi._as_it_is(recorded);
BEGIN
    PERFORM happi._drop_stray_triggers(present);
    -- Until this commits, writers would list their changes by the old entry, and could leave out some that now matter.
    IF present.mode <> 'manual' AND present.watched <> '{}'
       AND (recorded.tables, recorded.inputs, (recorded.state).columns, (recorded.state).enum_labels)
           IS DISTINCT FROM (present.tables, present.inputs, (present.state).columns, (present.state).enum_labels)
    THEN
        EXECUTE (SELECT format('LOCK %s IN SHARE MODE', string_agg(tbl::text, ', ')) FROM unnest(present.tables) tbl);
    END IF;
END
$$;

CREATE OR REPLACE FUNCTION happi._forget_orphans() RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    DELETE FROM happi._views v WHERE happi._is_orphan(v) AND NOT EXISTS (SELECT FROM happi._view_parts(v.id));
END
$$;

-- Removes what served the caller's views whose tables have been dropped. That locks the tables that they read, and
-- writers would queue behind it, so it soon gives up until the next time.
CREATE OR REPLACE FUNCTION happi._sweep_orphans() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET lock_timeout = '200ms' AS $$
DECLARE
    orphan text;
BEGIN
    FOR orphan IN
        SELECT id FROM happi._views v WHERE happi._is_orphan(v)
        -- What is left of a view that a partial dump did not have, once its trigger function has been dropped.
        UNION SELECT substr(relname, 7, 12) FROM pg_class
        WHERE relname ~ '^_view_[0-9a-f]{12}_answers$' AND relnamespace = 'happi'::regnamespace
          AND substr(relname, 7, 12) NOT IN (SELECT id FROM happi._views)
          AND to_regproc(format('happi.%I', left(relname, 18) || '_trigger')) IS NULL
        ORDER BY 1
    LOOP
        BEGIN
            PERFORM happi._drop_view_parts(orphan);
            PERFORM happi._forget_orphans();
        EXCEPTION WHEN lock_not_available OR deadlock_detected OR insufficient_privilege THEN
            NULL;
        END;
    END LOOP;
END
$$;

-- After a restore of the schema alone.
CREATE OR REPLACE FUNCTION happi._adopt_unlisted_views() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM happi._adopt_view(substr(proname, 7, 12)) FROM pg_proc
    WHERE pronamespace = 'happi'::regnamespace AND proname ~ '^_view_[0-9a-f]{12}_trigger$'
      AND substr(proname, 7, 12) NOT IN (SELECT id FROM happi._views);
END
$$;
