-- Rules, priorities and weights, and a schema for the internal functions.

CREATE SCHEMA ocqa_private;
COMMENT ON SCHEMA ocqa_private IS 'Internal: the functions that those of schema ocqa are made of.';

DO $$
DECLARE
    name text;
BEGIN
    FOREACH name IN ARRAY ARRAY[
        'birth', 'column_names', 'holds_numbers', 'mending_hint', 'lock_as_owner', 'check_request',
        'store_request', 'refuse_direct_write', 'ignore_publisher', 'after_drop', 'column_number', 'dump_rows',
        'find', 'restore', 'restore_row', 'restore_waiting'
    ] LOOP
        EXECUTE format('ALTER FUNCTION ocqa.%I SET SCHEMA ocqa_private', '_' || name);
        EXECUTE format('ALTER FUNCTION ocqa_private.%I RENAME TO %I', '_' || name, name);
    END LOOP;
END
$$;

-- This trigger would take the changes to ocqa._dump for the end of a restore.
ALTER EVENT TRIGGER ocqa_restore_waiting DISABLE;
DROP FUNCTION ocqa_private.dump_rows, ocqa_private.find, ocqa_private.restore;
ALTER TABLE ocqa._declaration
    ADD name text DEFAULT '', ADD parts text[],
    DROP CONSTRAINT _declaration_pkey, ADD PRIMARY KEY (relation, kind, name),
    DROP CONSTRAINT _declaration_kind_check,
    ADD CONSTRAINT _declaration_kind_check CHECK (kind IN ('key', 'rule', 'priority', 'trust', 'weight'));
ALTER TABLE ocqa._request ADD name text DEFAULT '', ADD parts text[];
ALTER TABLE ocqa._dump
    ADD name text DEFAULT '', ADD parts text[],
    DROP CONSTRAINT _dump_pkey, ADD PRIMARY KEY (schema_name, relation_name, kind, name);
COMMENT ON TABLE ocqa._declaration IS
    'Internal: declarations, by column number; 0 is a column lost before a restore.';

CREATE OR REPLACE FUNCTION ocqa_private.mending_hint(kind text) RETURNS text
LANGUAGE sql IMMUTABLE STRICT PARALLEL SAFE
RETURN CASE kind
    WHEN 'key' THEN 'Declare the key again with ocqa.declare_key, or forget it with ocqa.drop_key.'
    WHEN 'rule' THEN 'Replace the rule with ocqa.declare_rule and its name, or forget it with ocqa.drop_rule.'
    WHEN 'priority' THEN 'Give another ordering to ocqa.declare_priority, or pass it NULL to forget the priority.'
    ELSE 'Name another column with ocqa.declare_' || kind || ', or pass it NULL to forget the column.'
END;

CREATE FUNCTION ocqa_private.role_of(kind text, name text) RETURNS text
LANGUAGE sql IMMUTABLE STRICT PARALLEL SAFE
RETURN CASE kind WHEN 'rule' THEN 'column of rule "' || name || '"' ELSE 'declared ' || kind || ' column' END;
COMMENT ON FUNCTION ocqa_private.role_of IS 'Internal: what a message calls a column of a declaration.';

CREATE FUNCTION ocqa_private.written(kind text, parts text[], names text[]) RETURNS text
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN (SELECT CASE WHEN parts IS NOT NULL THEN string_agg(c.part || c.name, '' ORDER BY c.place)
                    WHEN kind = 'key' THEN 'UNIQUE (' || string_agg(c.name, ', ' ORDER BY c.place) || ')'
                    ELSE string_agg(c.name, ', ') END
        FROM (SELECT u.part, u.place,
                     CASE WHEN u.place > cardinality(names) THEN '' ELSE coalesce(quote_ident(u.name), '?dropped?') END
              FROM unnest(parts, names) WITH ORDINALITY u(part, name, place)) c(part, place, name));
COMMENT ON FUNCTION ocqa_private.written IS 'Internal: a declaration as text, given the names of its columns.';

