-- Views, bound values, and the planner's help. src/api/view/stored.rs describes a view's arguments.

CREATE FUNCTION ocqa_private.plan_call(internal) RETURNS internal
LANGUAGE c IMMUTABLE STRICT AS 'MODULE_PATHNAME', 'ocqa_plan_call';
COMMENT ON FUNCTION ocqa_private.plan_call IS
    'Internal: tells the planner how many rows a call returns, and passes filters into it.';

ALTER FUNCTION ocqa.repair_frequency SUPPORT ocqa_private.plan_call;
ALTER FUNCTION ocqa.repair_frequency_log10 SUPPORT ocqa_private.plan_call;
ALTER FUNCTION ocqa.repair_rows SUPPORT ocqa_private.plan_call;
ALTER FUNCTION ocqa.repair_count SUPPORT ocqa_private.plan_call;
ALTER FUNCTION ocqa.repair_count_log10 SUPPORT ocqa_private.plan_call;
ALTER FUNCTION ocqa.sample_repair SUPPORT ocqa_private.plan_call;
ALTER FUNCTION ocqa.best_repair SUPPORT ocqa_private.plan_call;
ALTER FUNCTION ocqa.summarize SUPPORT ocqa_private.plan_call;
ALTER FUNCTION ocqa.view_rows SUPPORT ocqa_private.plan_call;

CREATE FUNCTION ocqa.view_answers(query boolean, relations boolean[], details jsonb, epsilon float8, delta float8,
    semantics text, method text, seed bigint, keys jsonb, min_frequency float8, scope regclass[])
RETURNS SETOF record
LANGUAGE c STABLE COST 1000 SUPPORT ocqa_private.plan_call AS 'MODULE_PATHNAME', 'ocqa_view_answers';
COMMENT ON FUNCTION ocqa.view_answers IS 'What the views of create_view call.';

CREATE FUNCTION ocqa.replace_view(name text, query text,
    epsilon float8 DEFAULT 0.05, delta float8 DEFAULT 0.05,
    semantics text DEFAULT 'repairs', method text DEFAULT 'auto', seed bigint DEFAULT NULL,
    keys jsonb DEFAULT NULL, min_frequency float8 DEFAULT 0, scope regclass[] DEFAULT NULL)
RETURNS void
LANGUAGE c VOLATILE COST 1000 AS 'MODULE_PATHNAME', 'ocqa_replace_view';
COMMENT ON FUNCTION ocqa.replace_view IS
    'create_view, but a view of that name is replaced, and keeps its grants and dependent views.';

CREATE FUNCTION ocqa.view_summary(query boolean, relations boolean[], details jsonb, epsilon float8, delta float8,
    semantics text, method text, seed bigint, keys jsonb, min_frequency float8, scope regclass[],
    coverage float8, identify text[])
RETURNS SETOF record
LANGUAGE c STABLE COST 1000 SUPPORT ocqa_private.plan_call AS 'MODULE_PATHNAME', 'ocqa_view_summary';
COMMENT ON FUNCTION ocqa.view_summary IS 'What the views of create_summary_view call.';

CREATE FUNCTION ocqa.create_summary_view(name text, query text,
    epsilon float8 DEFAULT 0.05, delta float8 DEFAULT 0.05,
    semantics text DEFAULT 'repairs', method text DEFAULT 'auto', seed bigint DEFAULT NULL,
    keys jsonb DEFAULT NULL, min_frequency float8 DEFAULT 0, scope regclass[] DEFAULT NULL,
    coverage float8 DEFAULT 0.9, identify text[] DEFAULT NULL)
RETURNS void
LANGUAGE c VOLATILE COST 1000 AS 'MODULE_PATHNAME', 'ocqa_create_summary_view';
COMMENT ON FUNCTION ocqa.create_summary_view IS
    'Creates a typed view with the expected value and the quantiles of each aggregate of a query.';

CREATE FUNCTION ocqa.replace_summary_view(name text, query text,
    epsilon float8 DEFAULT 0.05, delta float8 DEFAULT 0.05,
    semantics text DEFAULT 'repairs', method text DEFAULT 'auto', seed bigint DEFAULT NULL,
    keys jsonb DEFAULT NULL, min_frequency float8 DEFAULT 0, scope regclass[] DEFAULT NULL,
    coverage float8 DEFAULT 0.9, identify text[] DEFAULT NULL)
RETURNS void
LANGUAGE c VOLATILE COST 1000 AS 'MODULE_PATHNAME', 'ocqa_replace_summary_view';
COMMENT ON FUNCTION ocqa.replace_summary_view IS
    'create_summary_view, but a view of that name is replaced, and keeps its grants and dependent views.';

CREATE FUNCTION ocqa.bind(query text, params jsonb) RETURNS text
LANGUAGE c STABLE COST 100 AS 'MODULE_PATHNAME', 'ocqa_bind';
COMMENT ON FUNCTION ocqa.bind IS 'The query with the values of a JSON array in place of $1, $2 and so on.';
