-- For the IRIs that expressions make. happi_pg/sparql/parsing/iris.py and terms.py do the same for constants.

CREATE OR REPLACE FUNCTION happi._has_scheme(iri text) RETURNS boolean IMMUTABLE
RETURN iri COLLATE "C" ~ '^[a-zA-Z][a-zA-Z0-9+.-]*:';

-- Scheme, authority, path, query and fragment. Each keeps its delimiter, so that an empty part differs from none.
CREATE OR REPLACE FUNCTION happi._iri_parts(iri text) RETURNS text[] IMMUTABLE STRICT
RETURN array_replace(
    regexp_match(iri COLLATE "C", '^([a-zA-Z][a-zA-Z0-9+.-]*:)?(//[^/?#]*)?([^?#]*)([?][^#]*)?(#.*)?$'), NULL, '');

CREATE OR REPLACE FUNCTION happi._without_dots(path text) RETURNS text
LANGUAGE plpgsql IMMUTABLE STRICT AS $$
DECLARE
    kept text[] := '{}';
    depth integer := 0;
    segment text;
BEGIN
    FOR segment IN SELECT (regexp_matches(regexp_replace(path, '^([.][.]?(/|$))+', ''), '/[^/]*|[^/]+', 'g'))[1] LOOP
        IF segment = '/..' THEN
            depth := greatest(depth - 1, 0);
        ELSIF segment <> '/.' THEN
            depth := depth + 1;
            kept[depth] := segment;
        END IF;
    END LOOP;
    RETURN array_to_string(kept[:depth], '') || CASE WHEN segment IN ('/.', '/..') THEN '/' ELSE '' END;
END
$$;

-- Section 5.2 of RFC 3986, for a reference without a scheme.
CREATE OR REPLACE FUNCTION happi._resolved(reference text, base text) RETURNS text
LANGUAGE plpgsql IMMUTABLE STRICT AS $$
DECLARE
    own text[] := happi._iri_parts(reference);
    inherited text[] := happi._iri_parts(base);
    path text := own[3];
BEGIN
    IF own[2] = '' AND path = '' THEN
        RETURN inherited[1] || inherited[2] || inherited[3] || coalesce(nullif(own[4], ''), inherited[4]) || own[5];
    ELSIF own[2] = '' AND NOT starts_with(path, '/') THEN
        path := CASE WHEN inherited[2] <> '' AND inherited[3] = '' THEN '/'
                     ELSE regexp_replace(inherited[3], '[^/]+$', '') END || path;
    END IF;
    RETURN inherited[1] || coalesce(nullif(own[2], ''), inherited[2]) || happi._without_dots(path) || own[4] || own[5];
END
$$;

-- NULL where the escapes are not UTF-8, or give a NUL.
CREATE OR REPLACE FUNCTION happi._percent_decoded(iri text) RETURNS text
LANGUAGE plpgsql IMMUTABLE STRICT AS $$
BEGIN
    RETURN (SELECT convert_from(string_agg(
                coalesce(decode(token[1], 'hex'), convert_to(token[2], getdatabaseencoding())), '' ORDER BY place), 'UTF8')
            FROM regexp_matches(iri COLLATE "C", '%([0-9a-fA-F]{2})|([^%]+|%)', 'g') WITH ORDINALITY AS tokens (token, place));
EXCEPTION WHEN data_exception THEN
    RETURN NULL;
END
$$;
