-- Where rules, priorities, and trust and weight columns are stored, and how they are read.
--
-- A declaration holds a relation's OID and column numbers, as pg_constraint does. Renames therefore
-- need no upkeep, and pg_upgrade, which preserves both, carries the table over as it is.
--
-- One with expressions also holds its text, as the parts between which the columns go. Only a call that
-- reads the relation parses that text: showing, dumping and restoring it run nothing of its owner's.

CREATE TABLE ocqa._declaration (
    relation regclass,
    kind text CHECK (kind IN ('key', 'rule', 'priority', 'trust', 'weight')),
    columns int2[] NOT NULL,
    birth xid,
    name text DEFAULT '',
    parts text[],
    PRIMARY KEY (relation, kind, name)
);
COMMENT ON TABLE ocqa._declaration IS
    'Internal: declarations, by column number; 0 is a column lost before a restore.';

-- Temporary relations vanish without firing event triggers, so their declarations outlive them.
-- The dependency of a row type on its relation is written once and never updated, so its xmin tells
-- a relation from a later one with the same OID.
CREATE FUNCTION ocqa_private.birth(relation oid) RETURNS xid
LANGUAGE sql STABLE STRICT PARALLEL SAFE
RETURN (SELECT d.xmin
        FROM pg_class c JOIN pg_depend d ON d.classid = 'pg_type'::regclass AND d.objid = c.reltype
        WHERE c.oid = relation AND c.relpersistence = 't' AND d.deptype = 'i');
COMMENT ON FUNCTION ocqa_private.birth IS
    'Internal: the transaction that created a temporary relation; NULL for any other relation.';

CREATE FUNCTION ocqa_private.column_names(relation oid, columns int2[]) RETURNS text[]
LANGUAGE sql STABLE STRICT PARALLEL SAFE
RETURN ARRAY(SELECT (SELECT a.attname::text COLLATE "default" FROM pg_attribute a
                     WHERE a.attrelid = relation AND a.attnum = c.number AND NOT a.attisdropped)
             FROM unnest(columns) WITH ORDINALITY c(number, place) ORDER BY c.place);
COMMENT ON FUNCTION ocqa_private.column_names IS 'Internal: the names of columns, with NULL for a dropped one.';

CREATE FUNCTION ocqa_private.holds_numbers(relation oid, column_number int2) RETURNS boolean
LANGUAGE plpgsql STABLE STRICT PARALLEL SAFE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    type_id oid := (SELECT atttypid FROM pg_attribute WHERE attrelid = relation AND attnum = column_number);
BEGIN
    WHILE type_id <> 0 LOOP
        IF type_id = ANY ('{int2, int4, int8, float4, float8, numeric}'::regtype[]) THEN
            RETURN true;
        END IF;
        type_id := (SELECT typbasetype FROM pg_type WHERE oid = type_id);
    END LOOP;
    RETURN false;
END
$$;
COMMENT ON FUNCTION ocqa_private.holds_numbers IS 'Internal: whether a column has a number type, or a domain over one.';

CREATE FUNCTION ocqa_private.mending_hint(kind text) RETURNS text
LANGUAGE sql IMMUTABLE STRICT PARALLEL SAFE
RETURN CASE kind
    WHEN 'key' THEN 'Declare the key again with ocqa.declare_key, or forget it with ocqa.drop_key.'
    WHEN 'rule' THEN 'Replace the rule with ocqa.declare_rule and its name, or forget it with ocqa.drop_rule.'
    WHEN 'priority' THEN 'Give another ordering to ocqa.declare_priority, or pass it NULL to forget the priority.'
    ELSE 'Name another column with ocqa.declare_' || kind || ', or pass it NULL to forget the column.'
END;
COMMENT ON FUNCTION ocqa_private.mending_hint IS 'Internal: how to mend a declaration that no longer fits.';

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

-- The column numbers stay valid for as long as the caller holds a lock, taken before, on their relation.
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

CREATE FUNCTION ocqa.declarations(relations oid[]) RETURNS TABLE (relation oid, key int2[], trust int2)
LANGUAGE sql STABLE STRICT PARALLEL RESTRICTED ROWS 10
BEGIN ATOMIC
    SELECT d.relation, min(d.columns) FILTER (WHERE d.kind = 'key'), min(d.columns[1]) FILTER (WHERE d.kind = 'trust')
    FROM ocqa_private.declared(relations) d
    WHERE d.kind IN ('key', 'trust') AND d.parts IS NULL
    GROUP BY d.relation;
END;
COMMENT ON FUNCTION ocqa.declarations IS
    'The declared key and trust column of each given relation that has either, as column numbers.';

CREATE VIEW ocqa._live_declaration AS
SELECT d.relation, d.kind, d.columns, d.name, d.parts
FROM ocqa._declaration d JOIN pg_class c ON c.oid = d.relation
WHERE (d.birth IS NULL OR d.birth = ocqa_private.birth(d.relation)) AND NOT pg_is_other_temp_schema(c.relnamespace);
COMMENT ON VIEW ocqa._live_declaration IS 'Internal: the declarations of relations that this session can use.';

CREATE VIEW ocqa.keys (relation, columns, origin) AS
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
COMMENT ON VIEW ocqa.keys IS 'Every key in force: a relation''s declared key, or else its PRIMARY KEY.';
COMMENT ON COLUMN ocqa.keys.relation IS 'The table or view.';
COMMENT ON COLUMN ocqa.keys.columns IS 'The key''s columns; NULL stands for one that was dropped.';
COMMENT ON COLUMN ocqa.keys.origin IS '"declared" or "primary key".';

CREATE VIEW ocqa.trust_columns (relation, column_name) AS
SELECT d.relation, (ocqa_private.column_names(d.relation, d.columns))[1]
FROM ocqa._live_declaration d
WHERE d.kind = 'trust';
COMMENT ON VIEW ocqa.trust_columns IS 'Every declared trust column.';
COMMENT ON COLUMN ocqa.trust_columns.relation IS 'The table or view.';
COMMENT ON COLUMN ocqa.trust_columns.column_name IS 'The trust column; NULL if it was dropped.';