CREATE FUNCTION ocqa_private.declared(relations oid[])
RETURNS TABLE (relation oid, kind text, name text, columns int2[], parts text[])
LANGUAGE plpgsql STABLE STRICT PARALLEL RESTRICTED ROWS 10
SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    in_snapshot boolean;
    stored ocqa._declaration[];
    declared ocqa._declaration;
    number int2;
BEGIN
    FOR relation, in_snapshot, stored IN
        SELECT r, (SELECT true FROM pg_class c WHERE c.oid = r),
               ARRAY(SELECT d FROM ocqa._declaration d WHERE d.relation = r ORDER BY d.kind, d.name COLLATE "C")
        FROM (SELECT DISTINCT unnest(relations)) given(r)
    LOOP
        -- The has_*_privilege functions see the newest catalogs, whatever the snapshot, and return
        -- NULL for what does not exist there.
        IF in_snapshot IS NULL THEN
            CONTINUE WHEN has_table_privilege(relation, 'SELECT') IS NULL;
            RAISE serialization_failure USING
                MESSAGE = format('relation %s was created after this query''s snapshot was taken',
                                 relation::regclass),
                DETAIL = 'A key declared on it would not be seen.',
                HINT = 'Run the transaction again.';
        END IF;
        FOREACH declared IN ARRAY stored LOOP
            IF declared.birth IS NOT NULL THEN
                CONTINUE WHEN declared.birth IS DISTINCT FROM ocqa_private.birth(relation);
            END IF;
            kind := declared.kind;
            columns := declared.columns;
            parts := declared.parts;
            name := CASE kind WHEN 'key' THEN kind ELSE declared.name END;
            FOREACH number IN ARRAY columns LOOP
                IF number = 0 OR has_column_privilege(relation, number, 'SELECT') IS NULL THEN
                    RAISE object_not_in_prerequisite_state USING
                        MESSAGE = format('a %s of %s was dropped', ocqa_private.role_of(kind, name), declared.relation),
                        HINT = ocqa_private.mending_hint(kind);
                END IF;
            END LOOP;
            IF kind IN ('trust', 'weight') AND NOT ocqa_private.holds_numbers(relation, columns[1]) THEN
                RAISE object_not_in_prerequisite_state USING
                    MESSAGE = format('the declared %s column of %s no longer has a number type', kind, declared.relation),
                    HINT = ocqa_private.mending_hint(kind);
            END IF;
            RETURN NEXT;
        END LOOP;
    END LOOP;
END
$$;
COMMENT ON FUNCTION ocqa_private.declared IS 'Internal: the declarations of some relations, checked.';

CREATE OR REPLACE FUNCTION ocqa.declarations(relations oid[]) RETURNS TABLE (relation oid, key int2[], trust int2)
LANGUAGE sql STABLE STRICT PARALLEL RESTRICTED ROWS 10
BEGIN ATOMIC
    SELECT d.relation, min(d.columns) FILTER (WHERE d.kind = 'key'), min(d.columns[1]) FILTER (WHERE d.kind = 'trust')
    FROM ocqa_private.declared(relations) d
    WHERE d.kind IN ('key', 'trust') AND d.parts IS NULL
    GROUP BY d.relation;
END;

CREATE OR REPLACE VIEW ocqa._live_declaration AS
SELECT d.relation, d.kind, d.columns, d.name, d.parts
FROM ocqa._declaration d JOIN pg_class c ON c.oid = d.relation
WHERE (d.birth IS NULL OR d.birth = ocqa_private.birth(d.relation)) AND NOT pg_is_other_temp_schema(c.relnamespace);

