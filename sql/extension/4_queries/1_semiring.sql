-- The aggregates, and the functions on flat polynomials.

-- Citus moves values between its nodes as text.
CREATE OR REPLACE FUNCTION happi._numbers_in(cstring) RETURNS happi._numbers
LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE AS 'byteain';
CREATE OR REPLACE FUNCTION happi._numbers_out(happi._numbers) RETURNS cstring
LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE AS 'byteaout';

-- A real stands for the decimal that it shows, as in happi._as_shown.
CREATE OR REPLACE FUNCTION happi._to_numbers(real[]) RETURNS happi._numbers
IMMUTABLE STRICT PARALLEL SAFE SET extra_float_digits = 1 SET array_nulls = on
RETURN happi._to_numbers($1::text::float8[]);

CREATE OR REPLACE FUNCTION happi._append(happi._ids[], bigint[]) RETURNS happi._ids[]
LANGUAGE internal IMMUTABLE PARALLEL SAFE AS 'array_append';

CREATE OR REPLACE FUNCTION happi._append(happi._ids_and_probs[], happi._numbers[]) RETURNS happi._ids_and_probs[]
LANGUAGE internal IMMUTABLE PARALLEL SAFE AS 'array_append';

CREATE OR REPLACE FUNCTION happi._refuse_rows(derivations integer) RETURNS bytea
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RAISE program_limit_exceeded USING
        MESSAGE = format('an answer has %s derivations, and the limit is 1000000', derivations),
        HINT = 'Select more variables, or narrow the query.';
END
$$;

-- array_append cannot be told to stop, but no subscript may reach 2^31 - 1. So each state starts with a placeholder
-- just under that, and PostgreSQL itself refuses one row too many, with SQLSTATE 54000. These give the other rows.
CREATE OR REPLACE FUNCTION happi._sent_rows(state happi._ids[]) RETURNS bytea STABLE
RETURN CASE WHEN cardinality(state) > 1000001 THEN happi._refuse_rows(cardinality(state) - 1)
            ELSE array_send(state[array_lower(state, 1) + 1:]) END;

CREATE OR REPLACE FUNCTION happi._sent_rows(state happi._ids_and_probs[], most_rows integer) RETURNS bytea STABLE
RETURN CASE WHEN cardinality(state) > most_rows + 1 THEN happi._refuse_rows(cardinality(state) - 1)
            ELSE array_send(state[array_lower(state, 1) + 1:]) END;

-- Past the limit the kernel may still bound an answer, up to 2^23 facts. An array has 20 bytes, and 12 for each.
CREATE OR REPLACE FUNCTION happi._most_rows(state happi._ids_and_probs[]) RETURNS integer IMMUTABLE
RETURN CASE WHEN cardinality(state) <= 1000001 THEN 1000000 ELSE greatest(
    1000000, (1 << 23) / greatest(1, (octet_length((state[array_upper(state, 1)])[1]::bytea) - 20) / 12)) END;

CREATE OR REPLACE FUNCTION happi._finish_prob(state happi._ids_and_probs[]) RETURNS float8
LANGUAGE plpgsql STABLE AS $$
DECLARE
    bits pg_catalog.int8 := happi._solve_rows(happi._sent_rows(state, happi._most_rows(state)));
BEGIN
    IF bits IS NOT NULL THEN
        RETURN happi._as_float(bits);
    END IF;
    RETURN happi._read('finish_prob', '[]', happi._sent_rows(state, 1000000))::pg_catalog.float8;
END
$$;

CREATE OR REPLACE FUNCTION happi._finish_poly(state happi._ids[]) RETURNS happi.poly
STABLE RETURN happi._read('finish_poly', '[]', happi._sent_rows(state));

-- Each group's state has a memory context of its own, and hash aggregation walks all of them for
-- every new group. A large SSPACE keeps the groups of a batch few, and so the time linear. This one
-- does so even where PostgreSQL guesses 200 groups, as it does for an expression, and work_mem is large.
CREATE OR REPLACE AGGREGATE happi_prob(VARIADIC ids_and_probs happi._numbers[]) (
    SFUNC = happi._append, STYPE = happi._ids_and_probs[], SSPACE = 134217728, FINALFUNC = happi._finish_prob,
    INITCOND = '[2139095038:2139095038]={"{}"}'  -- Room for 2^23 rows.
);
COMMENT ON AGGREGATE happi_prob(happi._numbers[]) IS
    'happi_prob(ids, probs): the probability that any of the derivations holds. Each row is one derivation.';

CREATE OR REPLACE AGGREGATE happi_poly(ids bigint[]) (
    SFUNC = happi._append, STYPE = happi._ids[], SSPACE = 134217728, FINALFUNC = happi._finish_poly,
    INITCOND = '[2145483646:2145483646]={"{}"}'  -- Room for 2,000,000 rows.
);
COMMENT ON AGGREGATE happi_poly(bigint[]) IS 'The flat polynomial of the derivations. Each row is one derivation.';

CREATE OR REPLACE FUNCTION happi_plus(happi.poly, happi.poly) RETURNS happi.poly
STABLE STRICT RETURN happi._read('plus', jsonb_build_array($1, $2));
COMMENT ON FUNCTION happi_plus IS 'The sum of two flat polynomials in their semiring: either holds.';

CREATE OR REPLACE FUNCTION happi_times(happi.poly, happi.poly) RETURNS happi.poly
STABLE STRICT RETURN happi._read('times', jsonb_build_array($1, $2));
COMMENT ON FUNCTION happi_times IS 'The product of two flat polynomials in their semiring: both hold.';

CREATE OR REPLACE FUNCTION happi_eval(poly happi.poly, graph regclass DEFAULT happi._graph_named('triples'))
RETURNS float8 STABLE STRICT
RETURN (SELECT * FROM happi._rows(NULL::float8, 'polynomial_value', jsonb_build_array(poly, graph::bigint)));
COMMENT ON FUNCTION happi_eval IS 'The value of a flat polynomial under the present probabilities of a graph.';
