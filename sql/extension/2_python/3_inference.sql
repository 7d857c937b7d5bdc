-- The calls into Python that a statement makes for each answer, group or network.

-- Work stops once the answer is proven to be under the threshold.
CREATE OR REPLACE FUNCTION happi._solve(derivations bytea, method text, single boolean, threshold float8) RETURNS float8[]
LANGUAGE plpython3u STABLE STRICT AS $$
    if "happi @version@" in GD or not plpy.execute("SELECT happi._load() AS fault")[0]["fault"]:
        return GD["happi @version@"].solve(derivations, method, single, threshold)
$$;

CREATE OR REPLACE FUNCTION happi._bound(derivations bytea) RETURNS float8[]
LANGUAGE plpython3u STABLE STRICT AS $$
    if "happi @version@" in GD or not plpy.execute("SELECT happi._load() AS fault")[0]["fault"]:
        return GD["happi @version@"].bound(derivations)
$$;

-- These two give the bits of a float8, which leave Python far quicker than its digits. NULL only means that the
-- general way must take over. Once Python is loaded they run no query, so the leader of a parallel plan can call them.
CREATE OR REPLACE FUNCTION happi._solve_small(derivations bytea) RETURNS bigint
LANGUAGE plpython3u STABLE STRICT PARALLEL RESTRICTED AS $$
    if "happi @version@" in GD or not plpy.execute("SELECT happi._load() AS fault")[0]["fault"]:
        return GD["happi @version@"].solve_small(derivations)
$$;

CREATE OR REPLACE FUNCTION happi._solve_rows(state bytea) RETURNS bigint LANGUAGE plpython3u STABLE STRICT AS $$
    if "happi @version@" in GD or not plpy.execute("SELECT happi._load() AS fault")[0]["fault"]:
        return GD["happi @version@"].solve_rows(state)
$$;

CREATE OR REPLACE FUNCTION happi._as_float(bits bigint) RETURNS float8
LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE AS 'int8up';

-- For the text that happi_compile returns, which users may have stored.
CREATE OR REPLACE FUNCTION happi._prob(derivations bytea) RETURNS float8
STABLE STRICT RETURN (coalesce(happi._solve(derivations, 'auto', true, 0), happi._fail()::float8[]))[1];

CREATE OR REPLACE FUNCTION happi._outcomes(derivations bytea, labels bytea, inputs text[], request text)
RETURNS happi._outcome[] LANGUAGE plpython3u STABLE AS $$
    if "happi @version@" in GD or not plpy.execute("SELECT happi._load() AS fault")[0]["fault"]:
        return GD["happi @version@"].outcomes(derivations, labels, inputs, request)
$$;

-- Gives an id that holds until the transaction ends.
CREATE OR REPLACE FUNCTION happi._network(tails bytea[], heads bytea[], labels bytea)
RETURNS bigint LANGUAGE plpython3u STABLE AS $$
    if "happi @version@" in GD or not plpy.execute("SELECT happi._load() AS fault")[0]["fault"]:
        return GD["happi @version@"].keep_network(tails, heads, labels)
$$;

CREATE OR REPLACE FUNCTION happi._reached_in(network bigint, start bytea, ends bytea[])
RETURNS happi._reached[] LANGUAGE plpython3u STABLE AS $$
    if "happi @version@" in GD or not plpy.execute("SELECT happi._load() AS fault")[0]["fault"]:
        return GD["happi @version@"].reached(network, start, ends)
$$;

CREATE OR REPLACE FUNCTION happi._listed_paths(tails bytea[], heads bytea[], labels bytea, start bytea, ends bytea[])
RETURNS happi._reached[] LANGUAGE plpython3u STABLE AS $$
    if "happi @version@" in GD or not plpy.execute("SELECT happi._load() AS fault")[0]["fault"]:
        return GD["happi @version@"].listed_paths(tails, heads, labels, start, ends)
$$;

CREATE OR REPLACE FUNCTION happi._work_out(derivations bytea, options text) RETURNS happi._worked
LANGUAGE plpython3u STABLE STRICT AS $$
    if "happi @version@" in GD or not plpy.execute("SELECT happi._load() AS fault")[0]["fault"]:
        return GD["happi @version@"].work_out(derivations, options)
$$;

-- The same as an array of a probability and its bounds, for the workers of Citus.
CREATE OR REPLACE FUNCTION happi._bounded(derivations bytea, options text) RETURNS float8[] STABLE
RETURN (SELECT ARRAY[prob, prob_low, prob_high]
        FROM coalesce(happi._work_out(derivations, options), happi._fail()::happi._worked));

CREATE OR REPLACE FUNCTION happi._bounded(derivations bytea, options text, threshold float8) RETURNS float8[] STABLE
RETURN happi._bounded(derivations, jsonb_set(options::jsonb, '{0}', happi._in_full(threshold))::text);
