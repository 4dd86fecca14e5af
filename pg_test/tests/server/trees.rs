//! `count_trees` and `count_outputs`.

use pg_test::{Database, quote_literal};

use crate::hard::{PAPER, PAPER_QUERY};

const BINARY: &str = "VALUES ('t', 'leaf', '{}'), ('t', 'node', '{t,t}')";

fn trees(transitions: &str, arguments: &str) -> String {
    format!("SELECT * FROM ocqa.count_trees({}, {arguments})", quote_literal(transitions))
}

fn outputs(configurations: &str, moves: &str, arguments: &str) -> String {
    format!(
        "SELECT * FROM ocqa.count_outputs({}, {}, {arguments})",
        quote_literal(configurations),
        quote_literal(moves)
    )
}

fn exact(db: &mut Database, call: &str, count: &str) {
    assert_eq!(db.text(call), format!("{count}|{count}|{count}|exact"));
}

#[test]
fn trees_are_counted_once_however_they_are_accepted() {
    let mut db = pg_test::database();
    exact(&mut db, &trees(BINARY, "'{t}', 101"), "1978261657756160653623774456");
    exact(&mut db, &trees(BINARY, "'{t}', 7, up_to => true"), "9");
    for arguments in ["'{t}', 100", "'{t}', 100, method => 'fpras'", "'{t}', 0", "'{}', 3"] {
        exact(&mut db, &trees(BINARY, arguments), "0");
    }
    let twice =
        format!("{BINARY}, ('u', 'leaf', '{{}}'), ('u', 'node', '{{t,u}}'), ('t', 'node', '{{u,u}}')");
    exact(&mut db, &trees(&twice, "'{t,u,t}', 21"), "16796");
    let estimate = |order: &str| {
        trees(&format!("{twice} ORDER BY {order}"), "'{t,u}', 21, method => 'fpras', seed => 1")
    };
    let row = db.rows(&estimate("1, 2")).remove(0);
    let [count, low, high] = [0, 1, 2].map(|column| row[column].parse::<f64>().unwrap());
    assert!(
        row[3] == "fpras" && (count / 16796.0 - 1.0).abs() <= 0.05 && (low..=high).contains(&16796.0),
        "{row:?}"
    );
    assert_eq!(db.rows(&estimate("1 DESC, 2 DESC")).remove(0), row);
}

#[test]
fn values_are_compared_as_text_and_columns_go_by_name() {
    let mut db = pg_test::database();
    db.run(
        "CREATE TABLE rule (children int[], symbol boolean, state char(4));
            INSERT INTO rule VALUES ('{}', true, '1'), ('{}', false, '1'), ('{1,1,1}', true, '2')",
    );
    exact(&mut db, &trees("WITH r AS MATERIALIZED (TABLE rule) TABLE r", "'{2}', 4"), "8");
    exact(&mut db, &trees("VALUES ('é''', 1.0, '{}'), ('é''', 1.00, '{}')", "ARRAY['é'''], 1"), "2");
    let role = db.create_role("reader");
    db.connect_as(&role).fails(&trees("TABLE rule", "'{2}', 4"), "42501", "permission denied");
}

