-- Which tables and columns a live view depends on. Like all that reads its catalog, none of this locks a user's table.

-- Whether the settings are those that every script of pg_dump's starts with. A migration may have them too, so this
-- must never switch a check off: it only puts off work that a restore will do itself.
CREATE OR REPLACE FUNCTION happi._is_restoring() RETURNS boolean STABLE
RETURN current_setting('check_function_bodies') = 'off' AND current_setting('row_security') = 'off'
   AND current_setting('client_min_messages') = 'warning';

-- A view's own table and those that serve it.
CREATE OR REPLACE FUNCTION happi._own_tables(view happi._views) RETURNS oid[] STABLE
RETURN array_remove(ARRAY[
    (view).relation, to_regclass('happi._view_' || (view).id), to_regclass('happi._view_' || (view).id || '_answers'),
    to_regclass('happi._view_' || (view).id || '_uses'), to_regclass('happi._view_' || (view).id || '_changes')
]::oid[], NULL);

-- A table on which a view's owner lacks the privileges that the view needs, if there is one.
CREATE OR REPLACE FUNCTION happi._denied_table(owner oid, tables regclass[]) RETURNS regclass STABLE
RETURN (SELECT tbl FROM unnest(tables) tbl
        WHERE NOT (has_table_privilege(owner, tbl, 'SELECT') AND has_table_privilege(owner, tbl, 'TRIGGER')) LIMIT 1);

CREATE OR REPLACE FUNCTION happi._query_of(view happi._views) RETURNS oid STABLE
RETURN CASE WHEN (view).graph IS NULL THEN to_regclass('happi._view_' || (view).id || '_query')::oid END;

CREATE OR REPLACE FUNCTION happi._tables_under(query oid) RETURNS regclass[] STABLE
RETURN ARRAY(SELECT oid::regclass FROM pg_class
             WHERE oid = ANY (happi._relations_under(query)) AND relkind <> 'v' ORDER BY oid);

-- A table's place here is its slot, so the order stays while the tables do. A restore may not have every rule yet.
CREATE OR REPLACE FUNCTION happi._view_tables(view happi._views) RETURNS regclass[]
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    tables regclass[] := CASE WHEN view.graph IS NULL THEN happi._tables_under(happi._query_of(view)) ELSE ARRAY[view.graph] END;
BEGIN
    RETURN CASE WHEN view.tables @> tables AND (view.tables <@ tables OR view.is_unchecked AND happi._is_restoring())
                THEN view.tables ELSE tables END;
END
$$;

-- The columns prob, id, subject, predicate and object of a graph, then those by which its rows depend on each other.
CREATE OR REPLACE FUNCTION happi._graph_columns(relation oid) RETURNS smallint[]
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    RETURN (SELECT attnums FROM happi._graphs WHERE graph = relation LIMIT 1)
           || ARRAY(SELECT unnest(attnums) FROM happi._dependences WHERE tbl = relation);
END
$$;

-- The columns that a query in SQL reads as data, and those by which rows depend on each other. Any whole row stands
-- for every column of every table.
CREATE OR REPLACE FUNCTION happi._named_columns(view happi._views) RETURNS SETOF pg_attribute
LANGUAGE plpgsql STABLE ROWS 5 SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    rules oid[];
    has_whole_row boolean;
BEGIN
    SELECT array_agg(rule), bool_or(happi._rule_has(action, 'whole row')) INTO rules, has_whole_row
    FROM happi._rules_of(happi._query_of(view));
    RETURN QUERY
    WITH stacked_on AS (
        SELECT * FROM happi._views WHERE CASE WHEN relation = ANY (view.tables) THEN happi._is_uncertain(relation) END)
    SELECT * FROM pg_attribute WHERE attrelid = ANY (view.tables::oid[]) AND attnum > 0 AND NOT attisdropped
    AND (has_whole_row OR (attrelid, attnum) IN (
        SELECT refobjid, refobjsubid FROM pg_depend WHERE classid = 'pg_rewrite'::regclass AND objid = ANY (rules)
        UNION ALL SELECT tbl, unnest(attnums) FROM happi._dependences WHERE tbl = ANY (view.tables::oid[])
        -- A live view's rows are matched to those of its own query, by all but their three probabilities.
        UNION ALL SELECT relation, generate_series(1, width - 3) FROM stacked_on
        UNION ALL SELECT graph, unnest((happi._graph_columns(graph))[3:5]) FROM stacked_on));
END
$$;

-- For each table of a view, the numbers of its columns: `prob`, those of its `key`, and those that are `named`.
-- A certain table needs no key of its own, since rows that agree in all that is named do the same for the query.
-- The graph of a view in SPARQL also has its `predicate`, and its facts go by their own ids.
CREATE OR REPLACE FUNCTION happi._view_inputs(view happi._views) RETURNS jsonb
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    IF view.graph IS NOT NULL THEN
        RETURN (SELECT jsonb_build_array(jsonb_build_object('prob', c[1], 'key', c[2:2], 'named', c[3:], 'predicate', c[4]))
                FROM happi._graph_columns(view.graph) c);
    END IF;
    RETURN (
        WITH named AS MATERIALIZED (SELECT * FROM happi._named_columns(view))
        SELECT coalesce(jsonb_agg(jsonb_build_object('prob', u.prob, 'key', coalesce(u.key, columns), 'named', columns)
                                  ORDER BY place), '[]')
        FROM unnest(view.tables) WITH ORDINALITY t (relation, place)
        CROSS JOIN LATERAL (SELECT ARRAY(SELECT attnum FROM named WHERE attrelid = relation ORDER BY 1)) n (columns)
        LEFT JOIN LATERAL (SELECT * FROM happi._uncertain WHERE tbl = relation LIMIT 1) u ON true);
END
$$;

-- The column numbers in one field of such an input.
CREATE OR REPLACE FUNCTION happi._attnums(field jsonb) RETURNS smallint[] IMMUTABLE
RETURN ARRAY(SELECT number::smallint FROM jsonb_path_query(field, '$[*] ? (@ != null)') number);

-- The columns on which a view's rows depend, by its `inputs`.
CREATE OR REPLACE FUNCTION happi._watched_columns(view happi._views) RETURNS SETOF pg_attribute
LANGUAGE plpgsql STABLE ROWS 5 SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    input jsonb;
    attnums smallint[];
BEGIN
    FOR place IN 1..cardinality(view.tables) LOOP
        input := view.inputs -> (place - 1);
        attnums := happi._attnums(input -> 'prob') || happi._attnums(input -> 'key') || happi._attnums(input -> 'named');
        RETURN QUERY SELECT * FROM pg_attribute WHERE attrelid = view.tables[place] AND attnum = ANY (attnums);
    END LOOP;
END
$$;
