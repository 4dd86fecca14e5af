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
