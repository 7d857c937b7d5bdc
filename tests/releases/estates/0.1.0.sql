-- What the users of a release may have made with it. psql runs this as a superuser.
\set one_stop 'SELECT ?a ?c { ?a ?p ?b . ?b ?q ?c }'

SELECT happi_create_graph('triples');
INSERT INTO triples (subject, predicate, object, prob) VALUES
  ('SIN', 'A1', 'DEL', 0.8), ('SIN', 'A2', 'DEL', 0.7), ('DEL', 'A2', 'MUN', 0.6),
  ('MUN', 'A2', 'BAR', 0.8), ('MUN', 'A4', 'JFK', 0.6);

CREATE TABLE parted (id bigint, subject text, predicate text, object text, prob float8) PARTITION BY LIST (predicate);
CREATE TABLE parted_a2 PARTITION OF parted FOR VALUES IN ('A2');
CREATE TABLE parted_rest PARTITION OF parted DEFAULT;
INSERT INTO parted TABLE triples;
SELECT happi_attach('parted');

CREATE SCHEMA "Ann's" AUTHORIZATION ann;
GRANT SELECT ON triples TO ann;
SET ROLE ann;
CREATE TABLE "Ann's".flights (n integer PRIMARY KEY, origin varchar, airline text, destination text, chance numeric);
INSERT INTO "Ann's".flights TABLE triples;
SELECT happi_attach('"Ann''s".flights', 'origin', 'airline', 'destination', prob => 'chance', id => 'n');
SELECT happi_create_view('"Ann''s".flights_' || mode, :'one_stop', '"Ann''s".flights', mode => mode)
FROM unnest('{immediate,deferred}'::text[]) mode;
RESET ROLE;

SELECT happi_create_view(graph || '_' || mode, :'one_stop', graph::regclass, mode => mode)
FROM unnest('{triples,parted}'::text[]) graph, unnest('{immediate,deferred}'::text[]) mode;
SELECT happi_create_view('likely', :'one_stop', threshold => 0.5, method => 'compile');
SELECT happi_create_view('reach', 'SELECT ?c { :SIN (:A1|:A2)+ ?c }');
SELECT happi_create_view('last_stop', $$
  SELECT ?b ?name { ?a ?p ?b FILTER REGEX(?b, '^[a-m]', 'i') BIND(LCASE(SUBSTR(?b, 2)) AS ?name)
                    FILTER NOT EXISTS { ?b :A2 ?c } } $$);
CREATE INDEX ON likely (prob);
CREATE VIEW over_a_live_view AS SELECT a, c, prob FROM triples_immediate;

CREATE TABLE kept AS
  SELECT provenance FROM happi_trace(:'one_stop')
  UNION ALL SELECT provenance FROM happi_trace_view('last_stop')
  UNION ALL SELECT happi_provenance(ARRAY[id], ARRAY[prob]) FROM triples;
CREATE TABLE kept_polynomials AS SELECT happi_poly(provenance) AS poly FROM happi_trace(:'one_stop');
CREATE VIEW over_kept_values AS
  SELECT happi_formula(provenance), happi_poly(provenance), happi_prob(provenance) FROM kept;

CREATE VIEW over_query AS
  SELECT answer ->> 'a' AS a, answer ->> 'c' AS c, prob FROM happi_query(:'one_stop');
CREATE VIEW over_aggregates AS
  SELECT x.subject AS a, y.object AS c, happi_prob(ARRAY[x.id, y.id], ARRAY[x.prob, y.prob]) AS prob,
         happi_poly(ARRAY[x.id, y.id]), happi_provenance(ARRAY[x.id, y.id], ARRAY[x.prob, y.prob])
  FROM triples x JOIN triples y ON x.object = y.subject GROUP BY 1, 2;
CREATE VIEW over_the_list AS SELECT name, graph, query, mode, threshold, pending_changes, method FROM happi.views;
SELECT format('CREATE VIEW %I AS %s', 'compiled_' || name, happi_compile(query))
FROM happi.views WHERE name IN ('triples_immediate', 'reach', 'last_stop') \gexec

-- The deferred views have yet to see these.
INSERT INTO triples (subject, predicate, object, prob) VALUES ('DEL', 'A1', 'MUN', 0.2);
INSERT INTO parted VALUES (6, 'DEL', 'A1', 'MUN', 0.2);
INSERT INTO "Ann's".flights VALUES (6, 'DEL', 'A1', 'MUN', 0.2);
