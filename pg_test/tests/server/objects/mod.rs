//! The extension's SQL objects: the public ones are pinned, all are documented, and upgrades keep them.

mod released;
mod upgrade;

use std::fs;

use pg_test::{Session, database, repository, rewriting};

/// Creates the view `pg_temp.members`, with a row for each object of the extension.
fn list_members(session: &mut Session) {
    session.run(include_str!("members.sql"));
}

#[test]
fn public_objects_are_pinned() {
    let mut db = database();
    list_members(&mut db);
    let found = db.text("SELECT interface FROM pg_temp.members WHERE public ORDER BY identity") + "\n";
    let path = repository().join("pg_test/tests/server/objects/public.txt");
    if rewriting() {
        fs::write(&path, &found).unwrap();
    }
    let pinned = fs::read_to_string(&path).unwrap();
    assert!(
        found == pinned,
        "the public objects changed; if that is meant, run `make expected`\n{}",
        difference(&pinned, &found)
    );
}

#[test]
fn every_object_has_a_comment() {
    let mut db = database();
    list_members(&mut db);
    assert!(db.value::<i64>("SELECT count(*) FROM pg_temp.members") > 5);
    assert_eq!(db.text("SELECT identity FROM pg_temp.members WHERE comment IS NULL"), "");
}

#[test]
fn only_the_catalog_s_trigger_functions_run_with_the_extension_s_rights() {
    let mut db = database();
    let role = db.create_role("anyone");
    let special = db.text(&format!(
        "SELECT proname, prosecdef, has_function_privilege('{role}', oid, 'EXECUTE'), proconfig FROM pg_proc
         WHERE pronamespace IN ('ocqa'::regnamespace, 'ocqa_private'::regnamespace)
             AND (prosecdef OR NOT has_function_privilege('{role}', oid, 'EXECUTE')) ORDER BY 1"
    ));
    let expected = ["after_drop", "restore_waiting", "store_request"]
        .map(|name| format!(r#"{name}|t|f|{{"search_path=pg_catalog, pg_temp"}}"#));
    assert_eq!(special, expected.join("\n"));
}

/// The lines that only one of two texts has.
fn difference(old: &str, new: &str) -> String {
    let only = |sign: char, text: &str, other: &str| -> String {
        let missing = text.lines().filter(|line| !other.lines().any(|found| found == *line));
        missing.map(|line| format!("{sign} {line}\n")).collect()
    };
    only('-', old, new) + &only('+', new, old)
}
