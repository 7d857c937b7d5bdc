-- Stops a statement that collects far too much, which string_agg would go on doing up to a gigabyte.
--
-- A transition function in PL/pgSQL is too slow for every row. So a second aggregate runs beside string_agg on a
-- random sample of the rows, each taken with a probability in proportion to its size: one for every 32 kB. Its
-- state estimates the bytes so far, with a standard error of about 1% at the limits. It raises an error once that is
-- 9% past a limit, which chance alone would do less than once in 10^15 times. See happi_pg/planning/derivations.py.

-- The extension has a quicker one.
CREATE OR REPLACE FUNCTION happi._random() RETURNS float8 STABLE PARALLEL SAFE RETURN random();

CREATE OR REPLACE FUNCTION happi._is_sampled(bytes bigint) RETURNS boolean STABLE PARALLEL SAFE
RETURN happi._random() < bytes / 32768::float8;

CREATE OR REPLACE FUNCTION happi._no_bytes(total bigint) RETURNS bytea IMMUTABLE STRICT PARALLEL SAFE RETURN NULL::bytea;

CREATE OR REPLACE FUNCTION happi._refuse_derivations(megabytes text) RETURNS bytea
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RAISE program_limit_exceeded USING
        MESSAGE = format('an answer''s derivations take %s MB, and the limit is 80 MB', megabytes),
        HINT = 'Select more variables, or narrow the query.';
END
$$;

-- Past 80 MB the kernel may still bound an answer, up to 2^23 facts, which take at most 256 MB.
-- These functions are strict, so a group without a sampled row never calls them, and the planner need not count them.
CREATE OR REPLACE FUNCTION happi._add_derivation_bytes(total bigint, bytes bigint) RETURNS bigint
LANGUAGE plpgsql STABLE STRICT PARALLEL SAFE COST 0.01 AS $$
BEGIN
    total := pg_catalog.int8pl(total, greatest(bytes, 32768));
    IF pg_catalog.int8gt(total, 293601280) THEN  -- 280 MB
        PERFORM happi._refuse_derivations('more than 256');
    END IF;
    RETURN total;
END
$$;

-- Always NULL.
CREATE OR REPLACE AGGREGATE happi._limit_derivations(bytes bigint) (
    SFUNC = happi._add_derivation_bytes, COMBINEFUNC = happi._add_derivation_bytes, STYPE = bigint,
    FINALFUNC = happi._no_bytes, PARALLEL = SAFE
);

-- One network alone may take three times the 256 MB that several share.
CREATE OR REPLACE FUNCTION happi._add_arc_bytes(total bigint, bytes bigint) RETURNS bigint
LANGUAGE plpgsql STABLE STRICT PARALLEL SAFE COST 0.01 AS $$
BEGIN
    total := pg_catalog.int8pl(total, greatest(bytes, 32768));
    IF pg_catalog.int8gt(total, 880803840) THEN  -- 840 MB
        RAISE program_limit_exceeded USING
            MESSAGE = 'the network of a path or a recursive query takes more than 768 MB, which is the limit',
            HINT = 'Start from a constant, or narrow the step.';
    END IF;
    RETURN total;
END
$$;

-- Always NULL.
CREATE OR REPLACE AGGREGATE happi._limit_arcs(bytes bigint) (
    SFUNC = happi._add_arc_bytes, COMBINEFUNC = happi._add_arc_bytes, STYPE = bigint,
    FINALFUNC = happi._no_bytes, PARALLEL = SAFE
);

-- For derivations that Python will have to unpack: refuses them before they are copied into more values.
-- The names in a trace do not count, so where their mark is found, Python decides.
CREATE OR REPLACE FUNCTION happi._within_limit(derivations bytea) RETURNS bytea STABLE PARALLEL SAFE
RETURN CASE WHEN octet_length(derivations) > 80 << 20 AND position(int8send(0) || float8send(-5) IN derivations) = 0
            THEN happi._refuse_derivations((octet_length(derivations) >> 20)::text) ELSE derivations END;
