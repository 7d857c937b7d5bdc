-- The ids and names of rows (see happi_pg/relational/fact_ids.py), and of the nodes of a network.

CREATE OR REPLACE FUNCTION happi._as_integer(eight bytea) RETURNS bigint STABLE PARALLEL SAFE
RETURN ('x' || encode(eight, 'hex'))::bit(64)::bigint;

CREATE OR REPLACE FUNCTION happi._fact_id(slot integer, key text[]) RETURNS bigint STABLE PARALLEL SAFE
RETURN happi._as_integer(substr(sha256(convert_to(slot::text || key::text, getdatabaseencoding())), 1, 8));

CREATE OR REPLACE FUNCTION happi._fact_id(slot integer, key bigint) RETURNS bigint STABLE PARALLEL SAFE
RETURN CASE WHEN key >> 56 = 0 THEN (slot::bigint << 56) | key ELSE happi._fact_id(slot, ARRAY[key::text]) END;

-- One row must have one name in every provenance value, whatever the settings.
CREATE OR REPLACE FUNCTION happi._steady_json(value anyelement) RETURNS jsonb
LANGUAGE sql STABLE PARALLEL SAFE SET TimeZone = 'UTC' SET DateStyle = 'ISO' SET IntervalStyle = 'postgres'
SET extra_float_digits = 1 SET bytea_output = 'hex' AS 'SELECT pg_catalog.to_jsonb(value)';

CREATE OR REPLACE FUNCTION happi._steady_text(value anyelement) RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE SET DateStyle = 'ISO' SET IntervalStyle = 'postgres' SET extra_float_digits = 1
AS $$
BEGIN
    RETURN CASE WHEN pg_catalog.num_nulls(value) OPERATOR(pg_catalog.=) 0 THEN pg_catalog.format('%s', value) END;
END
$$;

CREATE OR REPLACE FUNCTION happi._sized(name jsonb) RETURNS bytea STABLE PARALLEL SAFE
RETURN int4send(octet_length(name::text)) || convert_to(name::text, getdatabaseencoding());

CREATE OR REPLACE FUNCTION happi._as_node(term text) RETURNS bytea STABLE PARALLEL SAFE
RETURN convert_to(term, getdatabaseencoding());

CREATE OR REPLACE FUNCTION happi._as_nodes(terms text[]) RETURNS bytea[] STABLE STRICT PARALLEL SAFE
RETURN ARRAY(SELECT happi._as_node(term) FROM unnest(terms) term WHERE term IS NOT NULL);
