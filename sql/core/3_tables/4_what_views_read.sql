-- What views and functions read. Like the rest of the catalog's helpers, none of this locks a table.

-- What a live view's rows come from: its graph, or the ordinary view that holds its SQL. NULL for any other relation.
CREATE OR REPLACE FUNCTION happi._source_of(live_view oid) RETURNS oid
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    RETURN (SELECT coalesce(graph::oid, to_regclass('happi._view_' || id || '_query')::oid) FROM happi._views
            WHERE relation = live_view);
END
$$;

-- The relations that the definition of a view, or of a materialized view, names.
CREATE OR REPLACE FUNCTION happi._relations_in(view oid) RETURNS oid[]
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    RETURN ARRAY(SELECT relation FROM pg_rewrite, happi._oids_in_rule(ev_action::text, 'relation') relation
                 WHERE ev_class = view AND rulename = '_RETURN' EXCEPT SELECT view);
END
$$;

-- All that a relation reads, through any number of views. `live_views` says which of those are followed to
-- their own sources: 'all', 'uncertain' or 'none'.
CREATE OR REPLACE FUNCTION happi._relations_through(root oid, live_views text) RETURNS oid[]
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    reached oid[] := ARRAY[root];
    place integer := 1;
    relation oid;
    sources oid[];
    source oid;
BEGIN
    WHILE place <= cardinality(reached) LOOP
        relation := reached[place];
        sources := array_remove(ARRAY[happi._source_of(relation)], NULL);
        IF sources = '{}' THEN
            IF place = 1 OR (SELECT relkind = 'v' FROM pg_class WHERE oid = relation) THEN
                sources := happi._relations_in(relation);
            END IF;
        ELSIF live_views = 'none' OR (live_views = 'uncertain' AND NOT happi._is_uncertain(relation)) THEN
            sources := '{}';
        END IF;
        FOREACH source IN ARRAY sources LOOP
            IF source <> ALL (reached) THEN
                reached := reached || source;
            END IF;
        END LOOP;
        place := place + 1;
    END LOOP;
    RETURN ARRAY(SELECT unnest(reached[2:]) ORDER BY 1);
END
$$;

-- A live view over uncertain rows stands for its query, so whatever reads it reads that query's tables too.
CREATE OR REPLACE FUNCTION happi._relations_under(view oid) RETURNS oid[] STABLE
RETURN happi._relations_through(view, 'uncertain');

-- The rule of a view, and those of the views that it reads.
CREATE OR REPLACE FUNCTION happi._rules_of(view oid) RETURNS TABLE (rule oid, action text)
LANGUAGE plpgsql STABLE ROWS 2 SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    under oid[] := happi._relations_under(view);
BEGIN
    RETURN QUERY SELECT oid, ev_action::text FROM pg_rewrite
    WHERE rulename = '_RETURN' AND ev_class = ANY (view || ARRAY(SELECT oid FROM pg_class WHERE oid = ANY (under) AND relkind = 'v'));
END
$$;

CREATE OR REPLACE FUNCTION happi._view_has(view oid, feature text) RETURNS boolean STABLE
RETURN EXISTS (SELECT FROM happi._rules_of(view) WHERE happi._rule_has(action, feature));

CREATE OR REPLACE FUNCTION happi._functions_under(view oid) RETURNS oid[]
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    RETURN ARRAY(SELECT DISTINCT function FROM happi._rules_of(view), happi._oids_in_rule(action, 'function') function);
END
$$;

-- Whether two readings of a view, in one snapshot, can differ.
CREATE OR REPLACE FUNCTION happi._may_vary(view oid) RETURNS boolean
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    functions oid[] := happi._functions_under(view);
BEGIN
    RETURN EXISTS (SELECT FROM pg_proc WHERE oid = ANY (functions) AND provolatile = 'v')
        OR happi._view_has(view, 'sample') OR happi._view_has(view, 'choice of rows');
END
$$;

-- Whether a setting such as TimeZone could change the rows of a view.
CREATE OR REPLACE FUNCTION happi._depends_on_settings(view oid) RETURNS boolean
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    functions oid[] := happi._functions_under(view);
BEGIN
    RETURN EXISTS (SELECT FROM pg_proc WHERE oid = ANY (functions) AND provolatile <> 'i')
        OR happi._view_has(view, 'conversion by text');
END
$$;

-- Whether the order in which a view reads its certain tables could change its rows, as it can a sum of floats.
CREATE OR REPLACE FUNCTION happi._depends_on_row_order(view oid) RETURNS boolean
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    functions oid[] := happi._functions_under(view);
    under oid[];
