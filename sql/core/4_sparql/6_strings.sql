-- SPARQL's functions on strings.

CREATE OR REPLACE FUNCTION happi._is_string(term happi._term) RETURNS boolean IMMUTABLE
RETURN (term).kind IN ('string', 'langString');

-- Whether the second string may be looked for in the first.
CREATE OR REPLACE FUNCTION happi._are_compatible(a happi._term, b happi._term) RETURNS boolean IMMUTABLE
RETURN happi._is_string(a) AND happi._is_string(b) AND (b).language IN ('', (a).language);

CREATE OR REPLACE FUNCTION happi._holds_string(test text, a happi._term, b happi._term) RETURNS boolean IMMUTABLE STRICT
RETURN CASE WHEN happi._are_compatible(a, b) THEN CASE test
    WHEN 'CONTAINS' THEN strpos((a).lexical, (b).lexical) > 0 WHEN 'STRSTARTS' THEN starts_with((a).lexical, (b).lexical)
    ELSE right((a).lexical, length((b).lexical)) = (b).lexical END END;

CREATE OR REPLACE FUNCTION happi._part_of_string(function text, a happi._term, b happi._term) RETURNS happi._term
LANGUAGE plpgsql IMMUTABLE STRICT AS $$
DECLARE
    place integer := strpos(a.lexical, b.lexical);
BEGIN
    RETURN CASE WHEN NOT happi._are_compatible(a, b) THEN NULL WHEN place = 0 THEN happi._string('')
                WHEN function = 'STRBEFORE' THEN happi._string(left(a.lexical, place - 1), a.language)
                ELSE happi._string(substr(a.lexical, place + length(b.lexical)), a.language) END;
END
$$;

CREATE OR REPLACE FUNCTION happi._of_string(function text, term happi._term) RETURNS happi._term IMMUTABLE STRICT
RETURN CASE
    WHEN NOT happi._is_string(term) THEN NULL
    WHEN function = 'STRLEN' THEN happi._of_value('integer', happi._length((term).lexical))
    WHEN function = 'UCASE'
    THEN happi._string(upper(happi._for_case(function, (term).lexical) COLLATE happi._unicode), (term).language)
    WHEN function = 'LCASE'
    THEN happi._string(lower(happi._for_case(function, (term).lexical) COLLATE happi._unicode), (term).language)
    ELSE happi._string((
        SELECT coalesce(string_agg(CASE WHEN letter ~ '[A-Za-z0-9._~-]' THEN letter ELSE regexp_replace(
                   upper(encode(convert_to(letter, getdatabaseencoding()), 'hex')), '..', $$%\&$$, 'g') END,
                   '' ORDER BY place), '')
        FROM string_to_table((term).lexical, NULL) WITH ORDINALITY AS letters (letter, place))) END;

CREATE OR REPLACE FUNCTION happi._substr(term happi._term, start happi._term, length happi._term) RETURNS happi._term
LANGUAGE plpgsql IMMUTABLE STRICT AS $$
DECLARE
    first numeric := floor(start.value + 0.5);
    beyond numeric := first + floor(length.value + 0.5);
BEGIN
    IF NOT (happi._is_string(term) AND happi._is_number(start) AND happi._is_number(length)) THEN
        RETURN NULL;
    ELSIF beyond = 'NaN' THEN
        RETURN happi._string('', term.language);
    END IF;
    first := least(greatest(first, 1), 2e9);
    beyond := least(greatest(beyond, first), 2e9);
    RETURN happi._string(happi._characters(term.lexical, first::integer, (beyond - first)::integer), term.language);
END
$$;

CREATE OR REPLACE FUNCTION happi._substr(term happi._term, start happi._term) RETURNS happi._term IMMUTABLE
RETURN happi._substr(term, start, happi._literal('INF', happi._xsd('double')));

CREATE OR REPLACE FUNCTION happi._concat(terms happi._term[]) RETURNS happi._term IMMUTABLE
RETURN (SELECT CASE WHEN count(*) FILTER (WHERE kind IN ('string', 'langString')) = count(*) THEN happi._string(
                   coalesce(string_agg(lexical, '' ORDER BY ordinality), ''),
                   CASE WHEN min(language) = max(language) THEN min(language) ELSE '' END) END
        FROM unnest(terms) WITH ORDINALITY);

