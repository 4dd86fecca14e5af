-- The functions of the library. src/api reads their arguments by position.
--
-- They are STABLE, so that a call sees its statement's snapshot, and not STRICT, so that a NULL
-- argument is either a default or an error, never an empty result.

CREATE FUNCTION ocqa.repair_frequency(query text,
    epsilon float8 DEFAULT 0.05, delta float8 DEFAULT 0.05,
    semantics text DEFAULT 'repairs', method text DEFAULT 'auto', seed bigint DEFAULT NULL,
    keys jsonb DEFAULT NULL, min_frequency float8 DEFAULT 0, scope regclass[] DEFAULT NULL)
RETURNS TABLE (answer jsonb, frequency float8, low float8, high float8, certain boolean, method text)
LANGUAGE c STABLE COST 1000 AS 'MODULE_PATHNAME', 'ocqa_repair_frequency';
COMMENT ON FUNCTION ocqa.repair_frequency IS
    'Each answer of a query, with the share of repairs in which it holds, the most frequent first.';

CREATE FUNCTION ocqa.repair_frequency_log10(query text,
    epsilon float8 DEFAULT 0.05, delta float8 DEFAULT 0.05,
    semantics text DEFAULT 'repairs', method text DEFAULT 'auto', seed bigint DEFAULT NULL,
    keys jsonb DEFAULT NULL, min_frequency float8 DEFAULT 0, scope regclass[] DEFAULT NULL)
RETURNS TABLE (answer jsonb, log10_frequency float8, log10_low float8, log10_high float8,
               certain boolean, method text)
LANGUAGE c STABLE COST 1000 AS 'MODULE_PATHNAME', 'ocqa_repair_frequency_log10';
COMMENT ON FUNCTION ocqa.repair_frequency_log10 IS
    'repair_frequency with decimal logarithms, for frequencies below the range of float8.';

CREATE FUNCTION ocqa.repair_rows(query text,
    epsilon float8 DEFAULT 0.05, delta float8 DEFAULT 0.05,
    semantics text DEFAULT 'repairs', method text DEFAULT 'auto', seed bigint DEFAULT NULL,
    keys jsonb DEFAULT NULL, min_frequency float8 DEFAULT 0, scope regclass[] DEFAULT NULL)
RETURNS SETOF record
LANGUAGE c STABLE COST 1000 AS 'MODULE_PATHNAME', 'ocqa_repair_rows';
COMMENT ON FUNCTION ocqa.repair_rows IS
    'The query''s own columns, then frequency, and any of low, high, certain and method.';

CREATE FUNCTION ocqa.create_view(name text, query text,
    epsilon float8 DEFAULT 0.05, delta float8 DEFAULT 0.05,
    semantics text DEFAULT 'repairs', method text DEFAULT 'auto', seed bigint DEFAULT NULL,
    keys jsonb DEFAULT NULL, min_frequency float8 DEFAULT 0, scope regclass[] DEFAULT NULL)
RETURNS void
LANGUAGE c VOLATILE COST 1000 AS 'MODULE_PATHNAME', 'ocqa_create_view';
COMMENT ON FUNCTION ocqa.create_view IS
    'Creates a typed view of a query''s answers and their frequencies.';

CREATE FUNCTION ocqa.view_rows(search_path text, relations regclass[], query text, epsilon float8, delta float8,
    semantics text, method text, seed bigint, keys jsonb, min_frequency float8, scope regclass[])
RETURNS SETOF record
LANGUAGE c STABLE COST 1000 AS 'MODULE_PATHNAME', 'ocqa_view_rows';
COMMENT ON FUNCTION ocqa.view_rows IS
    'What the views that release 0.1.0 made call.';

CREATE FUNCTION ocqa.count_repairs(VARIADIC relations regclass[])
RETURNS numeric
LANGUAGE c STABLE COST 1000 AS 'MODULE_PATHNAME', 'ocqa_count_repairs';
COMMENT ON FUNCTION ocqa.count_repairs(regclass[]) IS
    'The number of repairs of some relations.';

