-- Graphs. A check constraint marks a table as one, and records its columns' roles.

CREATE OR REPLACE FUNCTION happi._probability_hint(prob text) RETURNS text IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN prob::numeric BETWEEN 1 AND 100 THEN 'If the column holds percentages, divide it by 100.'
            ELSE 'A certain fact has probability 1.' END;

-- Called by a graph's check constraint. Its last argument is there only to make the constraint
-- name the term columns; see happi_pg/engine/catalog/graphs.py.
CREATE OR REPLACE FUNCTION happi._refuse_fact(graph oid, id bigint, prob text, null_terms integer) RETURNS boolean
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    name text := (SELECT relname FROM pg_class WHERE oid = graph);
BEGIN
    IF id IS NULL THEN
        RAISE not_null_violation USING MESSAGE = format('a fact of "%s" has a NULL id', name);
    END IF;
    RAISE check_violation USING
        MESSAGE = format('fact %s of "%s" has probability %s, which is not between 0 and 1',
                         id, name, coalesce(prob, 'NULL')),
        HINT = happi._probability_hint(prob);
END
$$;

-- attnums are the columns prob, id, subject, predicate and object; -6 is tableoid.
CREATE OR REPLACE VIEW happi._graphs AS
SELECT conrelid AS graph, conname, array_remove(conkey, -6::int2) AS attnums, convalidated, oid AS mark
FROM pg_constraint k
WHERE contype = 'c' AND EXISTS (
    SELECT FROM pg_depend d
    WHERE (d.classid, d.objid) = ('pg_constraint'::regclass, k.oid)
      AND (d.refclassid, d.refobjid) = ('pg_proc'::regclass, 'happi._refuse_fact'::regproc));
GRANT SELECT ON happi._graphs TO PUBLIC;

-- A graph whose name is looked up only when a query runs. A restore, and from PostgreSQL 17 any
-- refresh of a materialized view, has no search path then, but there may be only one graph to mean.
CREATE OR REPLACE FUNCTION happi._graph_named(name text) RETURNS regclass
LANGUAGE plpgsql STABLE STRICT AS $$
DECLARE
    candidates pg_catalog.regclass[];
BEGIN
    IF pg_catalog.to_regclass(name) IS NOT NULL
       OR pg_catalog.current_setting('search_path') OPERATOR(pg_catalog.!~) '^(""|pg_catalog, pg_temp)?$' THEN
        RETURN name::pg_catalog.regclass;
    END IF;
    candidates := ARRAY(SELECT graph FROM happi._graphs JOIN pg_catalog.pg_class c ON c.oid = graph
                        WHERE ARRAY[relname::pg_catalog.text] = parse_ident(name) AND relpersistence <> 't' ORDER BY 1);
    IF cardinality(candidates) > 1 THEN
        RAISE undefined_table USING
            MESSAGE = format('there is no search path here to say which graph %s is: %s', name,
                             array_to_string(candidates, ' or ')),
            HINT = format('Name the graph with its schema, as in graph => %L.', candidates[1]);
    END IF;
    RETURN coalesce(candidates[1], name::pg_catalog.regclass);
END
$$;