CREATE OR REPLACE VIEW ocqa.keys (relation, columns, origin) AS
SELECT d.relation, ocqa_private.column_names(d.relation, d.columns), 'declared'
FROM ocqa._live_declaration d
WHERE d.kind = 'key' AND d.parts IS NULL
UNION ALL
SELECT k.conrelid::regclass, ocqa_private.column_names(k.conrelid, k.conkey), 'primary key'
FROM pg_constraint k JOIN pg_namespace n ON n.oid = k.connamespace
WHERE k.contype = 'p'
    AND n.nspname <> 'pg_catalog'
    AND NOT (n.nspname = 'ocqa' AND starts_with(k.conname, '_'))
    AND NOT pg_is_other_temp_schema(n.oid)
    AND NOT EXISTS (SELECT FROM ocqa._live_declaration d
                    WHERE d.relation = k.conrelid AND d.kind = 'key' AND d.parts IS NULL);

CREATE OR REPLACE FUNCTION ocqa_private.lock_as_owner(relation regclass) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    class pg_class;
BEGIN
    IF relation IS NULL THEN
        RAISE invalid_parameter_value USING MESSAGE = 'relation must not be NULL';
    END IF;
    IF current_setting('transaction_read_only')::boolean THEN
        RAISE read_only_sql_transaction USING
            MESSAGE = format('cannot change the declarations of %s in a read-only transaction', relation),
            HINT = 'On a standby too, a call can be given keys and rules in its "keys" argument.';
    END IF;
    -- Check before locking, so that only owners hold the lock, and again after waiting for it.
    FOR pass IN 1..2 LOOP
        SELECT * INTO class FROM pg_class WHERE oid = relation;
        IF NOT FOUND OR has_table_privilege(relation, 'SELECT') IS NULL THEN
            RAISE undefined_table USING MESSAGE = format('relation with OID %s does not exist', relation::oid);
        ELSIF class.relkind NOT IN ('r', 'p', 'v', 'm', 'f') THEN
            RAISE wrong_object_type USING
                MESSAGE = format('%s is not a table, view, materialized view or foreign table', relation);
        -- An old snapshot may show a former owner; the grant option is looked up in the newest catalogs.
        ELSIF NOT (pg_has_role(class.relowner, 'USAGE')
                   AND has_table_privilege(relation, 'TRIGGER WITH GRANT OPTION')) THEN
            RAISE insufficient_privilege USING
                MESSAGE = format('must be owner of relation %s', relation),
                HINT = 'Any role can give a key for one call, in the "keys" argument.';
        END IF;
        -- Parsing takes an ACCESS SHARE lock. LOCK TABLE refuses materialized views and foreign tables.
        IF pass = 1 THEN
            EXECUTE format('SELECT WHERE false AND EXISTS (SELECT FROM ONLY %s)', relation);
        END IF;
    END LOOP;
END
$$;

CREATE OR REPLACE FUNCTION ocqa_private.check_request() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM ocqa_private.lock_as_owner(NEW.relation);
    IF NEW.kind IS NULL OR NEW.kind NOT IN ('key', 'rule', 'priority', 'trust', 'weight')
        OR NEW.name IS NULL OR (NEW.name <> '') <> (NEW.kind = 'rule') OR NEW.name = 'key'
        OR octet_length(NEW.name) > 63
        OR array_ndims(NEW.columns) <> 1 OR array_lower(NEW.columns, 1) <> 1
        OR EXISTS (SELECT FROM unnest(NEW.columns) number GROUP BY number
                   HAVING number IS NULL OR number < 0 OR (number > 0 AND count(*) > 1 AND NEW.parts IS NULL))
        OR (CASE WHEN NEW.parts IS NULL
            THEN cardinality(NEW.columns) NOT BETWEEN 1
                AND (CASE WHEN NEW.kind = 'key' THEN 1600 WHEN NEW.kind IN ('trust', 'weight') THEN 1 ELSE 0 END)
            ELSE NEW.kind IN ('trust', 'weight') OR cardinality(NEW.parts) <> cardinality(NEW.columns) + 1
                OR array_ndims(NEW.parts) <> 1 OR octet_length(NEW.parts::text) > 1000000
                OR EXISTS (SELECT FROM unnest(NEW.parts) part WHERE part IS NULL)
        END)
    THEN
        RAISE invalid_parameter_value USING MESSAGE = format('malformed declaration for %s', NEW.relation);
    END IF;
    RETURN NEW;
