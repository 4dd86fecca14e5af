-- The functions with which owners declare rules and priorities, and those that show what rules do.
-- The library reads a text under the caller's search_path, and then calls add_rule or set_priority.

CREATE VIEW ocqa.rules (relation, name, rule, origin) AS
SELECT d.relation, CASE d.kind WHEN 'key' THEN d.kind ELSE d.name END,
       ocqa_private.written(d.kind, d.parts, ocqa_private.column_names(d.relation, d.columns)), 'declared'
FROM ocqa._live_declaration d
WHERE d.kind IN ('key', 'rule')
UNION ALL
SELECT k.relation, c.conname::text COLLATE "default", ocqa_private.written('key', NULL, k.columns), k.origin
FROM ocqa.keys k JOIN pg_constraint c ON c.conrelid = k.relation AND c.contype = 'p'
WHERE NOT EXISTS (SELECT FROM ocqa._live_declaration d WHERE d.relation = k.relation AND d.kind IN ('key', 'rule'));
COMMENT ON VIEW ocqa.rules IS 'Every rule in force: a relation''s declared rules, or else its PRIMARY KEY.';
COMMENT ON COLUMN ocqa.rules.relation IS 'The table or view.';
COMMENT ON COLUMN ocqa.rules.name IS 'The rule''s name; that of ocqa.declare_key is "key".';
COMMENT ON COLUMN ocqa.rules.rule IS 'The rule, as ocqa.declare_rule takes it; ?dropped? stands for a lost column.';
COMMENT ON COLUMN ocqa.rules.origin IS '"declared" or "primary key".';

CREATE VIEW ocqa.priorities (relation, ordering) AS
SELECT d.relation, ocqa_private.written(d.kind, d.parts, ocqa_private.column_names(d.relation, d.columns))
FROM ocqa._live_declaration d
WHERE d.kind = 'priority';
COMMENT ON VIEW ocqa.priorities IS 'Every declared priority.';
COMMENT ON COLUMN ocqa.priorities.relation IS 'The table or view.';
COMMENT ON COLUMN ocqa.priorities.ordering IS 'The ORDER BY list, as ocqa.declare_priority takes it.';

CREATE VIEW ocqa.weight_columns (relation, column_name) AS
SELECT d.relation, (ocqa_private.column_names(d.relation, d.columns))[1]
FROM ocqa._live_declaration d
WHERE d.kind = 'weight';
COMMENT ON VIEW ocqa.weight_columns IS 'Every declared weight column.';
COMMENT ON COLUMN ocqa.weight_columns.relation IS 'The table or view.';
COMMENT ON COLUMN ocqa.weight_columns.column_name IS 'The weight column; NULL if it was dropped.';

CREATE FUNCTION ocqa_private.column_numbers(relation regclass, names text[]) RETURNS int2[]
LANGUAGE sql STABLE STRICT
RETURN ARRAY(SELECT ocqa_private.column_number(relation, c.name)
             FROM unnest(names) WITH ORDINALITY c(name, place) ORDER BY c.place);
COMMENT ON FUNCTION ocqa_private.column_numbers IS 'Internal: the numbers of named columns, or an error.';

CREATE FUNCTION ocqa_private.check_priority(target regclass) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF EXISTS (SELECT FROM ocqa.priorities WHERE relation = target) THEN
        IF (SELECT count(*) > 1 OR NOT bool_and(rule LIKE 'UNIQUE%') FROM ocqa.rules WHERE relation = target) THEN
            RAISE feature_not_supported USING
                MESSAGE = format('pg_ocqa does not support a priority on %s, whose rules would not be one UNIQUE rule', target),
                HINT = 'Forget the priority or the other rules. A weight favours rows under any rules.';
        END IF;
    END IF;
END
$$;
COMMENT ON FUNCTION ocqa_private.check_priority IS 'Internal: fails if a relation''s priority does not go with its rules.';

CREATE FUNCTION ocqa_private.add_rule(target regclass, rule_name text, parts text[], names text[], is_key boolean)
RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    numbers int2[] := ocqa_private.column_numbers(target, names);
    stem text;
    attempt int := 1;
