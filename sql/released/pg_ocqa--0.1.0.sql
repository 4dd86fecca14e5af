-- The install script is the files of sql/install, joined in name order.
-- Objects whose names start with an underscore are internal.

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

-- Where declared keys and trust columns are stored, and how they are read.
--
-- A declaration holds a relation's OID and column numbers, as pg_constraint does. Renames therefore
-- need no upkeep, and pg_upgrade, which preserves both, carries the table over as it is.

CREATE TABLE ocqa._declaration (
    relation regclass,
    kind text CHECK (kind IN ('key', 'trust')),
    columns int2[] NOT NULL,
    birth xid,
    PRIMARY KEY (relation, kind)
);
COMMENT ON TABLE ocqa._declaration IS
    'Internal: declared keys and trust columns, by column number; 0 is a column lost before a restore.';

-- Temporary relations vanish without firing event triggers, so their declarations outlive them.
-- The dependency of a row type on its relation is written once and never updated, so its xmin tells
-- a relation from a later one with the same OID.
CREATE FUNCTION ocqa._birth(relation oid) RETURNS xid
LANGUAGE sql STABLE STRICT PARALLEL SAFE
RETURN (SELECT d.xmin
        FROM pg_class c JOIN pg_depend d ON d.classid = 'pg_type'::regclass AND d.objid = c.reltype
        WHERE c.oid = relation AND c.relpersistence = 't' AND d.deptype = 'i');
COMMENT ON FUNCTION ocqa._birth IS
    'Internal: the transaction that created a temporary relation; NULL for any other relation.';

CREATE FUNCTION ocqa._column_names(relation oid, columns int2[]) RETURNS text[]
LANGUAGE sql STABLE STRICT PARALLEL SAFE
RETURN ARRAY(SELECT (SELECT a.attname::text COLLATE "default" FROM pg_attribute a
                     WHERE a.attrelid = relation AND a.attnum = c.number AND NOT a.attisdropped)
             FROM unnest(columns) WITH ORDINALITY c(number, place) ORDER BY c.place);
COMMENT ON FUNCTION ocqa._column_names IS 'Internal: the names of columns, with NULL for a dropped one.';

CREATE FUNCTION ocqa._holds_numbers(relation oid, column_number int2) RETURNS boolean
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
COMMENT ON FUNCTION ocqa._holds_numbers IS 'Internal: whether a column has a number type, or a domain over one.';

CREATE FUNCTION ocqa._mending_hint(kind text) RETURNS text
LANGUAGE sql IMMUTABLE STRICT PARALLEL SAFE
RETURN CASE kind
    WHEN 'key' THEN 'Declare the key again with ocqa.declare_key, or forget it with ocqa.drop_key.'
    ELSE 'Name another column with ocqa.declare_trust, or pass it NULL to forget the column.'
END;
COMMENT ON FUNCTION ocqa._mending_hint IS 'Internal: how to mend a declaration that no longer fits.';

-- The column numbers stay valid for as long as the caller holds a lock, taken before, on their relation.
CREATE FUNCTION ocqa.declarations(relations oid[]) RETURNS TABLE (relation oid, key int2[], trust int2)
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
               ARRAY(SELECT d FROM ocqa._declaration d WHERE d.relation = r)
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
        key := NULL;
        trust := NULL;
        FOREACH declared IN ARRAY stored LOOP
            IF declared.birth IS NOT NULL THEN
                CONTINUE WHEN declared.birth IS DISTINCT FROM ocqa._birth(relation);
            END IF;
            FOREACH number IN ARRAY declared.columns LOOP
                IF number = 0 OR has_column_privilege(relation, number, 'SELECT') IS NULL THEN
                    RAISE object_not_in_prerequisite_state USING
                        MESSAGE = format('a declared %s column of %s was dropped',
                                         declared.kind, declared.relation),
                        HINT = ocqa._mending_hint(declared.kind);
                END IF;
            END LOOP;
            IF declared.kind = 'key' THEN
                key := declared.columns;
            ELSIF ocqa._holds_numbers(relation, declared.columns[1]) THEN
                trust := declared.columns[1];
            ELSE
                RAISE object_not_in_prerequisite_state USING
                    MESSAGE = format('the declared trust column of %s no longer has a number type',
                                     declared.relation),
                    HINT = ocqa._mending_hint(declared.kind);
            END IF;
        END LOOP;
        IF key IS NOT NULL OR trust IS NOT NULL THEN
            RETURN NEXT;
        END IF;
    END LOOP;
