-- Checks alternatives, and rows that are one fact, after each write and after DDL; see happi_pg/server/write_checks.py.

-- Waits for the transactions that have claimed any of these, and keeps others waiting until this one ends.
-- The check sees all that is committed, so no row need stay.
-- A unique index makes others wait even for a row that is deleted at once, and unlike locks it has room for any number.
CREATE OR REPLACE FUNCTION happi._claim(blocks bigint[]) RETURNS integer
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET enable_seqscan = off
SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    places tid[];
BEGIN
    WITH claimed AS (INSERT INTO happi._claims SELECT DISTINCT unnest(blocks) ORDER BY 1 RETURNING ctid)
    SELECT array_agg(ctid) INTO places FROM claimed;
    DELETE FROM happi._claims WHERE ctid = ANY (places);
    RETURN coalesce(cardinality(places), 0);
END
$$;

-- The event trigger does the seal's job. But the core schema's triggers, from a dump, rely on claims that stay.
CREATE OR REPLACE FUNCTION happi._is_sealed(root oid) RETURNS boolean STABLE
RETURN NOT EXISTS (SELECT FROM pg_trigger WHERE tgrelid = root AND tgname = 'happi_dependence_insert'
                   AND tgfoid <> 'happi._check_dependent_rows'::regproc);

-- In Python, since its plans over the transition table can be cached. The next trigger raises its error.
CREATE OR REPLACE FUNCTION happi._check_dependent_rows() RETURNS trigger
LANGUAGE plpython3u STABLE SET search_path = pg_catalog, pg_temp SET jit = off SET enable_seqscan = off
SET plan_cache_mode = force_generic_plan SET extra_float_digits = 1 SET gin_fuzzy_search_limit = 0 AS $$
    is_loaded = "happi @version@" in GD or not plpy.execute("SELECT happi._load() AS fault")[0]["fault"]
    if not (is_loaded and GD["happi @version@"].check_written(int(TD["relid"]))):
        plpy.execute("SELECT set_config('happi._check_failed', 'on', true)")
$$;

CREATE OR REPLACE FUNCTION happi._raise_failed_check() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF pg_catalog.current_setting('happi._check_failed', true) OPERATOR(pg_catalog.=) 'on' THEN
        PERFORM happi._fail();
    ELSIF pg_catalog.current_setting('happi._violation', true) OPERATOR(pg_catalog.<>) '' THEN
        PERFORM happi._raise_violation();
    END IF;
    RETURN NULL;
END
$$;

-- After DDL, puts the triggers in place, and checks rows that may have come or changed without them.
CREATE OR REPLACE FUNCTION happi._guard_dependences(touched oid[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET happi._is_reviewing = on
SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    family oid[] := happi._with_descendants(touched) || happi._with_ancestors(touched);
    -- Those whose triggers may be changed. The other workers of a parallel restore hold the rest of the family.
    members oid[] := CASE WHEN happi._is_restoring() THEN touched ELSE family END;
    unchecked oid[];
    found_one record;
BEGIN
    IF NOT EXISTS (SELECT FROM happi._dependences WHERE tbl = ANY (family))
       AND NOT EXISTS (SELECT FROM pg_trigger WHERE tgrelid = ANY (members) AND tgname = 'happi_dependence_verdict') THEN
        RETURN;
    END IF;
    FOR found_one IN SELECT d.tbl::regclass, inhparent::regclass FROM happi._dependences d JOIN pg_inherits ON inhrelid = d.tbl
                     WHERE d.tbl = ANY (members) AND NOT is_inherited AND inhparent IN (SELECT tbl FROM happi._uncertain)
    LOOP
        RAISE feature_not_supported USING
            MESSAGE = format('rows of %s cannot depend on each other as those of its parent do not', found_one.tbl),
            HINT = format('Call happi_correlate on %s instead.', found_one.inhparent);
    END LOOP;
    FOR found_one IN SELECT tgname, tgrelid::regclass FROM pg_trigger
                     WHERE tgrelid = ANY (members) AND tgname IN ('happi_dependence_insert', 'happi_dependence_update')
                       AND tgfoid <> 'happi._check_dependent_rows'::regproc AND NOT happi._is_restoring()
    LOOP
        EXECUTE format('DROP TRIGGER %I ON %s', found_one.tgname, found_one.tgrelid);
    END LOOP;
    -- A catalog row of this transaction has no age. A restore is no exception, since a migration can look just like one.
    unchecked := ARRAY(
        SELECT tbl FROM (SELECT tbl, mark FROM happi._dependences UNION ALL SELECT tbl, mark FROM happi._uncertain) m
        WHERE tbl = ANY (family) AND (
            (SELECT age(xmin) <= 0 FROM pg_constraint WHERE oid = mark)
            OR EXISTS (SELECT FROM pg_inherits WHERE inhrelid = tbl AND age(xmin) <= 0)));
    FOR found_one IN SELECT * FROM happi._dependence_triggers(happi._with_descendants(members)) WHERE tbl = ANY (members) LOOP
        IF NOT found_one.is_wanted AND found_one.enabled IS NOT NULL AND NOT happi._is_restoring() THEN
            EXECUTE format('DROP TRIGGER %I ON %s', found_one.name, found_one.tbl);
        ELSIF found_one.is_wanted AND (found_one.enabled = 'O' OR NOT happi._is_restoring()
                                       AND (found_one.enabled IS NULL OR found_one.enabled = 'A' AND found_one.is_new)) THEN
            IF found_one.enabled IS NULL THEN
                EXECUTE 'CREATE ' || found_one.definition;
            END IF;
            EXECUTE format('ALTER TABLE ONLY %s ENABLE ALWAYS TRIGGER %I', found_one.tbl, found_one.name);
            unchecked := unchecked || found_one.tbl::oid;
        END IF;
    END LOOP;
    PERFORM happi._read('check_dependences', jsonb_build_array(tbl::bigint)) FROM (
        SELECT DISTINCT tbl FROM happi._dependences WHERE NOT is_inherited AND tbl = ANY (happi._with_ancestors(ARRAY(
            SELECT oid FROM unnest(unchecked) oid
            WHERE pg_relation_size(oid) > 0
               -- A restore may not be able to reach the other server yet. Each query checks these rows anyway.
               OR (oid IN (SELECT ftrelid FROM pg_foreign_table) AND NOT happi._is_restoring()))))) roots;
END
$$;
REVOKE ALL ON FUNCTION happi._guard_dependences FROM PUBLIC;
