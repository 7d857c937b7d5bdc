CREATE TYPE happi._answer AS (answer jsonb, prob float8, prob_low float8, prob_high float8, unsolved bytea);
CREATE TYPE happi._expected AS (answer jsonb, prob float8);
CREATE TYPE happi._outcome AS (aggregates text[], prob float8, condition bytea);
CREATE TYPE happi._reached AS (node bytea, walk bytea);
CREATE TYPE happi._trace AS (answer jsonb, provenance happi.provenance);
CREATE TYPE happi._change AS (replaced bigint[], reweighted bigint[], keys text[]);
CREATE UNLOGGED TABLE happi._claims (block bigint PRIMARY KEY);

-- The updated script makes them again once all their functions are in place.
DROP EVENT TRIGGER happi_on_alter;
DROP EVENT TRIGGER happi_on_drop;
DROP EVENT TRIGGER happi_on_rewrite;
-- Stored text may call this one, so it cannot go with the function that it calls.
CREATE OR REPLACE FUNCTION happi._prob(derivations bytea) RETURNS float8 RETURN NULL::float8;
DROP FUNCTION happi._solve, happi._on_alter, happi._follow_partitions, happi._changed, happi._lock_graph,
    happi._register_view, happi._solve_small;
ALTER TABLE happi._views
    ALTER graph DROP NOT NULL,
    ADD tables regclass[],
    ADD mode text,
    ADD is_stale boolean NOT NULL DEFAULT false,
    ADD is_unchecked boolean NOT NULL DEFAULT false,
    ADD watched oid[],
    ADD shape text[],
    ADD inputs jsonb,
    ADD predicates integer[];
-- 0.1.0 could miss writes, and read a real and SQL_ASCII text otherwise.
UPDATE happi._views SET tables = ARRAY[graph], is_unchecked = true;
