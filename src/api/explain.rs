//! `explain`: runs the query, and tells how.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use ocqa_engine::circuit::StateId;
use ocqa_engine::control::Ticker;
use ocqa_engine::request::{Accuracy, Method};

use super::decompose::Tree;
use super::evaluation::{Computation, Evaluation, PreparedQuery};
use super::options::{self, Options};
use crate::catalog::{Keyed, Origin, syntax};
use crate::error::Result;
use crate::host::{Host, Trace};
use crate::pg::catalog::relation::Relation;
use crate::pg::function::call::{Call, Reply};
use crate::pg::value::Owned;
use crate::query::Source;

/// With psql's margins, a line fits 80 columns.
const WIDTH: usize = 76;
const LONGEST_WORD: usize = 200;
/// Deeper bags name their parent and are indented no further.
const DEEPEST_INDENT: usize = 8;

pub fn explain(call: &Call, host: &Host) -> Result<Reply> {
    let (options, mut results, started) = (Options::read(call, 1)?, call.result_set()?, Instant::now());
    host.trace.replace(Some(Trace::default()));
    let mut prepared = PreparedQuery::new(host, options::query(call, 0)?, &options)?;
    prepared.enter_relations(false)?;
    let evaluation = prepared.evaluate()?;
    let (trace, time) = (host.trace.take().unwrap_or_default(), started.elapsed());
    let trees =
        prepared.question.branches.iter().map(|branch| Tree::of(branch, host)).collect::<Result<Vec<_>>>()?;

    let mut page = Page::default();
    page.keys(&prepared, options.semantics_name())?;
    page.conflicts(&prepared);
    page.route(&prepared, evaluation.computation);
    page.trees(
        &trees,
        matches!(
            evaluation.computation,
            Computation::Circuit { whole: true } | Computation::Certain { whole: true }
        ),
    );
    page.statements(&trace);
    let sampled = page.answers(&evaluation, &trace, host)?;
    page.promise(&prepared, evaluation.computation, sampled);
    if matches!(evaluation.computation, Computation::Circuit { .. }) {
        page.bound(&prepared, &trees)?;
    }
    page.heading(&format!(
        "Total: {}, {:.1} MB at the peak",
        milliseconds(time),
        host.peak() as f64 / 1048576.0
    ));
    for line in page.lines {
        results.push(|| [Some(Owned::text(&line))]);
    }
    Ok(Reply::Nothing)
}

fn milliseconds(time: Duration) -> String {
    format!("{:.1} ms", time.as_secs_f64() * 1e3)
}

fn counted(count: u64, thing: &str) -> String {
    format!("{count} {thing}{}", if count == 1 { "" } else { "s" })
}

/// What decides the conflicts of a relation, one line for each part.
fn describe(keyed: &Keyed, relation: Relation) -> Result<Vec<String>> {
    let regime = &keyed.regime;
    let origin = match regime.origin {
        Origin::Argument => "from the keys argument",
        Origin::Declared => "declared",
        Origin::PrimaryKey => "primary key",
    };
    let holder =
        if regime.holder.id == relation.id { String::new() } else { format!(" on {}", regime.holder.name()) };
    let mut lines = Vec::new();
    for rule in keyed.rules() {
        let text = match rule.plain_key().filter(|_| !rule.nulls_match()) {
            Some(_) => format!(
                "key ({})",
                rule.key.iter().map(|term| term.name.as_str()).collect::<Vec<_>>().join(", ")
            ),
            None => syntax::rule_template(rule)?.text(),
        };
        lines.push(format!("{text}, {origin}{holder}"));
    }
    if lines.is_empty() {
        lines.push("keys are ignored, and any fact may go".to_owned());
    }
    if let Some(priority) = &regime.priority {
        lines.push(format!("priority {}", syntax::priority_template(priority)?.text()));
    }
    lines.extend(regime.weight.iter().filter(|_| keyed.weighted).map(|column| format!("weight {column}")));
    lines.extend(keyed.stored().map(|_| "read once, as another scan could give other rows".to_owned()));
    Ok(lines)
}

#[derive(Default)]
struct Page {
    lines: Vec<String>,
}

impl Page {
    /// Adds text after `first`, and continues it on lines that start with `rest`.
    fn wrap(&mut self, first: &str, rest: &str, text: &str) {
        crate::pg::check_interrupts();
        let options = textwrap::Options::new(WIDTH).initial_indent(first).subsequent_indent(rest);
        let options = options.word_splitter(textwrap::WordSplitter::NoHyphenation);
        self.lines.extend(
            textwrap::wrap(&text.replace(char::is_control, " "), options).into_iter().map(Into::into),
        );
    }

    fn heading(&mut self, text: &str) {
        if !self.lines.is_empty() {
            self.lines.push(String::new());
        }
        self.wrap("", "  ", text);
    }

    fn item(&mut self, text: &str) {
        self.wrap("  ", "    ", text);
    }

