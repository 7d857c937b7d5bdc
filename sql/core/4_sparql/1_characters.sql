-- To a SQL_ASCII database every byte is a character. The functions here read its text as UTF-8, or
-- refuse where they cannot. In a UTF8 database the planner reduces each to its ELSE.

-- A database's encoding never changes.
CREATE OR REPLACE FUNCTION happi._counts_bytes() RETURNS boolean IMMUTABLE
RETURN getdatabaseencoding() = 'SQL_ASCII';

-- A byte that belongs to no sequence counts as a character.
CREATE OR REPLACE FUNCTION happi._utf8_characters(string text) RETURNS text[] IMMUTABLE STRICT
RETURN ARRAY(SELECT (regexp_matches(
    string COLLATE "C", $$[\xC2-\xDF][\x80-\xBF]|[\xE0-\xEF][\x80-\xBF]{2}|[\xF0-\xF4][\x80-\xBF]{3}|.$$, 'g'))[1]);

CREATE OR REPLACE FUNCTION happi._is_ascii(string text) RETURNS boolean IMMUTABLE
RETURN string COLLATE "C" !~ $$[^\x01-\x7F]$$;

CREATE OR REPLACE FUNCTION happi._length(string text) RETURNS integer IMMUTABLE
RETURN CASE WHEN happi._counts_bytes() AND NOT happi._is_ascii(string) THEN cardinality(happi._utf8_characters(string))
            ELSE length(string) END;

-- array_to_string is only STABLE, and would keep the planner from inlining the next function.
CREATE OR REPLACE FUNCTION happi._joined(parts text[]) RETURNS text IMMUTABLE
RETURN array_to_string(parts, '');

CREATE OR REPLACE FUNCTION happi._characters(string text, first integer, count integer) RETURNS text IMMUTABLE
RETURN CASE WHEN happi._counts_bytes() AND NOT happi._is_ascii(string)
            THEN happi._joined((happi._utf8_characters(string))[first : first + count - 1])
            ELSE substr(string, first, count) END;

CREATE OR REPLACE FUNCTION happi._utf8_bytes(code integer) RETURNS text IMMUTABLE STRICT
RETURN CASE WHEN code < 128 THEN chr(code)
            ELSE CASE WHEN code < 2048 THEN chr(192 + code / 64)
                      ELSE CASE WHEN code < 65536 THEN chr(224 + code / 4096)
                                ELSE chr(240 + code / 262144) || chr(128 + code / 4096 % 64) END
                           || chr(128 + code / 64 % 64) END
                 || chr(128 + code % 64) END;

-- As unistr in a UTF8 database, but NULL where that raises an error.
CREATE OR REPLACE FUNCTION happi._unistr_as_bytes(escaped text) RETURNS text
LANGUAGE plpgsql IMMUTABLE STRICT AS $body$
DECLARE
    token text;
    code bigint;
    high_surrogate bigint;
    result text := '';
BEGIN
    FOR token IN SELECT (regexp_matches(
        escaped COLLATE "C", $$[^\\]+|\\(?:u?[[:xdigit:]]{4}|[+][[:xdigit:]]{6}|U[[:xdigit:]]{8})?$$, 'g'))[1]
    LOOP
        code := CASE WHEN starts_with(token, $$\$$) THEN ('x' || lpad(ltrim(token, $$\uU+$$), 16, '0'))::bit(64)::bigint END;
        IF (high_surrogate IS NOT NULL) <> coalesce(code BETWEEN 56320 AND 57343, false)
           OR code NOT BETWEEN 1 AND 1114111 THEN
            RETURN NULL;
        ELSIF code BETWEEN 55296 AND 56319 THEN
            high_surrogate := code;
        ELSE
            code := coalesce(65536 + (high_surrogate - 55296) * 1024 + code - 56320, code);
            result := result || coalesce(happi._utf8_bytes(code::integer), token);
            high_surrogate := NULL;
        END IF;
    END LOOP;
    RETURN CASE WHEN high_surrogate IS NULL THEN result END;
END
$body$;

-- It returns its string, so that the planner never calls it ahead of time for a branch that no row takes.
CREATE OR REPLACE FUNCTION happi._require_ascii(feature text, string text, is_ascii boolean) RETURNS text
LANGUAGE plpgsql IMMUTABLE STRICT AS $$
BEGIN
    IF NOT is_ascii THEN
        RAISE feature_not_supported USING
            MESSAGE = format('%s beyond ASCII is not supported in a database with the encoding SQL_ASCII', feature),
            HINT = 'Use a database with the encoding UTF8.';
    END IF;
    RETURN string;
END
$$;

-- Whether one of happi._regex's results finds the same in bytes as in characters: it heeds case, and has
-- only literal text, groups, alternatives and anchors.
CREATE OR REPLACE FUNCTION happi._is_plain_regex(regex text) RETURNS boolean IMMUTABLE
RETURN regex COLLATE "C" ~ $re$^\(\?qc\)|^\(\?[sw]\)(?:[^.[\\*+?{]|\\[].[\\*+?{}()|^$-])*$$re$;

CREATE OR REPLACE FUNCTION happi._for_case(function text, string text) RETURNS text IMMUTABLE
RETURN CASE WHEN happi._counts_bytes() THEN happi._require_ascii(function, string, happi._is_ascii(string))
            ELSE string END;

CREATE OR REPLACE FUNCTION happi._for_regex(regex text) RETURNS text IMMUTABLE
RETURN CASE WHEN happi._counts_bytes() AND NOT happi._is_plain_regex(regex)
            THEN happi._require_ascii('a pattern of REGEX or REPLACE', regex, happi._is_ascii(regex) AND regex !~ $$\\[uUx]$$)
            ELSE regex END;

CREATE OR REPLACE FUNCTION happi._for_matching(function text, string text, regex text) RETURNS text IMMUTABLE
RETURN CASE WHEN happi._counts_bytes() AND NOT happi._is_plain_regex(regex)
            THEN happi._require_ascii(function, string, happi._is_ascii(string))
            ELSE string END;