CREATE OR REPLACE FUNCTION happi._lang_matches(tag happi._term, range happi._term) RETURNS boolean IMMUTABLE STRICT
RETURN CASE WHEN (tag).kind <> 'string' OR (range).kind <> 'string' THEN NULL
            WHEN (range).lexical = '*' THEN (tag).lexical <> ''
            ELSE starts_with(lower((tag).lexical COLLATE "C") || '-', lower((range).lexical COLLATE "C") || '-') END;

-- An XPath regular expression as one of PostgreSQL's. NULL if it is invalid. One that is valid but
-- cannot be translated is refused, since dropping its rows would give wrong answers.
CREATE OR REPLACE FUNCTION happi._regex(pattern happi._term, flags happi._term) RETURNS text
LANGUAGE plpgsql IMMUTABLE STRICT AS $body$
DECLARE
    modes text := flags.lexical;
    token text;
    regex text := '';
BEGIN
    IF pattern.kind <> 'string' OR flags.kind <> 'string' OR modes !~ '^[smixq]*$' THEN
        RETURN NULL;
    ELSIF modes ~ 'q' THEN
        RETURN happi._for_regex('(?q' || CASE WHEN modes ~ 'i' THEN 'i)' ELSE 'c)' END || pattern.lexical);
    END IF;
    -- An escape, a character class, or one character.
    FOR token IN SELECT (regexp_matches(pattern.lexical, $re$\\.|\[(?:[^]\\]|\\.)*\]|.$re$, 'g'))[1] LOOP
        IF replace(token, $$\\$$, '') ~ $re$\\[pPiIcC]|^\[.*[^\\]-\[$re$ THEN
            RAISE feature_not_supported USING
                MESSAGE = format($$the regular expression %L is not supported$$, pattern.lexical),
                DETAIL = $$\p, \i, \c and the subtraction of classes are not.$$,
                HINT = 'List the characters in a class, such as [A-Za-z].';
        END IF;
        regex := regex || CASE WHEN token = '.' AND modes !~ 's' THEN $$[^\n\r]$$
                               WHEN token ~ $re$^[ \t\n\r]$$re$ AND modes ~ 'x' THEN ''
                               WHEN token = $$\b$$ THEN $$\y$$ WHEN token = $$\B$$ THEN $$\Y$$ ELSE token END;
    END LOOP;
    -- Not XPath, but common.
    IF starts_with(regex, '(?i)') THEN
        regex := substr(regex, 5);
        modes := modes || 'i';
    END IF;
    regex := '(?' || CASE WHEN modes ~ 'm' THEN 'w' ELSE 's' END || CASE WHEN modes ~ 'i' THEN 'i)' ELSE ')' END || regex;
    PERFORM '' ~ happi._for_regex(regex);
    RETURN regex;
EXCEPTION WHEN invalid_regular_expression THEN
    IF SQLERRM LIKE '%too complex%' OR pattern.lexical ~ '[{,][0-9]{3,}[,}]' THEN
        RAISE;
    END IF;
    RETURN NULL;
END
$body$;

CREATE OR REPLACE FUNCTION happi._matches(term happi._term, regex text) RETURNS boolean IMMUTABLE STRICT
RETURN CASE WHEN happi._is_string(term)
            THEN happi._for_matching('REGEX', (term).lexical, regex) COLLATE happi._unicode ~ regex END;

CREATE OR REPLACE FUNCTION happi._replace(term happi._term, regex text, replacement happi._term) RETURNS happi._term
IMMUTABLE STRICT
RETURN CASE WHEN happi._is_string(term) AND (replacement).kind = 'string' AND '' !~ regex THEN happi._string(
    regexp_replace(happi._for_matching('REPLACE', (term).lexical, regex) COLLATE happi._unicode, regex, (
        SELECT coalesce(string_agg(CASE WHEN starts_with(regex, '(?q') THEN replace(token[1], $$\$$, $$\\$$)
                                        WHEN token[1] = '$0' THEN $$\&$$ WHEN token[1] = $x$\$$x$ THEN '$'
                                        WHEN token[1] ~ '^[$][1-9]' THEN $$\$$ || right(token[1], 1)
                                        ELSE token[1] END, '' ORDER BY place), '')
        FROM regexp_matches((replacement).lexical, $x$\\.|[$][0-9]|.$x$, 'g') WITH ORDINALITY AS tokens (token, place)), 'g'),
    (term).language) END;
