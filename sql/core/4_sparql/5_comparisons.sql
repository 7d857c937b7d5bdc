-- SPARQL's truth values, comparisons and ordering of terms.

-- The effective boolean value.
CREATE OR REPLACE FUNCTION happi._is_true(term happi._term) RETURNS boolean IMMUTABLE STRICT
RETURN CASE WHEN (term).kind IN ('string', 'langString') THEN (term).lexical <> ''
            WHEN (term).kind = 'invalid' THEN false
            WHEN (term).kind = 'boolean' OR happi._is_number(term) THEN (term).value NOT IN (0, 'NaN') END;

-- -1, 0 or 1; 2 where NaN makes them unordered.
CREATE OR REPLACE FUNCTION happi._compare(a happi._term, b happi._term) RETURNS integer
LANGUAGE plpgsql IMMUTABLE STRICT AS $$
DECLARE
    x numeric := a.value;
    y numeric := b.value;
    kind text;
BEGIN
    IF a.kind IN ('string', 'langString') AND (a.kind, a.language) = (b.kind, b.language) THEN
        RETURN CASE WHEN a.lexical = b.lexical THEN 0 WHEN a.lexical < b.lexical COLLATE "C" THEN -1 ELSE 1 END;
    ELSIF a.kind <> b.kind THEN
        IF NOT (happi._is_number(a) AND happi._is_number(b)) THEN
            RETURN NULL;
        END IF;
        kind := happi._common_kind(a.kind, b.kind);
        x := happi._promoted(a, kind);
        y := happi._promoted(b, kind);
    END IF;
    RETURN CASE WHEN x = 'NaN' OR y = 'NaN' THEN 2 WHEN x < y THEN -1 WHEN x > y THEN 1 WHEN x = y THEN 0 END;
END
$$;

-- A bare value is also the same as the constants that match it in a pattern.
CREATE OR REPLACE FUNCTION happi._same_term(a happi._term, b happi._term) RETURNS boolean
LANGUAGE plpgsql IMMUTABLE STRICT AS $$
BEGIN
    RETURN a.lexical = b.lexical AND (
        (a.kind, a.language, a.datatype) IS NOT DISTINCT FROM (b.kind, b.language, b.datatype)
        OR (a.cell = a.lexical AND happi._has_bare_form(b) OR b.cell = b.lexical AND happi._has_bare_form(a)) IS TRUE);
END
$$;

CREATE OR REPLACE FUNCTION happi._equal(a happi._term, b happi._term) RETURNS boolean
LANGUAGE plpgsql IMMUTABLE STRICT AS $$
BEGIN
    RETURN coalesce(happi._compare(a, b) = 0, CASE
        WHEN happi._same_term(a, b) THEN true
        WHEN a.kind IN ('iri', 'blank', 'langString') OR b.kind IN ('iri', 'blank', 'langString') THEN false
        -- Literals whose values are unknown may yet be equal.
        WHEN a.kind NOT IN ('other', 'invalid') AND b.kind NOT IN ('other', 'invalid') THEN false END);
END
$$;

CREATE OR REPLACE FUNCTION happi._is_in(term happi._term, options happi._term[]) RETURNS boolean
LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    found boolean := false;
BEGIN
    FOR place IN 1 .. cardinality(options) LOOP
        found := found OR happi._equal(term, options[place]);
        EXIT WHEN found;
    END LOOP;
    RETURN found;
END
$$;

-- Unbound, then blank nodes, IRIs, and literals by kind.
CREATE OR REPLACE FUNCTION happi._sort_key(term happi._term) RETURNS happi._order
LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
    RETURN ROW(CASE WHEN term.kind IS NULL THEN 0 WHEN happi._is_number(term) THEN 3
                    ELSE coalesce(array_position('{blank,iri,-,dateTime,date,boolean}', term.kind), 7) END,
               term.value, CASE WHEN term.value IS NULL THEN term.lexical END)::happi._order;
END
$$;
