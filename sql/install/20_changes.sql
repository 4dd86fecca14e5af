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