/// The machine walks the bags {p, s}, {t} and {u}. At each it guesses a tuple, and writes an outcome of each block.
#[test]
fn the_papers_machine_has_one_output_for_each_repair_with_the_answer() {
    let mut db = pg_test::database();
    db.run(PAPER);
    db.run("CREATE TABLE fact (bag, block, fact) AS
                SELECT 1, 'p ' || x, 'p' || p::text FROM p UNION SELECT 1, 's ' || y, 's' || s::text FROM s
                UNION SELECT 2, 't ' || z, 't' || t::text FROM t UNION SELECT 3, 'u ' || y, 'u' || u::text FROM u;
            CREATE TABLE outcome AS SELECT bag, dense_rank() OVER (PARTITION BY bag ORDER BY block) AS step, block, fact
                FROM (TABLE fact UNION SELECT bag, block, 'none' FROM fact GROUP BY 1, 2 HAVING count(*) > 1) o;
            CREATE TABLE guess (bag, parent, facts) AS
                SELECT 1, '{}', ARRAY['p' || p::text, 's' || s::text] FROM p NATURAL JOIN s
                UNION SELECT 2, ARRAY['p' || p::text, 's' || s::text], ARRAY['t' || t::text] FROM p NATURAL JOIN s NATURAL JOIN t
                UNION SELECT 3, ARRAY['p' || p::text, 's' || s::text], ARRAY['u' || u::text] FROM p NATURAL JOIN s NATURAL JOIN u;
            CREATE TABLE writes AS
                SELECT DISTINCT bag, facts, step, concat(facts, block, fact) AS id, block || ' keeps ' || fact AS label,
                       step = (SELECT max(step) FROM outcome WHERE bag = o.bag) AS last
                FROM guess JOIN outcome o USING (bag)
                WHERE fact = ANY (facts) OR NOT EXISTS (SELECT FROM fact WHERE block = o.block AND fact = ANY (facts))");
    let configurations = "
        SELECT 'start', 'exists', 'repair'
        UNION SELECT id, CASE WHEN NOT last THEN 'exists' WHEN bag = 1 THEN 'forall' ELSE 'accept' END, label FROM writes
        UNION SELECT concat(facts, child), 'exists', NULL FROM guess, generate_series(2, 3) child WHERE bag = 1";
    let moves = "
        SELECT CASE bag WHEN 1 THEN 'start' ELSE concat(parent, bag) END, id, NULL::int
        FROM guess JOIN writes USING (bag, facts) WHERE step = 1
        UNION SELECT a.id, b.id, NULL FROM writes a JOIN writes b USING (facts) WHERE b.step = a.step + 1
        UNION SELECT id, concat(facts, child), child FROM writes, generate_series(2, 3) child WHERE bag = 1 AND last";
    exact(&mut db, &outputs(configurations, moves, "'start'"), "32");
    assert_eq!(db.text(&format!("SELECT entailing FROM ocqa.repair_count('{PAPER_QUERY}')")), "32");
    let row = db.rows(&outputs(configurations, moves, "'start', method => 'fpras', seed => 1")).remove(0);
    assert!(["31", "32", "33"].contains(&&row[0][..]) && row[3] == "fpras", "{row:?}");
}

#[test]
fn a_bad_automaton_is_named() {
    let mut db = pg_test::database();
    for (transitions, arguments, code, text) in [
        (BINARY, "'{u}', 3", "22023", "unknown state \"u\" in initial"),
        ("VALUES ('t', 'a', '{v}')", "'{t}', 3", "22023", "unknown state \"v\" in children"),
        ("VALUES (NULL, 'a', '{}')", "'{t}', 3", "22023", "state in transitions must not be NULL"),
        ("VALUES ('t', NULL, '{}')", "'{t}', 3", "22023", "state \"t\" has NULL as its symbol"),
        ("VALUES ('t', 'a', NULL)", "'{t}', 3", "22023", "NULL as its children"),
        ("VALUES ('t', 'a', '{NULL}')", "'{t}', 3", "22023", "NULL among its children"),
        ("VALUES ('t', 'a', 1)", "'{t}', 3", "22023", "must be an array, not integer"),
        ("VALUES ('t', 'a')", "'{t}', 3", "22023", "must return 3 columns, not 2"),
        ("DROP TABLE t", "'{t}', 3", "0A000", "DROP TABLE"),
        (BINARY, "'{NULL}', 3", "22023", "an element of initial must not be NULL"),
        (BINARY, "NULL, 3", "22023", "initial must not be NULL"),
        (BINARY, "'{t}', NULL", "22023", "size must not be NULL"),
        (BINARY, "'{t}', 3, NULL", "22023", "up_to must not be NULL"),
        (BINARY, "'{t}', -1", "22023", "size must be 0 or more"),
        (BINARY, "'{t}', 100001", "54000", "size must be at most 100000"),
        (BINARY, "'{t}', 99999, method => 'fpras'", "54000", "pass 2^31"),
        (BINARY, "'{t}', 3, method => 'karp_luby'", "22023", "unknown method"),
        (BINARY, "'{t}', 3, epsilon => 1", "22023", "epsilon must be"),
        (
            "SELECT 't', n, c FROM generate_series(1, 100) n, unnest(ARRAY['{}', '{t}']) c",
            "'{t}', 100000, method => 'fpras'",
            "54000",
            "more digits",
        ),
    ] {
        db.fails(&trees(transitions, arguments), code, text);
    }
}

#[test]
fn a_bad_machine_is_named() {
    let mut db = pg_test::database();
    let good =
        "VALUES ('a', 'forall', 'x'), ('b', 'exists', NULL), ('c', 'accept', 'y'), ('d', 'exists', NULL)";
    exact(&mut db, &outputs(good, "VALUES ('a', 'b', 1), ('a', 'c', 2), ('b', 'c', NULL)", "'a'"), "1");
    exact(&mut db, &outputs(good, "VALUES ('a', 'b', 1)", "'a'"), "0");
    for (moves, initial, text) in [
        ("('a', 'c', 1), ('b', 'd', 1), ('d', 'b', 1)", "'a'", "\"b\" lies on a cycle"),
        ("('a', 'a', 1)", "'a'", "\"a\" lies on a cycle"),
        ("('a', 'c', 1)", "'b'", "\"b\" is the initial one, and has no label"),
        ("('a', 'c', 1)", "'z'", "unknown configuration \"z\" as initial"),
        ("('a', 'c', 1)", "NULL", "initial must not be NULL"),
        ("('a', 'z', 1)", "'a'", "unknown configuration \"z\" as target"),
        ("(NULL, 'c', 1)", "'a'", "source in moves must not be NULL"),
        ("('a', 'c', 1), ('c', 'd', 1)", "'a'", "\"c\" accepts or rejects"),
        ("('b', 'c', 1)", "'a'", "\"a\" is a forall without moves"),
        ("('a', 'c', NULL)", "'a'", "position is NULL"),
        ("('a', 'c', 1), ('a', 'b', 1)", "'a'", "two moves at one position"),
        ("('a', 'c', 1.5)", "'a'", "must be a bigint"),
    ] {
        db.fails(&outputs(good, &format!("VALUES {moves}"), initial), "22023", text);
    }
    for (row, text) in [
        ("('e', 'maybe', 'x')", "unknown kind \"maybe\""),
        ("('e', NULL, 'x')", "unknown kind NULL"),
        ("('a', 'accept', 'x')", "\"a\" is listed twice"),
        ("(NULL, 'accept', 'x')", "id in configurations"),
    ] {
        db.fails(&outputs(&format!("{good}, {row}"), "VALUES ('a', 'c', 1)", "'a'"), "22023", text);
    }

    // Forty choices side by side give 2^40 lists of children, until each choice has a node of its own.
    let choices = |label: &str| {
        format!(
            "VALUES ('a', 'forall', 'x'), ('b', 'exists', {label}), ('c', 'accept', 'y'), ('d', 'accept', 'z')"
        )
    };
    let moves = "SELECT 'a', 'b', n FROM generate_series(1, 40) n UNION VALUES ('b', 'c', 0), ('b', 'd', 0)";
    db.fails(&outputs(&choices("NULL"), moves, "'a'"), "54000", "\"a\" has too many lists");
    exact(&mut db, &outputs(&choices("'w'"), moves, "'a'"), "1099511627776");
    let doubling =
        "SELECT n, CASE n WHEN 60 THEN 'accept' ELSE 'forall' END, 'x' FROM generate_series(1, 60) n";
    let moves = "SELECT n, n + 1, side FROM generate_series(1, 59) n, generate_series(1, 2) side";
    db.fails(&outputs(doubling, moves, "'1'"), "54000", "an output of more than 100000 nodes");
}

#[test]
fn a_long_count_obeys_the_limits() {
    let mut db = pg_test::database();
    // Some path of left children has two a's 20 apart.
    let hard = "SELECT state::text, letter, ARRAY[state + 1, 21] FROM generate_series(1, 19) state, unnest('{a,b}'::text[]) letter
                UNION SELECT '0', letter, children::int[] FROM unnest('{a,b}'::text[]) letter, unnest(ARRAY['{0,21}', '{21,0}']) children
                UNION VALUES ('0', 'a', '{1,21}'::int[]), ('20', 'a', '{21,21}'), ('21', 'a', '{21,21}'), ('21', 'b', '{21,21}'), ('21', 'leaf', '{}')";
    db.run("SET statement_timeout = '300ms'");
    for method in ["exact", "fpras"] {
        db.fails(&trees(hard, &format!("'{{0}}', 201, method => '{method}'")), "57014", "statement timeout");
    }
    db.run("RESET statement_timeout; SET ocqa.memory_limit = '16MB'; SET ocqa.exact_budget = 100000");
    db.fails(&trees(hard, "'{0}', 201"), "53200", "out of memory");
    db.fails(&trees(hard, "'{0}', 201, method => 'exact'"), "54000", "past its budget");
    db.fails(&trees(hard, "'{0}', 201, epsilon => 1e-9"), "54000", "more than a day");
}
