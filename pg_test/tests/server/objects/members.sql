-- Each object of the extension: what callers rely on (interface), and all else that defines it.
SET search_path = pg_catalog;

CREATE TEMP VIEW members AS
SELECT o.identity COLLATE "C" AS identity,
    o.schema IS NOT DISTINCT FROM 'ocqa' AND o.identity !~ '^ocqa\._' AS public,
    obj_description(d.objid, d.classid::regclass::name) AS comment,
    o.type || ' ' || CASE
        WHEN p.oid IS NOT NULL THEN format(E'ocqa.%I(%s)\n    returns %s, %s%s', p.proname,
            pg_get_function_arguments(p.oid), pg_get_function_result(p.oid),
            CASE p.provolatile WHEN 'i' THEN 'immutable' WHEN 's' THEN 'stable' ELSE 'volatile' END,
            CASE WHEN p.proisstrict THEN ', strict' END)
        WHEN c.oid IS NOT NULL THEN format('%s(%s)', o.identity, (
            SELECT string_agg(format('%I %s', attname, format_type(atttypid, atttypmod)), ', ' ORDER BY attnum)
            FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped))
        ELSE o.identity
    END AS interface,
    concat_ws(E'\n',
        CASE WHEN p.prokind <> 'a' THEN pg_get_functiondef(p.oid) END,
        pg_get_viewdef(c.oid),
        (SELECT nspacl FROM pg_namespace WHERE (tableoid, oid) = (d.classid, d.objid)), c.reloptions, c.relpersistence,
        ARRAY(SELECT a::text FROM unnest(coalesce(p.proacl, c.relacl)) a ORDER BY 1),
        (SELECT string_agg(concat_ws(' ', attname, attnotnull, attacl, pg_get_expr(adbin, adrelid),
                                     col_description(attrelid, attnum)), E'\n' ORDER BY attnum)
         FROM pg_attribute LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
         WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped),
        (SELECT string_agg(conname || ' ' || pg_get_constraintdef(oid), E'\n' ORDER BY conname)
         FROM pg_constraint WHERE conrelid = c.oid OR contypid = t.oid),
        (SELECT string_agg(pg_get_indexdef(indexrelid), E'\n' ORDER BY indexrelid::regclass::text)
         FROM pg_index WHERE indrelid = c.oid),
        (SELECT string_agg(concat_ws(' ', pg_get_triggerdef(oid), tgenabled), E'\n' ORDER BY tgname)
         FROM pg_trigger WHERE tgrelid = c.oid AND NOT tgisinternal),
        (SELECT concat_ws(' ', evtevent, evttags, evtfoid::regproc, evtenabled)
         FROM pg_event_trigger WHERE (tableoid, oid) = (d.classid, d.objid)),
        (SELECT string_agg(enumlabel, ' ' ORDER BY enumsortorder) FROM pg_enum WHERE enumtypid = t.oid),
        (SELECT 'dumped ' || condition FROM unnest(e.extconfig, e.extcondition) x(relation, condition)
         WHERE relation = c.oid)
    ) AS definition
FROM pg_extension e
JOIN pg_depend d ON (d.refclassid, d.refobjid, d.deptype) = (e.tableoid, e.oid, 'e')
CROSS JOIN pg_identify_object(d.classid, d.objid, 0) o
LEFT JOIN pg_proc p ON (p.tableoid, p.oid) = (d.classid, d.objid)
LEFT JOIN pg_type t ON (t.tableoid, t.oid) = (d.classid, d.objid)
LEFT JOIN pg_class c ON (c.tableoid, c.oid) = (d.classid, d.objid) OR c.oid = t.typrelid
WHERE e.extname = 'pg_ocqa'
    -- Newer servers also list the array and row types that come with another object.
    AND NOT EXISTS (SELECT FROM pg_depend i WHERE (i.classid, i.objid, i.deptype) = (t.tableoid, t.oid, 'i'));

RESET search_path;
