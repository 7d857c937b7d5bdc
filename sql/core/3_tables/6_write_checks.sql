-- Checks alternatives, and rows that are one fact, after each write. The extension replaces the triggers' functions with
-- quicker ones, and follows DDL by an event trigger. Here nothing follows DDL, so happi_correlate leaves a seal: a hash of
-- the catalog's rows that any way around the triggers must change. Once it is broken, queries check the rows themselves.

-- Waits for the transactions that have claimed any of these, and keeps others waiting until this one ends.
-- The rows stay, so that a writer whose snapshot cannot see another's write to its block gets a serialization failure.
CREATE OR REPLACE FUNCTION happi._claim(blocks bigint[]) RETURNS integer
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    INSERT INTO happi._claims AS c SELECT DISTINCT unnest(blocks) ORDER BY 1
    ON CONFLICT (block) DO UPDATE SET block = c.block WHERE c.xmin <> pg_current_xact_id()::xid;
    RETURN cardinality(blocks);
END
$$;

-- A claim has done its work once every snapshot can see it. Writers of these blocks wait until this transaction ends.
CREATE OR REPLACE FUNCTION happi._forget_claims() RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF current_setting('transaction_isolation') LIKE 'read %' AND NOT current_setting('transaction_read_only')::boolean THEN
        DELETE FROM happi._claims WHERE ctid = ANY (ARRAY(
            SELECT ctid FROM happi._claims
            WHERE age(xmin) > (SELECT max(age(backend_xmin)) FROM pg_stat_activity WHERE datname = current_database())
            FOR UPDATE SKIP LOCKED));
    END IF;
END
$$;

-- The triggers that some tables should have or do have. None can see what is written to a foreign table.
CREATE OR REPLACE FUNCTION happi._dependence_triggers(tables oid[])
RETURNS TABLE (tbl regclass, name name, definition text, is_wanted boolean, enabled "char", is_new boolean)
LANGUAGE plpgsql STABLE ROWS 3 SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    checking CONSTANT text := 'ON %s REFERENCING NEW TABLE AS happi_new EXECUTE FUNCTION happi._check_dependent_rows()';
    unseen oid[] := happi._with_ancestors(ARRAY(SELECT oid FROM pg_class WHERE oid = ANY (tables) AND relkind = 'f'));
BEGIN
    RETURN QUERY
    SELECT member::regclass, w.name, format('TRIGGER %I AFTER ' || template, w.name, member::regclass),
           member <> ALL (unseen) AND EXISTS (SELECT FROM happi._dependences d WHERE d.tbl = member)
               AND EXISTS (SELECT FROM happi._uncertain u WHERE u.tbl = member), t.tgenabled, age(t.xmin) <= 0
    FROM unnest(tables) member CROSS JOIN (VALUES
        ('happi_dependence_insert'::name, 'INSERT ' || checking), ('happi_dependence_update', 'UPDATE ' || checking),
        ('happi_dependence_verdict', 'INSERT OR UPDATE ON %s EXECUTE FUNCTION happi._raise_failed_check()')) w (name, template)
    LEFT JOIN LATERAL (SELECT xmin, tgenabled FROM pg_trigger WHERE (tgrelid, tgname) = (member, w.name) OFFSET 0) t ON true;
END
$$;

-- What a write to a table has to pass, when the current role checks it.
CREATE OR REPLACE FUNCTION happi._checks_after_write(written oid) RETURNS TABLE (claim text, has_fault text, violation text)
LANGUAGE plpgsql ROWS 1 SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    ancestors oid[] := happi._with_ancestors(ARRAY[written]);
    root oid;
BEGIN
    -- Each happi_correlate makes the triggers anew. An older snapshot may lack both the declaration and unclaimed rows.
    IF current_setting('transaction_isolation') NOT LIKE 'read %' THEN
        IF (SELECT coalesce(bool_or(happi._is_superseded(xmax)), true) FROM pg_trigger
            WHERE tgrelid = written AND tgname IN ('happi_dependence_insert', 'happi_dependence_update'))
           OR EXISTS (SELECT FROM happi._dependences d JOIN pg_constraint k ON k.oid = mark
                      WHERE tbl = ANY (ancestors) AND happi._is_superseded(k.xmax))
           OR EXISTS (SELECT FROM happi._uncertain u JOIN pg_constraint k ON k.oid = mark
                      WHERE tbl = ANY (ancestors) AND happi._is_superseded(k.xmax)) THEN
            RAISE serialization_failure USING
                MESSAGE = format('could not serialize access due to a concurrent change to the definition of %s', written::regclass),
                HINT = 'Try the transaction again.';
        END IF;
    END IF;
    FOR root IN SELECT DISTINCT tbl FROM happi._dependences WHERE tbl = ANY (ancestors) AND NOT is_inherited LOOP
        -- A former owner must not run the new one's code. The change of owner has broken the seal.
        CONTINUE WHEN (SELECT pg_get_userbyid(relowner) <> current_user FROM pg_class WHERE oid = root);
        -- FORCE ROW LEVEL SECURITY hides rows from this check, and can be undone without a trace.
        IF row_security_active(root) THEN
            IF happi._recorded_seal(root) IS NOT NULL THEN
                EXECUTE format('COMMENT ON TRIGGER happi_dependence_verdict ON %s IS NULL', root::regclass);
            END IF;
        END IF;
        RETURN QUERY SELECT * FROM happi._dependence_checks(root, true) c WHERE c.claim IS NOT NULL;
    END LOOP;
