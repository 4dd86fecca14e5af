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
