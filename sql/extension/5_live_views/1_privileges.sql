-- Has the core's functions on live views run as a superuser. So a view's owner needs neither CREATE on the schema happi
-- nor to own the tables that the view reads.

ALTER FUNCTION happi._register_view SECURITY DEFINER;
ALTER FUNCTION happi._key_view SECURITY DEFINER;
ALTER FUNCTION happi._complete_entry SECURITY DEFINER;
ALTER FUNCTION happi._start_watching SECURITY DEFINER;
ALTER FUNCTION happi._follow_predicates SECURITY DEFINER;

-- The event triggers must not review this DDL. Only a superuser may give a function a setting that no library declares.
ALTER FUNCTION happi._register_view SET happi._is_reviewing = on;
ALTER FUNCTION happi._key_view SET happi._is_reviewing = on;
ALTER FUNCTION happi._start_watching SET happi._is_reviewing = on;
ALTER FUNCTION happi._install_triggers SET happi._is_reviewing = on;
ALTER FUNCTION happi._drop_view_parts SET happi._is_reviewing = on;
ALTER FUNCTION happi._make_trigger_function SET happi._is_reviewing = on SET citus.enable_ddl_propagation = off;

-- These act as a superuser on whatever they are given.
REVOKE ALL ON FUNCTION happi._enter_view, happi._install_triggers, happi._drop_stray_triggers, happi._close_functions,
    happi._make_trigger_function, happi._update_trigger_function, happi._complete_entry, happi._start_watching,
    happi._follow_predicates, happi._enable_entry_triggers, happi._adopt_view, happi._drop_view_parts,
    happi._forget_orphans FROM PUBLIC;
