-- What only an extension can have: its types, and a table whose rows pg_dump must be told to keep.

SELECT pg_extension_config_dump('happi._views', '');

-- Users store these in their tables, so they could not be made anew when the extension takes over a core schema.
CREATE DOMAIN happi.poly AS text;
COMMENT ON DOMAIN happi.poly IS 'A flat polynomial, such as e1*e3 + e2*e3 - e1*e2*e3.';

CREATE DOMAIN happi.provenance AS jsonb;
COMMENT ON DOMAIN happi.provenance IS 'An answer''s derivations and its facts'' probabilities. Checked when read.';

CREATE TYPE happi._trace AS (answer jsonb, provenance happi.provenance);

-- The aggregates collect their rows with array_append, the one built-in transition function that
-- grows its state in place and whose state PL/Python can read. Any other is quadratic, or needs
-- memory of its own that an error would leak. It takes one value a row, so ids and probabilities
-- are both cast to this type, an array in binary form, and VARIADIC makes them one value.
-- An untyped literal stays text, which tells it from the binary form by not starting with NUL.
CREATE TYPE happi._numbers;
CREATE FUNCTION happi._numbers_in(cstring) RETURNS happi._numbers
LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE AS 'byteain';
CREATE FUNCTION happi._numbers_out(happi._numbers) RETURNS cstring
LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE AS 'byteaout';
CREATE FUNCTION happi._numbers_send(happi._numbers) RETURNS bytea
LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE AS 'byteasend';
CREATE TYPE happi._numbers (
    INPUT = happi._numbers_in, OUTPUT = happi._numbers_out, SEND = happi._numbers_send, LIKE = bytea
);
-- Gives the type bytea's ordering, which DISTINCT needs.
CREATE CAST (happi._numbers AS bytea) WITHOUT FUNCTION AS IMPLICIT;

CREATE FUNCTION happi._to_numbers(bigint[]) RETURNS happi._numbers
LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE AS 'array_send';
CREATE FUNCTION happi._to_numbers(float8[]) RETURNS happi._numbers
LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE AS 'array_send';
CREATE FUNCTION happi._to_numbers(integer[]) RETURNS happi._numbers
IMMUTABLE STRICT PARALLEL SAFE RETURN happi._to_numbers($1::bigint[]);
CREATE FUNCTION happi._to_numbers(smallint[]) RETURNS happi._numbers
IMMUTABLE STRICT PARALLEL SAFE RETURN happi._to_numbers($1::bigint[]);
-- Its cast needs it now; 4_queries/1_semiring.sql gives it its body.
CREATE FUNCTION happi._to_numbers(real[]) RETURNS happi._numbers
IMMUTABLE STRICT PARALLEL SAFE RETURN NULL::happi._numbers;
CREATE FUNCTION happi._to_numbers(numeric[]) RETURNS happi._numbers
IMMUTABLE STRICT PARALLEL SAFE RETURN happi._to_numbers($1::float8[]);

CREATE CAST (bigint[] AS happi._numbers) WITH FUNCTION happi._to_numbers(bigint[]) AS IMPLICIT;
CREATE CAST (float8[] AS happi._numbers) WITH FUNCTION happi._to_numbers(float8[]) AS IMPLICIT;
CREATE CAST (integer[] AS happi._numbers) WITH FUNCTION happi._to_numbers(integer[]) AS IMPLICIT;
CREATE CAST (smallint[] AS happi._numbers) WITH FUNCTION happi._to_numbers(smallint[]) AS IMPLICIT;
CREATE CAST (real[] AS happi._numbers) WITH FUNCTION happi._to_numbers(real[]) AS IMPLICIT;
CREATE CAST (numeric[] AS happi._numbers) WITH FUNCTION happi._to_numbers(numeric[]) AS IMPLICIT;

-- An array cannot hold arrays, but it can hold a domain over one.
CREATE DOMAIN happi._ids AS bigint[];
CREATE DOMAIN happi._ids_and_probs AS happi._numbers[];