CREATE FUNCTION ocqa.count_repairs(relations regclass[], semantics text)
RETURNS numeric
LANGUAGE c STABLE COST 1000 AS 'MODULE_PATHNAME', 'ocqa_count_repairs';
COMMENT ON FUNCTION ocqa.count_repairs(regclass[], text) IS
    'The number of repairs, sequences or subsets of some relations.';

CREATE FUNCTION ocqa.count_repairs(text, text)
RETURNS numeric
LANGUAGE sql STABLE
RETURN CASE WHEN ltrim($1) LIKE '{%' THEN ocqa.count_repairs($1::regclass[], $2)
            WHEN lower(btrim($2)) IN ('repairs', 'subset_repairs', 'sequences', 'subsets', 'operations', 'trust', 'weights')
                AND to_regclass($2) IS NULL THEN ocqa.count_repairs(ARRAY[$1::regclass], $2)
            ELSE ocqa.count_repairs($1::regclass, $2::regclass) END;
COMMENT ON FUNCTION ocqa.count_repairs(text, text) IS
    'Takes two untyped constants: two relations, or else a relation or an array of them, and a semantics.';

CREATE FUNCTION ocqa.count_repairs_log10(VARIADIC relations regclass[])
RETURNS float8
LANGUAGE c STABLE COST 1000 AS 'MODULE_PATHNAME', 'ocqa_count_repairs_log10';
COMMENT ON FUNCTION ocqa.count_repairs_log10(regclass[]) IS
    'The decimal logarithm of the number of repairs of some relations.';

CREATE FUNCTION ocqa.count_repairs_log10(relations regclass[], semantics text)
RETURNS float8
LANGUAGE c STABLE COST 1000 AS 'MODULE_PATHNAME', 'ocqa_count_repairs_log10';
COMMENT ON FUNCTION ocqa.count_repairs_log10(regclass[], text) IS
    'The decimal logarithm of the number of repairs, sequences or subsets of some relations.';

CREATE FUNCTION ocqa.count_repairs_log10(text, text)
RETURNS float8
LANGUAGE sql STABLE
RETURN CASE WHEN ltrim($1) LIKE '{%' THEN ocqa.count_repairs_log10($1::regclass[], $2)
            WHEN lower(btrim($2)) IN ('repairs', 'subset_repairs', 'sequences', 'subsets', 'operations', 'trust', 'weights')
                AND to_regclass($2) IS NULL THEN ocqa.count_repairs_log10(ARRAY[$1::regclass], $2)
            ELSE ocqa.count_repairs_log10($1::regclass, $2::regclass) END;
COMMENT ON FUNCTION ocqa.count_repairs_log10(text, text) IS
    'Takes two untyped constants: two relations, or else a relation or an array of them, and a semantics.';

CREATE FUNCTION ocqa.repair_count(query text,
    epsilon float8 DEFAULT 0.05, delta float8 DEFAULT 0.05,
    semantics text DEFAULT 'repairs', method text DEFAULT 'auto', seed bigint DEFAULT NULL,
    keys jsonb DEFAULT NULL, min_frequency float8 DEFAULT 0, scope regclass[] DEFAULT NULL)
RETURNS TABLE (answer jsonb, entailing numeric, total numeric, method text)
LANGUAGE c STABLE COST 1000 AS 'MODULE_PATHNAME', 'ocqa_repair_count';
COMMENT ON FUNCTION ocqa.repair_count IS
    'Each answer of a query, with the number of repairs in which it holds and the number of all repairs.';

CREATE FUNCTION ocqa.repair_count_log10(query text,
    epsilon float8 DEFAULT 0.05, delta float8 DEFAULT 0.05,
    semantics text DEFAULT 'repairs', method text DEFAULT 'auto', seed bigint DEFAULT NULL,
    keys jsonb DEFAULT NULL, min_frequency float8 DEFAULT 0, scope regclass[] DEFAULT NULL)
