-- Makes the tables and functions that serve a new view. For their format, see ../6_live_views/1_parts.sql.
--
-- The functions of this folder that run DDL do so as their caller. The extension has them run as a superuser instead;
-- see extension/5_live_views/1_privileges.sql.

-- What a view's own function calls. The extension replaces it, and so can serve the views that were made without it.
CREATE OR REPLACE FUNCTION happi._perform(id text, action text, arguments jsonb) RETURNS SETOF jsonb
LANGUAGE plpgsql AS 'BEGIN PERFORM happi._fail(); END';

-- Only the owner of the schema happi may write its list of views.
CREATE OR REPLACE FUNCTION happi._enter_view(id text, relation regclass, graph regclass, mode text) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    INSERT INTO happi._views (id, relation, graph, width, format, mode, is_stale)
    SELECT id, relation, graph, relnatts, 3, mode, true FROM pg_class WHERE oid = relation
    AND relowner = (SELECT proowner FROM pg_proc WHERE oid = to_regproc(format('happi.%I', '_view_' || id || '_call')))
    AND EXISTS (SELECT FROM pg_constraint WHERE conrelid = relation AND conname = 'happi_new_view');
    IF NOT FOUND THEN
        RAISE insufficient_privilege USING MESSAGE = 'only happi_create_view can register a view';
    END IF;
END
$$;

CREATE OR REPLACE FUNCTION happi._make_call_function(id text, settings text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    EXECUTE format($create$
        CREATE FUNCTION happi._view_%1$s_call(action text, arguments jsonb) RETURNS SETOF jsonb
        LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp %2$s
        AS $body$ SELECT happi._perform('%1$s'::pg_catalog.text, action, arguments) $body$
    $create$, id, settings);
END
$$;

-- Makes a view's parts in the schema happi, and hands them to the view's owner.
-- Without a graph, the query is the view _view_ID_query that the owner has made beside the table.
CREATE OR REPLACE FUNCTION happi._register_view(id text, relation regclass, graph regclass, mode text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    query regclass;
    denied regclass;
    owner regrole := (SELECT relowner FROM pg_class WHERE oid = relation AND relpersistence = 'p');
    part record;
    grantee text;
BEGIN
    -- Only a table's owner can have put this constraint on it.
    IF NOT EXISTS (SELECT FROM pg_constraint WHERE conrelid = relation AND conname = 'happi_new_view') THEN
        RAISE insufficient_privilege USING MESSAGE = 'only happi_create_view can register a view';
    ELSIF owner IS NULL THEN
        RAISE feature_not_supported USING MESSAGE = 'a live view cannot be temporary', HINT = 'Name another schema.';
    ELSIF (id ~ '^[0-9a-f]{12}$' AND mode IS NOT NULL) IS NOT TRUE THEN
        RAISE invalid_parameter_value USING MESSAGE = 'a view needs a mode, and an id of twelve hexadecimal digits';
    ELSIF NOT has_schema_privilege('happi', 'CREATE') THEN
        RAISE insufficient_privilege USING MESSAGE = 'permission denied for schema happi',
            DETAIL = 'Without the extension happi, the owner of a live view makes the tables that serve it.',
            HINT = format('Ask for GRANT CREATE ON SCHEMA happi TO %s.', owner);
    ELSIF graph IS NULL THEN
        SELECT q.oid INTO STRICT query FROM pg_class q JOIN pg_class v USING (relnamespace, relowner)
        WHERE v.oid = relation AND q.relname = '_view_' || id || '_query' AND q.relkind = 'v';
        EXECUTE format('ALTER VIEW %s SET SCHEMA happi', query);
    END IF;
    denied := happi._denied_table(owner, CASE WHEN graph IS NULL THEN happi._tables_under(query) ELSE ARRAY[graph] END);
    IF denied IS NOT NULL THEN
        RAISE insufficient_privilege USING MESSAGE = format('permission denied for table %s', denied),
            HINT = 'A live view needs the privileges SELECT and TRIGGER on its tables.';
    END IF;
    EXECUTE format($create$
        -- The defaults of the first columns are the view's definition, which a dump of the schema must have.
        -- It has one row. With a constant key, each change would be checked against all of its transaction's.
        CREATE TABLE happi._view_%1$s (
            step bigint PRIMARY KEY DEFAULT 0,
            query text NOT NULL, mode text NOT NULL, threshold float8 NOT NULL, method text NOT NULL,
            settings jsonb NOT NULL, search_path text NOT NULL,
            plan json, plan_made_for text, spellings boolean[],
            answers bigint NOT NULL DEFAULT 0, facts bigint NOT NULL DEFAULT 0, index_slack bigint NOT NULL DEFAULT 0,
            counters jsonb NOT NULL DEFAULT '{}');
        CREATE TABLE happi._view_%1$s_answers (
            key bytea NOT NULL, terms text[] NOT NULL, derivations bytea NOT NULL,
            prob float8, prob_low float8, prob_high float8 NOT NULL, polynomial bytea) WITH (fillfactor = 85);
        CREATE TABLE happi._view_%1$s_uses (
            fact bytea NOT NULL, batch bigint NOT NULL DEFAULT -1, answers bytea NOT NULL);
        -- No sequence numbers these, since a restore or a replica could set it back.
        CREATE TABLE happi._view_%1$s_changes (
            number uuid PRIMARY KEY DEFAULT gen_random_uuid(),
            size integer NOT NULL, replaced bigint[], reweighted bigint[], keys text[]);
        -- Compressing these would cost writers more than it saves.
        ALTER TABLE happi._view_%1$s_answers ALTER derivations SET STORAGE EXTERNAL, SET (toast_tuple_target = 8160);
        ALTER TABLE happi._view_%1$s_uses ALTER answers SET STORAGE EXTERNAL, SET (toast_tuple_target = 8160);
        ALTER TABLE happi._view_%1$s_changes
            ALTER replaced SET STORAGE EXTERNAL, ALTER reweighted SET STORAGE EXTERNAL;
    $create$, id);
    PERFORM happi._make_call_function(id, happi._kept_settings(id));

    FOR part IN SELECT * FROM happi._view_parts(id) LOOP
        -- Default privileges may have granted something to others.
        FOR grantee IN
            SELECT 'PUBLIC' UNION SELECT acl.grantee::regrole::text FROM pg_default_acl, aclexplode(defaclacl) acl
            WHERE acl.grantee NOT IN (0, defaclrole) AND acl.grantee::regrole::text <> quote_ident(current_user)
        LOOP
            EXECUTE format('REVOKE ALL ON %s %s FROM %s', replace(part.kind, 'VIEW', 'TABLE'), part.name, grantee);
        END LOOP;
        EXECUTE format('ALTER %s %s OWNER TO %s', part.kind, part.name, owner);
    END LOOP;
    PERFORM happi._enter_view(id, relation, graph, mode);
    EXECUTE format('ALTER TABLE %s DROP CONSTRAINT happi_new_view', relation);
END
$$;

-- The last step of making a view, since building a key is quicker than filling it row by row.
CREATE OR REPLACE FUNCTION happi._key_view(id text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF (SELECT relhasindex FROM pg_class WHERE oid = to_regclass(format('happi.%I', '_view_' || id || '_uses')))
       IS NOT FALSE THEN
        RAISE insufficient_privilege USING MESSAGE = 'only happi_create_view can give a view its keys';
    END IF;
    EXECUTE format('ALTER TABLE happi.%I ADD PRIMARY KEY (key); ALTER TABLE happi.%I ADD PRIMARY KEY (fact, batch)',
                   '_view_' || id || '_answers', '_view_' || id || '_uses');
END
$$;