BEGIN
    IF rule_name IS NULL THEN
        IF EXISTS (SELECT FROM ocqa.rules WHERE relation = target AND origin = 'declared'
                       AND rule = ocqa_private.written('rule', parts, names)) THEN
            RETURN;
        END IF;
        -- Sessions that name rules of one relation at once must not pick the same name.
        PERFORM pg_advisory_xact_lock('ocqa._declaration'::regclass::oid::int, target::oid::int);
        stem := (SELECT string_agg(name || '_', '' ORDER BY place) FROM (
            SELECT name, min(place) FROM unnest(names) WITH ORDINALITY c(name, place) GROUP BY name) c(name, place));
        stem := left(coalesce(stem, ''), 44);
        WHILE octet_length(stem) > 44 LOOP
            stem := left(stem, -1);
        END LOOP;
        stem := stem || CASE left(parts[1], 1) WHEN 'U' THEN 'unique' WHEN 'E' THEN 'exclude' ELSE 'determines' END;
        rule_name := stem;
        WHILE EXISTS (SELECT FROM ocqa._live_declaration WHERE relation = target AND name = rule_name) LOOP
            attempt := attempt + 1;
            rule_name := stem || '_' || attempt;
        END LOOP;
    ELSIF octet_length(rule_name) NOT BETWEEN 1 AND 63 THEN
        RAISE invalid_parameter_value USING MESSAGE = 'the name of a rule must have from 1 to 63 bytes';
    END IF;
    IF rule_name = 'key' THEN
        INSERT INTO ocqa._request VALUES (target, 'key', numbers, '', CASE WHEN NOT is_key THEN parts END);
    ELSE
        INSERT INTO ocqa._request VALUES (target, 'rule', numbers, rule_name, parts);
    END IF;
    PERFORM ocqa_private.check_priority(target);
END
$$;
COMMENT ON FUNCTION ocqa_private.add_rule IS 'Internal: stores a rule that the library has read, and names it if need be.';