END
$$;

CREATE OR REPLACE FUNCTION ocqa_private.store_request() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF NEW.columns IS NULL THEN
        DELETE FROM ocqa._declaration WHERE (relation, kind, name) = (NEW.relation, NEW.kind, NEW.name);
    ELSE
        INSERT INTO ocqa._declaration
        VALUES (NEW.relation, NEW.kind, NEW.columns, ocqa_private.birth(NEW.relation), NEW.name, NEW.parts)
        ON CONFLICT (relation, kind, name)
        DO UPDATE SET columns = excluded.columns, birth = excluded.birth, parts = excluded.parts;
    END IF;
    -- Sweep out what dropped relations left behind, but not once for each row of a restore, and never
    -- at the price of a wait or a serialization failure.
    IF pg_trigger_depth() = 1 AND current_setting('transaction_isolation') = 'read committed' THEN
        DELETE FROM ocqa._declaration WHERE ctid = ANY (ARRAY(
            SELECT d.ctid FROM ocqa._declaration d
            WHERE NOT EXISTS (SELECT FROM pg_class c WHERE c.oid = d.relation)
            FOR UPDATE SKIP LOCKED));
    END IF;
    RETURN NULL;
END
$$;

CREATE OR REPLACE FUNCTION ocqa_private.refuse_direct_write() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF NOT pg_has_role((SELECT relowner FROM pg_class WHERE oid = TG_RELID), 'USAGE') THEN
        RAISE insufficient_privilege USING
            MESSAGE = format('permission denied for table %s', TG_TABLE_NAME),
            HINT = 'Use ocqa.declare_key, ocqa.declare_rule and the like.';
    END IF;
    RETURN NULL;
END
$$;

CREATE FUNCTION ocqa_private.announce_replacement() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RAISE NOTICE USING
        MESSAGE = format('replacing %s of %s, which was %s',
            CASE OLD.kind WHEN 'rule' THEN format('rule "%s"', OLD.name) ELSE 'the ' || OLD.kind END, OLD.relation,
            ocqa_private.written(OLD.kind, OLD.parts, ocqa_private.column_names(OLD.relation, OLD.columns))),
        HINT = CASE WHEN OLD.kind IN ('key', 'rule') THEN 'To have both, give ocqa.declare_rule no name, or another.'
                    ELSE format('A relation has one %s.', OLD.kind) END;
    RETURN NULL;
END
$$;
COMMENT ON FUNCTION ocqa_private.announce_replacement IS 'Internal: says that a declaration replaces another.';

CREATE TRIGGER announce_replacement AFTER UPDATE ON ocqa._declaration FOR EACH ROW
WHEN ((OLD.columns, OLD.parts) IS DISTINCT FROM (NEW.columns, NEW.parts) AND OLD.birth IS NOT DISTINCT FROM NEW.birth)
EXECUTE FUNCTION ocqa_private.announce_replacement();

