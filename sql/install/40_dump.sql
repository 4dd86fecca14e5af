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
