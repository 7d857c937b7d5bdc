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

CREATE OR REPLACE VIEW happi.tables AS
SELECT tbl::regclass::text AS name, tbl::regclass AS tbl, (happi._column_names(tbl, ARRAY[prob]))[1] AS prob,
       nullif(happi._column_names(tbl, key), '{}') AS key, is_graph,
       happi._dependent_columns(tbl, true) AS exclusive_by, happi._dependent_columns(tbl, false) AS together_by
FROM happi._uncertain u WHERE (SELECT coninhcount = 0 FROM pg_constraint WHERE oid = mark);
GRANT SELECT ON happi.tables TO PUBLIC;
COMMENT ON VIEW happi.tables IS 'The uncertain tables, graphs included.';