CREATE OR REPLACE FUNCTION ocqa_private.after_drop() RETURNS event_trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    hit record;
BEGIN
    FOR hit IN
        SELECT d.relation, o.object_identity,
               string_agg(quote_ident(coalesce(nullif(d.name, ''), 'key')), ', ' ORDER BY d.kind, d.name COLLATE "C")
                   FILTER (WHERE d.kind IN ('key', 'rule') AND (d.birth IS NOT NULL) = o.is_temporary) AS rules
        FROM pg_event_trigger_dropped_objects() o JOIN ocqa._declaration d ON d.relation = o.objid
        WHERE o.classid = 'pg_class'::regclass AND o.objsubid = 0
        GROUP BY 1, 2 ORDER BY 2
    LOOP
        IF hit.rules IS NOT NULL THEN
            RAISE NOTICE USING
                MESSAGE = format('dropping %s drops its rules: %s', hit.object_identity, hit.rules),
                HINT = 'A new relation of that name has no conflicts until they are declared again.';
        END IF;
        -- Two serializable transactions that each read and write the table would fail each other. Their
        -- rows stay, unseen, for a later declaration to sweep out.
        IF current_setting('transaction_isolation') <> 'serializable' THEN
            DELETE FROM ocqa._declaration WHERE relation = hit.relation;
        END IF;
    END LOOP;
    FOR hit IN
        SELECT d.*, o.object_identity
        FROM pg_event_trigger_dropped_objects() o JOIN ocqa._live_declaration d ON d.relation = o.objid
        WHERE o.classid = 'pg_class'::regclass AND o.objsubid > 0 AND o.objsubid = ANY (d.columns)
        ORDER BY o.object_identity, d.kind, d.name COLLATE "C"
    LOOP
        RAISE WARNING object_not_in_prerequisite_state USING
            MESSAGE = format('dropped column %s was a %s', hit.object_identity, ocqa_private.role_of(hit.kind, hit.name)),
            DETAIL = format('Functions of pg_ocqa will refuse to read %s.', hit.relation),
            HINT = ocqa_private.mending_hint(hit.kind);
    END LOOP;
END
$$;

CREATE OR REPLACE FUNCTION ocqa_private.column_number(relation regclass, column_name text) RETURNS int2
LANGUAGE plpgsql STABLE STRICT SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    number int2 := (SELECT attnum FROM pg_attribute
                    WHERE attrelid = relation AND attname = column_name::name COLLATE "C"
                        AND attnum > 0 AND NOT attisdropped);
BEGIN
    IF number IS NULL THEN
        RAISE undefined_column USING
            MESSAGE = format('column "%s" of relation %s does not exist', column_name, relation),
            HINT = CASE
                WHEN column_name LIKE '{%}' THEN format('To pass an array of columns, write VARIADIC %L.', column_name)
                WHEN column_name LIKE '%(%' THEN format('For a key on an expression, write ocqa.declare_rule(%L, %L).',
                                                        relation, 'UNIQUE (' || column_name || ')')
                ELSE 'Give each column as its own argument, in its exact letter case and without double quotes.'
            END;
    END IF;
    RETURN number;
END
$$;

