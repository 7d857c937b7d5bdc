-- The last steps of an installation or an update, once every function is in place.

-- Each view from before an update is migrated by its owner.
DO $$
DECLARE
    view happi._views;
    stray record;
    follower text;
BEGIN
    FOR view IN SELECT * FROM happi._views WHERE format < 2 LOOP
        FOR stray IN SELECT tgrelid::regclass AS tbl, tgname FROM pg_trigger
                     WHERE tgenabled = 'O' AND tgfoid = to_regproc('happi._view_' || view.id || '_trigger') LOOP
            EXECUTE format('ALTER TABLE ONLY %s ENABLE ALWAYS TRIGGER %I', stray.tbl, stray.tgname);
        END LOOP;
        UPDATE happi._views SET watched = happi._with_descendants(tables), shape = happi._view_shape(view)
        WHERE id = view.id;
        follower := to_regproc('happi._view_' || view.id || '_trigger');
        CONTINUE WHEN follower IS NULL;
        -- An extension's script may replace only its own functions.
        EXECUTE format('ALTER EXTENSION happi ADD FUNCTION %s', follower);
        PERFORM happi._try(view, 'migrate');
        EXECUTE format('ALTER EXTENSION happi DROP FUNCTION %s', follower);
    END LOOP;
END
$$;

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
