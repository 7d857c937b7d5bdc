-- The last steps of an installation or an update, once every function is in place.

-- A view from before an update is migrated by its owner.
UPDATE happi._views v SET watched = happi._with_descendants(tables), shape = happi._view_shape(v) WHERE shape IS NULL;
SELECT happi._try(v, 'migrate') FROM happi._views v WHERE format < 2;

DO $$
DECLARE
    name text;
    event text;
BEGIN
    FOR name, event IN VALUES ('on_drop', 'sql_drop'), ('on_ddl', 'ddl_command_end'), ('on_rewrite', 'table_rewrite') LOOP
        IF NOT EXISTS (SELECT FROM pg_event_trigger WHERE evtname = 'happi_' || name) THEN
            EXECUTE format('CREATE EVENT TRIGGER happi_%1$s ON %2$s EXECUTE FUNCTION happi._%1$s()', name, event);
            EXECUTE format('ALTER EVENT TRIGGER happi_%s ENABLE ALWAYS', name);
        END IF;
    END LOOP;
END
$$;
