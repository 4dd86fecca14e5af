-- Summaries, and what a query needs to run on one repair.

CREATE FUNCTION ocqa.summarize(query text,
    epsilon float8 DEFAULT 0.05, delta float8 DEFAULT 0.05,
    semantics text DEFAULT 'repairs', method text DEFAULT 'auto', seed bigint DEFAULT NULL,
    keys jsonb DEFAULT NULL, min_frequency float8 DEFAULT 0, scope regclass[] DEFAULT NULL,
    coverage float8 DEFAULT 0.9, identify text[] DEFAULT NULL)
RETURNS TABLE (answer jsonb, measure text, frequency float8,
               expected float8, expected_error float8, mean float8,
               low jsonb, median jsonb, high jsonb, minimum jsonb, maximum jsonb,
               histogram text, method text)
LANGUAGE c STABLE COST 1000 AS 'MODULE_PATHNAME', 'ocqa_summarize';
COMMENT ON FUNCTION ocqa.summarize IS
    'The distribution over repairs of each aggregate of a query: its expected value, quantiles and bounds.';

-- The low cost puts it before a scan's other filters.
CREATE FUNCTION ocqa_private.in_repair(relation oid, place tid) RETURNS boolean
LANGUAGE c STABLE STRICT PARALLEL RESTRICTED COST 0.01 AS 'MODULE_PATHNAME', 'ocqa_in_repair';
COMMENT ON FUNCTION ocqa_private.in_repair IS
    'Internal: while a query runs on one repair, true for a row of it and else NULL.';
