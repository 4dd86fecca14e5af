//! `summarize` against the distributions that PostgreSQL gives on every repair.

use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus as Random;
use serde_json::Value;

use super::SCOPE;
use super::any_select::world;
use super::judge::Judge;
use super::nested::Nested;
use crate::answers::call;

/// A measure's values with their frequencies, in ascending order.
struct Distribution(Vec<(f64, f64)>);

impl Distribution {
    fn frequency(&self) -> f64 {
        self.0.iter().map(|value| value.1).sum()
    }

    fn expected(&self) -> f64 {
        self.0.iter().map(|value| value.0 * value.1).sum()
    }

    /// The share of the values up to `value`, among the repairs that have one.
    fn rank(&self, value: f64) -> f64 {
        self.0.iter().filter(|own| own.0 <= value).map(|own| own.1).sum::<f64>() / self.frequency()
    }

    fn quantile(&self, share: f64) -> f64 {
        self.0.iter().find(|own| self.rank(own.0) >= share - 1e-9).unwrap().0
    }

    fn range(&self) -> [f64; 2] {
        [self.0[0].0, self.0[self.0.len() - 1].0]
    }
}

/// What the contract promises beyond sound bounds.
#[derive(Clone, Copy, Default)]
struct Promised {
    exact_expected: bool,
    bounds: bool,
    attained: bool,
}

/// The query has a column `g` and a measure `m`. Returns how many rows were simulated.
fn check(judge: &mut Judge, query: &str, semantics: &str, promised: Promised, context: &str) -> usize {
    let (mut truths, mut simulated) = (Vec::<(Value, Distribution)>::new(), 0);
    let mut verdicts = judge.verdicts(query).unwrap_or_else(|error| panic!("{context}: {error:?}"));
    verdicts.retain(|verdict| !verdict.answer["m"].is_null());
    verdicts.sort_by(|one, other| {
        one.answer["m"].as_f64().unwrap().total_cmp(&other.answer["m"].as_f64().unwrap())
    });
    for verdict in verdicts {
        if truths.iter().all(|truth| truth.0 != verdict.answer["g"]) {
            truths.push((verdict.answer["g"].clone(), Distribution(Vec::new())));
        }
        let own = truths.iter_mut().find(|truth| truth.0 == verdict.answer["g"]).unwrap();
        own.1.0.push((verdict.answer["m"].as_f64().unwrap(), verdict.weight / judge.total()));
    }
    for (route, method) in [("circuit", "auto"), ("each_repair", "exact"), ("circuit", "simulation")] {
        judge.db.run(&format!("SET ocqa.route = {route}"));
        let options = format!(", 0.1, 1e-9, '{semantics}', '{method}', seed => 1, coverage => 0.5, {SCOPE}");
        let rows = judge
            .db
            .query(&call("summarize", query, &options), &[])
            .unwrap_or_else(|error| panic!("{context}: {error:?}"));
        assert!(method == "simulation" || rows.len() == truths.len(), "{route}: {context}");
        for row in rows {
            let group = row.get::<_, Value>("answer")["g"].clone();
            let truth = &truths
                .iter()
                .find(|truth| truth.0 == group)
                .unwrap_or_else(|| panic!("{group}: {context}"))
                .1;
            let float = |name: &str| row.get::<_, f64>(name);
            let value = |name: &str| row.get::<_, Option<Value>>(name).map(|value| value.as_f64().unwrap());
            let (near, context) = (
                |one: f64, other: f64| (one - other).abs() < 1e-9,
                format!("{method} {group}: {:?}\n{context}", truth.0),
            );
            let (bounds, quantiles) = (
                value("minimum").zip(value("maximum")).map(<[f64; 2]>::from),
                ["low", "median", "high"].map(|name| value(name).unwrap()),
            );
            assert_eq!(row.get::<_, &str>("histogram").len(), 12);
            if row.get::<_, &str>("method") == "exact" {
                assert!(
                    near(float("frequency"), truth.frequency()) && near(float("expected"), truth.expected()),
                    "{context}"
                );
                assert!(
                    float("expected_error") == 0.0
                        && near(float("mean"), truth.expected() / truth.frequency()),
                    "{context}"
                );
                assert_eq!(
                    (quantiles, bounds),
                    ([0.25, 0.5, 0.75].map(|share| truth.quantile(share)), Some(truth.range())),
                    "{context}"
                );
                continue;
            }
            simulated += 1;
            assert!(
                method == "simulation" && (float("frequency") - truth.frequency()).abs() <= 0.1,
                "{context}"
            );
            assert!(float("expected_error") > 0.0 || near(float("expected"), truth.expected()), "{context}");
            assert!(float("expected_error") == 0.0 || !promised.exact_expected, "{context}");
            assert!(
                bounds.map_or(!promised.bounds, |[least, most]| least <= truth.range()[0]
                    && truth.range()[1] <= most),
                "{bounds:?} {context}"
            );
            assert!(!promised.attained || bounds == Some(truth.range()), "{bounds:?} {context}");
            let slack = 0.1 / float("frequency").sqrt();
            for (value, share) in quantiles.into_iter().zip([0.25, 0.5, 0.75]) {
                assert!(
                    truth.rank(value) >= share - slack && truth.rank(value - 1e-9) <= share + slack,
                    "{context}"
                );
            }
        }
    }
    simulated
}

