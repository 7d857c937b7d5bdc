-- Reads the stored rules of views. pg_depend leaves out all that is built in, so a rule's own text is searched.
-- That text is no documented format, so each pattern is tried on a sample before anything relies on it.

CREATE OR REPLACE FUNCTION happi._rule_patterns() RETURNS TABLE (feature text, pattern text) LANGUAGE sql IMMUTABLE
BEGIN ATOMIC VALUES
    -- An oid follows each of these.
    ('relation', ':relid '),
    ('function', ':funcid '), ('function', ':opfuncid '), ('function', ':aggfnoid '), ('function', ':winfnoid '),
    ('type', ':resulttype '), ('type', ':consttype '), ('type', ':vartype '), ('type', ':funcresulttype '),

    ('sample', '[{]TABLESAMPLECLAUSE '),
    ('choice of rows', ':limitCount [{]'), ('choice of rows', ':limitOffset [{]'),
    ('choice of rows', ':hasDistinctOn true'), ('choice of rows', ':hasWindowFuncs true'),
    ('implied operator', '[{]DISTINCTEXPR '), ('implied operator', '[{]NULLIFEXPR '),
    ('implied operator', '[{]CASETESTEXPR '), ('implied operator', '[{]ROWCOMPAREEXPR '),
    ('implied operator', ':usingClause [(]'),
    ('value function', '[{]SQLVALUEFUNCTION '),
    -- The lower numbers are those of the date and the time.
    ('user', '[{]SQLVALUEFUNCTION :op (?:9|[1-9][0-9]) '),
    ('conversion by text', '[{]COERCEVIAIO '), ('conversion by text', '[{]XMLEXPR '),
    ('system column', ':varattno -'),
    ('whole row', ':varattno 0 ');
END;

-- Has every feature above, and is never read.
CREATE OR REPLACE VIEW happi._rule_sample AS
SELECT DISTINCT ON (1) lower(amname) AS name, count(*) AS total, row_number() OVER () AS place
FROM pg_am a TABLESAMPLE SYSTEM (1) JOIN (SELECT current_user) u (amname) USING (amname)
WHERE a IS NOT NULL AND a.tableoid::text = nullif(amname::text, '') AND xmlelement(NAME x) IS NOT NULL
  AND (a.oid, a.oid) < (a.oid, a.oid) AND CASE a.oid WHEN a.oid THEN a.oid IS DISTINCT FROM a.oid END
GROUP BY 1 LIMIT 1 OFFSET 1;

CREATE OR REPLACE FUNCTION happi._rule_pattern(feature text) RETURNS text
LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN (SELECT '(?:' || string_agg(pattern, '|') || ')' FROM happi._rule_patterns() p WHERE p.feature = $1);
END
$$;

CREATE OR REPLACE FUNCTION happi._rule_has(action text, feature text) RETURNS boolean IMMUTABLE
RETURN action ~ happi._rule_pattern(feature);

CREATE OR REPLACE FUNCTION happi._oids_in_rule(action text, feature text) RETURNS SETOF oid
LANGUAGE sql IMMUTABLE BEGIN ATOMIC
    SELECT m[1]::oid FROM regexp_matches(action, happi._rule_pattern(feature) || '([1-9][0-9]*)', 'g') m;
END;

CREATE OR REPLACE FUNCTION happi._can_read_rules() RETURNS boolean
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    sample text := (SELECT ev_action FROM pg_rewrite WHERE ev_class = 'happi._rule_sample'::regclass);
BEGIN
    RETURN coalesce(
        (SELECT every(sample ~ pattern) FROM happi._rule_patterns())
        AND 'pg_am'::regclass IN (SELECT happi._oids_in_rule(sample, 'relation'))
        AND 'name'::regtype IN (SELECT happi._oids_in_rule(sample, 'type'))
        AND ARRAY['lower(text)', 'texteq(text, text)', 'count()', 'row_number()']::regprocedure[]::oid[]
            <@ ARRAY(SELECT happi._oids_in_rule(sample, 'function')), false);
END
$$;
