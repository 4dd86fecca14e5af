-- Views, bound values, and the planner's help. src/api/view/stored.rs describes a view's arguments.

CREATE FUNCTION ocqa.plan_call(internal) RETURNS internal
LANGUAGE c IMMUTABLE STRICT AS 'MODULE_PATHNAME', 'ocqa_plan_call';
COMMENT ON FUNCTION ocqa.plan_call IS
    'Tells the planner how many rows a call returns, and passes filters into it. Only the planner calls it.';

ALTER FUNCTION ocqa.repair_frequency SUPPORT ocqa.plan_call;
ALTER FUNCTION ocqa.repair_frequency_log10 SUPPORT ocqa.plan_call;
ALTER FUNCTION ocqa.repair_rows SUPPORT ocqa.plan_call;
ALTER FUNCTION ocqa.repair_count SUPPORT ocqa.plan_call;
ALTER FUNCTION ocqa.repair_count_log10 SUPPORT ocqa.plan_call;
ALTER FUNCTION ocqa.sample_repair SUPPORT ocqa.plan_call;
ALTER FUNCTION ocqa.view_rows SUPPORT ocqa.plan_call;

CREATE FUNCTION ocqa.view_answers(query boolean, relations boolean[], details jsonb, epsilon float8, delta float8,
    semantics text, method text, seed bigint, keys jsonb, min_frequency float8, scope regclass[])
RETURNS SETOF record
LANGUAGE c STABLE COST 1000 SUPPORT ocqa.plan_call AS 'MODULE_PATHNAME', 'ocqa_view_answers';
COMMENT ON FUNCTION ocqa.view_answers IS 'What the views of create_view call.';

CREATE FUNCTION ocqa.replace_view(name text, query text,
    epsilon float8 DEFAULT 0.05, delta float8 DEFAULT 0.05,
    semantics text DEFAULT 'repairs', method text DEFAULT 'auto', seed bigint DEFAULT NULL,
    keys jsonb DEFAULT NULL, min_frequency float8 DEFAULT 0, scope regclass[] DEFAULT NULL)
RETURNS void
LANGUAGE c VOLATILE COST 1000 AS 'MODULE_PATHNAME', 'ocqa_replace_view';
COMMENT ON FUNCTION ocqa.replace_view IS
    'create_view, but a view of that name is replaced, and keeps its grants and dependent views.';

CREATE FUNCTION ocqa.bind(query text, params jsonb) RETURNS text
LANGUAGE c STABLE COST 100 AS 'MODULE_PATHNAME', 'ocqa_bind';
COMMENT ON FUNCTION ocqa.bind IS 'The query with the values of a JSON array in place of $1, $2 and so on.';
