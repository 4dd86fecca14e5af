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
