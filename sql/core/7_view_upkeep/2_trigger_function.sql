-- Each view has a trigger function of its own, since only that can read the transition tables.

-- Logs a change, or has the extension apply it to an immediate view.
CREATE OR REPLACE FUNCTION happi._follow(id text, mode text, change happi._change) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    size integer := coalesce(cardinality(change.replaced) + cardinality(change.reweighted), 1);
BEGIN
    IF size = 0 THEN
        RETURN;
    ELSIF size > happi._most_listed() THEN
        change := NULL;
    END IF;
    IF mode = 'immediate' THEN
        PERFORM happi._maintain('apply_changes', jsonb_build_array(id, change.replaced, change.reweighted, change.keys));
    ELSE
        -- A log of format 1 has no keys.
        EXECUTE format('INSERT INTO happi.%I VALUES (DEFAULT, $1, $2, $3%s)', '_view_' || id || '_changes',
                       CASE WHEN change.keys IS NOT NULL THEN ', $4' END)
        USING size, change.replaced, change.reweighted, change.keys;
    END IF;
END
$$;

-- Branches that list the changes to the view's tables by statements whose plans PL/pgSQL keeps. Each holds
-- only while the view's entry and the names of its columns are what they are now.
CREATE OR REPLACE FUNCTION happi._kept_listings(view happi._views) RETURNS text
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN (SELECT string_agg(format($branch$
        ELSIF TG_RELID = %s::oid AND TG_WHEN = 'AFTER' AND TG_LEVEL = 'STATEMENT' AND TG_OP <> 'TRUNCATE' %s AND EXISTS (
            SELECT FROM happi._views v WHERE v.id = %L AND v.tables::oid[] = %L AND (v.state).columns = %L
            AND (v.state).definitions = %L AND v.predicates IS NOT DISTINCT FROM %L)
        THEN CASE TG_OP
            WHEN 'INSERT' THEN SELECT * INTO change FROM (%s) c;
            WHEN 'UPDATE' THEN SELECT * INTO change FROM (%s) c;
            ELSE SELECT * INTO change FROM (%s) c;
        END CASE; $branch$,
        tbl::oid, (SELECT string_agg(format('AND (happi._latest_name(TG_RELID, %s))[3] = %L', attnum, attname), ' ' ORDER BY attnum)
                   FROM happi._watched_columns(view) WHERE attrelid = tbl),
        view.id, view.tables::oid[], (view.state).columns, (view.state).definitions, view.predicates,
        inserted, happi._listing_sql(view, 'UPDATE', tbl), happi._listing_sql(view, 'DELETE', tbl)), '' ORDER BY tbl)
    FROM unnest(view.tables) tbl, happi._listing_sql(view, 'INSERT', tbl) inserted
    WHERE inserted IS NOT NULL AND view.state IS NOT NULL AND NOT view.is_unchecked);
END
$$;

-- Makes the function, or replaces it if it is out of date.
CREATE OR REPLACE FUNCTION happi._make_trigger_function(view happi._views) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    name text := format('happi._view_%s_trigger', view.id);
    body text := format($body$
    #variable_conflict use_column
    DECLARE
        statement text;
        change happi._change;
        size integer;
    BEGIN
        IF TG_NAME = 'happi_%1$s_commit' THEN
            -- The first entry of the log applies them all. The others must not scan what it leaves behind.
            statement := set_config('enable_seqscan', 'off', true);
            size := (SELECT 1 FROM happi._view_%1$s_changes WHERE ctid = NEW.ctid);
            IF size = 1 THEN
                statement := set_config('enable_seqscan', 'on', true);
                PERFORM happi._apply_at_commit('%1$s');
            END IF;
            RETURN NULL;
        END IF;
        BEGIN
            IF TG_ARGV[0] = 'deferred' AND to_regclass('happi._view_%1$s_changes') IS NULL THEN
                RETURN NULL;
            %2$s
            ELSE
                statement := happi._change_sql('%1$s', TG_WHEN, TG_LEVEL, TG_OP, TG_RELID);
                IF statement IS NULL THEN
                    RETURN NULL;
                END IF;
                EXECUTE statement INTO change USING OLD, NEW;
            END IF;
        EXCEPTION WHEN data_exception OR syntax_error_or_access_rule_violation THEN
            -- Without event triggers, the entry can name columns that have since gone or got other types.
            change := NULL;
        END;
        size := cardinality(change.replaced) + cardinality(change.reweighted);
        IF TG_ARGV[0] = 'commit' AND size IS DISTINCT FROM 0 THEN
            statement := happi._note_for_commit('%1$s');
        END IF;
        IF TG_ARGV[0] <> 'immediate' AND size BETWEEN 1 AND 1000 THEN
            INSERT INTO happi._view_%1$s_changes (size, replaced, reweighted, keys)
            VALUES (size, change.replaced, change.reweighted, change.keys);
        ELSE
            PERFORM happi._follow('%1$s', TG_ARGV[0], change);
        END IF;
        RETURN NULL;
    END $body$, view.id, happi._kept_listings(view));
    -- Those of the view's creation; see happi._kept_settings.
    settings text := (
        SELECT string_agg(format('SET %I = %L', split_part(setting, '=', 1), substring(setting FROM '=(.*)')), ' ')
        FROM pg_proc, unnest(proconfig) setting WHERE oid = to_regproc('happi._view_' || view.id || '_call')
        AND setting !~ '^(search_path|extra_float_digits|array_nulls)=');
BEGIN
    IF body IS DISTINCT FROM (SELECT prosrc FROM pg_proc WHERE oid = to_regproc(name)) THEN
        EXECUTE format($create$
            CREATE OR REPLACE FUNCTION %1$s() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER
            SET search_path = pg_catalog, pg_temp SET extra_float_digits = 1 SET array_nulls = on SET enable_seqscan = on
            %2$s AS %3$L;
            ALTER FUNCTION %1$s OWNER TO %4$s $create$,
            name, settings, body, (SELECT relowner::regrole FROM pg_class WHERE oid = view.relation));
        -- Default privileges may have granted it to others.
        EXECUTE format('REVOKE ALL ON FUNCTION %s FROM %s', name, (
            SELECT concat_ws(', ', 'PUBLIC', string_agg(grantee::regrole::text, ', ')) FROM pg_proc, aclexplode(proacl)
            WHERE oid = to_regproc(name) AND grantee NOT IN (0, proowner)));
    END IF;
END
$$;
