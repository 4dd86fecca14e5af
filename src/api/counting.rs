//! `count_repairs`, `repair_count`, their logarithms, and `count_answers`.

use num_bigint::BigUint;
use ocqa_engine::circuit::StateId;
use ocqa_engine::count;
use ocqa_engine::request::{Method, Request, Semantics};

use super::evaluation::{PreparedQuery, notice_no_conflicts, open_catalog};
use super::frequency::{answer_writer, for_each_answer};
use super::options::{self, Options};
use super::order::ranked;
use crate::error::{Error, Result};
use crate::host::Host;
use crate::load::{self, Conflicts};
use crate::pg::check_interrupts;
use crate::pg::function::call::{Call, Reply};
use crate::pg::statement::executor::Plan;
use crate::pg::value::row::Row;
use crate::pg::value::{Held, Owned};

/// What `numeric` holds before the decimal point.
pub const MOST_DIGITS: u64 = 131_072;

fn check_countable(options: &Options) -> Result<()> {
    if options.request.semantics.has_count() && !options.weighted {
        return Ok(());
    }
    let allowed: Vec<&str> =
        Semantics::ALL.into_iter().filter(|other| other.has_count()).map(Semantics::name).collect();
    Err(Error::argument(format!("semantics \"{}\" has no count", options.semantics_name()))
        .detail("Its repairs are not equally likely, so a frequency is not a ratio of counts.")
        .hint(format!("The allowed values are: {}.", allowed.join(", "))))
}

/// The logarithm of the number of repairs, given the request's census of `conflicts`.
fn total_log10(request: &Request, conflicts: &Conflicts<'_>, host: &Host) -> Result<f64> {
    let unlisted =
        conflicts.ledgers.iter().map(|ledger| ledger.choices.unlisted_total(&conflicts.blocks).log10());
    Ok(count::repairs_log10(request.semantics, &request.census, host)? + unlisted.sum::<f64>())
}

/// The number of repairs, or an error that points to the function `logarithm`.
fn total(request: &Request, conflicts: &Conflicts<'_>, logarithm: &str, host: &Host) -> Result<BigUint> {
    let digits = total_log10(request, conflicts, host)?;
    if digits >= MOST_DIGITS as f64 {
        return Err(Error::limit(format!(
            "the count has {:.0} digits, and numeric holds at most {MOST_DIGITS}",
            digits.floor() + 1.0
        ))
        .hint(format!("ocqa.{logarithm} returns the logarithm.")));
    }
    let mut total = count::repairs(request.semantics, &request.census, MOST_DIGITS, host)?;
    for count in conflicts.ledgers.iter().flat_map(|ledger| ledger.choices.unlisted_counts(&conflicts.blocks))
    {
        check_interrupts();
        total *= count;
    }
    Ok(total)
}

/// The request and the conflicts that `relations, semantics` ask about.
fn census<'a>(call: &Call, host: &'a Host) -> Result<(Request, Conflicts<'a>)> {
    let mut options = Options::seeded(Some(0));
    if call.argument_count() > 1 {
        options.read_semantics(call, 1)?;
    }
    let relations = options::relations("relations", call.oids(0))?;
    check_countable(&options)?;
    let (mut catalog, _) = open_catalog(host, &options, &relations, None)?;
    relations.iter().try_for_each(|&id| catalog.relation(id).check_any_readable())?;
    let mut conflicts = Conflicts::new(host, options.request.semantics);
    conflicts.enter_named(&relations, &mut catalog)?;
    if conflicts.ledgers.is_empty() {
        notice_no_conflicts("none of the relations");
    }
    let census = conflicts.census()?;
    catalog.check_unchanged()?;
    Ok((Request { census, ..options.request.clone() }, conflicts))
}

pub fn count_repairs(call: &Call, host: &Host) -> Result<Reply> {
    let (request, conflicts) = census(call, host)?;
    Ok(Reply::Numeric(total(&request, &conflicts, "count_repairs_log10", host)?.to_string()))
}

pub fn count_repairs_log10(call: &Call, host: &Host) -> Result<Reply> {
    let (request, conflicts) = census(call, host)?;
    Ok(Reply::Float(total_log10(&request, &conflicts, host)?))
}