BEGIN
    IF NOT happi._view_has(view, 'choice of rows') AND NOT EXISTS (
        SELECT FROM pg_proc WHERE oid = ANY (functions) AND prokind = 'a' AND NOT (
            oid < 16384 AND proname ~ '^(count|min|max|every|bool_.*|bit_.*|sum|avg)$'
            AND (proname IN ('min', 'max') OR prorettype NOT IN ('float4'::regtype, 'float8'::regtype)))) THEN
        RETURN false;
    END IF;
    under := happi._relations_under(view);
    RETURN EXISTS (SELECT FROM pg_class WHERE oid = ANY (under)
                   AND CASE WHEN relkind <> 'v' THEN NOT happi._is_uncertain(oid) END);
END
$$;

-- The users' operators that a view may use by USING, NULLIF or the like, where its text cannot name their schema.
CREATE OR REPLACE FUNCTION happi._implied_operators(view oid) RETURNS oid[]
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    RETURN ARRAY(
        SELECT refobjid FROM pg_rewrite r JOIN pg_depend ON (classid, objid) = (r.tableoid, r.oid)
        WHERE ev_class = view AND refclassid = 'pg_operator'::regclass AND happi._rule_has(ev_action::text, 'implied operator'));
END
$$;

-- Whether reading a relation reads an uncertain row: its own, a partition's, or one under a view or a live view.
CREATE OR REPLACE FUNCTION happi._is_uncertain(relation oid) RETURNS boolean
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    members oid[] := ARRAY[relation];
BEGIN
    IF (SELECT relkind = 'v' FROM pg_class WHERE oid = relation) OR happi._source_of(relation) IS NOT NULL THEN
        members := happi._relations_through(relation, 'all');
    END IF;
    members := happi._with_descendants(members);
    RETURN EXISTS (SELECT FROM happi._uncertain WHERE tbl = ANY (members));
END
$$;

