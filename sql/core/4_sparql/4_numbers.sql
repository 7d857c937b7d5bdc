-- SPARQL's arithmetic and its casts. A number's value is a numeric, rounded as its XSD type requires.

-- The nearest float or double, as the numeric of its shortest decimal form.
CREATE OR REPLACE FUNCTION happi._rounded(kind text, value numeric) RETURNS numeric
LANGUAGE plpgsql IMMUTABLE STRICT SET extra_float_digits = 1 AS $$
BEGIN
    RETURN CASE WHEN value = 'NaN' THEN value
                WHEN abs(value) > CASE kind WHEN 'float' THEN 3.4028235e38 ELSE 1.7976931348623157e308 END
                THEN sign(value) * 'Infinity'
                WHEN abs(value) < CASE kind WHEN 'float' THEN 1e-45 ELSE 4e-324 END THEN 0
                WHEN kind = 'float' THEN value::float4::text::numeric ELSE value::float8::text::numeric END;
END
$$;

-- NULL if the lexical form is invalid, or longer than any real number's.
CREATE OR REPLACE FUNCTION happi._number(kind text, lexical text) RETURNS numeric
LANGUAGE plpgsql IMMUTABLE STRICT AS $$
BEGIN
    IF kind = 'boolean' THEN
        RETURN CASE WHEN lexical IN ('true', '1') THEN 1 WHEN lexical IN ('false', '0') THEN 0 END;
    ELSIF length(lexical) > 5000 THEN
        RETURN NULL;
    ELSIF lexical ~ '^[+-]?[0-9]+$' OR kind <> 'integer' AND lexical ~ '^[+-]?([0-9]+[.][0-9]*|[.][0-9]+)$' THEN
        RETURN CASE WHEN kind IN ('float', 'double') THEN happi._rounded(kind, lexical::numeric) ELSE lexical::numeric END;
    ELSIF kind IN ('float', 'double') AND lexical ~ '^([+-]?INF|NaN|[+-]?([0-9]+[.]?[0-9]*|[.][0-9]+)[eE][+-]?[0-9]+)$' THEN
        -- numeric refuses a huge exponent.
        RETURN happi._rounded(kind, regexp_replace(lexical, '(?<=[eE]|[eE][+-])0*[1-9][0-9]{4,}$', '9999')::numeric);
    END IF;
    RETURN NULL;
END
$$;

CREATE OR REPLACE FUNCTION happi._of_value(kind text, value numeric) RETURNS happi._term
LANGUAGE plpgsql IMMUTABLE STRICT SET extra_float_digits = 1 AS $$
DECLARE
    lexical text;
BEGIN
    IF kind IN ('float', 'double') THEN
        value := happi._rounded(kind, value);
        lexical := replace(value::float8::text, 'Infinity', 'INF');
    ELSE
        lexical := trim_scale(value);
    END IF;
    RETURN happi._literal(lexical, happi._xsd(kind));
END
$$;

CREATE OR REPLACE FUNCTION happi._of_boolean(value boolean) RETURNS happi._term IMMUTABLE
RETURN happi._literal(value::text, happi._xsd('boolean'));

CREATE OR REPLACE FUNCTION happi._common_kind(a text, b text) RETURNS text IMMUTABLE
RETURN CASE WHEN 'double' IN (a, b) THEN 'double' WHEN 'float' IN (a, b) THEN 'float'
            WHEN 'decimal' IN (a, b) THEN 'decimal' ELSE 'integer' END;

CREATE OR REPLACE FUNCTION happi._promoted(term happi._term, kind text) RETURNS numeric
LANGUAGE plpgsql IMMUTABLE STRICT SET extra_float_digits = 1 AS $$
BEGIN
    RETURN CASE WHEN kind = term.kind OR kind = 'decimal' THEN term.value
                WHEN term.kind = 'float' THEN term.value::float4::float8::text::numeric
                ELSE happi._rounded(kind, term.value) END;
END
$$;

CREATE OR REPLACE FUNCTION happi._arithmetic(operator text, a happi._term, b happi._term) RETURNS happi._term
LANGUAGE plpgsql IMMUTABLE STRICT SET extra_float_digits = 1 AS $$
DECLARE
    kind text := happi._common_kind(a.kind, b.kind);
    x numeric;
    y numeric;
    result numeric;
BEGIN
    IF NOT (happi._is_number(a) AND happi._is_number(b)) THEN
        RETURN NULL;
    END IF;
    x := happi._promoted(a, kind);
    y := happi._promoted(b, kind);
    IF operator = '/' AND kind IN ('integer', 'decimal') THEN
        RETURN happi._of_value('decimal', div(x * 1e18, nullif(y, 0)) * 1e-18);
    END IF;
    result := CASE WHEN operator = '+' THEN x + y WHEN operator = '-' THEN x - y WHEN operator = '*' THEN x * y
                   WHEN y = 0 THEN x * 'Infinity' ELSE x / y END;
    -- Binary arithmetic rounds differently, but raises an error at the ends of its range.
    IF kind = 'double' AND abs(result) BETWEEN 1e-300 AND 1e300 THEN
        result := (CASE operator WHEN '+' THEN x::float8 + y::float8 WHEN '-' THEN x::float8 - y::float8
                                 WHEN '*' THEN x::float8 * y::float8 ELSE x::float8 / y::float8 END)::text;
    END IF;
    RETURN happi._of_value(kind, result);
END
$$;

