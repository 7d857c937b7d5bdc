-- Paths through a network of uncertain arcs; see happi_pg/planning/reachability.py.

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

CREATE OR REPLACE FUNCTION happi._as_node(term text) RETURNS bytea STABLE PARALLEL SAFE
RETURN convert_to(term, getdatabaseencoding());

CREATE OR REPLACE FUNCTION happi._as_nodes(terms text[]) RETURNS bytea[] STABLE STRICT PARALLEL SAFE
RETURN ARRAY(SELECT happi._as_node(term) FROM unnest(terms) term WHERE term IS NOT NULL);
