-- What every role may do with the objects that this upgrade adds. Grants on the older ones stay.

-- The new objects are those that joined the extension with the schema ocqa_private. Each loses whatever
-- ALTER DEFAULT PRIVILEGES has granted on it.
DO $$
DECLARE
    added record;
    grantee oid;
BEGIN
    FOR added IN
        SELECT CASE d.classid WHEN 'pg_proc'::regclass THEN 'ROUTINE' WHEN 'pg_class'::regclass THEN 'TABLE' ELSE 'SCHEMA' END AS kind,
               CASE d.classid WHEN 'pg_proc'::regclass THEN 'EXECUTE' WHEN 'pg_class'::regclass THEN 'SELECT' ELSE 'USAGE' END AS privilege,
               (pg_identify_object(d.classid, d.objid, 0)).identity, o.acl, o.owner
        FROM pg_depend first JOIN pg_depend d ON (d.refobjid, d.deptype) = (first.refobjid, 'e') AND d.xmin = first.xmin
        JOIN (SELECT tableoid, oid, nspacl, nspowner FROM pg_namespace
              UNION ALL SELECT tableoid, oid, relacl, relowner FROM pg_class WHERE relkind <> 'c'
              UNION ALL SELECT tableoid, oid, proacl, proowner FROM pg_proc) o(class, id, acl, owner)
            ON (o.class, o.id) = (d.classid, d.objid)
        WHERE (first.classid, first.objid, first.deptype) = ('pg_namespace'::regclass, 'ocqa_private'::regnamespace, 'e')
            AND (first.cmin::text::bigint <= d.cmin::text::bigint)
    LOOP
        FOR grantee IN SELECT DISTINCT a.grantee FROM aclexplode(added.acl) a WHERE a.grantee NOT IN (0, added.owner) LOOP
            EXECUTE format('REVOKE ALL ON %s %s FROM %s', added.kind, added.identity, grantee::regrole);
        END LOOP;
        EXECUTE format('REVOKE ALL ON %s %s FROM PUBLIC', added.kind, added.identity);
        EXECUTE format('GRANT %s ON %s %s TO PUBLIC', added.privilege, added.kind, added.identity);
    END LOOP;
END
$$;
