-- The last steps of an installation or an update, once every function is in place.

-- Each view from before an update is migrated by its owner.
DO $$
DECLARE
    view happi._views;
    stray record;
    follower text;
BEGIN
    FOR view IN SELECT * FROM happi._views v WHERE format < 3 LOOP
        FOR stray IN SELECT tgrelid::regclass AS tbl, tgname FROM pg_trigger
                     WHERE view.format = 1 AND tgenabled = 'O' AND tgfoid = to_regproc('happi._view_' || view.id || '_trigger')
        LOOP
            EXECUTE format('ALTER TABLE ONLY %s ENABLE ALWAYS TRIGGER %I', stray.tbl, stray.tgname);
        END LOOP;
        PERFORM happi._record(happi._as_it_is(view));
    END LOOP;
    FOR view IN SELECT * FROM happi._views WHERE format < 3 ORDER BY cardinality(tables) LOOP
        follower := to_regproc('happi._view_' || view.id || '_trigger');
        CONTINUE WHEN follower IS NULL;
        -- An extension's script may replace only its own functions.
        EXECUTE format('ALTER EXTENSION happi ADD FUNCTION %s', follower);
        PERFORM happi._try(view, 'migrate');
        -- Until now it took the live views that it reads for certain tables, so its probabilities are wrong.
        IF EXISTS (SELECT FROM unnest(view.tables) tbl WHERE happi._source_of(tbl) IS NOT NULL AND happi._is_uncertain(tbl)) THEN
            PERFORM happi._try(view, 'refresh');
        END IF;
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
