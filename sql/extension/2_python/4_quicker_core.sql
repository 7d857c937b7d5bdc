-- Functions of the core, with what only a superuser may give them.

CREATE OR REPLACE FUNCTION happi._hash(bytes bytea, seed bigint) RETURNS bigint
LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE AS 'hashvarlenaextended';

-- random(), but allowed in parallel workers. Were it volatile, PostgreSQL would plan its queries differently.
CREATE OR REPLACE FUNCTION happi._random() RETURNS float8 LANGUAGE internal STABLE PARALLEL SAFE AS 'drandom';

-- Citus would leave this setting off until the commit.
ALTER FUNCTION happi._plan_of SET citus.enable_local_execution = off;
