-- The first half of taking over a core schema; 7_finishing/1_take_over.once.sql is the second. This runs before the core.
--
-- An ordinary role owned that schema and may have changed anything in it. So it is set aside, nothing in it is ever
-- called, and all is made anew. Only the functions that users' constraints, indexes and triggers refer to keep their oids:
-- they move to the new schema, where the core's files replace their definitions.
DO $$
DECLARE
    path text := pg_catalog.current_setting('search_path');
    signature text;
    moved regprocedure;
    grantee text;
BEGIN
    PERFORM pg_catalog.set_config('search_path', 'pg_catalog, pg_temp', true);
    IF (SELECT extnamespace = to_regnamespace('happi') FROM pg_extension WHERE extname = 'happi') THEN
        RAISE invalid_schema_name USING MESSAGE = 'the extension''s public functions cannot go in the schema happi',
            HINT = 'Name another, as in CREATE EXTENSION happi SCHEMA public CASCADE.';
    ELSIF to_regnamespace('happi') IS NOT NULL THEN
        ALTER SCHEMA happi RENAME TO happi_before_extension;
    ELSIF to_regnamespace('happi_before_extension') IS NOT NULL THEN
        RAISE duplicate_schema USING MESSAGE = 'the schema name happi_before_extension is reserved', HINT = 'Rename that schema.';
    END IF;
    CREATE SCHEMA happi;
    FOREACH signature IN ARRAY ARRAY[
        '_refuse_fact(oid, bigint, text, integer)', '_refuse_row(oid, text, integer, text)', '_exclusive_by(integer)',
        '_together_by(integer)', '_key(text[])', '_is_copying()', '_ignore_copy()']
    LOOP
        CONTINUE WHEN to_regprocedure('happi_before_extension.' || signature) IS NULL;
        EXECUTE format('ALTER FUNCTION happi_before_extension.%s SET SCHEMA happi', signature);
        moved := to_regprocedure('happi.' || signature);
        EXECUTE format('ALTER FUNCTION %1$s OWNER TO CURRENT_USER; COMMENT ON FUNCTION %1$s IS NULL', moved);
        FOR grantee IN SELECT DISTINCT acl.grantee::regrole::text FROM pg_proc, aclexplode(proacl) acl
                       WHERE oid = moved AND acl.grantee NOT IN (0, proowner)
        LOOP
            EXECUTE format('REVOKE ALL ON FUNCTION %s FROM %s CASCADE', moved, grantee);
        END LOOP;
        -- No command gives back the default privileges.
        UPDATE pg_proc SET proacl = NULL WHERE oid = moved;
        DELETE FROM pg_init_privs WHERE (classoid, objoid) = ('pg_proc'::regclass, moved);
        EXECUTE format('ALTER EXTENSION happi ADD FUNCTION %s', moved);
    END LOOP;
    PERFORM set_config('search_path', path, true);
END
$$;
