//! A caller of each public item of release 0.1.0.

use std::fmt::Debug;
use std::hash::Hash;

use ocqa_engine::*;

fn if_kept(
    circuit: &circuit::Circuit,
    answer: circuit::StateId,
    blocks: &blocks::Blocks,
    request: &request::Request,
    control: &dyn control::Control,
) -> control::Result<Vec<(blocks::FactId, request::Estimate)>> {
    answers::if_kept(circuit, answer, blocks, request, control)
}

fn frequencies(
    circuit: &circuit::Circuit,
    blocks: &blocks::Blocks,
    request: &request::Request,
    control: &dyn control::Control,
) -> control::Result<Vec<Option<request::Estimate>>> {
    answers::frequencies(circuit, blocks, request, control)
}

fn cheap_frequencies(
    circuit: &circuit::Circuit,
    blocks: &blocks::Blocks,
    request: &request::Request,
    control: &dyn control::Control,
) -> control::Result<Option<Vec<Option<request::Estimate>>>> {
    answers::cheap_frequencies(circuit, blocks, request, control)
}

fn build_block_id(field_0: u32) -> blocks::BlockId {
    blocks::BlockId(field_0)
}

implements!(blocks::BlockId: Clone, Copy, Eq, Ord, PartialEq, PartialOrd, Send, Sync, Debug, Hash);

fn build_fact_id(field_0: u32) -> blocks::FactId {
    blocks::FactId(field_0)
}

implements!(blocks::FactId: Clone, Copy, Eq, Ord, PartialEq, PartialOrd, Send, Sync, Debug, Hash);

fn build_fact(label: u64, trust: f64) -> blocks::Fact {
    blocks::Fact { label, trust }
}

implements!(blocks::Fact: Clone, Copy, PartialEq, Send, Sync, Debug);

fn blocks_reserve(
    this: &mut blocks::Blocks,
    facts: usize,
    control: &dyn control::Control,
) -> control::Result<()> {
    blocks::Blocks::reserve(this, facts, control)
}

fn blocks_push(this: &mut blocks::Blocks, facts: impl IntoIterator<Item = blocks::Fact>) -> blocks::BlockId {
    blocks::Blocks::push(this, facts)
}

fn blocks_block_count(this: &blocks::Blocks) -> usize {
    blocks::Blocks::block_count(this)
}

fn blocks_fact_count(this: &blocks::Blocks) -> usize {
    blocks::Blocks::fact_count(this)
}

fn blocks_block_of(this: &blocks::Blocks, fact: blocks::FactId) -> blocks::BlockId {
    blocks::Blocks::block_of(this, fact)
}

fn blocks_fact(this: &blocks::Blocks, fact: blocks::FactId) -> blocks::Fact {
    blocks::Blocks::fact(this, fact)
}

fn blocks_range(this: &blocks::Blocks, block: blocks::BlockId) -> std::ops::Range<u32> {
    blocks::Blocks::range(this, block)
}

fn blocks_size(this: &blocks::Blocks, block: blocks::BlockId) -> usize {
    blocks::Blocks::size(this, block)
}

implements!(blocks::Blocks: Clone, Default, Send, Sync, Debug);

fn census_alias(value: std::collections::BTreeMap<u64, u64>) -> blocks::Census {
    value
}

fn build_bag_id(field_0: u32) -> circuit::BagId {
    circuit::BagId(field_0)
}

implements!(circuit::BagId: Clone, Copy, Eq, Ord, PartialEq, PartialOrd, Send, Sync, Debug, Hash);

fn build_state_id(field_0: u32) -> circuit::StateId {
    circuit::StateId(field_0)
}

const _: circuit::StateId = circuit::StateId::TRUE;
implements!(circuit::StateId: Clone, Copy, Eq, Ord, PartialEq, PartialOrd, Send, Sync, Debug, Hash);

fn build_tuple<'a>(facts: &'a [blocks::FactId], below: &'a [circuit::StateId]) -> circuit::Tuple<'a> {
    circuit::Tuple { facts, below }
}

