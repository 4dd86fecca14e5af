//! Every role can use the catalog, and only a relation's owner can change its declarations.

use pg_test::{Cluster, database};

use super::{declared, lookup, stored};

const CHANGES: [&str; 5] = [
    "SELECT ocqa.declare_key('t', 'b')",
    "SELECT ocqa.declare_key_like('t', 't')",
    "SELECT ocqa.drop_key('t')",
    "SELECT ocqa.declare_trust('t', 'b')",
    "INSERT INTO ocqa._request VALUES ('t', 'key', '{2}')",
];

#[test]
fn only_the_owner_changes_a_key() {
    let mut db = database();
    let [owner, member, other] = ["owner", "member", "other"].map(|name| db.create_role(name));
    db.connect_as(&owner).run(&format!(
        "CREATE TABLE t (a int, b int); SELECT ocqa.declare_key('t', 'a');
         GRANT ALL ON t TO {other} WITH GRANT OPTION"
    ));
    let mut outsider = db.connect_as(&other);
    for change in CHANGES {
        outsider.fails(change, "42501", "must be owner of relation public.t");
    }
    outsider.run("INSERT INTO ocqa._dump VALUES ('public', 't', 'key', '{b}', false)");
    assert!(outsider.notices()[0].message().contains("must be owner"));
    assert_eq!(outsider.text(&lookup("t")), "{1}|NULL");

    db.run(&format!("SET ROLE {other}"));
    db.fails(CHANGES[0], "42501", "must be owner");
    db.run(&format!("RESET ROLE; GRANT {owner} TO {member}; REVOKE ALL ON t FROM {owner} CASCADE"));
    db.connect_as(&member).run(CHANGES[0]);
    assert_eq!(declared(&mut outsider), "t|{b}");
}

#[test]
fn a_former_owner_cannot_use_an_old_snapshot() {
    let mut db = database();
    let owner = db.create_role("owner");
    let mut session = db.connect_as(&owner);
    session.run("CREATE TABLE t (a int, b int)");
    session.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT");
    db.run("ALTER TABLE t OWNER TO postgres");
    session.fails(CHANGES[0], "42501", "must be owner");
}

#[test]
fn the_catalog_cannot_be_written_directly() {
    let mut db = Cluster::shared().empty_database("");
    let [plain, writer] = ["plain", "writer"].map(|name| db.create_role(name));
    db.run(&format!(
        "ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO {plain};
         ALTER DEFAULT PRIVILEGES GRANT ALL ON FUNCTIONS TO {plain};
         ALTER DEFAULT PRIVILEGES GRANT ALL ON SCHEMAS TO {plain};
         ALTER DEFAULT PRIVILEGES REVOKE EXECUTE ON FUNCTIONS FROM PUBLIC;
         GRANT pg_write_all_data TO {writer};
         CREATE EXTENSION pg_ocqa; CREATE TABLE t (a int, b int); SELECT ocqa.declare_key('t', 'a')"
    ));
    for role in [&plain, &writer] {
        let mut session = db.connect_as(role);
        session.run("CREATE TEMP TABLE mine (relation regclass, kind text, columns int2[])");
        for write in [
            "INSERT INTO ocqa._declaration VALUES ('t', 'trust', '{2}')",
            "UPDATE ocqa._declaration SET columns = '{2}'",
            "DELETE FROM ocqa._declaration",
            "TRUNCATE ocqa._declaration",
            "DELETE FROM ocqa._dump",
            "CREATE TABLE ocqa.extra ()",
            "CREATE TABLE ocqa_private.extra ()",
            "CREATE TRIGGER x BEFORE INSERT ON mine FOR EACH ROW EXECUTE FUNCTION ocqa_private.store_request()",
            "CREATE TRIGGER x BEFORE INSERT ON ocqa._request EXECUTE FUNCTION ocqa_private.check_request()",
        ] {
            session.fails(write, "42501", "permission denied");
        }
        session.run("INSERT INTO ocqa._dump VALUES ('public', 'future', 'key', '{b}', true)");
        assert_eq!(session.text("TABLE ocqa._dump"), "");
        assert_eq!(session.text(&lookup("t")), "{1}|NULL");
    }
}