END
$$;
COMMENT ON FUNCTION ocqa.declarations IS
    'The declared key and trust column of each given relation that has either, as column numbers.';

CREATE VIEW ocqa._live_declaration AS
SELECT d.relation, d.kind, d.columns
FROM ocqa._declaration d JOIN pg_class c ON c.oid = d.relation
WHERE (d.birth IS NULL OR d.birth = ocqa._birth(d.relation)) AND NOT pg_is_other_temp_schema(c.relnamespace);
COMMENT ON VIEW ocqa._live_declaration IS 'Internal: the declarations of relations that this session can use.';

CREATE VIEW ocqa.keys (relation, columns, origin) AS
SELECT d.relation, ocqa._column_names(d.relation, d.columns), 'declared'
FROM ocqa._live_declaration d
WHERE d.kind = 'key'
UNION ALL
SELECT k.conrelid::regclass, ocqa._column_names(k.conrelid, k.conkey), 'primary key'
FROM pg_constraint k JOIN pg_namespace n ON n.oid = k.connamespace
WHERE k.contype = 'p'
    AND n.nspname <> 'pg_catalog'
    AND NOT (n.nspname = 'ocqa' AND starts_with(k.conname, '_'))
    AND NOT pg_is_other_temp_schema(n.oid)
    AND NOT EXISTS (SELECT FROM ocqa._live_declaration d WHERE d.relation = k.conrelid AND d.kind = 'key');
COMMENT ON VIEW ocqa.keys IS 'Every key in force: a relation''s declared key, or else its PRIMARY KEY.';
COMMENT ON COLUMN ocqa.keys.relation IS 'The table or view.';
COMMENT ON COLUMN ocqa.keys.columns IS 'The key''s columns; NULL stands for one that was dropped.';
COMMENT ON COLUMN ocqa.keys.origin IS '"declared" or "primary key".';

CREATE VIEW ocqa.trust_columns (relation, column_name) AS
SELECT d.relation, (ocqa._column_names(d.relation, d.columns))[1]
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

CREATE FUNCTION ocqa._lock_as_owner(relation regclass) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    class pg_class;
BEGIN
    IF relation IS NULL THEN
        RAISE invalid_parameter_value USING MESSAGE = 'relation must not be NULL';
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
COMMENT ON FUNCTION ocqa._lock_as_owner IS
    'Internal: checks that the caller may change a relation''s declarations, and holds off DDL on it.';

CREATE TABLE ocqa._request (relation regclass, kind text, columns int2[]);
COMMENT ON TABLE ocqa._request IS
    'Internal, always empty: inserting a row stores a declaration, or with NULL columns forgets it.';

CREATE FUNCTION ocqa._check_request() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM ocqa._lock_as_owner(NEW.relation);
    IF NEW.kind IS NULL OR NEW.kind NOT IN ('key', 'trust')
        OR cardinality(NEW.columns) NOT BETWEEN 1 AND (CASE NEW.kind WHEN 'key' THEN 1600 ELSE 1 END)
        OR array_ndims(NEW.columns) <> 1 OR array_lower(NEW.columns, 1) <> 1
        OR EXISTS (SELECT FROM unnest(NEW.columns) number
                   GROUP BY number HAVING number IS NULL OR number < 0 OR (number > 0 AND count(*) > 1))
    THEN
        RAISE invalid_parameter_value USING MESSAGE = format('malformed declaration for %s', NEW.relation);
    END IF;
    RETURN NEW;
