-- SPARQL's terms, for expressions. No function here or in the next three files may raise an error
-- for any cell, since the planner may call it on any row; NULL is SPARQL's error. The exception is a
-- refusal, where NULL would give wrong answers.
-- Backslashes stand in dollar quotes, which standard_conforming_strings does not affect.

CREATE OR REPLACE FUNCTION happi._xsd(name text) RETURNS text IMMUTABLE
RETURN 'http://www.w3.org/2001/XMLSchema#' || name;

-- N-Triples' escapes. NULL for one that PostgreSQL's text cannot hold.
CREATE OR REPLACE FUNCTION happi._unescape(escaped text) RETURNS text
LANGUAGE plpgsql IMMUTABLE STRICT AS $body$
DECLARE
    pair text[];
BEGIN
    FOREACH pair SLICE 1 IN ARRAY ARRAY[[$$\$$, '005C'], ['"', '0022'], ['''', '0027'], ['t', '0009'], ['n', '000A'],
                                        ['r', '000D'], ['b', '0008'], ['f', '000C']] LOOP
        escaped := replace(escaped, $$\$$ || pair[1], $$\u$$ || pair[2]);
    END LOOP;
    RETURN CASE WHEN happi._counts_bytes() THEN happi._unistr_as_bytes(escaped) ELSE unistr(escaped) END;
EXCEPTION WHEN data_exception OR syntax_error OR feature_not_supported THEN
    RETURN NULL;
END
$body$;

-- A base direction stays with the language, as in en--ltr.
CREATE OR REPLACE FUNCTION happi._literal(lexical text, datatype text, language text DEFAULT '') RETURNS happi._term
LANGUAGE plpgsql IMMUTABLE STRICT AS $$
DECLARE
    kind text := CASE WHEN starts_with(datatype, happi._xsd('')) THEN substr(datatype, length(happi._xsd('')) + 1) END;
    value numeric;
BEGIN
    IF language <> '' THEN
        RETURN ROW('langString', lexical, lower(language), 'http://www.w3.org/1999/02/22-rdf-syntax-ns#'
                   || CASE WHEN strpos(language, '--') > 0 THEN 'dirLangString' ELSE 'langString' END, NULL, NULL)::happi._term;
    ELSIF kind = 'string' THEN
        RETURN ROW(kind, lexical, '', datatype, NULL, NULL)::happi._term;
    ELSIF kind ~ '^((non)?([pP]osi|[nN]ega)tiveInteger|long|int|short|byte|unsigned(Long|Int|Short|Byte))$' THEN
        kind := 'integer';
    END IF;
    IF kind IN ('integer', 'decimal', 'float', 'double', 'boolean') THEN
        value := happi._number(kind, lexical);
        kind := CASE WHEN value IS NULL THEN 'invalid' ELSE kind END;
    ELSE
        value := CASE WHEN kind IN ('dateTime', 'date') THEN happi._seconds(kind, lexical) END;
        kind := CASE WHEN value IS NULL THEN 'other' ELSE kind END;
    END IF;
    RETURN ROW(kind, lexical, '', datatype, value, NULL)::happi._term;
END
$$;

CREATE OR REPLACE FUNCTION happi._string(lexical text, language text DEFAULT '') RETURNS happi._term IMMUTABLE
RETURN happi._literal(lexical, happi._xsd('string'), language);

-- happi_pg/sparql/terms.py draws the same line between RDF terms and bare values.
CREATE OR REPLACE FUNCTION happi._parse(cell text) RETURNS happi._term
LANGUAGE plpgsql IMMUTABLE STRICT AS $body$
DECLARE
    first text := left(cell, 1);
    suffix text := '';
    lexical text;
    term happi._term;
BEGIN
    IF first = '"' AND cell ~ $re$^".*"(@[a-zA-Z]+(-[a-zA-Z0-9]+)*(--ltr|--rtl)?|\^\^<[^<>" ]*>)?$$re$ THEN
        suffix := right(cell, strpos(reverse(cell), '"') - 1);
    ELSIF starts_with(cell, '_:') AND cell <> '_:' THEN
        RETURN ROW('blank', substr(cell, 3), '', NULL, NULL, cell)::happi._term;
    ELSIF first <> '<' OR cell !~ '^<[^<>" ]*>$' THEN
        term := happi._literal(cell, happi._xsd(CASE
            WHEN cell !~ '^[+-]?([0-9]+[.]?[0-9]*|[.][0-9]+)([eE][+-]?[0-9]+)?$' THEN 'string'
            WHEN cell ~ '[eE]' THEN 'double' WHEN strpos(cell, '.') > 0 THEN 'decimal' ELSE 'integer' END));
        term.cell := cell;
        RETURN term;
    END IF;
    lexical := substr(cell, 2, length(cell) - length(suffix) - 2);
    IF strpos(lexical, $$\$$) > 0 THEN
        lexical := coalesce(happi._unescape(lexical), lexical);
    END IF;
    IF first = '<' THEN
        RETURN ROW('iri', lexical, '', NULL, NULL, cell)::happi._term;
    ELSIF starts_with(suffix, '^') THEN
        term := happi._literal(lexical, substr(suffix, 4, length(suffix) - 4));
    ELSE
        term := happi._string(lexical, substr(suffix, 2));
    END IF;
    term.cell := cell;
    RETURN term;
END
$body$;

CREATE OR REPLACE FUNCTION happi._cell(term happi._term) RETURNS text
LANGUAGE plpgsql IMMUTABLE STRICT AS $body$
DECLARE
    escaped text := term.lexical;
    pair text[];
BEGIN
    IF term.cell IS NOT NULL THEN
        RETURN term.cell;
    ELSIF term.kind = 'iri' THEN
        RETURN '<' || term.lexical || '>';
    END IF;
    FOREACH pair SLICE 1 IN ARRAY ARRAY[[$$\$$, $$\$$], ['"', '"'], [chr(9), 't'], [chr(10), 'n'], [chr(13), 'r'],
                                        [chr(8), 'b'], [chr(12), 'f']] LOOP
        escaped := replace(escaped, pair[1], $$\$$ || pair[2]);
    END LOOP;
    RETURN '"' || escaped || '"' || CASE term.kind WHEN 'string' THEN '' WHEN 'langString' THEN '@' || term.language
                                                   ELSE '^^<' || term.datatype || '>' END;
END
$body$;

-- Whether a constant like this term would match the bare value of its lexical form.
CREATE OR REPLACE FUNCTION happi._has_bare_form(term happi._term) RETURNS boolean IMMUTABLE
RETURN (term).kind IN ('iri', 'string', 'integer', 'decimal', 'double', 'boolean');

-- The cells that a term made by an expression matches.
CREATE OR REPLACE FUNCTION happi._spellings(cell text) RETURNS text[]
LANGUAGE plpgsql IMMUTABLE STRICT AS $$
DECLARE
    term happi._term := happi._parse(cell);
    cells text[] := ARRAY[cell];
    unescaped text;
BEGIN
    IF term.lexical <> cell AND happi._has_bare_form(term) AND (happi._parse(term.lexical)).lexical = term.lexical THEN
        cells := cells || term.lexical;
    END IF;
    IF term.kind = 'iri' AND strpos(term.lexical, '%') > 0 AND NOT happi._has_scheme(term.lexical) THEN
        unescaped := happi._percent_decoded(term.lexical);
        IF unescaped <> term.lexical AND (happi._parse(unescaped)).lexical = unescaped THEN
            cells := cells || unescaped;
        END IF;
    END IF;
    IF term.kind = 'string' AND right(cell, 1) = '"' AND term.lexical <> cell THEN
        cells := cells || (cell || '^^<' || term.datatype || '>');
    END IF;
    RETURN cells;
END
$$;

CREATE OR REPLACE FUNCTION happi._is_number(term happi._term) RETURNS boolean IMMUTABLE
RETURN (term).kind IN ('integer', 'decimal', 'float', 'double');

CREATE OR REPLACE FUNCTION happi._is(test text, term happi._term) RETURNS boolean
LANGUAGE plpgsql IMMUTABLE STRICT AS $$
BEGIN
    RETURN CASE test WHEN 'ISIRI' THEN term.kind = 'iri' WHEN 'ISBLANK' THEN term.kind = 'blank'
                     WHEN 'ISLITERAL' THEN term.datatype IS NOT NULL ELSE happi._is_number(term) END;
END
$$;

CREATE OR REPLACE FUNCTION happi._iri(term happi._term, base happi._term) RETURNS happi._term
LANGUAGE plpgsql IMMUTABLE STRICT AS $body$
DECLARE
    iri text := term.lexical;
BEGIN
    IF term.kind = 'iri' THEN
        RETURN term;
    ELSIF term.kind <> 'string' OR iri ~ $$[\x01-\x20<>"{}|^`\\]$$ THEN
        RETURN NULL;
    ELSIF base.lexical <> '' AND NOT happi._has_scheme(iri) THEN
        iri := happi._resolved(iri, base.lexical);
    END IF;
    RETURN ROW('iri', iri, '', NULL, NULL, NULL)::happi._term;
END
$body$;

CREATE OR REPLACE FUNCTION happi._access(part text, term happi._term) RETURNS happi._term
LANGUAGE plpgsql IMMUTABLE STRICT AS $$
BEGIN
    RETURN CASE WHEN term.kind = 'blank' THEN NULL WHEN part = 'STR' THEN happi._string(term.lexical)
                WHEN term.kind = 'iri' THEN NULL
                WHEN part = 'LANG' THEN happi._string(split_part(term.language, '--', 1))
                ELSE ROW('iri', term.datatype, '', NULL, NULL, NULL)::happi._term END;
END
$$;

CREATE OR REPLACE FUNCTION happi._strdt(term happi._term, datatype happi._term) RETURNS happi._term IMMUTABLE STRICT
RETURN CASE WHEN (term).kind = 'string' AND (datatype).kind = 'iri'
            THEN happi._literal((term).lexical, (datatype).lexical) END;

CREATE OR REPLACE FUNCTION happi._strlang(term happi._term, tag happi._term) RETURNS happi._term IMMUTABLE STRICT
RETURN CASE WHEN (term).kind = 'string' AND (tag).kind = 'string' AND (tag).lexical ~ '^[a-zA-Z]+(-[a-zA-Z0-9]+)*$'
            THEN happi._string((term).lexical, (tag).lexical) END;