implements!(circuit::Tuple<'static>: Clone, Copy, Eq, PartialEq, Send, Sync, Debug, Hash);

fn bag_new(children: Vec<circuit::BagId>) -> circuit::Bag {
    circuit::Bag::new(children)
}

fn bag_push_tuple(this: &mut circuit::Bag, tuple: circuit::Tuple<'_>) {
    circuit::Bag::push_tuple(this, tuple)
}

fn bag_add_tuple(
    this: &mut circuit::Bag,
    tuple: circuit::Tuple<'_>,
    control: &dyn control::Control,
) -> control::Result<()> {
    circuit::Bag::add_tuple(this, tuple, control)
}

fn bag_end_state(this: &mut circuit::Bag) -> circuit::StateId {
    circuit::Bag::end_state(this)
}

fn bag_children(this: &circuit::Bag) -> &[circuit::BagId] {
    circuit::Bag::children(this)
}

fn bag_state_count(this: &circuit::Bag) -> usize {
    circuit::Bag::state_count(this)
}

fn bag_tuple_count(this: &circuit::Bag) -> usize {
    circuit::Bag::tuple_count(this)
}

fn bag_tuple_range(this: &circuit::Bag, state: circuit::StateId) -> std::ops::Range<usize> {
    circuit::Bag::tuple_range(this, state)
}

fn bag_tuple<'s>(this: &'s circuit::Bag, index: usize) -> circuit::Tuple<'s> {
    circuit::Bag::tuple(this, index)
}

fn bag_tuples<'s>(
    this: &'s circuit::Bag,
    state: circuit::StateId,
) -> impl ExactSizeIterator<Item = circuit::Tuple<'s>> + Clone {
    circuit::Bag::tuples(this, state)
}

implements!(circuit::Bag: Clone, Default, Eq, PartialEq, Send, Sync, Debug);

fn build_circuit(bags: Vec<circuit::Bag>) -> circuit::Circuit {
    circuit::Circuit { bags }
}

fn circuit_push(this: &mut circuit::Circuit, bag: circuit::Bag) -> circuit::BagId {
    circuit::Circuit::push(this, bag)
}

fn circuit_bag(this: &circuit::Circuit, bag: circuit::BagId) -> &circuit::Bag {
    circuit::Circuit::bag(this, bag)
}

fn circuit_root(this: &circuit::Circuit) -> &circuit::Bag {
    circuit::Circuit::root(this)
}

implements!(circuit::Circuit: Clone, Default, Eq, PartialEq, Send, Sync, Debug);

fn match_stop(this: control::Stop) {
    match this {
        control::Stop::Canceled => {}
        control::Stop::Memory => {}
        control::Stop::ExactBudget => {}
        control::Stop::TooLarge(field_0) => {
            let _: &'static str = field_0;
        }
    }
}

implements!(control::Stop: Clone, Copy, Eq, PartialEq, Send, Sync, std::error::Error, Debug, std::fmt::Display);

fn result_alias<T>(value: std::result::Result<T, control::Stop>) -> control::Result<T> {
    value
}

struct Inherits;
impl control::Control for Inherits {}

struct Overrides;
impl control::Control for Overrides {
    fn poll(&self) -> control::Result<()> {
        Ok(())
    }
    fn admit(&self, _: usize) -> control::Result<()> {
        Ok(())
    }
    fn progress(&self, _: &'static str, _: u64, _: u64) {}
    fn answered(&self, _: request::Method) {}
}

fn control_poll(this: &dyn control::Control) -> control::Result<()> {
    control::Control::poll(this)
}

fn control_admit(this: &dyn control::Control, argument_1: usize) -> control::Result<()> {
    control::Control::admit(this, argument_1)
}

fn control_progress(this: &dyn control::Control, argument_1: &'static str, argument_2: u64, argument_3: u64) {
    control::Control::progress(this, argument_1, argument_2, argument_3)
}

fn control_answered(this: &dyn control::Control, argument_1: request::Method) {
    control::Control::answered(this, argument_1)
}

const _: control::Unlimited = control::Unlimited;
implements!(control::Unlimited: Clone, Copy, Send, Sync, control::Control, Debug);

fn ticker_new<'a>(control: &'a dyn control::Control) -> control::Ticker<'a> {
    control::Ticker::new(control)
}

fn ticker_tick<'a>(this: &mut control::Ticker<'a>, work: usize) -> control::Result<()> {
    control::Ticker::tick(this, work)
}

fn reserve<T>(items: &mut Vec<T>, additional: usize, control: &dyn control::Control) -> control::Result<()> {
    control::reserve(items, additional, control)
}

fn push<T>(items: &mut Vec<T>, item: T, control: &dyn control::Control) -> control::Result<()> {
    control::push(items, item, control)
}

fn filled<T: Clone>(value: T, len: usize, control: &dyn control::Control) -> control::Result<Vec<T>> {
    control::filled(value, len, control)
}

fn grow_table(
    table: &mut hashbrown::HashTable<u32>,
    hash: impl Fn(u32) -> u64,
    control: &dyn control::Control,
) -> control::Result<()> {
    control::grow_table(table, hash, control)
}

