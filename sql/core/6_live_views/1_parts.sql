-- The tables and functions that serve one live view. They are stored in users' databases and dumps,
-- so a change to them needs a new format number and a migration; see happi_pg/engine/views/migration.py.

CREATE OR REPLACE FUNCTION happi._inlined_key(terms text[]) RETURNS bytea STABLE PARALLEL SAFE
RETURN substr(sha256(convert_to(terms::text, 'UTF8')), 1, 16);

-- An index needs it immutable, and PostgreSQL then calls it for each row instead of inlining it.
CREATE OR REPLACE FUNCTION happi._key(terms text[]) RETURNS bytea
LANGUAGE sql IMMUTABLE PARALLEL SAFE RETURN happi._inlined_key(terms);

-- Those that exist. Only a query in SQL is stored as a view, which follows renames.
CREATE OR REPLACE FUNCTION happi._view_parts(id text) RETURNS TABLE (kind text, name text)
LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT kind, name
    FROM (VALUES ('FUNCTION', '_trigger'), ('FUNCTION', '_call'), ('VIEW', '_query'),
                 ('TABLE', ''), ('TABLE', '_answers'), ('TABLE', '_uses'), ('TABLE', '_changes')) p (kind, part),
         concat('happi.', quote_ident('_view_' || id || part)) name
    WHERE CASE kind WHEN 'FUNCTION' THEN to_regproc(name)::oid ELSE to_regclass(name)::oid END IS NOT NULL;
END;

-- A query in SQL, and the text of its keys, can depend on these. So its functions keep those of its creation.
CREATE OR REPLACE FUNCTION happi._settings_to_keep() RETURNS text[] IMMUTABLE
RETURN '{TimeZone,DateStyle,IntervalStyle,bytea_output,xmlbinary,xmloption,timezone_abbreviations,'
       'default_text_search_config,lc_monetary,lc_numeric,lc_time}'::text[];

CREATE OR REPLACE FUNCTION happi._kept_settings(id text) RETURNS text STABLE
RETURN 'SET extra_float_digits = 1 SET array_nulls = on ' || coalesce((
    SELECT string_agg(format('SET %I FROM CURRENT', name), ' ') FROM unnest(happi._settings_to_keep()) name
    WHERE to_regclass('happi._view_' || id || '_query') IS NOT NULL), '');
