-- Rows that are alternatives, or one fact. A check constraint that always holds records the columns, and
-- triggers check each write; see happi_pg/engine/catalog/dependence_checks.py.

-- Named by those constraints, and never called.
CREATE OR REPLACE FUNCTION happi._exclusive_by(nulls integer) RETURNS boolean IMMUTABLE PARALLEL SAFE RETURN true;
CREATE OR REPLACE FUNCTION happi._together_by(nulls integer) RETURNS boolean IMMUTABLE PARALLEL SAFE RETURN true;

CREATE OR REPLACE VIEW happi._dependences AS
SELECT conrelid AS tbl, k.oid AS mark, conname, refobjid = 'happi._exclusive_by'::regproc AS is_exclusive,
       conkey AS attnums, coninhcount > 0 AS is_inherited
FROM pg_constraint k, LATERAL (
    SELECT refobjid FROM pg_depend WHERE (classid, objid, refclassid) = ('pg_constraint'::regclass, k.oid, 'pg_proc'::regclass)
    AND refobjid IN ('happi._exclusive_by'::regproc, 'happi._together_by'::regproc) LIMIT 1) d
WHERE contype = 'c';
GRANT SELECT ON happi._dependences TO PUBLIC;

CREATE OR REPLACE FUNCTION happi._dependent_columns(relation oid, exclusive boolean) RETURNS text[] STABLE PARALLEL SAFE
RETURN (SELECT happi._column_names(tbl, attnums) FROM happi._dependences
        WHERE tbl = relation AND is_exclusive = exclusive LIMIT 1);

CREATE OR REPLACE FUNCTION happi._dependence_text(relation oid) RETURNS text STABLE PARALLEL SAFE
RETURN coalesce(nullif(concat_ws(', and ', 'exclusive by ' || happi._dependent_columns(relation, true)::text,
                                 'together by ' || happi._dependent_columns(relation, false)::text), ''), 'independent rows');

CREATE OR REPLACE FUNCTION happi._hash(bytes bytea, seed bigint) RETURNS bigint
LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE AS 'hashvarlenaextended';

CREATE OR REPLACE FUNCTION happi._refuse_sum(total float8) RETURNS float8 LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
BEGIN
    RAISE check_violation USING MESSAGE = pg_catalog.format('the probabilities of some alternatives sum to %s', total);
END
$$;

-- The limit is that of happi_pg/inference/provenance/dependence.py.
CREATE OR REPLACE FUNCTION happi._at_most_one(total float8) RETURNS float8 STABLE PARALLEL SAFE
RETURN CASE WHEN total <= 1 THEN total WHEN total <= 1.000002::float8 THEN 1 ELSE happi._refuse_sum(total) END;

-- Waits for the transactions that have claimed any of these, and keeps others waiting until this one ends.
-- A unique index does that even for a row that is deleted at once, and unlike locks it has room for any number.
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

-- In Python, since its plans over the transition table can be kept. The next trigger raises its error.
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
    END IF;
    RETURN NULL;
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

CREATE OR REPLACE FUNCTION happi_correlate(tbl regclass, exclusive_by text[] DEFAULT NULL, together_by text[] DEFAULT NULL)
RETURNS void BEGIN ATOMIC
    SELECT happi._run('correlate', jsonb_build_array(tbl::bigint, exclusive_by, together_by));
END;
COMMENT ON FUNCTION happi_correlate IS 'Says which rows of an uncertain table are alternatives, and which are one fact.';

CREATE OR REPLACE VIEW happi.tables AS
SELECT tbl::regclass::text AS name, tbl::regclass AS tbl, (happi._column_names(tbl, ARRAY[prob]))[1] AS prob,
       nullif(happi._column_names(tbl, key), '{}') AS key, is_graph,
       happi._dependent_columns(tbl, true) AS exclusive_by, happi._dependent_columns(tbl, false) AS together_by
FROM happi._uncertain u WHERE (SELECT coninhcount = 0 FROM pg_constraint WHERE oid = mark);
GRANT SELECT ON happi.tables TO PUBLIC;
COMMENT ON VIEW happi.tables IS 'The uncertain tables, graphs included.';