fn repairs_log10(
    semantics: request::Semantics,
    census: &blocks::Census,
    control: &dyn control::Control,
) -> control::Result<f64> {
    count::repairs_log10(semantics, census, control)
}

fn repairs(
    semantics: request::Semantics,
    census: &blocks::Census,
    max_digits: u64,
    control: &dyn control::Control,
) -> control::Result<num_bigint::BigUint> {
    count::repairs(semantics, census, max_digits, control)
}

fn entailing(
    circuit: &circuit::Circuit,
    blocks: &blocks::Blocks,
    request: &request::Request,
    max_digits: u64,
    control: &dyn control::Control,
) -> control::Result<Vec<Option<(num_bigint::BigUint, request::Method)>>> {
    count::entailing(circuit, blocks, request, max_digits, control)
}

fn build_variable_id(field_0: u32) -> decompose::VariableId {
    decompose::VariableId(field_0)
}

implements!(decompose::VariableId: Clone, Copy, Eq, Ord, PartialEq, PartialOrd, Send, Sync, Debug, Hash);

fn build_hypergraph(
    edges: Vec<Vec<decompose::VariableId>>,
    answer: Vec<decompose::VariableId>,
) -> decompose::Hypergraph {
    decompose::Hypergraph { edges, answer }
}

implements!(decompose::Hypergraph: Clone, Default, Send, Sync, Debug);

fn build_node(
    parent: Option<usize>,
    cover: Vec<usize>,
    owned: Vec<usize>,
    variables: Vec<decompose::VariableId>,
) -> decompose::Node {
    decompose::Node { parent, cover, owned, variables }
}

implements!(decompose::Node: Clone, Eq, PartialEq, Send, Sync, Debug);

fn build_decomposition(nodes: Vec<decompose::Node>, least: bool) -> decompose::Decomposition {
    decompose::Decomposition { nodes, least }
}

fn decomposition_width(this: &decompose::Decomposition) -> usize {
    decompose::Decomposition::width(this)
}

implements!(decompose::Decomposition: Clone, Send, Sync, Debug);

fn decompose(
    graph: &decompose::Hypergraph,
    control: &dyn control::Control,
) -> control::Result<decompose::Decomposition> {
    decompose::decompose(graph, control)
}

fn outcomes(
    blocks: &blocks::Blocks,
    request: &request::Request,
    control: &dyn control::Control,
) -> control::Result<Vec<Option<blocks::FactId>>> {
    draw::outcomes(blocks, request, control)
}

fn read_distinct_relation(this: join::Distinct) -> join::Relation {
    this.relation
}

fn distinct_new(variables: Vec<decompose::VariableId>) -> join::Distinct {
    join::Distinct::new(variables)
}

fn distinct_intern(
    this: &mut join::Distinct,
    values: impl Iterator<Item = u32> + Clone,
    control: &dyn control::Control,
) -> control::Result<u32> {
    join::Distinct::intern(this, values, control)
}

implements!(join::Distinct: Send, Sync);

fn read_relation_variables(this: join::Relation) -> Vec<decompose::VariableId> {
    this.variables
}

fn relation_new(variables: Vec<decompose::VariableId>) -> join::Relation {
    join::Relation::new(variables)
}

fn relation_len(this: &join::Relation) -> usize {
    join::Relation::len(this)
}

fn relation_is_empty(this: &join::Relation) -> bool {
    join::Relation::is_empty(this)
}

fn relation_row(this: &join::Relation, row: usize) -> &[u32] {
    join::Relation::row(this, row)
}

fn relation_push(
    this: &mut join::Relation,
    values: impl IntoIterator<Item = u32>,
    control: &dyn control::Control,
) -> control::Result<()> {
    join::Relation::push(this, values, control)
}

fn relation_column(this: &join::Relation, variable: decompose::VariableId) -> Option<usize> {
    join::Relation::column(this, variable)
}

fn relation_project(
    this: &join::Relation,
    keep: impl Fn(decompose::VariableId) -> bool,
    control: &dyn control::Control,
) -> control::Result<join::Relation> {
    join::Relation::project(this, keep, control)
}

fn relation_as_from()
where
    join::Table: From<join::Relation>,
{
}

implements!(join::Relation: Clone, Default, Send, Sync, Debug);

fn state_builder_new(children: Vec<circuit::BagId>) -> join::StateBuilder {
    join::StateBuilder::new(children)
}

fn state_builder_make_true(this: &mut join::StateBuilder, group: u32) {
    join::StateBuilder::make_true(this, group)
}

fn state_builder_push(
    this: &mut join::StateBuilder,
    group: u32,
    tuple: circuit::Tuple<'_>,
    control: &dyn control::Control,
) -> control::Result<()> {
    join::StateBuilder::push(this, group, tuple, control)
}