END
$$;

-- Like a foreign key's, the check runs as the table's owner, so the tables of other roles get a copy of this function.
-- Only a trigger's own function can read its transition table. The planner knows nothing of the written keys, and a merge
-- join to new ones would walk the whole index.
CREATE OR REPLACE FUNCTION happi._check_dependent_rows() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off SET enable_mergejoin = off
SET random_page_cost = 1 SET extra_float_digits = 1 SET gin_fuzzy_search_limit = 0 SET row_security = on AS $$
DECLARE
    checks record;
    has_fault boolean;
    violation text;
BEGIN
    FOR checks IN SELECT * FROM happi._checks_after_write(TG_RELID) LOOP
        EXECUTE checks.claim;
        EXECUTE checks.has_fault INTO has_fault;
        IF has_fault THEN
            EXECUTE checks.violation INTO violation;
            -- Another transaction may have mended the block meanwhile, by deleting a row.
            IF violation IS NOT NULL THEN
                PERFORM set_config('happi._violation', violation, true);
            END IF;
        END IF;
    END LOOP;
    RETURN NULL;
END
$$;

CREATE OR REPLACE FUNCTION happi._raise_violation() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    violation jsonb := current_setting('happi._violation');
    tbl oid := violation ->> 'table';
BEGIN
    IF has_table_privilege(tbl, 'SELECT') AND NOT row_security_active(tbl) THEN
        RAISE check_violation USING MESSAGE = violation ->> 'message', DETAIL = violation ->> 'detail', HINT = violation ->> 'hint';
    END IF;
    RAISE check_violation USING MESSAGE = violation ->> 'discreet_message', HINT = violation ->> 'hint';
END
$$;

-- The next trigger. It runs as the writer, so it can tell whether the error may show rows.
CREATE OR REPLACE FUNCTION happi._raise_failed_check() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF pg_catalog.current_setting('happi._violation', true) OPERATOR(pg_catalog.<>) '' THEN
        PERFORM happi._raise_violation();
    END IF;
    RETURN NULL;
END
$$;

-- A row's xmin shows even a change that was undone. That of a column changes when its table gains or loses a parent, whose
-- writes would fire no statement trigger here, and a generated column can be written by way of any other.
CREATE OR REPLACE FUNCTION happi._seal(root oid) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan SET jit = off AS $$
DECLARE
    members oid[] := happi._with_descendants(ARRAY[root]);
    database oid := (SELECT oid FROM pg_database WHERE datname = current_database());
BEGIN
    RETURN (
        WITH marks AS (SELECT tbl, mark, attnums FROM happi._dependences WHERE tbl = ANY (members)
                       UNION ALL SELECT tbl, mark, ARRAY[prob] FROM happi._uncertain WHERE tbl = ANY (members))
        SELECT 'Sealed by happi_correlate: ' || encode(sha256(string_agg(part, ',' ORDER BY part COLLATE "C")::bytea), 'hex')
        FROM (SELECT concat_ws(' ', oid, xmin, (SELECT proowner FROM pg_proc WHERE oid = tgfoid)) FROM pg_trigger
              WHERE tgrelid = ANY (members) AND starts_with(tgname, 'happi_dependence_')
              UNION ALL SELECT mark::text FROM marks
              UNION ALL SELECT concat_ws(' ', inhrelid, xmin) FROM pg_inherits WHERE inhrelid = ANY (members)
              UNION ALL SELECT concat_ws(' ', tbl, attnum, a.xmin) FROM marks JOIN pg_attribute a ON attrelid = tbl
              WHERE attnum = ANY (attnums) OR attnum > 0 AND EXISTS (
                  SELECT FROM pg_attribute g WHERE g.attrelid = tbl AND g.attnum = ANY (attnums) AND g.attgenerated <> '')
              -- The first superuser's ownership has no row in pg_shdepend, but a table's type has an owner too.
              UNION ALL SELECT concat_ws(' ', relrowsecurity AND relforcerowsecurity, coalesce(
                  (SELECT xmin FROM pg_shdepend WHERE (dbid, classid, objid, deptype) = (database, c.tableoid, root, 'o')),
                  (SELECT xmin FROM pg_type WHERE oid = reltype)))
              FROM pg_class c WHERE oid = root) parts (part));
END
$$;

CREATE OR REPLACE FUNCTION happi._recorded_seal(root oid) RETURNS text STABLE
RETURN (SELECT obj_description(oid, 'pg_trigger') FROM pg_trigger WHERE tgrelid = root AND tgname = 'happi_dependence_verdict');