-- A regular expression in which \w is any character of an unquoted name, whatever the database's locale.
CREATE OR REPLACE FUNCTION happi._for_names(regex text) RETURNS text IMMUTABLE
RETURN replace(regex, $$\w$$, $$[^\x01-#%-/:-@[-^`{-\x7f]$$);

CREATE OR REPLACE FUNCTION happi._is_our_function(function oid) RETURNS boolean STABLE
RETURN EXISTS (SELECT FROM pg_depend JOIN pg_extension e ON e.oid = refobjid
               WHERE (classid, objid, deptype) = ('pg_proc'::regclass, function, 'e') AND extname = 'happi');

-- Those of some functions that are not built in, and the ones that their bodies seem to call. A body
-- that is a string can only be searched for names, so this errs both ways.
CREATE OR REPLACE FUNCTION happi._with_callees(functions oid[]) RETURNS SETOF pg_proc
LANGUAGE plpgsql STABLE ROWS 2 SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    first_user_oid CONSTANT oid := 16384;
    waiting oid[] := ARRAY(SELECT f FROM unnest(functions) f WHERE f >= first_user_oid);
    place integer := 1;
    found_one pg_proc;
BEGIN
    WHILE place <= cardinality(waiting) LOOP
        SELECT * INTO found_one FROM pg_proc WHERE oid = waiting[place];
        RETURN NEXT found_one;
        place := place + 1;
        CONTINUE WHEN happi._is_our_function(found_one.oid);
        waiting := waiting || ARRAY(
            SELECT refobjid FROM pg_depend
            WHERE (classid, objid, refclassid) = ('pg_proc'::regclass, found_one.oid, 'pg_proc'::regclass)
            UNION SELECT oid FROM pg_proc WHERE oid >= first_user_oid AND proname = ANY (ARRAY(
                SELECT unnest(ARRAY[m[1], lower(m[2] COLLATE "C")])::name
                FROM regexp_matches(found_one.prosrc, happi._for_names($re$(?:"([^"]*)"|(\w+))\s*[(]$re$), 'g') m))
            UNION SELECT oprcode FROM pg_operator WHERE oprcode >= first_user_oid AND oprname = ANY (ARRAY(
                SELECT m[1]::name FROM regexp_matches(found_one.prosrc, '[-+*/<>=~!@#%^&|`?]+', 'g') m))
                AND (SELECT lanname NOT IN ('c', 'internal') FROM pg_proc p JOIN pg_language l ON l.oid = prolang WHERE p.oid = oprcode)
            UNION SELECT callee FROM happi._relations_named(found_one) view, unnest(happi._functions_under(view)) callee
                  WHERE callee >= first_user_oid
            EXCEPT SELECT unnest(waiting));
    END LOOP;
END
$$;

-- The relations that a function's body seems to read: each name where a table could stand, from a FROM,
-- a JOIN or a TABLE to the end of that statement. Some are only columns of the same name.
CREATE OR REPLACE FUNCTION happi._relations_named(function pg_proc) RETURNS SETOF oid
LANGUAGE plpgsql STABLE ROWS 2 SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    -- What looks like a comment may be in a string, so the body is searched both ways.
    body text := function.prosrc || ';' || regexp_replace(function.prosrc, '--[^\n]*|/[*]([^*]|[*]+[^*/])*[*]+/', ' ', 'g');
    names name[] := ARRAY(
        SELECT coalesce(name[3], lower(name[4] COLLATE "C"))
        FROM regexp_matches(body, $re$\m(?:from|join|table)\M[^;]*$re$, 'gi') rest,
             regexp_matches(rest[1], happi._for_names($re$(?:[,(']|\m(?:from|join|table|only)\M)\s*(?:(?:"([^"]*)"|(\w+))\s*[.]\s*)?$re$
                            || $re$(?:"([^"]*)"|(?!(?:from|join|table|only)\M)(\w+)(?!\w))(?!\s*[.(])$re$), 'gi') name
        WHERE coalesce(name[1], name[2]) IS NULL
           OR coalesce(name[1], lower(name[2] COLLATE "C")) IN (SELECT nspname::text FROM pg_namespace UNION SELECT 'pg_temp'));
BEGIN
    RETURN QUERY
    SELECT oid FROM pg_class WHERE relname = ANY (names) AND relkind IN ('r', 'p', 'f', 'v', 'm')
    AND (relnamespace <> 'information_schema'::regnamespace OR body ~* 'information_schema')
    UNION SELECT refobjid FROM pg_depend
    WHERE (classid, objid, refclassid) = ('pg_proc'::regclass, function.oid, 'pg_class'::regclass);
END
$$;

-- What could give a view other rows with no write to its tables, if anything could. Settings do not
-- count, since a live view keeps those of its creation.
CREATE OR REPLACE FUNCTION happi._volatile_part(view oid) RETURNS happi._obstacle
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    functions oid[] := happi._functions_under(view);
    of_session CONSTANT text := '^(pg_(?!typeof)|has_|txid_|current_|inet_(client|server)|to_reg|enum_|get|acl|reg)'
        '|_to_xml|^(now|(transaction|statement)_timestamp|version|(session|system)_user|mxid_age|row_security_active'
        '|\w+_description|format_type|ts_(stat|rewrite|debug))$';
BEGIN
    RETURN coalesce(
        (SELECT (reason, NULL)::happi._obstacle FROM happi._rules_of(view), LATERAL (SELECT CASE
             WHEN happi._rule_has(action, 'value function') THEN 'a value such as current_date or current_user changes by itself'
             WHEN happi._rule_has(action, 'sample') THEN 'TABLESAMPLE changes by itself'
             WHEN happi._rule_has(action, 'conversion by text')
                  AND pg_get_ruledef(rule) ~* $re$'(now|today|tomorrow|yesterday)\M[^']*'::text[)]::(date|time)$re$
                 THEN 'a time such as ''now'' changes by itself'
             WHEN happi._rule_has(action, 'system column') THEN 'a system column changes by itself' END) r (reason)
         WHERE reason IS NOT NULL ORDER BY reason LIMIT 1),
        (SELECT CASE WHEN oid < 16384 THEN (format('%s() changes by itself', proname), NULL)::happi._obstacle
                     ELSE (format('%s() is not declared IMMUTABLE', proname),
                           'Declare it so, if its result depends on its arguments alone.')::happi._obstacle END
         FROM pg_proc WHERE oid = ANY (functions) AND (provolatile = 'v' OR provolatile = 's' AND (
             oid >= 16384 OR proname ~ of_session OR proname = 'age' AND pronargs = 1)) LIMIT 1),
        (SELECT (format('%s() reads %s', proname, relation::regclass), NULL)::happi._obstacle
         FROM happi._with_callees(functions) f, happi._relations_named(f) relation LIMIT 1),
        (SELECT (format('%s() changes by itself', proname), NULL)::happi._obstacle FROM happi._with_callees(functions)
         WHERE prosrc || coalesce(pg_get_function_sqlbody(oid), '')
               ~* $re$\m((now|random|clock_timestamp|nextval|current_setting)\s*[(]|current_(date|time|timestamp|user)\M)$re$
         LIMIT 1));
END
$$;