CREATE OR REPLACE FUNCTION ocqa.declare_key(relation regclass, VARIADIC columns text[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    column_name text;
    number int2;
    numbers int2[] := '{}';
BEGIN
    PERFORM ocqa_private.lock_as_owner(relation);
    IF coalesce(cardinality(columns), 0) = 0 THEN
        RAISE invalid_parameter_value USING
            MESSAGE = 'columns must name at least one column',
            HINT = 'To forget a key, use ocqa.drop_key.';
    END IF;
    FOREACH column_name IN ARRAY columns LOOP
        IF column_name IS NULL THEN
            RAISE invalid_parameter_value USING MESSAGE = 'columns must not contain NULL';
        END IF;
        number := ocqa_private.column_number(relation, column_name);
        IF number = ANY (numbers) THEN
            RAISE duplicate_column USING MESSAGE = format('column "%s" appears twice in the key', column_name);
        END IF;
        numbers := numbers || number;
    END LOOP;
    INSERT INTO ocqa._request VALUES (relation, 'key', numbers);
END
$$;

CREATE OR REPLACE FUNCTION ocqa.declare_key_like(relation regclass, source regclass) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    keyed regclass := source;
    names text[];
BEGIN
    PERFORM ocqa_private.lock_as_owner(relation);
    IF source IS NULL THEN
        RAISE invalid_parameter_value USING MESSAGE = 'source must not be NULL';
    END IF;
    -- A partition without a key has that of its nearest keyed ancestor.
    LOOP
        names := (SELECT k.columns FROM ocqa.keys k WHERE k.relation = keyed);
        EXIT WHEN names IS NOT NULL;
        keyed := (SELECT i.inhparent FROM pg_inherits i JOIN pg_class c ON c.oid = i.inhrelid
                  WHERE i.inhrelid = keyed AND c.relispartition);
        IF keyed IS NULL THEN
            RAISE invalid_parameter_value USING
                MESSAGE = format('source %s has no key', source),
                HINT = 'The source needs a PRIMARY KEY, or a key declared with ocqa.declare_key.';
        END IF;
    END LOOP;
    IF array_position(names, NULL) IS NOT NULL THEN
        RAISE object_not_in_prerequisite_state USING
            MESSAGE = format('a declared key column of %s was dropped', keyed),
            HINT = ocqa_private.mending_hint('key');
    END IF;
    PERFORM ocqa.declare_key(relation, VARIADIC names);
END
$$;

CREATE OR REPLACE FUNCTION ocqa.drop_key(relation regclass) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM ocqa_private.lock_as_owner(relation);
    IF NOT EXISTS (SELECT FROM ocqa._live_declaration d WHERE d.relation = drop_key.relation AND d.kind = 'key') THEN
        RAISE NOTICE 'relation % has no declared key, skipping', relation;
    ELSE
        INSERT INTO ocqa._request VALUES (relation, 'key', NULL);
    END IF;
END
$$;

CREATE OR REPLACE FUNCTION ocqa.declare_trust(relation regclass, column_name text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    number int2;
BEGIN
    PERFORM ocqa_private.lock_as_owner(relation);
    number := ocqa_private.column_number(relation, column_name);
    IF NOT ocqa_private.holds_numbers(relation, number) THEN
        RAISE invalid_parameter_value USING
            MESSAGE = format('trust column "%s" of relation %s does not have a number type', column_name, relation),
            HINT = 'Use a real, double precision, numeric or integer column with values in [0, 1].';
    END IF;
    INSERT INTO ocqa._request VALUES (relation, 'trust', CASE WHEN number IS NOT NULL THEN ARRAY[number] END);
END
$$;

CREATE FUNCTION ocqa.declare_weight(relation regclass, column_name text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    number int2;
BEGIN
    PERFORM ocqa_private.lock_as_owner(relation);
    number := ocqa_private.column_number(relation, column_name);
    IF NOT ocqa_private.holds_numbers(relation, number) THEN
        RAISE invalid_parameter_value USING
            MESSAGE = format('weight column "%s" of relation %s does not have a number type', column_name, relation),
            HINT = 'Use a real, double precision, numeric or integer column with values above 0.';
    END IF;
    INSERT INTO ocqa._request VALUES (relation, 'weight', CASE WHEN number IS NOT NULL THEN ARRAY[number] END);
END
$$;
COMMENT ON FUNCTION ocqa.declare_weight IS
    'Declares the column, above 0, that the weights semantics and best_repair read; NULL forgets it. Owner only.';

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

CREATE FUNCTION ocqa_private.dump_rows() RETURNS SETOF ocqa._dump
LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT n.nspname, c.relname, d.kind, ocqa_private.column_names(d.relation, d.columns), c.relkind = 'm',
           d.name, d.parts
    FROM ocqa._declaration d JOIN pg_class c ON c.oid = d.relation JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE d.birth IS NULL
    ORDER BY 1, 2, 3, 6;
END;
COMMENT ON FUNCTION ocqa_private.dump_rows IS 'Internal: the declarations of permanent relations, by name.';

SELECT pg_extension_config_dump('ocqa._dump', 'WHERE false UNION ALL SELECT * FROM ocqa_private.dump_rows()');

CREATE FUNCTION ocqa_private.find(dumped ocqa._dump) RETURNS oid
LANGUAGE sql STABLE STRICT
RETURN (SELECT c.oid FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
        WHERE n.nspname = (dumped).schema_name AND c.relname = (dumped).relation_name
            AND c.relkind IN ('r', 'p', 'v', 'm', 'f'));
COMMENT ON FUNCTION ocqa_private.find IS 'Internal: the relation that a dumped declaration names, if it exists.';

CREATE FUNCTION ocqa_private.restore(dumped ocqa._dump) RETURNS void
LANGUAGE plpgsql STRICT SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    relation regclass := ocqa_private.find(dumped);
    numbers int2[];
BEGIN
    IF relation IS NULL THEN
        RAISE WARNING undefined_table USING MESSAGE = format(
            'skipping the %s declaration of %I.%I, which does not exist',
            dumped.kind, dumped.schema_name, dumped.relation_name);
        RETURN;
    END IF;
    numbers := ARRAY(
        SELECT coalesce((SELECT a.attnum FROM pg_attribute a
                         WHERE a.attrelid = relation AND a.attname = c.name::name
                             AND a.attnum > 0 AND NOT a.attisdropped), 0)
        FROM unnest(dumped.columns) WITH ORDINALITY c(name, place) ORDER BY c.place);
    INSERT INTO ocqa._request VALUES (relation, dumped.kind, numbers, dumped.name, dumped.parts);
    IF 0 = ANY (numbers) THEN
        RAISE WARNING object_not_in_prerequisite_state USING
            MESSAGE = format('a %s of %s was dropped', ocqa_private.role_of(dumped.kind, dumped.name), relation),
            HINT = ocqa_private.mending_hint(dumped.kind);
    END IF;
END
$$;
COMMENT ON FUNCTION ocqa_private.restore IS 'Internal: declares what a dumped row describes, with the caller''s rights.';

CREATE OR REPLACE FUNCTION ocqa_private.restore_row() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    -- A materialized view that relies on a PRIMARY KEY is restored after all data, so its row waits.
    -- It will be applied with the extension's rights, which the restoring role must therefore have.
    IF NEW.materialized AND ocqa_private.find(NEW) IS NULL
        AND pg_has_role((SELECT relowner FROM pg_class WHERE oid = TG_RELID), 'USAGE')
    THEN
        -- In a parallel restore, either this sees the view or the view's creator sees this row.
        LOCK TABLE ocqa._dump IN SHARE ROW EXCLUSIVE MODE;
        IF ocqa_private.find(NEW) IS NULL THEN
            DELETE FROM ocqa._dump
            WHERE (schema_name, relation_name, kind, name) = (NEW.schema_name, NEW.relation_name, NEW.kind, NEW.name);
            RETURN NEW;
        END IF;
    END IF;
    PERFORM ocqa_private.restore(NEW);
    RETURN NULL;
EXCEPTION WHEN insufficient_privilege THEN
    -- One relation of another owner must not cost the other declarations.
    RAISE WARNING insufficient_privilege USING MESSAGE = format(
        'skipping the %s declaration of %I.%I: %s', NEW.kind, NEW.schema_name, NEW.relation_name, SQLERRM);
    RETURN NULL;
END
$$;

CREATE OR REPLACE FUNCTION ocqa_private.restore_waiting() RETURNS event_trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    dumped ocqa._dump;
BEGIN
    IF TG_TAG = 'CREATE MATERIALIZED VIEW' THEN
        LOCK TABLE ocqa._dump IN ROW EXCLUSIVE MODE;
        FOR dumped IN
            DELETE FROM ocqa._dump d
            WHERE ocqa_private.find(d) IN (SELECT objid FROM pg_event_trigger_ddl_commands()) RETURNING d.*
        LOOP
            PERFORM ocqa_private.restore(dumped);
            RAISE NOTICE 'restored the % declaration of %', dumped.kind, ocqa_private.find(dumped)::regclass;
        END LOOP;
    ELSIF EXISTS (SELECT FROM pg_event_trigger_ddl_commands() WHERE object_identity = 'ocqa._dump') THEN
        FOR dumped IN
            DELETE FROM ocqa._dump d WHERE NOT d.materialized OR ocqa_private.find(d) IS NOT NULL RETURNING d.*
        LOOP
            PERFORM ocqa_private.restore(dumped);
        END LOOP;
    END IF;
END
$$;

ALTER EVENT TRIGGER ocqa_restore_waiting ENABLE ALWAYS;