    fn keys(&mut self, prepared: &PreparedQuery<'_>, semantics: &str) -> Result<()> {
        self.heading(&format!("Keys, under semantics {semantics}"));
        let mut seen = rustc_hash::FxHashSet::default();
        for atom in prepared.question.atoms() {
            let (name, lines) = match &atom.source {
                Source::Keyed { relation, keyed, .. } => (relation.name(), describe(keyed, *relation)?),
                Source::Clean { relation, key: Some(key), .. } => (
                    relation.name(),
                    vec![format!("key ({}), primary key, enforced", key.columns.join(", "))],
                ),
                Source::Clean { relation, .. } => {
                    (relation.name(), vec!["no key, so no conflicts".to_owned()])
                }
                Source::Derived(_) => {
                    (atom.name.clone(), vec!["computed from nothing that can conflict".to_owned()])
                }
            };
            for line in lines.into_iter().map(|line| format!("{name}: {line}")) {
                if seen.insert(line.clone()) {
                    self.item(&line);
                }
            }
        }
        Ok(())
    }

    fn conflicts(&mut self, prepared: &PreparedQuery<'_>) {
        self.heading("Conflicts found (those that cannot change an answer may be left out)");
        for ledger in &prepared.conflicts.ledgers {
            let (sizes, part) = (
                ledger.component_sizes(),
                if ledger.keyed.has_only_blocks() { "block" } else { "component" },
            );
            let (blocks, facts) =
                (sizes.values().sum(), sizes.iter().map(|(size, count)| size * count).sum());
            let found = sizes.last_key_value().map_or("none".to_owned(), |(largest, _)| {
                format!("{}, {}, the largest of {largest}", counted(blocks, part), counted(facts, "fact"))
            });
            self.item(&format!("{}: {found}", ledger.keyed.home.name()));
        }
        if prepared.conflicts.ledgers.is_empty() {
            self.item("none: give a table its key with ocqa.declare_key");
        }
    }

    fn trees(&mut self, trees: &[Tree], whole: bool) {
        for (index, tree) in trees.iter().enumerate() {
            let branch = if trees.len() == 1 { String::new() } else { format!(" of branch {}", index + 1) };
            self.heading(&format!(
                "Decomposition{branch}: width {}{}",
                tree.width,
                if tree.least { "" } else { " (an upper bound)" }
            ));
            self.tree(tree);
        }
        if whole {
            self.item("The join does not explode, so its bags were merged and PostgreSQL ran it whole.");
        }
    }

    fn tree(&mut self, tree: &Tree) {
        let last_child: BTreeMap<_, _> =
            tree.nodes.iter().enumerate().map(|(index, node)| (node.parent, index)).collect();
        // For each bag, its depth and what goes before its children's branches.
        let mut stems: Vec<(usize, String)> = Vec::new();
        for (index, node) in tree.nodes.iter().enumerate() {
            let mut text = format!("[{}] {}", index + 1, node.relations.join(", "));
            if !node.variables.is_empty() {
                text += &format!(" on {}", node.variables.join(", "));
            }
            let (depth, first, stem) = match node.parent.map(|parent| (parent, &stems[parent])) {
                None => (0, "  ".to_owned(), "  ".to_owned()),
                Some((parent, (DEEPEST_INDENT, stem))) => {
                    text += &format!(" (under [{}])", parent + 1);
                    (DEEPEST_INDENT, format!("{stem}.. "), stem.clone())
                }
                Some((_, (depth, stem))) if last_child[&node.parent] == index => {
                    (depth + 1, format!("{stem}`- "), format!("{stem}   "))
                }
                Some((_, (depth, stem))) => (depth + 1, format!("{stem}+- "), format!("{stem}|  ")),
            };
            self.wrap(&first, &format!("{stem}    "), &text);
            stems.push((depth, stem));
        }
    }

    fn statements(&mut self, trace: &Trace) {
        self.heading("SQL run");
        let mut merged: Vec<(&str, u64, u64, Duration)> = Vec::new();
        for statement in &trace.statements {
            match merged.iter_mut().find(|(sql, ..)| *sql == statement.sql) {
                Some((_, runs, rows, time)) => {
                    (*runs, *rows, *time) = (*runs + 1, *rows + statement.rows, *time + statement.time)
                }
                None => merged.push((&statement.sql, 1, statement.rows, statement.time)),
            }
        }
        for (sql, runs, rows, time) in merged {
            // Keys that were passed on as one constant can take megabytes.
            let shortened = |word: &str| match word.char_indices().nth(LONGEST_WORD) {
                Some((end, _)) => format!("{}...", &word[..end]),
                None => word.to_owned(),
            };
            let words = sql.lines().flat_map(|line| line.trim().split(' '));
            self.item(&words.map(shortened).collect::<Vec<_>>().join(" "));
            let runs = if runs == 1 { String::new() } else { format!(" in {runs} runs") };
            self.wrap("    ", "    ", &format!("-> {}{runs}, {}", counted(rows, "row"), milliseconds(time)));
        }
    }

