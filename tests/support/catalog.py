# Every object of the extension, with all that an upgrade script could forget.
CATALOG = """
    SELECT pg_describe_object(classid, objid, 0), obj_description(objid, classid::regclass::name),
           (SELECT (CASE WHEN prokind <> 'a' THEN pg_get_functiondef(oid) END, proacl,
                    (SELECT (aggtransfn, aggfinalfn, aggcombinefn, agginitval) FROM pg_aggregate WHERE aggfnoid = oid)
                   )::text
            FROM pg_proc WHERE (tableoid, oid) = (classid, objid)),
           (SELECT (relacl, relpersistence, relreplident, relrowsecurity, reloptions, pg_get_viewdef(oid),
                    extcondition[array_position(extconfig, c.oid)],
                    ARRAY(SELECT (attname, format_type(atttypid, atttypmod), attnotnull, pg_get_expr(adbin, adrelid))
                          FROM pg_attribute LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
                          WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped ORDER BY attnum),
                    ARRAY(SELECT pg_get_constraintdef(oid) FROM pg_constraint WHERE conrelid = c.oid ORDER BY 1),
                    ARRAY(SELECT pg_get_indexdef(indexrelid) FROM pg_index WHERE indrelid = c.oid ORDER BY 1),
                    ARRAY(SELECT (pg_get_triggerdef(oid), tgenabled)::text FROM pg_trigger
                          WHERE tgrelid = c.oid AND NOT tgisinternal ORDER BY 1))::text
            FROM pg_class c WHERE (tableoid, oid) = (classid, objid)
               OR oid = (SELECT typrelid FROM pg_type WHERE (tableoid, oid) = (classid, objid))),
           (SELECT (evtevent, evtfoid::regproc, evtenabled, evttags)::text FROM pg_event_trigger
            WHERE (tableoid, oid) = (classid, objid))
    FROM pg_depend JOIN pg_extension e ON e.oid = refobjid WHERE deptype = 'e' AND extname = 'happi' ORDER BY 1
"""
