//! Where no ORDER BY decides which rows LIMIT and DISTINCT ON keep, PostgreSQL's own order does.

use pg_test::{Database, Session};

use crate::answers::*;

fn tables() -> Database {
    let mut db = pg_test::database();
    db.run(
        "CREATE TABLE player (id, score) AS VALUES (5, 20), (5, 25), (1, 10), (2, 50), (3, 90), (4, 30), (6, 30);
         CREATE TABLE post (id, author, tags) AS VALUES
             (2, 'bob', '{x,w}'::text[]), (2, 'bob', '{y}'), (1, 'ann', '{main,second,also}'), (3, 'ann', '{gift,rush,abroad}');
         SELECT ocqa.declare_key('player', 'id'), ocqa.declare_key('post', 'id')",
    );
    db
}

/// The operators must give what PostgreSQL does on each repair, and must not leave the query to that route.
#[track_caller]
fn assert_as_on_each_repair(db: &mut Session, query: &str) {
    let sql = format!(
        "SELECT answer, round(frequency::numeric, 9), certain, method FROM ({}) r ORDER BY 1",
        call("repair_frequency", query, "")
    );
    let expected = db.text(&format!("SET ocqa.route = each_repair; {sql}"));
    assert_eq!(db.text(&format!("RESET ocqa.route; {sql}")), expected, "{query}");
    assert!(db.text(&call("explain", query, "")).contains("Route: operators"), "{query}");
}

#[test]
fn a_limit_keeps_the_first_rows_of_a_window() {
    let mut db = tables();
    check_on_all_routes(
        &mut db,
        "SELECT id, rank() OVER (ORDER BY score DESC) FROM player LIMIT 2",
        &[(r#"{"id": 3, "rank": 1}"#, 1.0), (r#"{"id": 2, "rank": 2}"#, 1.0)],
    );
    for query in [
        "SELECT row_number() OVER (ORDER BY score DESC) FROM player LIMIT 3",
        "SELECT row_number() OVER (ORDER BY score DESC) FROM player ORDER BY score DESC LIMIT 3",
        "SELECT row_number() OVER () FROM player OFFSET 4",
        "SELECT lag(score) OVER (ORDER BY score DESC) FROM player LIMIT 3",
        "SELECT sum(score) OVER (ORDER BY score DESC ROWS UNBOUNDED PRECEDING) FROM player LIMIT 3",
        "SELECT id, count(*) OVER (), rank() OVER (ORDER BY score) FROM player LIMIT 2",
        "SELECT id, score, rank() OVER (ORDER BY id), rank() OVER (ORDER BY score) AS r FROM player LIMIT 2",
        "SELECT score, id, rank() OVER (ORDER BY id), rank() OVER (ORDER BY score) AS r FROM player LIMIT 2",
        "SELECT id, rank() OVER (PARTITION BY id % 2 ORDER BY score DESC) FROM player LIMIT 4",
        "SELECT * FROM (SELECT id, rank() OVER (ORDER BY score) FROM player) q WHERE id IN (2, 4, 5) LIMIT 1",
        "WITH w AS MATERIALIZED (SELECT id, rank() OVER (ORDER BY score DESC) FROM player) SELECT id FROM w LIMIT 2",
        "SELECT score, rank() OVER (ORDER BY count(*), score) FROM player GROUP BY score LIMIT 2",
        "SELECT DISTINCT ON (score) score FROM player LIMIT 2",
    ] {
        assert_as_on_each_repair(&mut db, query);
    }
    let united = "SELECT rank() OVER (ORDER BY score) FROM player UNION ALL SELECT 99 LIMIT 1";
    check_on_all_routes(&mut db, united, &[(r#"{"rank": 1}"#, 1.0)]);
}

#[test]
fn a_limit_keeps_the_first_elements_of_a_set() {
    let mut db = tables();
    check_on_all_routes(
        &mut db,
        "SELECT unnest(tags) AS tag FROM post WHERE id = 1 LIMIT 1",
        &[(r#"{"tag": "main"}"#, 1.0)],
    );
    for query in [
        "SELECT id, generate_series(1, 10) AS n FROM post ORDER BY id LIMIT 3",
        "SELECT id, unnest(tags) FROM post ORDER BY id DESC LIMIT 2 OFFSET 2",
        "SELECT id, unnest(tags) FROM post LIMIT 2",
        "SELECT id, tag FROM post, unnest(tags) tag LIMIT 2",
        "SELECT tag FROM (SELECT id, unnest(tags) AS tag FROM post) q WHERE id = 3 OFFSET 1",
        "SELECT tag, count(*) OVER () FROM post, unnest(tags) tag WHERE id = 3 LIMIT 2",
        "SELECT rank() OVER (ORDER BY id DESC), unnest(tags) FROM post LIMIT 4",
        "SELECT id FROM post WHERE id = 2 UNION ALL SELECT 99 LIMIT 1",
        "SELECT id, (SELECT unnest(tags) FROM post p WHERE p.id = player.id LIMIT 1) FROM player",
    ] {
        assert_as_on_each_repair(&mut db, query);
    }
}

#[test]
fn distinct_on_picks_a_row_before_its_sets_are_expanded() {
    let mut db = tables();
    check_on_all_routes(
        &mut db,
        "SELECT DISTINCT ON (author) unnest(tags) AS tag FROM post WHERE author = 'ann' ORDER BY author, id DESC",
        &[(r#"{"tag": "gift"}"#, 1.0), (r#"{"tag": "rush"}"#, 1.0), (r#"{"tag": "abroad"}"#, 1.0)],
    );
    for query in [
        "SELECT DISTINCT ON (author) author, unnest(tags) || id FROM post ORDER BY author, id",
        "SELECT DISTINCT ON (author) author, unnest(tags[3:]) FROM post ORDER BY author, id",
        "SELECT DISTINCT ON (author) author, unnest(tags) FROM post ORDER BY author, id LIMIT 4",
        "SELECT DISTINCT ON (author) author, unnest(tags) AS tag FROM post ORDER BY author, tag",
        "SELECT DISTINCT ON (id) id, unnest(tags) FROM post WHERE id = 3",
        "SELECT DISTINCT ON (author) author, generate_series(1, count(*)) FROM post GROUP BY author, id > 1 ORDER BY author, id > 1",
    ] {
        assert_as_on_each_repair(&mut db, query);
    }
}