    /// Returns whether any answer was sampled.
    fn answers(&mut self, evaluation: &Evaluation, trace: &Trace, host: &Host) -> Result<bool> {
        let (mut folded, mut by_method, mut ticker) = (0, BTreeMap::<Method, u64>::new(), Ticker::new(host));
        for answer in evaluation.answers.numbers() {
            ticker.tick(1)?;
            if evaluation.states[answer as usize] == StateId::TRUE {
                folded += 1;
            } else if let Some(estimate) = evaluation.estimate(answer) {
                *by_method.entry(estimate.method).or_default() += 1;
            }
        }
        self.heading(&format!("Answers: {}", folded + by_method.values().sum::<u64>()));
        self.item(&format!("certain, on rows without conflicts: {folded}"));
        for (method, count) in &by_method {
            self.item(&format!(
                "{}: {count}, in {}",
                method.name(),
                milliseconds(trace.methods.get(method).copied().unwrap_or_default())
            ));
        }
        Ok(by_method.keys().any(|&method| method != Method::Exact))
    }

    fn route(&mut self, prepared: &PreparedQuery<'_>, computation: Computation) {
        match (computation, &prepared.question.general) {
            (Computation::Presences { runs: Some((runs, reason)), .. }, _) => {
                self.heading("Route: each repair");
                self.item(&format!(
                    "PostgreSQL ran the query {}, because of {reason}.",
                    counted(runs as u64, "time")
                ));
            }
            (_, None) => self.heading("Route: circuit"),
            (_, Some(general)) => {
                self.heading("Route: operators");
                let reason = general
                    .construct
                    .as_ref()
                    .map_or(String::new(), |construct| format!(", because of {construct}"));
                self.item(&format!("One pass serves all repairs. There is no decomposition{reason}."));
            }
        }
        if let Computation::Presences { draws, .. } = computation {
            self.item(&format!(
                "Repairs drawn: {}",
                draws.map_or("none".to_owned(), |draws| draws.to_string())
            ));
        }
    }

    fn promise(&mut self, prepared: &PreparedQuery<'_>, computation: Computation, sampled: bool) {
        self.heading("Guarantee");
        let Accuracy { epsilon, delta } = prepared.request.accuracy;
        self.item(&match computation {
            Computation::Certain { .. } => "Each answer is proved certain or not, and no frequency was computed.".to_owned(),
            Computation::Presences { draws: Some(_), .. } => format!(
                "Each simulated frequency is within an absolute error of {epsilon} with probability at least 1 - {delta}. \
                 An answer rarer than {epsilon} may be missing."
            ),
            _ if sampled => {
                format!("Each estimate is within a relative error of {epsilon} with probability at least 1 - {delta}.")
            }
            _ => "Every frequency is exact.".to_owned(),
        });
        if prepared.question.general.is_some() {
            self.item(
                "The polynomial bound in the query does not hold on this route, which forms each join.",
            );
        }
    }

    fn bound(&mut self, prepared: &PreparedQuery<'_>, trees: &[Tree]) -> Result<()> {
        let mut homes = rustc_hash::FxHashSet::default();
        let repeated = prepared
            .question
            .atoms()
            .filter_map(|atom| atom.keyed())
            .find(|keyed| !homes.insert(keyed.home.id));
        let widest = |measure: fn(&Tree) -> usize| trees.iter().map(measure).max().unwrap_or(0);
        let reason = match (repeated, widest(|tree| tree.widest_link), prepared.request.method) {
            (Some(keyed), ..) => {
                Some(format!("{} occurs more than once (a self-join or a union)", keyed.home.name()))
            }
            (_, tables @ 2.., _) => Some(format!(
                "a condition other than an equality spans {tables} tables, and reading it can cost the product of their sizes"
            )),
            _ if widest(|tree| tree.widest_output) > 1 => Some(format!(
                "an output column reads {} tables, and is computed for each combination of their values",
                widest(|tree| tree.widest_output)
            )),
            (.., method @ (Method::Exact | Method::MonteCarlo | Method::KarpLuby)) => {
                Some(format!("method {} has none", method.name()))
            }
            _ => None,
        };
        let mut listing = 0;
        for tree in trees {
            listing = tree.listing_width(prepared.host)?.max(listing);
        }
        let width = widest(|tree| tree.width);
        self.item(&format!(
            "The width is {width} with the output columns as constants, and {listing} with them as variables."
        ));
        self.item(&match reason {
            Some(reason) => format!("The polynomial bound in the query no longer holds: {reason}."),
            None => format!(
                "At width {width}, time and memory for one given answer are polynomial in the data and the query. \
                 At width {listing}, listing all answers is polynomial in those and in the number of answers."
            ),
        });
        Ok(())
    }
}
