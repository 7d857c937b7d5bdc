-- The schema happi, with its types and tables. A file named *.once.sql runs only in a new installation.

-- PL/Python hands the text of a query to the server as UTF-8, whatever the database's encoding.
DO $$
BEGIN
    IF getdatabaseencoding() NOT IN ('UTF8', 'SQL_ASCII') THEN
        RAISE feature_not_supported USING
            MESSAGE = format('happi needs a database with the encoding UTF8, not %s', getdatabaseencoding()),
            HINT = 'Create one with ENCODING ''UTF8'' TEMPLATE template0.';
    END IF;
    -- The extension has made it by now, and so may an administrator have.
    IF pg_catalog.to_regnamespace('happi') IS NULL THEN
        CREATE SCHEMA happi;
    END IF;
END
$$;

GRANT USAGE ON SCHEMA happi TO PUBLIC;

-- An exact answer may lack its bounds, and a hard one may have only its packed derivations.
CREATE TYPE happi._answer AS (answer jsonb, prob float8, prob_low float8, prob_high float8, unsolved bytea);
CREATE TYPE happi._expected AS (answer jsonb, prob float8);
-- One set of values that a group's aggregates can have, with its probability or its packed condition.
CREATE TYPE happi._outcome AS (aggregates text[], prob float8, condition bytea);
-- A node, and the packed part of a derivation that reaches it.
CREATE TYPE happi._reached AS (node bytea, walk bytea);
-- The ids of the facts that came, went or got other terms, and of those that only got another probability.
-- NULL lists call for a rebuild. Where an id does not find its row, `keys` has the slots and keys of those rows.
CREATE TYPE happi._change AS (replaced bigint[], reweighted bigint[], keys text[]);
CREATE TYPE happi._worked AS (prob float8, prob_low float8, prob_high float8, polynomial bytea);
-- Why a live view cannot follow its tables, and what to do about it, if there is more to say than "do without one".
CREATE TYPE happi._obstacle AS (reason text, hint text);
-- All that can change a live view's rows without firing a trigger; see happi._state_of.
CREATE TYPE happi._catalog_state AS (
    -- The other fields hold oids, which mean nothing after pg_upgrade.
    server text,
    -- Hashes: of the types of the columns that the view depends on, and of all other definitions.
    columns text,
    definitions text,
    has_obstacle boolean,
    -- A label that is added changes no row, so these are compared one by one.
    enum_labels text[],
    -- Set by a rewrite that leaves no other trace in the catalog.
    was_rewritten boolean,
    -- Empty unless DDL may have gone unseen, for lack of event triggers; see happi._versions_of.
    versions text,
    own_columns text
);

-- Which table is which live view. Everything else about a view is in tables that its owner owns.
-- regclass follows renames, and is dumped as a name. All may read this, or their pg_dump would fail.
CREATE TABLE happi._views (
    id text PRIMARY KEY CHECK (id ~ '^[0-9a-f]{12}$'),
    relation regclass NOT NULL UNIQUE,
    graph regclass,
    width integer NOT NULL,
    format integer NOT NULL,
    -- The tables that the query reads.
    tables regclass[],
    mode text,
    -- Whether writes may have gone unseen.
    is_stale boolean NOT NULL DEFAULT false,
    -- Whether it came from a dump or an earlier version, and has not been rebuilt since.
    is_unchecked boolean NOT NULL DEFAULT false,
    -- The tables with their partitions, when the view was last looked at.
    watched oid[],
    -- Always NULL. Dumps of format 2 name it, and so do their trigger functions.
    shape text[],
    -- What happi._view_inputs gave when the view was last looked at.
    inputs jsonb,
    -- For one in SPARQL, hashes of the only predicates that can matter, or NULL for all. Terms do not belong here.
    predicates integer[],
    state happi._catalog_state
);
GRANT SELECT ON happi._views TO PUBLIC;

-- The hashes of blocks that are being written; see happi._claim.
CREATE UNLOGGED TABLE happi._claims (block bigint PRIMARY KEY);

-- A term in an expression. `kind` is iri, blank, string, langString, integer, decimal, float, double,
-- boolean, dateTime, date, invalid (a number or boolean that is none) or other. `value` orders those
-- that have one, and `cell` is the stored form of a term that came from one.
CREATE TYPE happi._term AS (kind text, lexical text, language text, datatype text, value numeric, cell text);
CREATE TYPE happi._order AS (class integer, value numeric, lexical text COLLATE "C");

-- For letter case and classes beyond ASCII, whatever the database's locale.
DO $$
DECLARE
    candidate text;
BEGIN
    FOREACH candidate IN ARRAY '{und-x-icu,C.utf8,C.UTF-8,en_US.utf8,C}'::text[] LOOP
        IF to_regcollation(format('pg_catalog.%I', candidate)) IS NOT NULL THEN
            EXECUTE format('CREATE COLLATION happi._unicode FROM pg_catalog.%I', candidate);
            RETURN;
        END IF;
    END LOOP;
END
$$;
