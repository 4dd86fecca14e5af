//! Certain answers under `subset_repairs`, against first-order rewritings in plain SQL.

use pg_test::{Cluster, Database};

use crate::measure::{frequencies, milliseconds, side_by_side, table};
use crate::queries::CORES;
use crate::tpch;

/// A table of a pair-pruning join tree, with the queries for its children.
struct Atom<'a> {
    table: &'a str,
    key: &'a str,
    /// The columns that all rows of a block must agree on, besides the key: outputs, and those that join upward.
    agreed: &'a [&'a str],
    filter: &'a str,
    /// Each child's rewriting, the condition that joins it, and the outputs that it passes up.
    children: &'a [(String, &'a str, &'a [&'a str])],
}

impl Atom<'_> {
    /// The distinct `outputs` of the blocks in which every row passes the filter and joins each child.
    fn rewriting(&self, outputs: &str) -> String {
        let Self { table, key, agreed, filter, children } = self;
        let mut grouped: Vec<&str> = [*key].into_iter().chain(agreed.iter().copied()).collect();
        let mut joins = String::new();
        for (number, (child, condition, passed)) in children.iter().enumerate() {
            joins += &format!(" JOIN ({child}) child{number} ON {condition}");
            grouped.extend(*passed);
        }
        let same: Vec<_> = key.split(", ").map(|column| format!("own.{column} = passing.{column}")).collect();
        format!(
            "SELECT DISTINCT {outputs} FROM (SELECT {0}, count(*) FROM {table}{joins} WHERE {filter} GROUP BY {0}) passing
             WHERE count = (SELECT count(*) FROM {table} own WHERE {1})",
            grouped.join(", "),
            same.join(" AND ")
        )
    }

    /// The same, by grouping the whole table. Only for a leaf.
    fn by_grouping(&self, outputs: &str) -> String {
        let Self { table, key, agreed, filter, children } = self;
        let mut tests = vec![format!("bool_and({filter})")];
        tests.extend(agreed.iter().map(|column| format!("min({column}) = max({column})")));
        let columns: String = agreed.iter().map(|column| format!(", min({column}) AS {column}")).collect();
        assert!(children.is_empty());
        format!(
            "SELECT DISTINCT {outputs} FROM (SELECT {key}{columns} FROM {table} GROUP BY {key} HAVING {}) blocks",
            tests.join(" AND ")
        )
    }
}

const LINE: &str = "l_orderkey, l_linenumber";

fn core(name: &str) -> &'static str {
    CORES.iter().find(|core| core.0 == name).expect("it is a core").1
}

