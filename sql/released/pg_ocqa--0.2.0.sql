-- The install script is the files of sql/install, joined in name order.
-- The schema ocqa_private, and objects whose names start with an underscore, are internal.

\echo Use "CREATE EXTENSION pg_ocqa" to load this file. \quit

-- A schema's owner can replace what is in it, and some of that runs with a superuser's rights.
DO $$
BEGIN
    IF NOT (SELECT r.rolsuper
            FROM pg_catalog.pg_namespace n JOIN pg_catalog.pg_roles r ON r.oid = n.nspowner
            WHERE n.nspname = 'ocqa') THEN
        RAISE insufficient_privilege USING
            MESSAGE = 'schema "ocqa" exists and is not owned by a superuser',
            HINT = 'Drop or rename the schema, then create the extension again.';
    END IF;
END
$$;

COMMENT ON SCHEMA ocqa IS 'Repair frequencies for queries over tables that break their keys.';

CREATE SCHEMA ocqa_private;
COMMENT ON SCHEMA ocqa_private IS 'Internal: the functions that those of schema ocqa are made of.';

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

-- The only ways in which stored declarations change: at the request of a relation's owner, and when
-- the relation is dropped.
--
-- A SECURITY DEFINER function cannot tell which role called it. So a change is an INSERT into
-- ocqa._request, where one trigger checks it with the caller's rights and the next stores it with the
-- extension's. Ordinary roles need no right to update ocqa._declaration, which would let them lock it.

CREATE FUNCTION ocqa_private.lock_as_owner(relation regclass) RETURNS void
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
COMMENT ON FUNCTION ocqa_private.lock_as_owner IS
    'Internal: checks that the caller may change a relation''s declarations, and holds off DDL on it.';

CREATE TABLE ocqa._request (relation regclass, kind text, columns int2[], name text DEFAULT '', parts text[]);
COMMENT ON TABLE ocqa._request IS
    'Internal, always empty: inserting a row stores a declaration, or with NULL columns forgets it.';

CREATE FUNCTION ocqa_private.check_request() RETURNS trigger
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
COMMENT ON FUNCTION ocqa_private.check_request IS 'Internal: refuses a change that the caller may not make.';

CREATE FUNCTION ocqa_private.store_request() RETURNS trigger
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
COMMENT ON FUNCTION ocqa_private.store_request IS 'Internal: stores a checked change.';

-- Triggers fire in name order.
CREATE TRIGGER step_1_check BEFORE INSERT ON ocqa._request FOR EACH ROW EXECUTE FUNCTION ocqa_private.check_request();
CREATE TRIGGER step_2_store BEFORE INSERT ON ocqa._request FOR EACH ROW EXECUTE FUNCTION ocqa_private.store_request();
ALTER TABLE ocqa._request ENABLE ALWAYS TRIGGER step_1_check, ENABLE ALWAYS TRIGGER step_2_store;

-- Privileges alone would let members of pg_write_all_data through.
CREATE FUNCTION ocqa_private.refuse_direct_write() RETURNS trigger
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
COMMENT ON FUNCTION ocqa_private.refuse_direct_write IS 'Internal: lets only the extension''s owner write a table.';

CREATE TRIGGER refuse_direct_write BEFORE INSERT OR UPDATE OR DELETE OR TRUNCATE ON ocqa._declaration
FOR EACH STATEMENT EXECUTE FUNCTION ocqa_private.refuse_direct_write();

-- A trigger sees the old row without a read, which under SERIALIZABLE could fail other transactions.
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

-- A publication FOR ALL TABLES sends these rows too, but their OIDs mean nothing on the subscriber.
CREATE FUNCTION ocqa_private.ignore_publisher() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF EXISTS (SELECT FROM pg_stat_subscription WHERE pid = pg_backend_pid()) THEN
        RETURN NULL;
    END IF;
    RETURN coalesce(NEW, OLD);
END
$$;
COMMENT ON FUNCTION ocqa_private.ignore_publisher IS 'Internal: discards changes that arrive by logical replication.';

CREATE TRIGGER ignore_publisher BEFORE INSERT OR UPDATE OR DELETE ON ocqa._declaration
FOR EACH ROW EXECUTE FUNCTION ocqa_private.ignore_publisher();
ALTER TABLE ocqa._declaration ENABLE REPLICA TRIGGER ignore_publisher;

-- A declaration that loses a column stays, and fails on use: the remaining columns would be a different
-- key, and no key would make every answer certain.
CREATE FUNCTION ocqa_private.after_drop() RETURNS event_trigger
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
COMMENT ON FUNCTION ocqa_private.after_drop IS
    'Internal: forgets the declarations of dropped relations, and warns of dropped columns.';

CREATE EVENT TRIGGER ocqa_after_drop ON sql_drop EXECUTE FUNCTION ocqa_private.after_drop();
ALTER EVENT TRIGGER ocqa_after_drop ENABLE ALWAYS;
COMMENT ON EVENT TRIGGER ocqa_after_drop IS 'Forgets the declared keys of dropped relations.';

-- The functions with which owners declare keys, and trust and weight columns.

CREATE FUNCTION ocqa_private.column_number(relation regclass, column_name text) RETURNS int2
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
COMMENT ON FUNCTION ocqa_private.column_number IS 'Internal: the number of a named column, or an error.';

