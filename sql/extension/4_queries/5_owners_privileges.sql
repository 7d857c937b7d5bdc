-- Users' views that are read with their owners' privileges. See happi_pg/server/owners_privileges.py.

-- Why running all of a view as its owner could give other rows, or run the code of a lesser role.
CREATE OR REPLACE FUNCTION happi._owners_privileges_obstacle(view oid) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    lender oid := (SELECT relowner FROM pg_class WHERE oid = view);
    members oid[] := happi._with_descendants(happi._relations_under(view)) || view;
    by_role CONSTANT text := '^(pg_(?!typeof)|has_|current_(user|schema)|getpgusername|row_security|to_reg|reg|ts_)|_to_xml';
BEGIN
    RETURN coalesce(
        CASE WHEN NOT happi._can_read_rules() THEN 'happi cannot read how this version of PostgreSQL stores a view' END,
        -- Only a live view can have any.
        CASE WHEN row_security_active(view) THEN format('row-level security on %s applies to you', view::regclass) END,
        (SELECT format('%s has changed since the snapshot', oid::regclass) FROM pg_class
         WHERE oid = ANY (members) AND happi._is_superseded(xmax) LIMIT 1),
        (SELECT format('%s belongs to another role', oid::regclass) FROM pg_class
         WHERE oid = ANY (members) AND NOT pg_has_role(relowner, lender, 'USAGE') LIMIT 1),
        -- Its owner could rename it, and put other tables under the names that are read.
        (SELECT format('the schema %I belongs to another role', nspname) FROM pg_namespace, pg_database
         WHERE pg_namespace.oid IN (SELECT relnamespace FROM pg_class WHERE oid = ANY (members))
           AND datname = current_database() AND NOT pg_has_role(
               CASE WHEN nspowner = 'pg_database_owner'::regrole THEN datdba ELSE nspowner END, lender, 'USAGE') LIMIT 1),
        (SELECT format('the type %s belongs to another role', oid::regtype) FROM pg_type
         WHERE NOT pg_has_role(typowner, lender, 'USAGE') AND oid IN (
             SELECT atttypid FROM pg_attribute WHERE attrelid = ANY (members)
             UNION SELECT refobjid FROM happi._rules_of(view) JOIN pg_depend ON objid = rule
                   WHERE (classid, refclassid) = ('pg_rewrite'::regclass, 'pg_type'::regclass)) LIMIT 1),
        -- Their labels are hashes of columns that the view may hide.
        (SELECT format('rows of %s depend on each other', tbl::regclass) FROM happi._dependences
         WHERE tbl = ANY (members) LIMIT 1),
        (SELECT format('%s is a foreign table', oid::regclass) FROM pg_class
         WHERE oid = ANY (members) AND relkind = 'f' LIMIT 1),
        (SELECT format('%s is a distributed table', member::regclass) FROM unnest(happi._sharded(members)) member LIMIT 1),
        (SELECT format('%s is read with the caller''s rights', oid::regclass) FROM pg_class, pg_options_to_table(reloptions)
         WHERE oid = ANY (members) AND CASE WHEN option_name = 'security_invoker' THEN option_value::boolean END LIMIT 1),
        (SELECT format('row-level security on %s applies to the owner', member::regclass) FROM unnest(members) member
         WHERE happi._is_restricted(lender, member) LIMIT 1),
        CASE WHEN happi._view_has(view, 'user') THEN 'it asks who the user is' END,
        (SELECT 'it has names that the search path decides'
         FROM happi._rules_of(view), happi._oids_in_rule(action, 'type') used JOIN pg_type ON pg_type.oid = used
         WHERE typnamespace = 'pg_catalog'::regnamespace AND typname ~ '^_?reg' LIMIT 1),
        (SELECT format('it calls %s(), which must run as the caller', proname)
         FROM pg_proc p JOIN pg_language l ON l.oid = prolang
         WHERE p.oid = ANY (happi._functions_under(view)) AND CASE
             WHEN p.oid < 16384 THEN provolatile = 'v' OR proname ~ by_role
             ELSE provolatile <> 'i' OR lanname NOT IN ('c', 'internal') OR prokind <> 'f' END LIMIT 1),
        -- The view's text is resolved anew, and anyone who may create beside such a function could make a closer match.
        (SELECT format('it calls %s(), which takes arguments of several types', proname) FROM pg_proc
         WHERE oid = ANY (happi._functions_under(view)) AND oid >= 16384 AND (provariadic <> 0 OR EXISTS (
             SELECT FROM pg_type WHERE oid = ANY (proargtypes) AND typtype = 'p')) LIMIT 1));
END
$$;

-- One NULL on failure. The settings are those of happi._python_read.
CREATE OR REPLACE FUNCTION happi._owners_batches(view bigint, extra_float_digits text) RETURNS SETOF text
LANGUAGE plpython3u STABLE STRICT
SET search_path = pg_catalog, pg_temp SET jit = off SET array_nulls = on SET extra_float_digits = 1
SET plan_cache_mode = force_generic_plan AS $$
    if "happi @version@" in GD or not plpy.execute("SELECT happi._load() AS fault")[0]["fault"]:
        batches = GD["happi @version@"].owners_batches(view, extra_float_digits)
        if batches is not None:
            return batches
    return [None]
$$;

-- Each derivation of a view, with the texts of its row. Stored text of happi_sql_compile may call this, by this name.
CREATE OR REPLACE FUNCTION happi._lent_rows(view regclass) RETURNS TABLE (cells text[], derivation bytea)
LANGUAGE plpgsql STABLE ROWS 10000 SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN QUERY
    SELECT ARRAY(SELECT json_array_elements_text(listed)), decode(listed ->> -1, 'hex')
    FROM happi._owners_batches(view::bigint, current_setting('extra_float_digits')) batch,
         json_array_elements(coalesce(batch, happi._fail())::json) listed;
END
$$;