const SEMANTICS: [&str; 6] = ["repairs", "subset_repairs", "trust", "sequences", "operations", "subsets"];

#[test]
fn totals_over_joins_have_exact_expected_values_and_proved_bounds() {
    let (mut rng, mut judge, mut simulated) = (Random::seed_from_u64(21), Judge::new(), 0);
    for semantics in SEMANTICS.into_iter().cycle().take(24) {
        let world = world(&mut rng, semantics);
        judge.load(&world, semantics);
        for _ in 0..10 {
            let calls = [
                "count(*)",
                "count(x.c)",
                "sum(x.c - 1)",
                "sum(x.b * 1.25)",
                "sum(-x.c * 0.5::float8)",
                "min(x.c)",
                "max(x.b)",
            ];
            let (measure, joined) = (*calls.choose(&mut rng).unwrap(), rng.random_bool(0.4));
            let join = if joined {
                format!("JOIN r{} y ON y.a = x.b", rng.random_range(0..4))
            } else {
                String::new()
            };
            let (key, clause) = *[("x.b", "GROUP BY x.b"), ("1", ""), ("x.c", "WHERE x.b < 2 GROUP BY x.c")]
                .choose(&mut rng)
                .unwrap();
            let query = format!(
                "SELECT {key} AS g, {measure} AS m FROM r{} x {join} {clause}",
                rng.random_range(0..4)
            );
            let promised =
                Promised { exact_expected: !measure.starts_with('m'), bounds: true, attained: !joined };
            simulated +=
                check(&mut judge, &query, semantics, promised, &format!("{semantics}: {query}\n{world:?}"));
        }
    }
    assert!(simulated > 150, "{simulated}");
}

#[test]
fn summaries_of_nested_queries() {
    let (mut rng, mut judge, mut simulated) = (Random::seed_from_u64(22), Judge::new(), 0);
    for semantics in SEMANTICS.into_iter().cycle().take(18) {
        let world = world(&mut rng, semantics);
        judge.load(&world, semantics);
        for _ in 0..10 {
            let after =
                *["", "", "HAVING count(*) > 1", "ORDER BY 2 DESC, 1 LIMIT 1"].choose(&mut rng).unwrap();
            let mut nested = Nested::new(&mut rng);
            let (from, own) = nested.from(&[], None);
            let query = format!(
                "SELECT {}.b AS g, {} AS m FROM {from} GROUP BY 1 {after}",
                own[0],
                nested.aggregate(&own)
            );
            simulated += check(
                &mut judge,
                &query,
                semantics,
                Promised::default(),
                &format!("{semantics}: {query}\n{world:?}"),
            );
        }
    }
    assert!(simulated > 60, "{simulated}");
}
