-- What only the extension does when happi._views changes; see core/7_view_upkeep/3_registry.sql. This runs as a
-- superuser, so it never reads or writes the rows of a table that a user owns.

-- Dropping a table then takes the query with it, as dropping a graph takes its views. No DDL can say that.
CREATE OR REPLACE FUNCTION happi._tie_query_to_tables(view happi._views) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    INSERT INTO pg_depend
    SELECT DISTINCT classid, ev_class, 0, refclassid, refobjid, 0, 'a'::"char"
    FROM (SELECT 'pg_class'::regclass::oid AS classid, ev_class, oid FROM pg_rewrite WHERE ev_class = happi._query_of(view)) r,
         LATERAL (SELECT refclassid, refobjid FROM pg_depend WHERE (classid, objid) = ('pg_rewrite'::regclass, r.oid)) d
    WHERE refclassid = classid AND refobjid = ANY (view.tables::oid[])
    EXCEPT SELECT * FROM pg_depend WHERE (classid, objid) = ('pg_class'::regclass, happi._query_of(view));
END
$$;

-- Stores what happi._as_it_is has found.
CREATE OR REPLACE FUNCTION happi._record(view happi._views) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    UPDATE happi._views SET (tables, watched, state, inputs) = (view.tables, view.watched, view.state, view.inputs)
    WHERE id = view.id;
END
$$;

CREATE OR REPLACE FUNCTION happi._secure_parts() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET happi._is_reviewing = on AS $$
BEGIN
    PERFORM happi._close_functions(NEW.id), happi._tie_query_to_tables(NEW);
    RETURN NEW;
END
$$;

-- A restore can bring a view before the one that it reads, which until then looked like a plain table.
CREATE OR REPLACE FUNCTION happi._complete_views_on_top() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET happi._is_reviewing = on AS $$
BEGIN
    PERFORM happi._record(happi._as_it_is(v)) FROM happi._with_views_on_top(ARRAY[NEW.id]) v WHERE v.id <> NEW.id;
    RETURN NULL;
END
$$;

-- A view that watches its tables again may have come to read others.
CREATE OR REPLACE FUNCTION happi._follow_new_tables() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET happi._is_reviewing = on AS $$
BEGIN
    PERFORM happi._tie_query_to_tables(NEW);
    -- They read these tables too, and have not heard of the change either.
    UPDATE happi._views SET is_stale = true WHERE NEW.relation = ANY (tables) AND id <> NEW.id
    AND (NEW.tables, NEW.inputs) IS DISTINCT FROM (OLD.tables, OLD.inputs);
    RETURN NEW;
END
$$;

-- Format 1 had another trigger function, and no guards on the view's own tables.
CREATE OR REPLACE FUNCTION happi._leave_format_1() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET happi._is_reviewing = on AS $$
BEGIN
    PERFORM happi._make_trigger_function(NEW);
    PERFORM happi._install_triggers(NEW, happi._own_tables(NEW));
    RETURN NEW;
END
$$;

CREATE OR REPLACE FUNCTION happi._adopt_views() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM happi._adopt_unlisted_views();
    RETURN NULL;
END
$$;

-- They fire in the order of their names, among those of the core.
CREATE OR REPLACE TRIGGER on_insert_of_new_entry BEFORE INSERT ON happi._views FOR EACH ROW EXECUTE FUNCTION happi._secure_parts();
CREATE OR REPLACE TRIGGER on_inserted AFTER INSERT ON happi._views FOR EACH ROW EXECUTE FUNCTION happi._complete_views_on_top();
CREATE OR REPLACE TRIGGER on_migration BEFORE UPDATE OF format ON happi._views
FOR EACH ROW WHEN (OLD.format = 1 AND NEW.format > 1) EXECUTE FUNCTION happi._leave_format_1();
CREATE OR REPLACE TRIGGER on_watching_again BEFORE UPDATE OF is_stale ON happi._views
FOR EACH ROW WHEN (NOT NEW.is_stale) EXECUTE FUNCTION happi._follow_new_tables();
CREATE OR REPLACE TRIGGER on_truncate AFTER TRUNCATE ON happi._views EXECUTE FUNCTION happi._adopt_views();
SELECT happi._enable_entry_triggers();