CREATE FUNCTION ocqa_private.set_priority(target regclass, parts text[], names text[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    INSERT INTO ocqa._request VALUES (target, 'priority', ocqa_private.column_numbers(target, names), '', parts);
    PERFORM ocqa_private.check_priority(target);
END
$$;
COMMENT ON FUNCTION ocqa_private.set_priority IS 'Internal: stores a priority that the library has read, or forgets it.';

CREATE FUNCTION ocqa.declare_rule(relation regclass, rule text, name text DEFAULT NULL) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'ocqa_declare_rule';
COMMENT ON FUNCTION ocqa.declare_rule IS
    'Adds a UNIQUE, EXCLUDE or DETERMINES rule, without enforcing it; the same name replaces. Owner only.';

CREATE FUNCTION ocqa.declare_priority(relation regclass, ordering text) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'ocqa_declare_priority';
COMMENT ON FUNCTION ocqa.declare_priority IS
    'Declares an ORDER BY list; only the rows that sort first for their key remain. NULL forgets it. Owner only.';

CREATE FUNCTION ocqa.drop_rule(relation regclass, name text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM ocqa_private.lock_as_owner(relation);
    IF name IS NULL THEN
        RAISE invalid_parameter_value USING MESSAGE = 'name must not be NULL';
    ELSIF name = 'key' THEN
        PERFORM ocqa.drop_key(relation);
    ELSIF EXISTS (SELECT FROM ocqa._live_declaration d
                  WHERE (d.relation, d.kind, d.name) = (drop_rule.relation, 'rule', drop_rule.name)) THEN
        INSERT INTO ocqa._request VALUES (relation, 'rule', NULL, name);
    ELSE
        RAISE NOTICE 'relation % has no declared rule "%", skipping', relation, name;
    END IF;
END
$$;
COMMENT ON FUNCTION ocqa.drop_rule IS 'Forgets the rule with this name. Owner only.';

-- An element gets a COLLATE where that can change what is equal. A unique index whose operator class has
-- an equality of its own becomes an EXCLUDE rule with that operator.
CREATE FUNCTION ocqa_private.rule_of_index(index_id oid) RETURNS text
LANGUAGE plpgsql STABLE STRICT
SET search_path = pg_catalog, pg_temp SET DateStyle = ISO SET extra_float_digits = 3 AS $$
DECLARE
    source pg_index := (SELECT i FROM pg_index i WHERE indexrelid = index_id);
    operators oid[] := (SELECT conexclop FROM pg_constraint WHERE conindid = index_id AND contype IN ('x', 'p', 'u'));
    is_unique boolean := operators IS NULL;
    class pg_opclass;
    operator_id oid;
    element text;
    elements text[];
    tests text[];
BEGIN
    FOR place IN 1..source.indnkeyatts LOOP
        element := pg_get_indexdef(index_id, place, false);
        IF source.indcollation[place - 1] <> 0 AND EXISTS (
            SELECT FROM pg_collation c WHERE NOT c.collisdeterministic AND (c.oid = source.indcollation[place - 1]
                OR c.oid IN (SELECT attcollation FROM pg_attribute
                             WHERE attrelid = source.indrelid AND source.indkey[place - 1] IN (0, attnum))))
        THEN
            element := format('%s COLLATE %s', element, source.indcollation[place - 1]::regcollation);
        END IF;
        operator_id := operators[place];
        IF operator_id IS NULL THEN
            SELECT * INTO class FROM pg_opclass WHERE oid = source.indclass[place - 1];
            operator_id := (SELECT amopopr FROM pg_amop WHERE (amopfamily, amoplefttype, amoprighttype, amopstrategy)
                                = (class.opcfamily, class.opcintype, class.opcintype, 3));
            is_unique := is_unique AND operator_id IS NOT DISTINCT FROM (
                SELECT o.amopopr
                FROM pg_attribute a JOIN pg_type t ON t.oid = a.atttypid
                JOIN pg_opclass c ON c.opcdefault AND c.opcmethod = class.opcmethod
                    AND c.opcintype IN (t.oid, t.typbasetype, class.opcintype)
                JOIN pg_amop o ON (o.amopfamily, o.amoplefttype, o.amoprighttype, o.amopstrategy)
                    = (c.opcfamily, c.opcintype, c.opcintype, 3)
                WHERE (a.attrelid, a.attnum) = (index_id, place)
                ORDER BY c.opcintype = class.opcintype LIMIT 1);
        END IF;
        elements := elements || element;
        tests := tests || (SELECT format('%s WITH OPERATOR(%s.%s)', element, oprnamespace::regnamespace, oprname)
                           FROM pg_operator WHERE oid = operator_id);
    END LOOP;
    IF source.indnullsnotdistinct AND NOT is_unique THEN
        RAISE feature_not_supported USING MESSAGE = format(
            'pg_ocqa does not support index %s, which has both NULLS NOT DISTINCT and an equality of its own',
            index_id::regclass);
    END IF;
    RETURN concat(
        CASE WHEN NOT is_unique THEN 'EXCLUDE' WHEN source.indnullsnotdistinct THEN 'UNIQUE NULLS NOT DISTINCT' ELSE 'UNIQUE' END,
        ' (', array_to_string(CASE WHEN is_unique THEN elements ELSE tests END, ', '), ')',
        ' WHERE ' || pg_get_expr(source.indpred, source.indrelid));
END
$$;
COMMENT ON FUNCTION ocqa_private.rule_of_index IS 'Internal: the rule that a unique index or an exclusion constraint enforces.';

CREATE FUNCTION ocqa.declare_rules_like(relation regclass, source regclass) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    class pg_class;
BEGIN
    PERFORM ocqa_private.lock_as_owner(relation);
    IF source IS NULL THEN
        RAISE invalid_parameter_value USING MESSAGE = 'source must not be NULL';
    END IF;
    FOR class IN
        SELECT c.* FROM pg_index i JOIN pg_class c ON c.oid = i.indexrelid
        WHERE i.indrelid = source AND (i.indisunique OR i.indisexclusion) ORDER BY c.relname
    LOOP
        PERFORM ocqa.declare_rule(relation, ocqa_private.rule_of_index(class.oid), class.relname);
    END LOOP;
    IF NOT FOUND THEN
        RAISE invalid_parameter_value USING
            MESSAGE = format('source %s has no unique index and no exclusion constraint', source),
            HINT = 'To copy declared rules, pass those in the view ocqa.rules to ocqa.declare_rule.';
    END IF;
END
$$;
COMMENT ON FUNCTION ocqa.declare_rules_like IS
    'Declares a rule for each unique index and exclusion constraint of source, under its name. Owner only.';

CREATE FUNCTION ocqa.best_repair(relation anyelement, keys jsonb DEFAULT NULL) RETURNS SETOF anyelement
LANGUAGE c STABLE COST 1000 AS 'MODULE_PATHNAME', 'ocqa_best_repair';
COMMENT ON FUNCTION ocqa.best_repair IS
    'The rows of the maximal repair with the greatest product of weights, of the relation given as NULL::name.';

CREATE FUNCTION ocqa_private.profile(regclass)
RETURNS TABLE (relation regclass, name text, rows bigint, copies bigint, conflicting bigint, components bigint, largest bigint)
LANGUAGE c STABLE ROWS 2 COST 1000 AS 'MODULE_PATHNAME', 'ocqa_profile';
COMMENT ON FUNCTION ocqa_private.profile IS 'Internal: ocqa.profile for one relation.';

CREATE FUNCTION ocqa.profile(relation regclass DEFAULT NULL)
RETURNS TABLE (relation regclass, name text, rows bigint, copies bigint, conflicting bigint, components bigint, largest bigint)
LANGUAGE sql STABLE ROWS 10 COST 1000
BEGIN ATOMIC
    SELECT p.*
    FROM (SELECT $1 WHERE $1 IS NOT NULL
          UNION ALL
          SELECT c.oid::regclass FROM pg_class c
          WHERE $1 IS NULL AND c.oid IN (SELECT r.relation FROM ocqa.rules r) AND c.relispopulated
              AND has_schema_privilege(c.relnamespace, 'USAGE')
              AND NOT EXISTS (SELECT FROM pg_attribute a WHERE a.attrelid = c.oid AND a.attnum > 0
                                  AND NOT has_column_privilege(c.oid, a.attnum, 'SELECT'))) r(id),
        ocqa_private.profile(r.id) p
    ORDER BY p.relation::text COLLATE "C", p.name COLLATE "C";
END;
COMMENT ON FUNCTION ocqa.profile IS
    'How often a relation breaks each of its rules; without an argument, each that the caller can read.';