/// The rewritings of all cores but Q5, whose attack graph has a cycle, and Q7 and Q8, which have self-joins.
/// A leaf is rewritten by `leaf`.
fn rewritings(leaf: fn(&Atom<'_>, &str) -> String) -> Vec<(&'static str, String)> {
    let leaf = |table, key, agreed, filter, outputs| {
        leaf(&Atom { table, key, agreed, filter, children: &[] }, outputs)
    };
    let inner =
        |table, key, agreed: &[&str], filter: &str, children: &[(String, &str, &[&str])], outputs: &str| {
            Atom { table, key, agreed, filter, children }.rewriting(outputs)
        };
    let nation_names = || {
        (
            leaf("nation", "n_nationkey", &["n_name"], "true", "n_nationkey, n_name"),
            "c_nationkey = n_nationkey",
            &["n_name"][..],
        )
    };

    let q1 = leaf(
        "lineitem",
        LINE,
        &["l_returnflag", "l_linestatus"],
        "l_shipdate <= '1998-09-02'",
        "l_returnflag, l_linestatus",
    );

    let customers = leaf("customer", "c_custkey", &[], "c_mktsegment = 'BUILDING'", "c_custkey");
    let outputs = "o_orderkey, o_orderdate, o_shippriority";
    let children = [(customers, "c_custkey = o_custkey", &[][..])];
    let orders = inner(
        "orders",
        "o_orderkey",
        &["o_orderdate", "o_shippriority"],
        "o_orderdate < '1995-03-15'",
        &children,
        outputs,
    );
    let children = [(orders, "l_orderkey = o_orderkey", &["o_orderdate", "o_shippriority"][..])];
    let q3 = inner(
        "lineitem",
        LINE,
        &[],
        "l_shipdate > '1995-03-15'",
        &children,
        "l_orderkey, o_orderdate, o_shippriority",
    );

    let filter = "o_orderdate >= '1993-07-01' AND o_orderdate < '1993-10-01'";
    let orders = leaf("orders", "o_orderkey", &["o_orderpriority"], filter, "o_orderkey, o_orderpriority");
    let children = [(orders, "l_orderkey = o_orderkey", &["o_orderpriority"][..])];
    let q4 = inner("lineitem", LINE, &[], "l_commitdate < l_receiptdate", &children, "o_orderpriority");

    let filter = "l_shipdate >= '1994-01-01' AND l_shipdate < '1995-01-01' AND l_discount BETWEEN 0.05 AND 0.07 AND l_quantity < 24";
    let q6 =
        leaf("lineitem", LINE, &["l_extendedprice", "l_discount"], filter, "l_extendedprice, l_discount");

    let shown = ["c_custkey", "c_name", "c_acctbal", "c_address", "c_phone", "c_comment", "n_name"];
    let outputs = "c_custkey, c_name, c_acctbal, c_address, c_phone, c_comment, n_name";
    let customers = inner("customer", "c_custkey", &shown[1..6], "true", &[nation_names()], outputs);
    let filter = "o_orderdate >= '1993-10-01' AND o_orderdate < '1994-01-01'";
    let keyed_outputs = format!("o_orderkey, {outputs}");
    let orders = inner(
        "orders",
        "o_orderkey",
        &[],
        filter,
        &[(customers, "c_custkey = o_custkey", &shown[..])],
        &keyed_outputs,
    );
    let q10 = inner(
        "lineitem",
        LINE,
        &[],
        "l_returnflag = 'R'",
        &[(orders, "l_orderkey = o_orderkey", &shown[..])],
        outputs,
    );

    let nations = leaf("nation", "n_nationkey", &[], "n_name = 'GERMANY'", "n_nationkey");
    let suppliers = inner(
        "supplier",
        "s_suppkey",
        &[],
        "true",
        &[(nations, "s_nationkey = n_nationkey", &[][..])],
        "s_suppkey",
    );
    let q11 = format!("SELECT DISTINCT ps_partkey FROM partsupp WHERE ps_suppkey IN ({suppliers})");

    let orders = leaf("orders", "o_orderkey", &["o_orderpriority"], "true", "o_orderkey, o_orderpriority");
    let filter =
        "l_shipmode IN ('MAIL', 'SHIP') AND l_commitdate < l_receiptdate AND l_shipdate < l_commitdate
                  AND l_receiptdate >= '1994-01-01' AND l_receiptdate < '1995-01-01'";
    let children = [(orders, "l_orderkey = o_orderkey", &["o_orderpriority"][..])];
    let q12 = inner("lineitem", LINE, &["l_shipmode"], filter, &children, "l_shipmode, o_orderpriority");

    let children = [(
        leaf("part", "p_partkey", &["p_type"], "true", "p_partkey, p_type"),
        "l_partkey = p_partkey",
        &["p_type"][..],
    )];
    let (filter, outputs) =
        ("l_shipdate >= '1995-09-01' AND l_shipdate < '1995-10-01'", "p_type, l_extendedprice, l_discount");
    let q14 = inner("lineitem", LINE, &["l_extendedprice", "l_discount"], filter, &children, outputs);

    let filter = "p_brand <> 'Brand#45' AND p_type NOT LIKE 'MEDIUM POLISHED%' AND p_size IN (49, 14, 23, 45, 19, 3, 36, 9)";
    let parts = leaf(
        "part",
        "p_partkey",
        &["p_brand", "p_type", "p_size"],
        filter,
        "p_partkey, p_brand, p_type, p_size",
    );
    let q16 = format!(
        "SELECT DISTINCT p_brand, p_type, p_size FROM ({parts}) p WHERE p_partkey IN (SELECT ps_partkey FROM partsupp)"
    );

    let regions = leaf("region", "r_regionkey", &[], "r_name = 'EUROPE'", "r_regionkey");
    let children = [(regions, "n_regionkey = r_regionkey", &[][..])];
    let nations = inner("nation", "n_nationkey", &["n_name"], "true", &children, "n_nationkey, n_name");
    let shown = ["s_acctbal", "s_name", "s_address", "s_phone", "s_comment", "n_name"];
    let children = [(nations, "s_nationkey = n_nationkey", &shown[5..])];
    let outputs = "s_acctbal, s_name, s_address, s_phone, s_comment, n_name";
    let keyed_outputs = format!("s_suppkey, {outputs}");
    let suppliers = inner("supplier", "s_suppkey", &shown[..5], "true", &children, &keyed_outputs);
    let parts =
        leaf("part", "p_partkey", &["p_mfgr"], "p_size = 15 AND p_type LIKE '%BRASS'", "p_partkey, p_mfgr");
    let q2 = format!(
        "SELECT DISTINCT {outputs}, p_partkey, p_mfgr FROM partsupp, ({parts}) p, ({suppliers}) s
         WHERE p_partkey = ps_partkey AND s_suppkey = ps_suppkey"
    );

    let children = [(nation_names().0, "s_nationkey = n_nationkey", &["n_name"][..])];
    let suppliers = inner("supplier", "s_suppkey", &[], "true", &children, "s_suppkey, n_name");
    let parts = leaf("part", "p_partkey", &[], "p_name LIKE '%green%'", "p_partkey");
    // Left to itself, the planner expects one row of each part, and nests loops over them for minutes.
    let q9 = format!(
        "WITH green AS MATERIALIZED (
                  SELECT {LINE}, l_suppkey FROM lineitem
                  WHERE l_partkey IN ({parts}) AND (l_partkey, l_suppkey) IN (SELECT ps_partkey, ps_suppkey FROM partsupp)),
              suppliers AS MATERIALIZED ({suppliers})
         SELECT DISTINCT n_name, o_year
         FROM (SELECT {LINE}, n_name, count(*) FROM green JOIN suppliers ON s_suppkey = l_suppkey GROUP BY 1, 2, 3) passing,
              LATERAL (SELECT extract(year FROM min(o_orderdate)) AS o_year FROM orders WHERE o_orderkey = l_orderkey
                       HAVING extract(year FROM min(o_orderdate)) = extract(year FROM max(o_orderdate))) years
         WHERE count = (SELECT count(*) FROM lineitem WHERE ({LINE}) = (passing.l_orderkey, passing.l_linenumber))"
    );

    // The condition reads both tables, and must hold for some row of the part and fail for none.
    let condition = core("Q19").split_once("p_partkey = l_partkey AND").expect("Q19 has a join").1;
    let part = "SELECT FROM part WHERE p_partkey = l_partkey";
    let filter = format!(
        "l_shipmode IN ('AIR', 'AIR REG') AND l_shipinstruct = 'DELIVER IN PERSON'
         AND EXISTS ({part} AND {condition}) AND NOT EXISTS ({part} AND NOT ({condition}))"
    );
    let q19 = inner(
        "lineitem",
        LINE,
        &["l_extendedprice", "l_discount"],
        &filter,
        &[],
        "l_extendedprice, l_discount",
    );

    vec![
        ("Q1", q1),
        ("Q2", q2),
        ("Q3", q3),
        ("Q4", q4),
        ("Q6", q6),
        ("Q9", q9),
        ("Q10", q10),
        ("Q11", q11),
        ("Q12", q12),
        ("Q14", q14),
        ("Q16", q16),
        ("Q19", q19),
    ]
}

