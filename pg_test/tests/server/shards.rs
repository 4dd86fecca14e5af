//! A partitioned table whose partitions are on other servers.

use pg_test::{Cluster, quote_literal};

use crate::answers::*;

#[test]
fn shards_give_the_frequencies_of_one_table_and_do_the_filtering() {
    let mut db = pg_test::database();
    if !db.require_extension("postgres_fdw") {
        return;
    }
    let clusters = [(); 2].map(|()| Cluster::private(&[("log_statement", "all")]));
    let mut shards = clusters.each_ref().map(|cluster| cluster.empty_database(""));
    db.run("CREATE TABLE single AS SELECT i % 1500 AS id, i % 7 AS region, (i % 1900)::text AS v FROM generate_series(1, 2000) i;
            INSERT INTO single SELECT * FROM single WHERE id % 100 = 0;
            CREATE TABLE by_region (LIKE single) PARTITION BY LIST ((region % 2));
            CREATE TABLE by_key (LIKE single) PARTITION BY RANGE (id);
            CREATE TABLE place AS SELECT i % 5 AS region, i AS name FROM generate_series(1, 8) i;
            SELECT ocqa.declare_key(r, 'id') FROM unnest('{single, by_key, by_region}'::regclass[]) r; SELECT ocqa.declare_key('place', 'region')");
    for (n, shard) in shards.iter_mut().enumerate() {
        shard.run(&format!("CREATE TABLE by_key_{n} (id int, region int, v text); CREATE TABLE by_region_{n} (LIKE by_key_{n})"));
        let host = quote_literal(shard.cluster().socket_directory().to_str().unwrap());
        db.run(&format!(
            "CREATE SERVER s{n} FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host {host}, port '5432', dbname '{}');
             CREATE USER MAPPING FOR postgres SERVER s{n} OPTIONS (user 'postgres');
             CREATE FOREIGN TABLE by_key_{n} PARTITION OF by_key FOR VALUES FROM ({}) TO ({}) SERVER s{n};
             CREATE FOREIGN TABLE by_region_{n} PARTITION OF by_region FOR VALUES IN ({n}) SERVER s{n}",
            shard.name(),
            750 * n,
            750 * (n + 1)
        ));
    }
    db.run("INSERT INTO by_key TABLE single; INSERT INTO by_region TABLE single; ANALYZE by_key, by_region");
    assert!(
        db.value::<bool>("SELECT EXISTS (SELECT FROM by_region_0 JOIN by_region_1 USING (id))"),
        "some block spans the shards"
    );

    for query in [
        "SELECT v FROM @",
        "SELECT id, region % 2 AS odd FROM @",
        "SELECT id FROM @ WHERE v < '12' UNION SELECT region FROM @ WHERE id < 9",
        "SELECT to_jsonb(t) FROM @ t WHERE id < 9",
        "SELECT id, v FROM @ WHERE region = 3",
        "SELECT v FROM @ WHERE id = 100",
        "SELECT name, id FROM @ JOIN place USING (region) WHERE id < 40",
    ] {
        for (setting, arguments) in ROUTES.into_iter().zip([", semantics => 'sequences'", ""]) {
            route(&mut db, setting);
            let expected = answers(&mut db, &query.replace('@', "single"), arguments);
            assert!(expected.iter().any(|answer| answer.frequency < 1.0));
            for table in ["by_key", "by_region"] {
                assert_eq!(
                    answers(&mut db, &query.replace('@', table), arguments),
                    expected,
                    "{table}: {query}"
                );
            }
        }
    }

    for (route, query) in ["operators", "each_repair"].into_iter().flat_map(|route| {
        [
            "SELECT id, count(*), max(v) FROM @ WHERE id BETWEEN 99 AND 101 GROUP BY id",
            "SELECT i FROM generate_series(99, 101) i WHERE NOT EXISTS (SELECT FROM @ WHERE id = i AND id IN (99, 100, 101) AND region < 4)",
        ]
        .map(|query| (route, query))
    }) {
        // Running repairs one by one may draw them, and each table has its own draws.
        let tolerance = if route == "operators" { 1e-12 } else { 0.3 };
        db.run(&format!("SET ocqa.route = {route}"));
        let mut of = |table: &str| {
            let mut found = answers(&mut db, &query.replace('@', table), ", 0.15, seed => 1");
            found.sort_by_key(|found| found.answer.to_string());
            found
        };
        let expected = of("single");
        for found in [of("by_key"), of("by_region")] {
            assert_eq!(found.len(), expected.len(), "{route}: {query}");
            for (found, expected) in found.iter().zip(&expected) {
                assert!(found.answer == expected.answer && (found.frequency - expected.frequency).abs() < tolerance);
            }
        }
    }
    db.run("RESET ocqa.route");

    let before = clusters[0].log().len();
    answers(&mut db, "SELECT v FROM by_key WHERE region = 3", "");
    let log = clusters[0].log().split_off(before);
    let reads: Vec<&str> = log.lines().filter(|line| line.contains("FROM public.by_key_0")).collect();
    assert!(
        reads.iter().all(|read| read.contains("WHERE") || read.contains("GROUP BY")),
        "no statement fetches the whole shard: {reads:#?}"
    );
    assert!(reads.iter().any(|read| read.contains("region = 3")), "the filter runs on the shard: {reads:#?}");
    assert!(
        reads.iter().any(|read| read.contains("GROUP BY 1 HAVING ((count(*) > 1")),
        "blocks are sized on the shard: {reads:#?}"
    );

    db.run("INSERT INTO by_key SELECT id, region, 'rival' FROM single WHERE id = 600");
    for setting in ROUTES {
        route(&mut db, setting);
        let before = clusters[0].log().len();
        let found = answers(&mut db, "SELECT id, region FROM by_key WHERE id <> 0", "");
        let twins = found.iter().find(|answer| answer.answer["id"] == 600).unwrap();
        assert_eq!(twins.frequency, 2.0 / 3.0, "two facts that differ only in a column that is not read");
        let log = clusters[0].log().split_off(before);
        let whole: Vec<_> = log.lines().filter(|line| line.contains(", v FROM public.by_key_0")).collect();
        assert!(
            whole.len() == 1 && whole[0].contains("id = ANY"),
            "only conflicts are fetched whole: {whole:#?}"
        );
    }
}
