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