/// Times a query against the quicker of two rewritings, which must give as many answers.
fn compare(db: &mut Database, case: &str, query: &str, rewritings: [&str; 2]) {
    let ours = frequencies(query, ", semantics => 'subset_repairs', min_frequency => 1");
    let [first, second] = rewritings.map(|sql| format!("SELECT count(to_jsonb(q)) FROM ({sql}) q"));
    let counts = [&ours, &first, &second].map(|statement| db.rows(statement).remove(0).remove(0));
    assert!(counts.iter().all(|count| *count == counts[0]), "{case}: {counts:?}");
    let [ours, first, second] = side_by_side(db, [&ours, &first, &second]);
    let best = first.min(second);
    println!(
        "| {case} | {} | {} | {} | {:.2} |",
        counts[0],
        milliseconds(best),
        milliseconds(ours),
        ours / best
    );
}

pub fn run(cluster: &Cluster) {
    table("Certain answers alone", &["case", "answers", "rewriting ms", "ours ms", "ratio"]);
    let mut db = cluster.database();
    db.run(
        "CREATE TABLE sale AS SELECT i AS id, CASE WHEN i % 100 = 0 THEN 0 ELSE v END AS amount, v FROM generate_series(1, 20000) i, generate_series(0, 2) v;
         CREATE TABLE line AS SELECT i AS id, i % 20000 + 1 AS sale, v FROM generate_series(1, 80000) i, generate_series(0, 1) v;
         ANALYZE sale, line; SELECT ocqa.declare_key('sale', 'id'), ocqa.declare_key('line', 'id')",
    );
    let rewriting = "SELECT id, amount FROM (SELECT id, min(amount) AS amount FROM sale GROUP BY id HAVING min(amount) = max(amount)) s
                     WHERE id IN (SELECT min(sale) FROM line GROUP BY id HAVING min(sale) = max(sale))";
    let query = "SELECT s.id, s.amount FROM sale s JOIN line l ON l.sale = s.id";
    compare(&mut db, "every key in conflict", query, [rewriting; 2]);
    for percent in [2, 10, 50] {
        let mut db = tpch::database(cluster, 0.1, percent);
        let (by_probes, by_groups) = (
            rewritings(|atom, outputs| atom.rewriting(outputs)),
            rewritings(|atom, outputs| atom.by_grouping(outputs)),
        );
        for ((name, first), (_, second)) in by_probes.iter().zip(&by_groups) {
            compare(&mut db, &format!("{name}, {percent}%"), core(name), [first, second]);
        }
    }
}
