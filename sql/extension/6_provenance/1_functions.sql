-- Traces, and the functions on provenance values.

CREATE OR REPLACE FUNCTION happi._traced(derivations bytea, graph text) RETURNS happi.provenance
STABLE RETURN nullif(happi._read('trace', jsonb_build_array(graph), derivations), 'null')::jsonb;

-- `names` gives the JSON that says which row a fact is, where the derivations do not.
CREATE OR REPLACE FUNCTION happi._traced_rows(derivations bytea, sources jsonb, names jsonb DEFAULT NULL)
RETURNS happi.provenance
STABLE RETURN nullif(happi._read('trace_rows', jsonb_build_array(sources, names), derivations), 'null')::jsonb;

CREATE OR REPLACE FUNCTION happi._explain(entry text, provenance happi.provenance) RETURNS text
STABLE RETURN happi._read(entry, jsonb_build_array(provenance));

CREATE OR REPLACE FUNCTION happi_trace(
    sparql text, graph regclass DEFAULT happi._graph_named('triples'), matching jsonb DEFAULT '{}'
) RETURNS TABLE (answer jsonb, provenance happi.provenance)
STABLE BEGIN ATOMIC
    SELECT * FROM happi._rows(NULL::happi._trace, 'sparql_traces', jsonb_build_array(sparql, graph::bigint, matching));
END;
COMMENT ON FUNCTION happi_trace IS 'The answers of a SPARQL query, each with its provenance.';

CREATE OR REPLACE FUNCTION happi_trace_view(name regclass) RETURNS TABLE (answer jsonb, provenance happi.provenance)
BEGIN ATOMIC
    SELECT found -> 0, (found -> 1)::happi.provenance FROM happi._as_owner(name, 'trace') found;
END;
COMMENT ON FUNCTION happi_trace_view IS 'The answers of a live view, each with its provenance.';

CREATE OR REPLACE FUNCTION happi_impact(view regclass, fact bigint)
RETURNS TABLE (answer jsonb, prob float8, prob_without float8, impact float8) STRICT
BEGIN ATOMIC
    SELECT r.* FROM happi._as_owner(view, 'impact', jsonb_build_array(fact)) found,
                    jsonb_to_record(found) r (answer jsonb, prob float8, prob_without float8, impact float8);
END;
COMMENT ON FUNCTION happi_impact(regclass, bigint) IS
    'The answers of a live view that rest on a fact, and how far each would fall without it.';

CREATE OR REPLACE FUNCTION happi_impact(view regclass, tbl regclass, key jsonb)
RETURNS TABLE (answer jsonb, prob float8, prob_without float8, impact float8) STRICT
BEGIN ATOMIC
    SELECT r.* FROM happi._as_owner(view, 'impact_of_row', jsonb_build_array(tbl::bigint, key::text)) found,
                    jsonb_to_record(found) r (answer jsonb, prob float8, prob_without float8, impact float8);
END;
COMMENT ON FUNCTION happi_impact(regclass, regclass, jsonb) IS
    'The answers of a live view that rest on a row of a table, and how far each would fall without it.';

CREATE OR REPLACE FUNCTION happi_facts(provenance happi.provenance)
RETURNS TABLE (fact bigint, source text, key jsonb, prob float8)
STABLE STRICT BEGIN ATOMIC
    SELECT * FROM json_to_recordset(happi._explain('facts', provenance)::json) r (fact bigint, source text, key jsonb, prob float8);
END;
COMMENT ON FUNCTION happi_facts IS 'Which row of which table each fact of a provenance value stands for.';

CREATE OR REPLACE FUNCTION happi._finish_provenance(state happi._ids_and_probs[]) RETURNS happi.provenance
STABLE RETURN happi._read('finish_provenance', '[]', happi._sent_rows(state, 1000000))::jsonb;

CREATE OR REPLACE AGGREGATE happi_provenance(VARIADIC ids_and_probs happi._numbers[]) (
    SFUNC = happi._append, STYPE = happi._ids_and_probs[], SSPACE = 134217728, FINALFUNC = happi._finish_provenance,
    INITCOND = '[2145483646:2145483646]={"{}"}'  -- Room for 2,000,000 rows; see happi._sent_rows.
);
COMMENT ON AGGREGATE happi_provenance(happi._numbers[]) IS
    'happi_provenance(ids, probs): a provenance value of the derivations. Each row is one derivation.';

CREATE OR REPLACE FUNCTION happi_prob(provenance happi.provenance, method text DEFAULT 'auto') RETURNS float8
STABLE STRICT RETURN happi._read('prob', jsonb_build_array(provenance, method))::float8;
COMMENT ON FUNCTION happi_prob(happi.provenance, text) IS 'The probability of an answer.';

