-- Rows that are alternatives, or one fact. A check constraint that always holds records the columns.

-- Labels a block of alternatives. The extension has a quicker one with the same values.
CREATE OR REPLACE FUNCTION happi._hash(bytes bytea, seed bigint) RETURNS bigint IMMUTABLE STRICT PARALLEL SAFE
RETURN hash_record_extended(ROW(bytes), seed);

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

CREATE OR REPLACE VIEW happi.tables AS
SELECT tbl::regclass::text AS name, tbl::regclass AS tbl, (happi._column_names(tbl, ARRAY[prob]))[1] AS prob,
       nullif(happi._column_names(tbl, key), '{}') AS key, is_graph,
       happi._dependent_columns(tbl, true) AS exclusive_by, happi._dependent_columns(tbl, false) AS together_by
FROM happi._uncertain u WHERE (SELECT coninhcount = 0 FROM pg_constraint WHERE oid = mark);
GRANT SELECT ON happi.tables TO PUBLIC;
COMMENT ON VIEW happi.tables IS 'The uncertain tables, graphs included.';
