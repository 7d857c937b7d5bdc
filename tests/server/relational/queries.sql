SELECT len(name) AS l, ifnull(a, 3) AS i, a<%>2 AS o, a OPERATOR(scratch.<%>) a AS p, max(a, 0) AS m FROM s
SELECT inet '10.0.0.0/8' >>= ('10.0.0.' || a)::inet AS x, a::bit(3)::bit varying AS b, 1=-a AS c FROM r
SELECT E'a\'b' || $x$ ' -- $x$ || U&'\0061' /* a /* nested */ comment */ || name AS x FROM s -- the end
SELECT a value, b "Day", extract(year FROM date '2020-01-01' + a) y, interval '1' day * a AS i FROM r
SELECT (timestamp with time zone '2020-01-01 00:00+00' + make_interval(days => day)) AT TIME ZONE zone AS x FROM (SELECT a AS day, 'UTC' AS zone FROM r) q
SELECT substring(name FROM a FOR c::int) AS x, trim(BOTH 'x' FROM name) AS y, position('t' IN name) AS z FROM s
SELECT a::double precision, b::character varying(3), a IS NOT DISTINCT FROM b AS same, (a = b) IS NOT UNKNOWN known FROM r
SELECT CASE WHEN a BETWEEN 1 AND b AND b > 0 THEN 'y' END, (ARRAY[a, b])[a], name SIMILAR TO 'x' ESCAPE '!' AS m FROM r JOIN s USING (a)
SELECT json_build_object('a', a) AS j, point(a, 1) AS p, ARRAY[a, b] AS v, ROW(a, 'x') AS w FROM r
SELECT k.twice, twice(k) AS again, to_jsonb(k) AS whole, (k).a, ROW(k.*, 1) AS spread FROM r LEFT JOIN k USING (a)
SELECT q IS NULL AS missing, to_jsonb(q) AS whole FROM k LEFT JOIN (SELECT a, 1 AS one FROM r) q USING (a)
SELECT q.one, q IS NULL AS missing FROM r LEFT JOIN (SELECT a, 1 AS one FROM k) q USING (a)
SELECT unnest(ARRAY[a, b]) AS u, generate_series(1, a) AS g FROM r
SELECT (json_each_text(json_build_object('a', a))).* FROM r
SELECT e.*, o FROM r, ROWS FROM (jsonb_to_record(jsonb_build_object('a', a)) AS (a int), unnest(ARRAY[b])) e (x, y), unnest(ARRAY[a]) o
SELECT j.a, j.c FROM (r JOIN s USING (a)) j WHERE j.b IS NOT NULL
SELECT u.a, r.b FROM r LEFT JOIN s USING (a) AS u
SELECT r.a, t.c FROM r LEFT JOIN s JOIN t ON t.b = s.c ON r.a = s.a
SELECT x, y FROM r q (x, y) WHERE y = 1
SELECT r.a FROM r LEFT JOIN s ON s.a = r.b
SELECT a FROM r UNION SELECT a FROM s INTERSECT SELECT b FROM t
SELECT '1' AS x FROM t UNION SELECT a FROM r UNION SELECT 1.5 FROM s UNION VALUES (7.0::float8)
SELECT a FROM r EXCEPT SELECT min(a) FROM n
SELECT a FROM r INTERSECT ALL SELECT a FROM s
SELECT name FROM s WHERE name LIKE ANY (SELECT 'i%' FROM r) OR name NOT ILIKE ALL (SELECT 'X' FROM t)
SELECT id FROM r WHERE (a IN (SELECT a FROM s)) IN (SELECT b = 2 FROM t)
SELECT id FROM r WHERE (a, b) < ANY (SELECT a, c FROM s)
SELECT id, CASE WHEN EXISTS (SELECT FROM s WHERE s.a = r.a LIMIT 1) THEN 'some' ELSE 'none' END FROM r
SELECT id FROM r WHERE a = (SELECT min(a) FROM n) AND b = ANY (ARRAY(SELECT b FROM n WHERE n.a = r.a))
SELECT id FROM r WHERE EXISTS (SELECT FROM n WHERE n.a = r.a GROUP BY b HAVING count(*) > id)
SELECT a FROM r GROUP BY a HAVING a > 1 OR EXISTS (SELECT FROM t)
SELECT id FROM r WHERE prob > 0.55 AND a IN (SELECT a FROM s WHERE p < 0.35)
WITH RECURSIVE up (i) AS (SELECT 1 UNION SELECT i + 1 FROM up WHERE i < 2), w AS (SELECT * FROM up, r WHERE a = i) SELECT i FROM w
WITH r AS (SELECT a + 1 AS a FROM r), c AS MATERIALIZED (SELECT a FROM n) SELECT a FROM r WHERE a > (SELECT count(a) FROM c)
SELECT id FROM r WHERE EXISTS (WITH mine AS (SELECT b FROM n WHERE n.a = r.a LIMIT 5) SELECT FROM s, mine WHERE s.a = mine.b)
SELECT "a" AS "select", r.b AS from, U&"\0061" + 1 AS "x""y" FROM ONLY (r)
(SELECT a FROM r WHERE a IN (VALUES (1), (5)))
SELECT r.id, g.b FROM r RIGHT JOIN (t LEFT JOIN generate_series(t.c, 2) WITH ORDINALITY g (a, b) USING (b)) ON r.a = t.id
