-- Counting the trees of an automaton, and the outputs of a machine.

CREATE FUNCTION ocqa.count_trees(transitions text, initial text[], size int, up_to boolean DEFAULT false,
    epsilon float8 DEFAULT 0.05, delta float8 DEFAULT 0.05, method text DEFAULT 'auto', seed bigint DEFAULT NULL)
RETURNS TABLE (count numeric, low numeric, high numeric, method text)
LANGUAGE c STABLE ROWS 1 COST 1000 AS 'MODULE_PATHNAME', 'ocqa_count_trees';
COMMENT ON FUNCTION ocqa.count_trees IS
    'The number of distinct trees of a size that an automaton accepts. The query transitions returns (state, symbol, children).';

CREATE FUNCTION ocqa.count_outputs(configurations text, moves text, initial text,
    epsilon float8 DEFAULT 0.05, delta float8 DEFAULT 0.05, method text DEFAULT 'auto', seed bigint DEFAULT NULL)
RETURNS TABLE (count numeric, low numeric, high numeric, method text)
LANGUAGE c STABLE ROWS 1 COST 1000 AS 'MODULE_PATHNAME', 'ocqa_count_outputs';
COMMENT ON FUNCTION ocqa.count_outputs IS
    'The number of distinct outputs of an alternating machine. The queries return (id, kind, label) and (source, target, position).';
