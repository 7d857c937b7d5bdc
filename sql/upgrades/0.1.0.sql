CREATE TYPE happi._answer AS (answer jsonb, prob float8, prob_low float8, prob_high float8);
CREATE TYPE happi._trace AS (answer jsonb, provenance happi.provenance);