CREATE OR REPLACE FUNCTION happi._of_number(function text, term happi._term) RETURNS happi._term IMMUTABLE STRICT
RETURN CASE WHEN happi._is_number(term) THEN happi._of_value((term).kind, CASE function
    WHEN 'POSITIVE' THEN (term).value WHEN 'NEGATIVE' THEN -(term).value WHEN 'ABS' THEN abs((term).value)
    WHEN 'CEIL' THEN ceil((term).value) WHEN 'FLOOR' THEN floor((term).value) ELSE floor((term).value + 0.5) END) END;

-- Year, month, day, hours, minutes, seconds, and the zone's sign, hours and minutes.
CREATE OR REPLACE FUNCTION happi._time_parts(lexical text) RETURNS text[] IMMUTABLE
RETURN regexp_match(lexical, '^(-?[0-9]{4,9})-(0[1-9]|1[0-2])-(0[1-9]|[12][0-9]|3[01])'
    '(?:T([01][0-9]|2[0-3]|24(?=:00:00)):([0-5][0-9]):([0-5][0-9](?:[.][0-9]{1,30})?))?'
    '(?:Z|([+-])(0[0-9]|1[0-4]):([0-5][0-9]))?$');

-- Since a fixed moment. A time without a zone is taken as UTC.
CREATE OR REPLACE FUNCTION happi._seconds(kind text, lexical text) RETURNS numeric
LANGUAGE plpgsql IMMUTABLE STRICT AS $$
DECLARE
    part text[] := happi._time_parts(lexical);
    -- The calendar repeats every 400 years, or 146,097 days, and make_date takes only some years.
    cycles numeric := floor(part[1]::numeric / 400);
    day date := make_date((part[1]::numeric - 400 * cycles)::integer + 2000, part[2]::integer, 1) + part[3]::integer - 1;
BEGIN
    IF part IS NULL OR extract(day FROM day) <> part[3]::integer OR (part[4] IS NULL) <> (kind = 'date') THEN
        RETURN NULL;
    END IF;
    RETURN (cycles * 146097 + (day - date '2000-01-01')) * 86400
        + coalesce(part[4]::integer * 3600 + part[5]::integer * 60 + part[6]::numeric, 0)
        - coalesce((part[7] || '60')::integer * (part[8]::integer * 60 + part[9]::integer), 0);
END
$$;

CREATE OR REPLACE FUNCTION happi._of_time(field text, term happi._term) RETURNS happi._term IMMUTABLE STRICT
RETURN CASE WHEN (term).kind IN ('dateTime', 'date') THEN happi._of_value(
    CASE field WHEN 'SECONDS' THEN 'decimal' ELSE 'integer' END,
    (happi._time_parts((term).lexical))[array_position('{YEAR,MONTH,DAY,HOURS,MINUTES,SECONDS}', field)]::numeric) END;

-- XPath casts the value to a string, not its spelling. A bare value has no type to be spelled by, so 007 stays.
CREATE OR REPLACE FUNCTION happi._cast_to_string(term happi._term) RETURNS happi._term
LANGUAGE plpgsql IMMUTABLE STRICT AS $body$
DECLARE
    plain text := trim_scale(abs(term.value));
    minus text := CASE WHEN starts_with(term.lexical, '-') THEN '-' ELSE '' END;
    digits text := btrim(replace(plain, '.', ''), '0');
BEGIN
    IF term.value IS NULL OR term.cell = term.lexical THEN
        RETURN happi._access('STR', term);
    END IF;
    RETURN happi._string(CASE
        WHEN term.kind = 'boolean' THEN (term.value = 1)::text
        WHEN term.kind IN ('dateTime', 'date') THEN regexp_replace(regexp_replace(
            term.lexical, '[+-]00:00$', 'Z'), '(?:[.]0+|([.][0-9]*[1-9])0+)(?![0-9])', $$\1$$)
        WHEN term.kind IN ('integer', 'decimal') OR term.value = 'NaN' THEN trim_scale(term.value)::text
        WHEN plain = 'Infinity' THEN minus || 'INF'
        WHEN term.value = 0 OR abs(term.value) >= 1e-6 AND abs(term.value) < 1e6 THEN minus || plain
        ELSE minus || left(digits, 1) || '.' || coalesce(nullif(substr(digits, 2), ''), '0') || 'E'
             || CASE WHEN abs(term.value) >= 1 THEN length(split_part(plain, '.', 1)) - 1
                     ELSE length(digits) + 1 - length(plain) END END);
END
$body$;

CREATE OR REPLACE FUNCTION happi._cast(term happi._term, datatype happi._term) RETURNS happi._term
LANGUAGE plpgsql IMMUTABLE STRICT AS $$
DECLARE
    kind text := split_part(datatype.lexical, '#', 2);
BEGIN
    IF kind = 'string' THEN
        RETURN happi._cast_to_string(term);
    ELSIF term.kind = 'string' THEN
        term := happi._literal(btrim(term.lexical), datatype.lexical);
        IF term.kind <> kind THEN
            RETURN NULL;
        END IF;
    END IF;
    RETURN CASE
        WHEN kind = 'dateTime' THEN CASE WHEN term.kind = kind THEN term END
        WHEN NOT (happi._is_number(term) OR term.kind = 'boolean') THEN NULL
        WHEN kind = 'boolean' THEN happi._of_boolean(term.value NOT IN (0, 'NaN'))
        WHEN kind IN ('float', 'double') THEN happi._of_value(kind, happi._promoted(term, happi._common_kind(kind, term.kind)))
        WHEN abs(term.value) < 'Infinity'
        THEN happi._of_value(kind, CASE kind WHEN 'integer' THEN trunc(term.value) ELSE term.value END) END;
END
$$;
