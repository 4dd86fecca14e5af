//! `create_summary_view`.

use pg_test::{Database, quote_literal};

use super::filters::{rows_read, sales};
use super::restored;

fn small() -> Database {
    let mut db = pg_test::database();
    db.run("CREATE TABLE sale (id, region, amount, who) AS
                VALUES (1, 'EU', 10, 'a'), (2, 'EU', 10, 'b'), (3, 'EU', 5, 'c'), (3, 'US', 7, 'd'), (4, 'none', NULL, NULL);
            SELECT ocqa.declare_key('sale', 'id')");
    db
}

fn create(db: &mut Database, name: &str, query: &str, options: &str) {
    db.run(&format!("SELECT ocqa.create_summary_view('{name}', {}{options})", quote_literal(query)));
}

#[test]
fn each_measure_has_columns_of_its_own_type() {
    let mut db = small();
    let query =
        "SELECT sum(amount) AS total, region, max(who) AS last FROM sale GROUP BY region ORDER BY region";
    create(&mut db, "totals", query, ", semantics => 'subset_repairs'");
    let types = "SELECT string_agg(column_name || ' ' || udt_name, ', ' ORDER BY ordinal_position)
                 FROM information_schema.columns WHERE table_name = 'totals'";
    assert_eq!(
        db.text(types),
        "region text, frequency float8, total_expected float8, total_low int8, total_median int8, total_high int8, \
         last_low text, last_median text, last_high text"
    );
    let rows = "EU|1|22.5|20|20|25|b|b|c\nUS|0.5|3.5|7|7|7|d|d|d\nnone|1|0|NULL|NULL|NULL|NULL|NULL|NULL";
    let read = r#"SELECT * FROM totals ORDER BY region COLLATE "C""#;
    assert_eq!(db.text(read), rows);
    db.fails("ALTER TABLE sale DROP amount", "2BP01", "view totals");
    db.run("ALTER TABLE sale RENAME region TO area; ALTER TABLE sale RENAME TO sold");
    assert_eq!(restored(&db).text(read), rows);
    assert_eq!(db.text("SELECT region FROM totals WHERE frequency >= 0.6 AND total_expected > 1"), "EU");
    db.run("SELECT ocqa.drop_key('sold')");
    db.fails(read, "55000", "sold has lost the key");
}

#[test]
fn identify_coverage_and_clashing_names() {
    let mut db = small();
    create(
        &mut db,
        "amounts",
        "SELECT id AS frequency, amount FROM sale",
        ", coverage => 0.5, identify => '{frequency}'",
    );
    let read = "SELECT round(frequency * 3), round(amount_expected), amount_low, amount_high FROM amounts WHERE frequency_2 = 3";
    assert_eq!(db.text(read), "2|4|5|7");
    create(&mut db, "overall", "SELECT count(*) AS n FROM sale", "");
    assert_eq!(db.text("SELECT frequency, n_low, n_high FROM overall"), "1|3|4");
    db.run("CREATE VIEW above AS SELECT n_high FROM overall;
            SELECT ocqa.replace_summary_view('overall', 'SELECT min(id) AS first, count(*) AS n FROM sale WHERE id > 1')");
    assert_eq!(db.text("TABLE above; SELECT first_low FROM overall"), "3\n2");
    create(&mut db, "twice", "SELECT region, id FROM sale", ", identify => '{region}'");
    db.fails("SELECT * FROM twice WHERE region = 'EU'", "21000", "");
    db.fails("SELECT ocqa.create_summary_view('v', 'TABLE sale')", "22023", "no measure");
    let definition = db.text("SELECT pg_get_viewdef('overall')").replace("n_low bigint", "n_low text");
    db.fails(&definition, "42804", "does not fit");
}

#[test]
fn a_filter_on_an_identifying_column_reaches_the_data() {
    let mut db = sales(20_000);
    create(&mut db, "daily", "SELECT sum(price) AS total, day FROM sale GROUP BY day", "");
    create(&mut db, "prices", "SELECT id, price FROM sale", ", identify => '{id}'");
    for statement in ["SELECT * FROM daily WHERE day = '2024-01-05'", "SELECT * FROM prices WHERE id = 20"] {
        let read = rows_read(&mut db.connect(), statement);
        assert!((1..200).contains(&read), "{read} rows for {statement}");
    }
    let mut db = sales(40);
    create(&mut db, "tags", "SELECT sum(price) AS total, tag FROM sale GROUP BY tag", "");
    create(&mut db, "ranks", "SELECT id, rank() OVER (ORDER BY price) FROM sale WHERE id < 7", "");
    for (view, filter) in [
        ("tags", "tag = 't1'"),
        ("tags", "total_high > 15"),
        ("ranks", "id = 3"),
        ("ranks", "frequency > 0.9"),
    ] {
        let mut read = |fence: &str| {
            let rounded = "SELECT string_agg(key || CASE jsonb_typeof(value) WHEN 'number' THEN round(value::numeric, 9)::text ELSE value::text END, ' ')
                           FROM jsonb_each(to_jsonb(v))";
            db.text(&format!(
                "SELECT ({rounded}) FROM (SELECT * FROM {view} {fence}) v WHERE {filter} ORDER BY 1"
            ))
        };
        let found = read("");
        assert!(!found.is_empty() && found == read("OFFSET 0"), "{view} WHERE {filter}: {found}");
    }
}