CREATE FUNCTION ocqa.declare_key(relation regclass, VARIADIC columns text[]) RETURNS void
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
COMMENT ON FUNCTION ocqa.declare_key IS
    'Declares or replaces the key that a relation should satisfy, without enforcing it. Owner only.';

CREATE FUNCTION ocqa.declare_key_like(relation regclass, source regclass) RETURNS void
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
COMMENT ON FUNCTION ocqa.declare_key_like IS
    'Declares a key with the column names that the key of source has now. Owner only.';

CREATE FUNCTION ocqa.drop_key(relation regclass) RETURNS void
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
COMMENT ON FUNCTION ocqa.drop_key IS 'Forgets a relation''s declared key. Owner only.';

CREATE FUNCTION ocqa.declare_trust(relation regclass, column_name text) RETURNS void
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
COMMENT ON FUNCTION ocqa.declare_trust IS
    'Declares the column, in [0, 1], that the trust semantics reads; NULL forgets it. Owner only.';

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

-- How declarations pass through pg_dump and a restore, which change OIDs and column numbers.
--
-- They travel by name, as the data of ocqa._dump. The names are looked up while pg_dump runs, and a
-- trigger turns them back into declarations as they are restored. Being text, they cannot fail the
-- restore when a relation was left out.

CREATE TABLE ocqa._dump (
    schema_name name,
    relation_name name,
    kind text,
    columns text[] NOT NULL,
    materialized boolean NOT NULL,
    name text DEFAULT '',
    parts text[],
    PRIMARY KEY (schema_name, relation_name, kind, name)
);
COMMENT ON TABLE ocqa._dump IS
    'Internal: the form that declarations take in a dump. Holds those that wait for a materialized view.';

-- This reads no view, because pg_dump forbids that.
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

-- pg_dump appends this text to its SELECT from the table.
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

CREATE FUNCTION ocqa_private.restore_row() RETURNS trigger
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
COMMENT ON FUNCTION ocqa_private.restore_row IS 'Internal: turns a restored row into a declaration.';

CREATE TRIGGER restore_row BEFORE INSERT ON ocqa._dump FOR EACH ROW EXECUTE FUNCTION ocqa_private.restore_row();
ALTER TABLE ocqa._dump ENABLE ALWAYS TRIGGER restore_row;
CREATE TRIGGER refuse_direct_write BEFORE UPDATE OR DELETE OR TRUNCATE ON ocqa._dump
FOR EACH STATEMENT EXECUTE FUNCTION ocqa_private.refuse_direct_write();

-- Rows stay in ocqa._dump for two reasons: their materialized view comes later, or the restore ran with
-- --disable-triggers, in which case it ends with an ALTER TABLE on ocqa._dump.
CREATE FUNCTION ocqa_private.restore_waiting() RETURNS event_trigger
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
COMMENT ON FUNCTION ocqa_private.restore_waiting IS 'Internal: declares what a restore had to leave for later.';

CREATE EVENT TRIGGER ocqa_restore_waiting ON ddl_command_end
WHEN TAG IN ('CREATE MATERIALIZED VIEW', 'ALTER TABLE') EXECUTE FUNCTION ocqa_private.restore_waiting();
ALTER EVENT TRIGGER ocqa_restore_waiting ENABLE ALWAYS;
COMMENT ON EVENT TRIGGER ocqa_restore_waiting IS 'Finishes restoring declared keys from a dump.';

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

-- What every role may do. This comes last, so that it covers all objects of the extension.

-- Undo whatever ALTER DEFAULT PRIVILEGES has granted on the extension's objects.
DO $$
DECLARE
    command text;
BEGIN
    FOR command IN
        SELECT DISTINCT format('REVOKE ALL ON %s FROM %s', o.name,
                               CASE a.grantee WHEN 0 THEN 'PUBLIC' ELSE a.grantee::regrole::text END)
        FROM pg_namespace n,
            LATERAL (SELECT 'SCHEMA ' || n.nspname, n.nspacl, n.nspowner
                     UNION ALL
                     SELECT 'ALL TABLES IN SCHEMA ' || n.nspname, relacl, relowner FROM pg_class WHERE relnamespace = n.oid
                     UNION ALL
                     SELECT 'ALL FUNCTIONS IN SCHEMA ' || n.nspname, proacl, proowner
                     FROM pg_proc WHERE pronamespace = n.oid) o(name, acl, owner),
            aclexplode(o.acl) a
        WHERE n.nspname IN ('ocqa', 'ocqa_private') AND a.grantee <> o.owner
    LOOP
        EXECUTE command;
    END LOOP;
END
$$;

GRANT USAGE ON SCHEMA ocqa, ocqa_private TO PUBLIC;
-- Declarations are as public as pg_constraint, and pg_dump reads them as the dumping role.
GRANT SELECT ON ALL TABLES IN SCHEMA ocqa TO PUBLIC;
GRANT INSERT ON ocqa._request, ocqa._dump TO PUBLIC;
GRANT EXECUTE ON ALL FUNCTIONS IN SCHEMA ocqa, ocqa_private TO PUBLIC;
-- These run with the extension's rights; nobody may attach them to a trigger of their own.
REVOKE EXECUTE ON FUNCTION ocqa_private.store_request, ocqa_private.after_drop, ocqa_private.restore_waiting
    FROM PUBLIC;