pub fn repair_count(call: &Call, host: &Host) -> Result<Reply> {
    let (options, mut results) = (Options::read(call, 1)?, call.result_set()?);
    check_countable(&options)?;
    let mut prepared = PreparedQuery::new(host, options::query(call, 0)?, &options)?;
    prepared.question.require_positive("repair_count")?;
    prepared.enter_relations(true)?;
    let all = (total(&prepared.request, &prepared.conflicts, "repair_count_log10", host)?, Method::Exact);
    if let Some(ledger) = prepared.conflicts.ledgers.iter().find(|ledger| !ledger.choices.counts_exactly()) {
        return Err(Error::limit(format!(
            "a conflict in {} is too large to count the repairs of each answer",
            ledger.keyed.home.name()
        ))
        .detail("Under 'repairs', at most one group of rows that agree may have more than 64 rows.")
        .hint("ocqa.repair_count_log10 returns the logarithms."));
    }
    let grounding = prepared.ground_positive("repair_count")?;
    let counts = count::entailing(
        &grounding.circuit,
        &prepared.conflicts.blocks,
        &prepared.request,
        MOST_DIGITS,
        host,
    )?;
    let counted = |answer: u32| match grounding.states[answer as usize] {
        StateId::TRUE => Some(&all),
        state => counts[state.0 as usize].as_ref(),
    };
    let order = ranked(&prepared.question, &grounding.answers, host, |answer| Some(&counted(answer)?.0))?;
    let (mut json, total, none) = (
        answer_writer(&prepared.question),
        Owned::numeric(&all.0.to_string()),
        (BigUint::ZERO, Method::Exact),
    );
    let rows = order.iter().filter_map(|&answer| Some((grounding.answers.row(answer), counted(answer)?)));
    for (answer, (entailing, method)) in
        rows.chain((order.is_empty() && prepared.question.is_boolean()).then_some((Row::EMPTY, &none)))
    {
        results.push(|| {
            let total = Held::from(total.value());
            let entailing =
                if *entailing == all.0 { total.clone() } else { Owned::numeric(&entailing.to_string()) };
            [json.object(answer.iter()), entailing, total, Owned::text(method.name())].map(Some)
        });
    }
    Ok(Reply::Nothing)
}

pub fn repair_count_log10(call: &Call, host: &Host) -> Result<Reply> {
    let (options, mut results) = (Options::read(call, 1)?, call.result_set()?);
    check_countable(&options)?;
    let mut prepared = PreparedQuery::new(host, options::query(call, 0)?, &options)?;
    prepared.question.require_positive("repair_count_log10")?;
    prepared.enter_relations(true)?;
    let total = total_log10(&prepared.request, &prepared.conflicts, host)?;
    let mut json = answer_writer(&prepared.question);
    for_each_answer(&mut prepared, |answer, estimate| {
        let entailing = Held::from(total + estimate.frequency.log10());
        results.push(|| {
            [json.object(answer.iter()), entailing, Held::from(total), Owned::text(estimate.method.name())]
                .map(Some)
        });
    })?;
    Ok(Reply::Nothing)
}

pub fn count_answers(call: &Call, host: &Host) -> Result<Reply> {
    let (mut options, mut results) = (Options::seeded(call.bigint(3)), call.result_set()?);
    options.request.accuracy = options::accuracy(call, 1)?;
    let mut prepared = PreparedQuery::new(host, options::query(call, 0)?, &options)?;
    prepared.question.require_positive("count_answers")?;
    if let Some(general) = &prepared.question.general {
        // It has no decomposition to count along, so PostgreSQL runs it, and the answers are listed.
        let (statement, mut answers) = (general.query.into(), prepared.question.answer_set(host));
        Plan::new(&statement, prepared.function_watch.plan_options())
            .for_each(host, |row| Ok(answers.intern(row, host).map(drop)?))?;
        prepared.function_watch.check(&mut prepared.catalog)?;
        results.push(|| {
            [Owned::numeric(&answers.len().to_string()), Owned::text(Method::Exact.name())].map(Some)
        });
        return Ok(Reply::Nothing);
    }
    let counting =
        load::counted::ground(&prepared.question, &prepared.function_watch, &mut prepared.conflicts)?;
    prepared.catalog.check_unchanged()?;
    let request =
        Request { semantics: Semantics::SubsetRepairs, census: counting.census, ..prepared.request };
    let counted = match counting.state {
        None => None,
        Some(StateId::TRUE) => {
            Some((count::repairs(request.semantics, &request.census, MOST_DIGITS, host)?, Method::Exact))
        }
        Some(_) if prepared.question.branches.len() > 1 => {
            count::distinct_answers(&counting.circuit, &counting.blocks, &request, MOST_DIGITS, host)?
        }
        Some(state) => count::entailing(&counting.circuit, &counting.blocks, &request, MOST_DIGITS, host)?
            .swap_remove(state.0 as usize),
    };
    let (answers, method) = counted.unwrap_or((BigUint::ZERO, Method::Exact));
    results.push(|| [Owned::numeric(&answers.to_string()), Owned::text(method.name())].map(Some));
    Ok(Reply::Nothing)
}