END
$$;
COMMENT ON FUNCTION ocqa._check_request IS 'Internal: refuses a change that the caller may not make.';

CREATE FUNCTION ocqa._store_request() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF NEW.columns IS NULL THEN
        DELETE FROM ocqa._declaration WHERE relation = NEW.relation AND kind = NEW.kind;
    ELSE
        INSERT INTO ocqa._declaration VALUES (NEW.relation, NEW.kind, NEW.columns, ocqa._birth(NEW.relation))
        ON CONFLICT (relation, kind) DO UPDATE SET columns = excluded.columns, birth = excluded.birth;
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
COMMENT ON FUNCTION ocqa._store_request IS 'Internal: stores a checked change.';

-- Triggers fire in name order.
CREATE TRIGGER step_1_check BEFORE INSERT ON ocqa._request FOR EACH ROW EXECUTE FUNCTION ocqa._check_request();
CREATE TRIGGER step_2_store BEFORE INSERT ON ocqa._request FOR EACH ROW EXECUTE FUNCTION ocqa._store_request();
ALTER TABLE ocqa._request ENABLE ALWAYS TRIGGER step_1_check, ENABLE ALWAYS TRIGGER step_2_store;

-- Privileges alone would let members of pg_write_all_data through.
CREATE FUNCTION ocqa._refuse_direct_write() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF NOT pg_has_role((SELECT relowner FROM pg_class WHERE oid = TG_RELID), 'USAGE') THEN
        RAISE insufficient_privilege USING
            MESSAGE = format('permission denied for table %s', TG_TABLE_NAME),
            HINT = 'Use ocqa.declare_key, ocqa.drop_key or ocqa.declare_trust.';
    END IF;
    RETURN NULL;
END
$$;
COMMENT ON FUNCTION ocqa._refuse_direct_write IS 'Internal: lets only the extension''s owner write a table.';

CREATE TRIGGER refuse_direct_write BEFORE INSERT OR UPDATE OR DELETE OR TRUNCATE ON ocqa._declaration
FOR EACH STATEMENT EXECUTE FUNCTION ocqa._refuse_direct_write();

-- A publication FOR ALL TABLES sends these rows too, but their OIDs mean nothing on the subscriber.
CREATE FUNCTION ocqa._ignore_publisher() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF EXISTS (SELECT FROM pg_stat_subscription WHERE pid = pg_backend_pid()) THEN
        RETURN NULL;
    END IF;
    RETURN coalesce(NEW, OLD);
END
$$;
COMMENT ON FUNCTION ocqa._ignore_publisher IS 'Internal: discards changes that arrive by logical replication.';

CREATE TRIGGER ignore_publisher BEFORE INSERT OR UPDATE OR DELETE ON ocqa._declaration
FOR EACH ROW EXECUTE FUNCTION ocqa._ignore_publisher();
ALTER TABLE ocqa._declaration ENABLE REPLICA TRIGGER ignore_publisher;

-- A declaration that loses a column stays, and fails on use: the remaining columns would be a different
-- key, and no key would make every answer certain.
CREATE FUNCTION ocqa._after_drop() RETURNS event_trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    hit record;
BEGIN
    FOR hit IN
        SELECT d.*, o.objsubid AS number, o.object_identity
        FROM pg_event_trigger_dropped_objects() o JOIN ocqa._declaration d ON d.relation = o.objid
        WHERE o.classid = 'pg_class'::regclass AND (o.objsubid = 0 OR o.objsubid = ANY (d.columns))
    LOOP
        IF hit.number = 0 THEN
            DELETE FROM ocqa._declaration WHERE relation = hit.relation AND kind = hit.kind;
        ELSIF EXISTS (SELECT FROM ocqa._live_declaration WHERE relation = hit.relation AND kind = hit.kind) THEN
            RAISE WARNING object_not_in_prerequisite_state USING
                MESSAGE = format('dropped column %s was a declared %s column', hit.object_identity, hit.kind),
                DETAIL = format('Functions of pg_ocqa will refuse to read %s.', hit.relation),
                HINT = ocqa._mending_hint(hit.kind);
        END IF;
    END LOOP;
