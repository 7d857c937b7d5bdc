-- The values of the commonest cells, without happi._parse. The planner inlines these, and each gives NULL for
-- any other cell; see happi_pg/sparql/native_filters.py.

-- A bare value that is no number.
CREATE OR REPLACE FUNCTION happi._is_word(cell text) RETURNS boolean IMMUTABLE PARALLEL SAFE
RETURN ascii(cell) > 64 AND ascii(cell) <> 95;

CREATE OR REPLACE FUNCTION happi._is_plain_iri(cell text) RETURNS boolean IMMUTABLE PARALLEL SAFE
RETURN ascii(cell) = 60 AND cell COLLATE "C" ~ $re$^<[^<>" \\]*>$$re$;

CREATE OR REPLACE FUNCTION happi._plain_string(cell text) RETURNS text IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN happi._is_word(cell) THEN cell
            WHEN cell COLLATE "C" ~ $re$^"[^"\\]*"$$re$ THEN split_part(cell, '"', 2) END;

-- The same, or a string with a language.
CREATE OR REPLACE FUNCTION happi._plain_text(cell text) RETURNS text IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN happi._is_word(cell) THEN cell
            WHEN cell COLLATE "C" ~ $re$^"[^"\\]*"(?:@[a-zA-Z]+(?:-[a-zA-Z0-9]+)*)?$$re$ THEN split_part(cell, '"', 2) END;

CREATE OR REPLACE FUNCTION happi._plain_lexical(cell text) RETURNS text IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN ascii(cell) NOT IN (34, 60, 95) THEN cell
            WHEN happi._is_plain_iri(cell) THEN btrim(cell, '<>')
            WHEN cell COLLATE "C" ~ $re$^"[^"\\]*"(?:@[a-zA-Z]+(?:-[a-zA-Z0-9]+)*|\^\^<[^<>" ]*>)?$$re$
            THEN split_part(cell, '"', 2) END;

CREATE OR REPLACE FUNCTION happi._plain_language(cell text) RETURNS text IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN ascii(cell) NOT IN (34, 60, 95) THEN ''
            WHEN cell COLLATE "C" ~ $re$^"[^"]*"(?:@[a-zA-Z]+(?:-[a-zA-Z0-9]+)*)?$$re$
            THEN lower(substr(split_part(cell, '"', 3), 2) COLLATE "C") END;

-- An integer or a decimal.
CREATE OR REPLACE FUNCTION happi._plain_number(cell text) RETURNS numeric IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN octet_length(cell) > 100 THEN NULL
            WHEN cell COLLATE "C" ~ '^-?[0-9]+(?:[.][0-9]+)?$' THEN cell::numeric
            WHEN cell COLLATE "C" ~ ($re$^"-?[0-9]+(?:"\^\^<http://www[.]w3[.]org/2001/XMLSchema#(?:integer|int|long)$re$
                                     || $re$|(?:[.][0-9]+)?"\^\^<http://www[.]w3[.]org/2001/XMLSchema#decimal)>$$re$)
            THEN split_part(cell, '"', 2)::numeric END;
