-- The updated script makes these again once all their functions are in place.
DROP EVENT TRIGGER IF EXISTS happi_on_ddl;
DROP EVENT TRIGGER IF EXISTS happi_on_drop;
DROP EVENT TRIGGER IF EXISTS happi_on_rewrite;
DROP TRIGGER IF EXISTS on_entry ON happi._views;

CREATE TYPE happi._obstacle AS (reason text, hint text);
CREATE TYPE happi._catalog_state AS (
    server text, columns text, definitions text, has_obstacle boolean, enum_labels text[], was_rewritten boolean,
    versions text, own_columns text
);
ALTER TABLE happi._views ADD state happi._catalog_state;
-- This version corrects some results, so the first use of each view rebuilds it.
UPDATE happi._views SET is_unchecked = true, shape = NULL;

-- Only internal functions depend on these, and the updated script makes those again.
DROP FUNCTION IF EXISTS happi._rules_under, happi._unsteady_part, happi._view_shape, happi._on_view_entry,
    happi._view_obstacle(oid[], oid[], oid, text), happi._view_obstacle(happi._views), happi._lock_view,
    happi._review, happi._lending_obstacle, happi._graph_listing_sql, happi._table_listing_sql CASCADE;
