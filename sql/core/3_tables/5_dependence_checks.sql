-- Writes the queries that check what happi_correlate has declared, for the triggers and for queries, on both hosts.
--
-- `exclusive_by` makes rows that agree in some columns a block of mutually exclusive facts, whose probabilities must sum
-- to at most 1. `together_by` makes such rows a group that is one fact, so they must have one probability and one block.
-- With `only_written`, a query checks just the blocks and groups of the rows in a trigger's transition table happi_new.

-- Quoted, and by the latest catalog, since a writer's snapshot may be older than a rename.
CREATE OR REPLACE FUNCTION happi._quoted_columns(tbl oid, attnums smallint[]) RETURNS text[]
LANGUAGE plpgsql STABLE STRICT SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    attnum smallint;
    names text[];
BEGIN
    FOREACH attnum IN ARRAY attnums LOOP
        names := names || quote_ident((happi._latest_name(tbl, attnum))[3]);
    END LOOP;
    RETURN names;
END
$$;

CREATE OR REPLACE FUNCTION happi._has_no_null(columns text[]) RETURNS text STABLE
RETURN array_to_string(columns, ' IS NOT NULL AND ') || ' IS NOT NULL';

-- A query for the blocks, or else the groups, that break their rule: their columns as c1, c2 and so on, and their total.
CREATE OR REPLACE FUNCTION happi._faults_query(
    tbl regclass, prob text, exclusive_by text[], together_by text[], of_blocks boolean, only_written boolean,
    OUT query text, OUT numbered text
) LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    columns text[] := CASE WHEN of_blocks THEN exclusive_by ELSE together_by END;
    listed text := array_to_string(columns, ', ');
    facts text := format('SELECT %s, %s FROM %s WHERE %s', listed, prob, tbl, CASE
        WHEN only_written THEN format('(%1$s) IN (SELECT %1$s FROM happi_new)', listed) ELSE happi._has_no_null(columns) END);
    fault text;
    name text;
BEGIN
    FOR place IN 1 .. cardinality(columns) LOOP
        numbered := concat_ws(', ', numbered, 'c' || place);
    END LOOP;
    IF of_blocks THEN
        -- The interface allows 1e-6, and the sum itself is rounded.
        fault := 'sum(prob) > 1.000001000001';
        IF together_by IS NOT NULL THEN
            facts := format('%s GROUP BY %s, %s, %s, CASE WHEN NOT (%s) THEN (tableoid, ctid) END',
                            facts, listed, prob, array_to_string(together_by, ', '), happi._has_no_null(together_by));
        END IF;
    ELSIF exclusive_by IS NOT NULL THEN
        fault := 'count(*) > 1';
        facts := format('%s GROUP BY %s, %s', facts, listed, prob);
        FOREACH name IN ARRAY exclusive_by LOOP
            facts := format('%s, CASE WHEN %s THEN %s END', facts, happi._has_no_null(exclusive_by), name);
        END LOOP;
    ELSE
        fault := 'min(prob) <> max(prob)';
    END IF;
    query := format('SELECT %1$s, sum(prob) AS total FROM (%2$s) r (%1$s, prob) GROUP BY %1$s HAVING %3$s', numbered, facts, fault);
END
$$;

-- The error for a faulty block or group. `discreet_message` is for a writer who may not see all of the table's rows.
CREATE OR REPLACE FUNCTION happi._violation(
    relation regclass, of_blocks boolean, columns text, shared text, total float8, named text[]
) RETURNS jsonb LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    by_key text := (SELECT ', by (' || nullif(array_to_string(happi._column_names(tbl, key), ', '), '') || '),'
                    FROM happi._uncertain WHERE tbl = relation LIMIT 1);
    template text := CASE
        WHEN of_blocks THEN 'the alternatives of %s %s sum to %smore than 1'
        WHEN happi._dependent_columns(relation, true) IS NULL THEN 'the rows of %s %s are one fact, but differ in their probability'
        ELSE 'the rows of %s %s are one fact, but differ in their probability or their block of alternatives' END;