END
$$;
COMMENT ON FUNCTION ocqa._after_drop IS
    'Internal: forgets the declarations of dropped relations, and warns of dropped columns.';

CREATE EVENT TRIGGER ocqa_after_drop ON sql_drop EXECUTE FUNCTION ocqa._after_drop();
ALTER EVENT TRIGGER ocqa_after_drop ENABLE ALWAYS;
COMMENT ON EVENT TRIGGER ocqa_after_drop IS 'Forgets the declared keys of dropped relations.';

-- The functions with which owners declare keys and trust columns.

CREATE FUNCTION ocqa._column_number(relation regclass, column_name text) RETURNS int2
LANGUAGE plpgsql STABLE STRICT SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    number int2 := (SELECT attnum FROM pg_attribute
                    WHERE attrelid = relation AND attname = column_name::name COLLATE "C"
                        AND attnum > 0 AND NOT attisdropped);
BEGIN
    IF number IS NULL THEN
        RAISE undefined_column USING
            MESSAGE = format('column "%s" of relation %s does not exist', column_name, relation),
            HINT = 'Give each column as its own argument, in its exact letter case and without double quotes.';
    END IF;
    RETURN number;
END
$$;
COMMENT ON FUNCTION ocqa._column_number IS 'Internal: the number of a named column, or an error.';

