-- What the users of 0.2.0 may have made besides. psql runs this as a superuser, after the estates of earlier releases.
CREATE SCHEMA later;
SET search_path = later, public;

CREATE TABLE u (id int PRIMARY KEY, kind text NOT NULL, amount numeric, prob float8);
CREATE TABLE kind (kind text PRIMARY KEY, label text);
CREATE TABLE guess (image int, class text, prob float8, PRIMARY KEY (image, class));
CREATE TABLE edge (a int, b int, pair int, prob real, PRIMARY KEY (a, b));
INSERT INTO u VALUES (1, 'x', 10, 0.5), (2, 'x', 5, 0.4);
INSERT INTO kind VALUES ('x', 'Ex'), ('y', 'Why');
INSERT INTO guess VALUES (1, 'cat', 0.6), (1, 'dog', 0.3), (2, 'cat', 0.5);
INSERT INTO edge VALUES (1, 2, 1, 0.5), (2, 1, 1, 0.5), (2, 3, 2, 0.8), (3, 2, 2, 0.8);
SELECT happi_track('u'), happi_track('guess'), happi_track('edge');
SELECT happi_correlate('guess', exclusive_by => '{image}'), happi_correlate('edge', together_by => '{pair}');

CREATE TABLE queries (name text PRIMARY KEY, sql text);
INSERT INTO queries VALUES
  ('labels', 'SELECT label FROM u JOIN kind USING (kind)'),
  ('lonely', 'SELECT id FROM u WHERE NOT EXISTS (SELECT FROM u other WHERE other.id > u.id)'),
  ('cats', $$ SELECT count(*) AS cats FROM guess WHERE class = 'cat' $$),
  ('totals', 'SELECT kind, sum(amount) AS total, max(id) AS last FROM u GROUP BY kind HAVING avg(amount) > 6'),
  ('reached', 'WITH RECURSIVE r (n) AS (SELECT 1 UNION SELECT b FROM r JOIN edge ON a = n) SELECT n FROM r');
SELECT happi_create_sql_view('labels_' || mode, sql, mode => mode)
FROM queries, unnest('{commit,deferred,manual}'::text[]) mode WHERE name = 'labels';
SELECT happi_create_sql_view(name || '_immediate', sql) FROM queries;
SELECT format('CREATE VIEW %I AS %s', name || '_compiled', happi_sql_compile(sql)) FROM queries \gexec
CREATE TABLE texts AS SELECT name, happi_sql_compile(sql) AS text FROM queries;
CREATE TABLE traces AS SELECT name, answer, provenance FROM queries, happi_sql_trace(sql);
CREATE VIEW over_traces AS SELECT name, answer, happi_prob(provenance) FROM traces;
CREATE VIEW over_calls AS
  SELECT answer, prob FROM happi_sql('SELECT id FROM later.u')
  UNION ALL SELECT answer, prob FROM happi_sql_top('SELECT id FROM later.u', 1)
  UNION ALL SELECT answer, prob FROM happi_sql_expected('SELECT sum(amount) FROM later.u');

-- 0.2.0 took a live view for a certain table, or for independent rows once it was tracked as its notice advised.
SELECT happi_create_sql_view('ids', 'SELECT id FROM u'), happi_create_sql_view('tracked_ids', 'SELECT id FROM u');
SELECT happi_track('tracked_ids');
SELECT happi_create_sql_view('stacked_' || mode, 'SELECT x.id FROM ids x JOIN ids y ON x.id <> y.id', mode => mode)
FROM unnest('{immediate,commit}'::text[]) mode;
SELECT happi_create_sql_view('stacked_on_tracked', 'SELECT id FROM u JOIN tracked_ids USING (id)');
SELECT happi_create_sql_view('stacked_on_sparql', 'SELECT a FROM public.triples_immediate');
-- Its owner may read the view, but not the table behind it.
GRANT USAGE ON SCHEMA later TO ann;
GRANT SELECT, TRIGGER ON ids TO ann;
SET ROLE ann;
SELECT happi_create_sql_view('"Ann''s".stacked_without_rights', 'SELECT id FROM later.ids');
RESET ROLE;

-- The deferred and the manual view have yet to see this.
UPDATE kind SET label = 'Ten' WHERE kind = 'x';
