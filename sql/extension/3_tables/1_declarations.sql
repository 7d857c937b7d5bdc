-- The calls that make a table uncertain.

CREATE OR REPLACE FUNCTION happi_track(tbl regclass, prob text DEFAULT 'prob', key text[] DEFAULT NULL) RETURNS void
BEGIN ATOMIC
    SELECT happi._run('track', jsonb_build_array(tbl::bigint, prob, key));
END;
COMMENT ON FUNCTION happi_track IS 'Makes each row of a table a fact, true with the probability in one of its columns.';

CREATE OR REPLACE FUNCTION happi_untrack(tbl regclass) RETURNS void
BEGIN ATOMIC
    SELECT happi._run('untrack', jsonb_build_array(tbl::bigint));
END;
COMMENT ON FUNCTION happi_untrack IS 'Makes a table certain again, and leaves its data.';

CREATE OR REPLACE FUNCTION happi_create_graph(name text DEFAULT 'triples') RETURNS void
BEGIN ATOMIC
    SELECT happi._run('create_graph', jsonb_build_array(name, current_schema()));
END;
COMMENT ON FUNCTION happi_create_graph IS 'Makes an indexed table of facts and attaches it as a graph.';

CREATE OR REPLACE FUNCTION happi_attach(
    graph regclass DEFAULT 'triples'::text, subject text DEFAULT 'subject', predicate text DEFAULT 'predicate',
    object text DEFAULT 'object', prob text DEFAULT 'prob', id text DEFAULT 'id', add_id boolean DEFAULT false
) RETURNS void
BEGIN ATOMIC
    SELECT happi._run('attach', jsonb_build_array(graph::bigint, subject, predicate, object, prob, id, add_id));
END;
COMMENT ON FUNCTION happi_attach IS 'Makes an existing table a graph, naming its columns.';

CREATE OR REPLACE FUNCTION happi_distribute(graph regclass DEFAULT 'triples'::text) RETURNS void
BEGIN ATOMIC
    SELECT happi._run('distribute', jsonb_build_array(graph::bigint));
END;
COMMENT ON FUNCTION happi_distribute IS 'Shards a graph by subject over the workers of a Citus cluster.';

CREATE OR REPLACE FUNCTION happi_detach(graph regclass DEFAULT 'triples'::text) RETURNS void
BEGIN ATOMIC
    SELECT happi._run('detach', jsonb_build_array(graph::bigint));
END;
COMMENT ON FUNCTION happi_detach IS 'Makes a graph a plain table again, and leaves its data.';

CREATE OR REPLACE FUNCTION happi_correlate(tbl regclass, exclusive_by text[] DEFAULT NULL, together_by text[] DEFAULT NULL)
RETURNS void BEGIN ATOMIC
    SELECT happi._run('correlate', jsonb_build_array(tbl::bigint, exclusive_by, together_by));
END;
COMMENT ON FUNCTION happi_correlate IS 'Says which rows of an uncertain table are alternatives, and which are one fact.';