CREATE FUNCTION ocqa.declare_key(relation regclass, VARIADIC columns text[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    column_name text;
    number int2;
    numbers int2[] := '{}';
BEGIN
    PERFORM ocqa._lock_as_owner(relation);
    IF coalesce(cardinality(columns), 0) = 0 THEN
        RAISE invalid_parameter_value USING
            MESSAGE = 'columns must name at least one column',
            HINT = 'To forget a key, use ocqa.drop_key.';
    END IF;
    FOREACH column_name IN ARRAY columns LOOP
        IF column_name IS NULL THEN
            RAISE invalid_parameter_value USING MESSAGE = 'columns must not contain NULL';
        END IF;
        number := ocqa._column_number(relation, column_name);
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
    PERFORM ocqa._lock_as_owner(relation);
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
            HINT = ocqa._mending_hint('key');
    END IF;
    PERFORM ocqa.declare_key(relation, VARIADIC names);
END
$$;
COMMENT ON FUNCTION ocqa.declare_key_like IS
    'Declares a key with the column names that the key of source has now. Owner only.';

CREATE FUNCTION ocqa.drop_key(relation regclass) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM ocqa._lock_as_owner(relation);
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
    PERFORM ocqa._lock_as_owner(relation);
    number := ocqa._column_number(relation, column_name);
    IF NOT ocqa._holds_numbers(relation, number) THEN
        RAISE invalid_parameter_value USING
            MESSAGE = format('trust column "%s" of relation %s does not have a number type', column_name, relation),
            HINT = 'Use a real, double precision, numeric or integer column with values in [0, 1].';
    END IF;
    INSERT INTO ocqa._request VALUES (relation, 'trust', CASE WHEN number IS NOT NULL THEN ARRAY[number] END);
END
$$;
COMMENT ON FUNCTION ocqa.declare_trust IS
    'Declares the column, in [0, 1], that the trust semantics reads; NULL forgets it. Owner only.';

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
    PRIMARY KEY (schema_name, relation_name, kind)
);
COMMENT ON TABLE ocqa._dump IS
    'Internal: the form that declarations take in a dump. Holds those that wait for a materialized view.';

-- This reads no view, because pg_dump forbids that.
CREATE FUNCTION ocqa._dump_rows() RETURNS SETOF ocqa._dump
LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT n.nspname, c.relname, d.kind, ocqa._column_names(d.relation, d.columns), c.relkind = 'm'
    FROM ocqa._declaration d JOIN pg_class c ON c.oid = d.relation JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE d.birth IS NULL
    ORDER BY 1, 2, 3;
END;
COMMENT ON FUNCTION ocqa._dump_rows IS 'Internal: the declarations of permanent relations, by name.';

-- pg_dump appends this text to its SELECT from the table.
SELECT pg_extension_config_dump('ocqa._dump', 'WHERE false UNION ALL SELECT * FROM ocqa._dump_rows()');

CREATE FUNCTION ocqa._find(dumped ocqa._dump) RETURNS oid
LANGUAGE sql STABLE STRICT
RETURN (SELECT c.oid FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
        WHERE n.nspname = (dumped).schema_name AND c.relname = (dumped).relation_name
            AND c.relkind IN ('r', 'p', 'v', 'm', 'f'));
COMMENT ON FUNCTION ocqa._find IS 'Internal: the relation that a dumped declaration names, if it exists.';

CREATE FUNCTION ocqa._restore(dumped ocqa._dump) RETURNS void
LANGUAGE plpgsql STRICT SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    relation regclass := ocqa._find(dumped);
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
    INSERT INTO ocqa._request VALUES (relation, dumped.kind, numbers);
    IF 0 = ANY (numbers) THEN
        RAISE WARNING object_not_in_prerequisite_state USING
            MESSAGE = format('a declared %s column of %s was dropped', dumped.kind, relation),
            HINT = ocqa._mending_hint(dumped.kind);
    END IF;
END
$$;
COMMENT ON FUNCTION ocqa._restore IS 'Internal: declares what a dumped row describes, with the caller''s rights.';

CREATE FUNCTION ocqa._restore_row() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    -- A materialized view that relies on a PRIMARY KEY is restored after all data, so its row waits.
    -- It will be applied with the extension's rights, which the restoring role must therefore have.
    IF NEW.materialized AND ocqa._find(NEW) IS NULL
        AND pg_has_role((SELECT relowner FROM pg_class WHERE oid = TG_RELID), 'USAGE')
    THEN
        -- In a parallel restore, either this sees the view or the view's creator sees this row.
        LOCK TABLE ocqa._dump IN SHARE ROW EXCLUSIVE MODE;
        IF ocqa._find(NEW) IS NULL THEN
            DELETE FROM ocqa._dump
            WHERE (schema_name, relation_name, kind) = (NEW.schema_name, NEW.relation_name, NEW.kind);
            RETURN NEW;
        END IF;
    END IF;
    PERFORM ocqa._restore(NEW);
    RETURN NULL;
EXCEPTION WHEN insufficient_privilege THEN
    -- One relation of another owner must not cost the other declarations.
    RAISE WARNING insufficient_privilege USING MESSAGE = format(
        'skipping the %s declaration of %I.%I: %s', NEW.kind, NEW.schema_name, NEW.relation_name, SQLERRM);
    RETURN NULL;
END
$$;
COMMENT ON FUNCTION ocqa._restore_row IS 'Internal: turns a restored row into a declaration.';

CREATE TRIGGER restore_row BEFORE INSERT ON ocqa._dump FOR EACH ROW EXECUTE FUNCTION ocqa._restore_row();
ALTER TABLE ocqa._dump ENABLE ALWAYS TRIGGER restore_row;
CREATE TRIGGER refuse_direct_write BEFORE UPDATE OR DELETE OR TRUNCATE ON ocqa._dump
FOR EACH STATEMENT EXECUTE FUNCTION ocqa._refuse_direct_write();

-- Rows stay in ocqa._dump for two reasons: their materialized view comes later, or the restore ran with
-- --disable-triggers, in which case it ends with an ALTER TABLE on ocqa._dump.
CREATE FUNCTION ocqa._restore_waiting() RETURNS event_trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    dumped ocqa._dump;
BEGIN
    IF TG_TAG = 'CREATE MATERIALIZED VIEW' THEN
        LOCK TABLE ocqa._dump IN ROW EXCLUSIVE MODE;
        FOR dumped IN
            DELETE FROM ocqa._dump d
            WHERE ocqa._find(d) IN (SELECT objid FROM pg_event_trigger_ddl_commands()) RETURNING d.*
        LOOP
            PERFORM ocqa._restore(dumped);
            RAISE NOTICE 'restored the % declaration of %', dumped.kind, ocqa._find(dumped)::regclass;
        END LOOP;
    ELSIF EXISTS (SELECT FROM pg_event_trigger_ddl_commands() WHERE object_identity = 'ocqa._dump') THEN
        FOR dumped IN
            DELETE FROM ocqa._dump d WHERE NOT d.materialized OR ocqa._find(d) IS NOT NULL RETURNING d.*
        LOOP
            PERFORM ocqa._restore(dumped);
        END LOOP;
    END IF;
END
$$;
COMMENT ON FUNCTION ocqa._restore_waiting IS 'Internal: declares what a restore had to leave for later.';

CREATE EVENT TRIGGER ocqa_restore_waiting ON ddl_command_end
WHEN TAG IN ('CREATE MATERIALIZED VIEW', 'ALTER TABLE') EXECUTE FUNCTION ocqa._restore_waiting();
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
    'repair_rows under a given search_path: what the views of create_view call.';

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
            ELSE ocqa.count_repairs($1::regclass, $2::regclass) END;
COMMENT ON FUNCTION ocqa.count_repairs(text, text) IS
    'Takes two untyped constants, which fit both other forms: two relations, or an array and a semantics.';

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
            ELSE ocqa.count_repairs_log10($1::regclass, $2::regclass) END;
COMMENT ON FUNCTION ocqa.count_repairs_log10(text, text) IS
    'Takes two untyped constants, which fit both other forms: two relations, or an array and a semantics.';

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

-- What every role may do. This comes last, so that it covers all objects of the extension.

-- Undo whatever ALTER DEFAULT PRIVILEGES has granted on the extension's objects.
DO $$
DECLARE
    command text;
BEGIN
    FOR command IN
        SELECT DISTINCT format('REVOKE ALL ON %s FROM %s', o.name,
                               CASE a.grantee WHEN 0 THEN 'PUBLIC' ELSE a.grantee::regrole::text END)
        FROM (SELECT 'SCHEMA ocqa', nspacl, nspowner FROM pg_namespace WHERE nspname = 'ocqa'
              UNION ALL
              SELECT 'ALL TABLES IN SCHEMA ocqa', relacl, relowner
              FROM pg_class WHERE relnamespace = 'ocqa'::regnamespace
              UNION ALL
              SELECT 'ALL FUNCTIONS IN SCHEMA ocqa', proacl, proowner
              FROM pg_proc WHERE pronamespace = 'ocqa'::regnamespace) o(name, acl, owner),
            aclexplode(o.acl) a
        WHERE a.grantee <> o.owner
    LOOP
        EXECUTE command;
    END LOOP;
END
$$;

GRANT USAGE ON SCHEMA ocqa TO PUBLIC;
-- Declarations are as public as pg_constraint, and pg_dump reads them as the dumping role.
GRANT SELECT ON ALL TABLES IN SCHEMA ocqa TO PUBLIC;
GRANT INSERT ON ocqa._request, ocqa._dump TO PUBLIC;
GRANT EXECUTE ON ALL FUNCTIONS IN SCHEMA ocqa TO PUBLIC;
-- These run with the extension's rights; nobody may attach them to a trigger of their own.
REVOKE EXECUTE ON FUNCTION ocqa._store_request, ocqa._after_drop, ocqa._restore_waiting FROM PUBLIC;
