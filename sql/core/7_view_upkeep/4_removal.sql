-- Removes a live view, and what served it.

CREATE OR REPLACE FUNCTION happi._own_view_id(name regclass) RETURNS text
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    id text := (SELECT id FROM happi._views WHERE relation = name);
BEGIN
    IF id IS NULL THEN
        RAISE wrong_object_type USING MESSAGE = format('%s is not a live view', coalesce(name::text, 'NULL')),
            HINT = 'happi.views lists the live views.';
    ELSIF NOT (SELECT pg_has_role(relowner, 'USAGE') FROM pg_class WHERE oid = name) THEN
        RAISE insufficient_privilege USING MESSAGE = format('must be owner of the live view %s', name);
    END IF;
    RETURN id;
END
$$;

-- A table cannot be dropped while its triggers wait for the commit.
CREATE OR REPLACE FUNCTION happi._empty_queue(id text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    name name := 'happi_' || id || '_commit';
BEGIN
    IF EXISTS (SELECT FROM pg_constraint WHERE conname = name AND connamespace = 'happi'::regnamespace) THEN
        EXECUTE format('SET CONSTRAINTS happi.%I IMMEDIATE', name);
    END IF;
END
$$;

CREATE OR REPLACE FUNCTION happi._drop_view(name regclass) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET client_min_messages = warning AS $$
BEGIN
    PERFORM happi._empty_queue(happi._own_view_id(name));
    -- The triggers go first: a writer holds the graph before the view, so the other order could deadlock.
    EXECUTE format('DROP FUNCTION IF EXISTS happi.%I CASCADE', '_view_' || happi._own_view_id(name) || '_trigger');
    EXECUTE format('DROP TABLE %s', name);
END
$$;

CREATE OR REPLACE FUNCTION happi._drop_view_parts(id text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET client_min_messages = warning AS $$
DECLARE
    part record;
BEGIN
    PERFORM happi._empty_queue(id);
    FOR part IN SELECT * FROM happi._view_parts(id) LOOP
        EXECUTE format('DROP %s IF EXISTS %s CASCADE', part.kind, part.name);
    END LOOP;
END
$$;