-- Whether no row can have got past the triggers that a table has now.
CREATE OR REPLACE FUNCTION happi._is_sealed(root oid) RETURNS boolean STABLE
RETURN coalesce(happi._recorded_seal(root) = happi._seal(root), false);

-- Whether triggers have checked all rows of a table and its descendants. A write to any other parent would fire none.
CREATE OR REPLACE FUNCTION happi._has_write_checks(root oid) RETURNS boolean
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    members oid[] := happi._with_descendants(ARRAY[root]);
BEGIN
    RETURN (SELECT every(enabled IS NOT DISTINCT FROM 'A') FROM happi._dependence_triggers(members))
       AND happi._with_ancestors(members) <@ members AND happi._is_sealed(root);
END
$$;

-- The name of a happi._check_dependent_rows that runs as a table's owner, who need not be able to create one in happi.
CREATE OR REPLACE FUNCTION happi._owners_check_function(root oid) RETURNS text
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    original CONSTANT text := 'happi._check_dependent_rows';
    owner regrole;
    name text;
BEGIN
    SELECT relowner, format('%s.happi_check_writes_%s', relnamespace::regnamespace, relowner) INTO owner, name
    FROM pg_class WHERE oid = root;
    IF owner = (SELECT proowner FROM pg_proc WHERE oid = original::regproc) THEN
        RETURN original;
    END IF;
    -- A dump, or REASSIGN OWNED, may have left a function of that name to another role.
    WHILE (SELECT proowner <> owner FROM pg_proc WHERE oid = to_regprocedure(name || '()')) LOOP
        name := name || '_';
    END LOOP;
    EXECUTE overlay(pg_get_functiondef(original::regproc) PLACING name
                    FROM length('CREATE OR REPLACE FUNCTION ') + 1 FOR length(original));
    EXECUTE format('ALTER FUNCTION %s() OWNER TO %s', name, owner);
    RETURN name;
END
$$;

-- Those copies that no trigger needs, as after DROP TABLE.
CREATE OR REPLACE FUNCTION happi._drop_unused_check_functions() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    unused regprocedure;
BEGIN
    FOR unused IN
        SELECT oid FROM pg_proc p
        WHERE proname ~ '^happi_check_writes_[0-9]+_*$' AND prorettype = 'trigger'::regtype AND pg_has_role(proowner, 'USAGE')
          AND has_schema_privilege(pronamespace, 'USAGE') AND NOT pg_is_other_temp_schema(pronamespace)
          AND NOT EXISTS (SELECT FROM pg_trigger WHERE tgfoid = p.oid)
    LOOP
        BEGIN
            EXECUTE format('DROP FUNCTION %s', unused);
        EXCEPTION WHEN dependent_objects_still_exist THEN
            NULL;  -- another transaction has just begun to use it
        END;
    END LOOP;
END
$$;

-- Gives a locked table and its descendants the triggers that they should have, checks all rows, and seals them.
CREATE OR REPLACE FUNCTION happi._renew_write_checks(root oid) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET extra_float_digits = 1 SET row_security = on AS $$
DECLARE
    checks record := happi._dependence_checks(root, false);
    found_one record;
    checker text;
    violation jsonb;
BEGIN
    IF checks.violation IS NOT NULL THEN
        EXECUTE checks.violation INTO violation;
        IF violation IS NOT NULL THEN
            PERFORM happi._raise('23514', violation ->> 'message', violation ->> 'detail', violation ->> 'hint');
        END IF;
    END IF;
    FOR found_one IN SELECT * FROM happi._dependence_triggers(happi._with_descendants(ARRAY[root])) LOOP
        IF found_one.enabled IS NOT NULL THEN
            EXECUTE format('DROP TRIGGER %I ON %s', found_one.name, found_one.tbl);
        END IF;
        CONTINUE WHEN NOT found_one.is_wanted;
        checker := coalesce(checker, happi._owners_check_function(root));
        EXECUTE 'CREATE ' || regexp_replace(found_one.definition, 'happi[.]_check_dependent_rows[(][)]$', replace(checker, '\', '\\') || '()');
        EXECUTE format('ALTER TABLE ONLY %s ENABLE ALWAYS TRIGGER %I', found_one.tbl, found_one.name);
    END LOOP;
    PERFORM happi._drop_unused_check_functions();
    IF NOT EXISTS (SELECT FROM pg_trigger WHERE tgrelid = root AND tgname = 'happi_dependence_verdict') OR row_security_active(root) THEN
        RETURN;
    ELSIF happi._snapshot_is_stale() THEN
        RAISE NOTICE USING
            MESSAGE = format('this transaction may not see all rows of %s, so each query will check them', root::regclass),
            HINT = 'Declare it again under READ COMMITTED.';
    ELSE
        EXECUTE format('COMMENT ON TRIGGER happi_dependence_verdict ON %s IS %L', root::regclass, happi._seal(root));
    END IF;
END
$$;