RETURNS TABLE (answer jsonb, log10_entailing float8, log10_total float8, method text)
LANGUAGE c STABLE COST 1000 AS 'MODULE_PATHNAME', 'ocqa_repair_count_log10';
COMMENT ON FUNCTION ocqa.repair_count_log10 IS
    'repair_count with decimal logarithms, for counts past the range of numeric.';

CREATE FUNCTION ocqa.count_answers(query text,
    epsilon float8 DEFAULT 0.05, delta float8 DEFAULT 0.05, seed bigint DEFAULT NULL)
RETURNS TABLE (answers numeric, method text)
LANGUAGE c STABLE ROWS 1 COST 1000 AS 'MODULE_PATHNAME', 'ocqa_count_answers';
COMMENT ON FUNCTION ocqa.count_answers IS
    'The number of distinct answers of a query on the rows as they are, without listing them.';

CREATE FUNCTION ocqa.sample_repair(relation anyelement,
    semantics text DEFAULT 'repairs', seed bigint DEFAULT NULL,
    keys jsonb DEFAULT NULL, scope regclass[] DEFAULT NULL)
RETURNS SETOF anyelement
LANGUAGE c VOLATILE COST 1000 AS 'MODULE_PATHNAME', 'ocqa_sample_repair';
COMMENT ON FUNCTION ocqa.sample_repair IS
    'The rows of one random repair of the relation given as NULL::name.';

CREATE FUNCTION ocqa.decompose(query text, keys jsonb DEFAULT NULL)
RETURNS TABLE (node int, parent int, relations text[], variables text[])
LANGUAGE c STABLE COST 1000 AS 'MODULE_PATHNAME', 'ocqa_decompose';
COMMENT ON FUNCTION ocqa.decompose IS
    'A generalized hypertree decomposition of a query; its width is the longest list of relations.';

CREATE FUNCTION ocqa.explain(query text,
    epsilon float8 DEFAULT 0.05, delta float8 DEFAULT 0.05,
    semantics text DEFAULT 'repairs', method text DEFAULT 'auto', seed bigint DEFAULT NULL,
    keys jsonb DEFAULT NULL, min_frequency float8 DEFAULT 0, scope regclass[] DEFAULT NULL)
RETURNS SETOF text
LANGUAGE c STABLE COST 1000 AS 'MODULE_PATHNAME', 'ocqa_explain';
COMMENT ON FUNCTION ocqa.explain IS
    'Runs a query as repair_frequency does, and reports keys, conflicts, decomposition, SQL and methods.';

CREATE FUNCTION ocqa.conflicts(relation regclass, keys jsonb DEFAULT NULL)
RETURNS TABLE (key jsonb, facts bigint, differing text[])
LANGUAGE c STABLE COST 1000 AS 'MODULE_PATHNAME', 'ocqa_conflicts';
COMMENT ON FUNCTION ocqa.conflicts IS
    'The keys of a relation that several facts share, the largest block first.';

CREATE FUNCTION ocqa.why(query text, answer jsonb,
    epsilon float8 DEFAULT 0.05, delta float8 DEFAULT 0.05,
    semantics text DEFAULT 'repairs', method text DEFAULT 'auto', seed bigint DEFAULT NULL,
    keys jsonb DEFAULT NULL, min_frequency float8 DEFAULT 0, scope regclass[] DEFAULT NULL)
RETURNS TABLE (relation regclass, key jsonb, fact jsonb, frequency_if_kept float8)
LANGUAGE c STABLE COST 1000 AS 'MODULE_PATHNAME', 'ocqa_why';
COMMENT ON FUNCTION ocqa.why IS
    'The conflicts that an answer hangs on, and its frequency if each of their facts were kept.';
