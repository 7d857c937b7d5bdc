-- The calls into Python that can stand in a join. The extension replaces these functions with the real ones.
--
-- A client runs each such call as a stage of its own. But while it compiles, it asks PostgreSQL for the types and the
-- sizes of parts of the query as one statement. That takes the functions' signatures, and never calls them.

CREATE OR REPLACE FUNCTION happi._fail() RETURNS text LANGUAGE plpgsql VOLATILE AS $$
BEGIN
    RAISE feature_not_supported USING
        MESSAGE = 'inference inside a statement needs the extension happi',
        HINT = 'Ask the query through the Python library, or "happi query".';
END
$$;

CREATE OR REPLACE FUNCTION happi._outcomes(derivations bytea, labels bytea, inputs text[], request text)
RETURNS happi._outcome[] LANGUAGE plpgsql STABLE AS 'BEGIN RETURN happi._fail(); END';

CREATE OR REPLACE FUNCTION happi._network(tails bytea[], heads bytea[], labels bytea)
RETURNS bigint LANGUAGE plpgsql STABLE AS 'BEGIN RETURN happi._fail(); END';

CREATE OR REPLACE FUNCTION happi._reached_in(network bigint, start bytea, ends bytea[])
RETURNS happi._reached[] LANGUAGE plpgsql STABLE AS 'BEGIN RETURN happi._fail(); END';

CREATE OR REPLACE FUNCTION happi._listed_paths(tails bytea[], heads bytea[], labels bytea, start bytea, ends bytea[])
RETURNS happi._reached[] LANGUAGE plpgsql STABLE AS 'BEGIN RETURN happi._fail(); END';