fn state_builder_finish(
    this: join::StateBuilder,
    groups: usize,
    control: &dyn control::Control,
) -> control::Result<(circuit::Bag, Vec<circuit::StateId>)> {
    join::StateBuilder::finish(this, groups, control)
}

implements!(join::StateBuilder: Send, Sync);

fn read_joined_values(this: join::Joined) -> join::Relation {
    this.values
}

implements!(join::Joined: Clone, Send, Sync, Debug);

fn union_join(
    this: &mut join::Union,
    tables: Vec<join::Table>,
    decomposition: &decompose::Decomposition,
    answer: &[decompose::VariableId],
    control: &dyn control::Control,
) -> control::Result<join::Joined> {
    join::Union::join(this, tables, decomposition, answer, control)
}

fn union_add(this: &mut join::Union, joined: join::Joined, answers: Vec<u32>) {
    join::Union::add(this, joined, answers)
}

fn union_finish(
    this: join::Union,
    answers: usize,
    control: &dyn control::Control,
) -> control::Result<(circuit::Circuit, Vec<circuit::StateId>)> {
    join::Union::finish(this, answers, control)
}

implements!(join::Union: Default, Send, Sync);

fn table_new(variables: Vec<decompose::VariableId>, facts_per_row: usize) -> join::Table {
    join::Table::new(variables, facts_per_row)
}

fn table_push(
    this: &mut join::Table,
    values: impl IntoIterator<Item = u32>,
    facts: impl IntoIterator<Item = Option<blocks::FactId>>,
    control: &dyn control::Control,
) -> control::Result<()> {
    join::Table::push(this, values, facts, control)
}

fn table_relation(this: &join::Table) -> &join::Relation {
    join::Table::relation(this)
}

fn table_facts_per_row(this: &join::Table) -> usize {
    join::Table::facts_per_row(this)
}

fn table_facts(this: &join::Table, row: u32) -> &[Option<blocks::FactId>] {
    join::Table::facts(this, row)
}

implements!(join::Table: Clone, From<join::Relation>, Send, Sync, Debug);

fn reduce(tables: &mut [join::Table], control: &dyn control::Control) -> control::Result<()> {
    join::reduce(tables, control)
}

fn build_lineage(
    circuit: circuit::Circuit,
    block_of: Vec<blocks::BlockId>,
    components: Vec<lineage::Component>,
) -> lineage::Lineage {
    lineage::Lineage { circuit, block_of, components }
}

implements!(lineage::Lineage: Clone, Send, Sync, Debug);

fn build_component(weight: real::Real, stay: Vec<f64>) -> lineage::Component {
    lineage::Component { weight, stay }
}

implements!(lineage::Component: Clone, Send, Sync, Debug);
const _: real::Real = real::Real::ZERO;
const _: real::Real = real::Real::ONE;

fn real_scaled(value: f64, exponent: i64) -> real::Real {
    real::Real::scaled(value, exponent)
}

fn real_from_ln(ln: f64) -> real::Real {
    real::Real::from_ln(ln)
}

fn real_parts(this: real::Real) -> (f64, i64) {
    real::Real::parts(this)
}

fn real_is_zero(this: real::Real) -> bool {
    real::Real::is_zero(this)
}

fn real_to_f64(this: real::Real) -> f64 {
    real::Real::to_f64(this)
}

fn real_saturating_sub(this: real::Real, other: real::Real) -> real::Real {
    real::Real::saturating_sub(this, other)
}

fn real_ln(this: real::Real) -> f64 {
    real::Real::ln(this)
}

fn real_log10(this: real::Real) -> f64 {
    real::Real::log10(this)
}

implements!(real::Real: Clone, Copy, Eq, From<f64>, Ord, PartialEq, PartialOrd, Send, Sync, Debug, std::iter::Product, std::iter::Sum, std::ops::Add, std::ops::AddAssign, std::ops::Div, std::ops::Mul, std::ops::MulAssign);

fn match_semantics(this: request::Semantics) {
    match this {
        request::Semantics::Repairs => {}
        request::Semantics::SubsetRepairs => {}
        request::Semantics::Sequences => {}
        request::Semantics::Operations => {}
        request::Semantics::Subsets => {}
        request::Semantics::Trust => {}
    }
}

const _: [request::Semantics; 6] = request::Semantics::ALL;

fn semantics_name(this: request::Semantics) -> &'static str {
    request::Semantics::name(this)
}

fn semantics_has_count(this: request::Semantics) -> bool {
    request::Semantics::has_count(this)
}

