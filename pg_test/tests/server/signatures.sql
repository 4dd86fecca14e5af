-- Each function that users call, with its arguments and its result as the reference writes them.
SELECT format('%s(%s)', proname, regexp_replace(replace(without_casts, 'double precision', 'float8'),
           'epsilon float8 DEFAULT 0.05, delta float8 DEFAULT 0.05, semantics .* scope regclass\[\] DEFAULT NULL', 'options')),
       replace(replace(pg_get_function_result(oid), 'double precision', 'float8'), 'TABLE', '')
FROM pg_proc, regexp_replace(pg_get_function_arguments(oid), '::[a-z]+(\[\])?', '', 'g') without_casts
WHERE pronamespace = 'ocqa'::regnamespace AND proname !~ '^(_|view_)'
    -- The overloads without argument names only resolve calls with two untyped constants.
    AND proargnames IS NOT NULL
ORDER BY 1
