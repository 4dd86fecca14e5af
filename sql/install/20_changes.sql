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