CREATE OR REPLACE FUNCTION happi_bounds(provenance happi.provenance, OUT prob_low float8, OUT prob_high float8)
STABLE STRICT BEGIN ATOMIC
    SELECT (pair ->> 0)::float8, (pair ->> 1)::float8 FROM CAST(happi._explain('bounds', provenance) AS json) pair;
END;
COMMENT ON FUNCTION happi_bounds IS 'Proven bounds on the probability of an answer, cheaply.';

CREATE OR REPLACE FUNCTION happi_formula(provenance happi.provenance) RETURNS text
STABLE STRICT RETURN happi._explain('formula', provenance);
COMMENT ON FUNCTION happi_formula IS 'The derivation expression of an answer.';

CREATE OR REPLACE FUNCTION happi_how(provenance happi.provenance) RETURNS text
STABLE STRICT RETURN happi._explain('how', provenance);
COMMENT ON FUNCTION happi_how IS 'The how-provenance polynomial of an answer, with powers and coefficients kept.';

CREATE OR REPLACE FUNCTION happi_poly(provenance happi.provenance) RETURNS happi.poly
STABLE STRICT RETURN happi._explain('poly', provenance);
COMMENT ON FUNCTION happi_poly(happi.provenance) IS 'The flat polynomial of an answer.';

CREATE OR REPLACE FUNCTION happi_why(provenance happi.provenance) RETURNS TABLE (facts bigint[])
STABLE STRICT BEGIN ATOMIC
    SELECT facts FROM json_to_recordset(happi._explain('why', provenance)::json) r (facts bigint[]);
END;
COMMENT ON FUNCTION happi_why IS 'The minimal witnesses of an answer.';

CREATE OR REPLACE FUNCTION happi_count(provenance happi.provenance) RETURNS bigint
STABLE STRICT RETURN happi._explain('count', provenance)::bigint;
COMMENT ON FUNCTION happi_count IS 'The number of derivations of an answer.';

CREATE OR REPLACE FUNCTION happi_best(provenance happi.provenance, OUT facts bigint[], OUT prob float8)
STABLE STRICT BEGIN ATOMIC
    SELECT facts, prob FROM json_to_record(happi._explain('best', provenance)::json) r (facts bigint[], prob float8);
END;
COMMENT ON FUNCTION happi_best IS 'The likeliest derivation of an answer.';

CREATE OR REPLACE FUNCTION happi._by_fact(entry text, provenance happi.provenance) RETURNS TABLE (fact bigint, value float8)
STABLE STRICT BEGIN ATOMIC
    SELECT (pair ->> 0)::bigint, (pair ->> 1)::float8 FROM jsonb_array_elements(happi._explain(entry, provenance)::jsonb) pair;
END;

CREATE OR REPLACE FUNCTION happi_influence(provenance happi.provenance) RETURNS TABLE (fact bigint, influence float8)
STABLE STRICT BEGIN ATOMIC
    SELECT * FROM happi._by_fact('influence', provenance);
END;
COMMENT ON FUNCTION happi_influence IS 'For each fact, the probability of an answer with it less that without it.';

CREATE OR REPLACE FUNCTION happi_shapley(provenance happi.provenance) RETURNS TABLE (fact bigint, value float8)
STABLE STRICT BEGIN ATOMIC
    SELECT * FROM happi._by_fact('shapley', provenance);
END;
COMMENT ON FUNCTION happi_shapley IS 'The expected Shapley value of each fact of an answer.';

CREATE OR REPLACE FUNCTION happi_what_if(provenance happi.provenance, changes jsonb) RETURNS float8
STABLE STRICT RETURN happi._read('what_if', jsonb_build_array(provenance, changes))::float8;
COMMENT ON FUNCTION happi_what_if IS 'The probability of an answer with some facts'' probabilities replaced.';

CREATE OR REPLACE FUNCTION happi_given(provenance happi.provenance, evidence happi.provenance) RETURNS float8
STABLE STRICT RETURN happi._read('given', jsonb_build_array(provenance, evidence))::float8;
COMMENT ON FUNCTION happi_given IS 'The probability of an answer, given that another holds.';

CREATE OR REPLACE FUNCTION happi_dot(provenance happi.provenance) RETURNS text
STABLE STRICT RETURN happi._explain('dot', provenance);
COMMENT ON FUNCTION happi_dot IS 'A Graphviz drawing of the provenance of an answer.';