implements!(request::Semantics: Clone, Copy, Eq, PartialEq, Send, Sync, Debug);

fn match_method(this: request::Method) {
    match this {
        request::Method::Auto => {}
        request::Method::Exact => {}
        request::Method::MonteCarlo => {}
        request::Method::KarpLuby => {}
        request::Method::Fpras => {}

        // Release 0.2.0 added a variant, which broke a match without this arm.
        _ => {}
    }
}

const _: [request::Method; 5] = request::Method::ALL;

fn method_name(this: request::Method) -> &'static str {
    request::Method::name(this)
}

implements!(request::Method: Clone, Copy, Eq, Ord, PartialEq, PartialOrd, Send, Sync, Debug);

fn build_accuracy(epsilon: f64, delta: f64) -> request::Accuracy {
    request::Accuracy { epsilon, delta }
}

implements!(request::Accuracy: Clone, Copy, PartialEq, Send, Sync, Debug);

fn build_request(
    semantics: request::Semantics,
    method: request::Method,
    accuracy: request::Accuracy,
    seed: u64,
    min_frequency: f64,
    census: blocks::Census,
    exact_budget: u64,
    threads: usize,
) -> request::Request {
    request::Request { semantics, method, accuracy, seed, min_frequency, census, exact_budget, threads }
}

implements!(request::Request: Clone, Default, Send, Sync, Debug);

fn build_estimate(
    frequency: real::Real,
    low: real::Real,
    high: real::Real,
    certain: Option<bool>,
    method: request::Method,
) -> request::Estimate {
    request::Estimate { frequency, low, high, certain, method }
}

const _: request::Estimate = request::Estimate::CERTAIN;
const _: request::Estimate = request::Estimate::IMPOSSIBLE;

const fn estimate_exact(frequency: real::Real, certain: Option<bool>) -> request::Estimate {
    request::Estimate::exact(frequency, certain)
}

implements!(request::Estimate: Clone, Copy, PartialEq, Send, Sync, Debug);
const _: usize = sampling::WITNESS_LIMIT;
const _: sampling::Isa = sampling::Isa::PORTABLE;

fn isa_available() -> impl Iterator<Item = sampling::Isa> {
    sampling::Isa::available()
}

fn isa_best() -> sampling::Isa {
    sampling::Isa::best()
}

fn isa_name(this: sampling::Isa) -> &'static str {
    sampling::Isa::name(this)
}

implements!(sampling::Isa: Clone, Copy, Eq, PartialEq, Send, Sync, Debug);

fn match_phase(this: sampling::Phase) {
    match this {
        sampling::Phase::Plan => {}
        sampling::Phase::Pick => {}
        sampling::Phase::Gather => {}
        sampling::Phase::Draw => {}
        sampling::Phase::Evaluate => {}
        sampling::Phase::Store => {}
    }
}

const _: [sampling::Phase; 6] = sampling::Phase::ALL;
implements!(sampling::Phase: Clone, Copy, Eq, PartialEq, Send, Sync, Debug);

fn build_options(seed: u64, threads: usize, isa: sampling::Isa, timed: bool) -> sampling::Options {
    sampling::Options { seed, threads, isa, timed }
}

fn options_new(seed: u64) -> sampling::Options {
    sampling::Options::new(seed)
}

implements!(sampling::Options: Clone, Copy, Send, Sync, Debug);

fn build_report(
    estimate: request::Estimate,
    samples: u64,
    phases: [std::time::Duration; 6],
) -> sampling::Report {
    sampling::Report { estimate, samples, phases }
}

implements!(sampling::Report: Clone, Copy, Send, Sync, Debug);

fn estimate(
    lineage: &lineage::Lineage,
    method: request::Method,
    accuracy: request::Accuracy,
    seed: u64,
    threads: usize,
    control: &dyn control::Control,
) -> control::Result<request::Estimate> {
    sampling::estimate(lineage, method, accuracy, seed, threads, control)
}

fn report(
    lineage: &lineage::Lineage,
    method: request::Method,
    accuracy: request::Accuracy,
    options: &sampling::Options,
    control: &dyn control::Control,
) -> control::Result<sampling::Report> {
    sampling::report(lineage, method, accuracy, options, control)
}

fn bounds(
    lineage: &lineage::Lineage,
    control: &dyn control::Control,
) -> control::Result<(real::Real, real::Real)> {
    sampling::bounds(lineage, control)
}

fn cost(
    lineage: &lineage::Lineage,
    accuracy: request::Accuracy,
    control: &dyn control::Control,
) -> control::Result<u64> {
    sampling::cost(lineage, accuracy, control)
}