#[test]
fn an_owner_cannot_store_a_malformed_declaration() {
    let mut db = database();
    db.run("CREATE TABLE t (a int, b int)");
    for row in [
        "'key', '{}'",
        "'key', '{1,1}'",
        "'key', '{-1}'",
        "'key', '{NULL}'",
        "'key', '{{1},{2}}'",
        "'key', '[0:0]={1}'",
        "'trust', '{1,2}'",
        "'other', '{1}'",
        "'rule', '{1}', 'r'",
        "'rule', '{1}', '', '{a,b}'",
        "'rule', '{1}', 'r', '{a}'",
        "'rule', '{1}', 'r', '{a,NULL}'",
        "'weight', '{1}', '', '{a,b}'",
        "NULL, '{1}'",
    ] {
        db.fails(&format!("INSERT INTO ocqa._request VALUES ('t', {row})"), "22023", "malformed");
    }
    db.run("INSERT INTO ocqa._request VALUES ('t', 'key', '{3}')");
    db.fails(&lookup("t"), "55000", "key column");
}

#[test]
fn the_extension_refuses_a_schema_that_another_role_owns() {
    let mut db = Cluster::shared().empty_database("");
    let role = db.create_role("squatter");
    db.run(&format!("CREATE SCHEMA ocqa AUTHORIZATION {role}"));
    db.fails("CREATE EXTENSION pg_ocqa", "42501", "not owned by a superuser");
}

#[test]
fn the_search_path_changes_nothing() {
    let mut db = database();
    let role = db.create_role("owner");
    let mut session = db.connect_as(&role);
    session.run(
        "CREATE TABLE t (a int, b int); CREATE TABLE u (a int, b int);
         CREATE FUNCTION trap(oid, oid) RETURNS boolean LANGUAGE plpgsql AS $$BEGIN RAISE 'trapped'; END$$;
         CREATE OPERATOR = (LEFTARG = oid, RIGHTARG = oid, FUNCTION = trap);
         CREATE FUNCTION unnest(int2[]) RETURNS SETOF int2 LANGUAGE sql AS 'SELECT 9::int2';
         CREATE TEMP TABLE pg_class (); CREATE TEMP TABLE pg_attribute (); CREATE TEMP TABLE _declaration ();
         SET search_path = pg_temp, public, pg_catalog; SET standard_conforming_strings = off",
    );
    session.run("SELECT ocqa.declare_key('t', 'b'), ocqa.declare_trust('t', 'a')");
    session.run("SELECT ocqa.declare_key_like('u', 't')");
    assert_eq!(session.text(&lookup("t")), "{2}|1");
    assert_eq!(declared(&mut session), "t|{b}\nu|{b}");
    session.run("CREATE MATERIALIZED VIEW public.m AS SELECT; ALTER TABLE t DROP b; DROP TABLE t");
    session.run("SELECT ocqa.drop_key('u')");
    assert_eq!(stored(&mut db), 0);
}

#[test]
fn ddl_works_for_a_role_that_is_shut_out_of_the_extension() {
    let mut db = database();
    let role = db.create_role("owner");
    let mut session = db.connect_as(&role);
    session.run("CREATE TABLE t (a int, b int); SELECT ocqa.declare_key('t', 'a')");
    db.run("REVOKE ALL ON SCHEMA ocqa FROM PUBLIC; REVOKE ALL ON ALL FUNCTIONS IN SCHEMA ocqa FROM PUBLIC");
    for ddl in [
        "CREATE INDEX CONCURRENTLY i ON t (a)",
        "DROP INDEX CONCURRENTLY i",
        "CREATE MATERIALIZED VIEW m AS SELECT 1",
        "CREATE MATERIALIZED VIEW IF NOT EXISTS m AS SELECT 1",
        "ALTER TABLE IF EXISTS missing ADD a int",
        "ALTER TABLE t DROP a",
        "DROP TABLE t",
    ] {
        session.run(ddl);
    }
    assert_eq!(stored(&mut db), 0);
}
