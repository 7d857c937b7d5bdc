-- Arithmetic on probabilities, and numbers that keep all their digits.

-- A result within rounding of a short decimal becomes that decimal; see happi_pg/inference/estimate.py.
CREATE OR REPLACE FUNCTION happi._tidy(prob float8) RETURNS float8 IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN abs(round(prob * 1e10::float8) / 1e10::float8 - prob) * 5e14::float8 <= prob
            THEN round(prob * 1e10::float8) / 1e10::float8 ELSE prob END;

-- A real stands for the decimal that it shows: 0.7, where a cast would give 0.699999988.
CREATE OR REPLACE FUNCTION happi._as_shown_in_full(prob real) RETURNS float8
IMMUTABLE PARALLEL SAFE SET extra_float_digits = 1 RETURN prob::text::float8;

-- The same, but quick, since a function without settings of its own is inlined.
CREATE OR REPLACE FUNCTION happi._as_shown(prob real) RETURNS float8 STABLE PARALLEL SAFE
RETURN CASE WHEN current_setting('extra_float_digits')::integer > 0 THEN prob::text::float8
            ELSE happi._as_shown_in_full(prob) END;

-- A product that may be too small for a float8, and is then 0.
CREATE OR REPLACE FUNCTION happi._tiny_product(probs float8[]) RETURNS float8 IMMUTABLE PARALLEL SAFE
RETURN (SELECT CASE WHEN count(exponent) = count(*) AND sum(exponent) > -744 THEN exp(sum(exponent)) ELSE 0 END
        FROM unnest(probs) prob, ln(nullif(prob, 0)) exponent);

-- A number with all its digits, whatever the caller's extra_float_digits.
CREATE OR REPLACE FUNCTION happi._in_full(number float8) RETURNS jsonb
STABLE SET extra_float_digits = 1 RETURN to_jsonb(number);

-- All the digits of a float, whatever the caller's extra_float_digits.
CREATE OR REPLACE FUNCTION happi._digits(number anyelement) RETURNS text
LANGUAGE plpgsql IMMUTABLE STRICT SET extra_float_digits = 1 AS 'BEGIN RETURN number::pg_catalog.text; END';