BEGIN
    RETURN jsonb_build_object(
        'table', relation::oid,
        'message', format(template, relation, format('with (%s)=%s', columns, shared),
                          trim_scale(round(total::numeric, 9)) || ', which is '),
        'discreet_message', format(template, relation, format('that agree in (%s)', columns), ''),
        'detail', format('The rows are%s %s%s.', by_key, array_to_string(named[:10], ', '),
                         CASE WHEN cardinality(named) > 10 THEN ', and more' END),
        'hint', CASE WHEN of_blocks THEN 'One statement can lower some and raise others.'
                     ELSE 'Change them all in one statement.' END);
END
$$;

-- Three queries, each for one value, or NULLs if nothing is declared. `claim` locks the written blocks and groups, by their
-- hashes, and gives their number. `violation` is slower than `has_fault`, and gives the happi._violation of one.
CREATE OR REPLACE FUNCTION happi._dependence_checks(
    relation oid, only_written boolean, OUT claim text, OUT has_fault text, OUT violation text
) LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan SET jit = off AS $$
DECLARE
    prob text;
    shown_row text;
    exclusive_by text[];
    together_by text[];
    of_blocks boolean;
    columns text[];
    listed text;
    faults record;
    theirs text;
BEGIN
    SELECT format(CASE WHEN (happi._base_type(atttypid, -1)).type = 'real'::regtype THEN 'happi._as_shown(%s)' ELSE '%s::float8' END,
                  VARIADIC happi._quoted_columns(relation, ARRAY[attnum])),
           format('ROW(%s)', coalesce(array_to_string(happi._quoted_columns(relation, u.key), ', '), 't.*'))
    INTO prob, shown_row
    FROM happi._uncertain u JOIN pg_attribute ON (attrelid, attnum) = (relation, u.prob) WHERE u.tbl = relation;
    IF NOT FOUND THEN
        RETURN;
    END IF;
    FOR of_blocks, columns IN SELECT is_exclusive, happi._quoted_columns(tbl, attnums) FROM happi._dependences WHERE tbl = relation LOOP
        IF of_blocks THEN
            exclusive_by := columns;
        ELSE
            together_by := columns;
        END IF;
    END LOOP;
    FOREACH of_blocks IN ARRAY ARRAY[false, true] LOOP
        columns := CASE WHEN of_blocks THEN exclusive_by ELSE together_by END;
        CONTINUE WHEN columns IS NULL;
        listed := array_to_string(columns, ', ');
        faults := happi._faults_query(relation, prob, exclusive_by, together_by, of_blocks, only_written);
        theirs := replace(faults.numbered, 'c', 'f.c');
        claim := concat_ws(' UNION ALL ', claim, format(
            'SELECT DISTINCT hash_record_extended(ROW(%s), %s) FROM happi_new WHERE %s', listed, relation, happi._has_no_null(columns)));
        -- With EXISTS the planner would count on finding one early, and might choose a quadratic loop.
        has_fault := concat_ws(' OR ', has_fault, format('(SELECT count(*) > 0 FROM (%s) f)', faults.query));
        violation := concat_ws(', ', violation, format(
            $q$(SELECT happi._violation(%1$s, %2$L, %3$L, ROW(%4$s)::text, total, ARRAY(
                    SELECT format('%%s with %%s', %5$s, %6$s) FROM %7$s t WHERE (%3$s) = (%4$s) ORDER BY %6$s DESC, 1 LIMIT 11))
                FROM (%8$s ORDER BY 1 LIMIT 1) f)$q$,
            relation, of_blocks, listed, theirs, shown_row, prob, relation::regclass, faults.query));
    END LOOP;
    claim := 'SELECT happi._claim(ARRAY(' || claim || '))';
    has_fault := 'SELECT ' || has_fault;
    violation := 'SELECT coalesce(' || violation || ')';
END
$$;
