//! A caller of each public item that release 0.2.0 added or widened. It has all of 0.1.0 too.

use std::fmt::Debug;
use std::hash::Hash;

use ocqa_engine::*;

fn build_term(fact: blocks::FactId, with: Option<blocks::FactId>) -> blocks::Term {
    blocks::Term { fact, with }
}

fn term_facts(this: blocks::Term) -> impl Iterator<Item = blocks::FactId> + Clone {
    blocks::Term::facts(this)
}

implements!(blocks::Term: Clone, Copy, Eq, PartialEq, Send, Sync, Debug);

fn match_presence<'a>(this: blocks::Presence<'a>) {
    match this {
        blocks::Presence::Never => {}
        blocks::Presence::Always => {}
        blocks::Presence::AnyOf(field_0) => {
            let _: &'a [blocks::Term] = field_0;
        }
    }
}

implements!(blocks::Presence<'static>: Clone, Copy, Eq, PartialEq, Send, Sync, Debug);

fn build_weights<'a>(empty: real::Real, facts: &'a [real::Real], is_coin: bool) -> blocks::Weights<'a> {
    blocks::Weights { empty, facts, is_coin }
}

fn weights_total(this: blocks::Weights<'_>) -> real::Real {
    blocks::Weights::total(this)
}

implements!(blocks::Weights<'static>: Clone, Copy, Send, Sync, Debug);

fn blocks_push_weighted(
    this: &mut blocks::Blocks,
    facts: &[(u64, real::Real)],
    empty: real::Real,
    control: &dyn control::Control,
) -> control::Result<blocks::BlockId> {
    blocks::Blocks::push_weighted(this, facts, empty, control)
}

fn blocks_push_coin(
    this: &mut blocks::Blocks,
    label: u64,
    control: &dyn control::Control,
) -> control::Result<blocks::FactId> {
    blocks::Blocks::push_coin(this, label, control)
}

fn blocks_weights<'s>(this: &'s blocks::Blocks, block: blocks::BlockId) -> Option<blocks::Weights<'s>> {
    blocks::Blocks::weights(this, block)
}

fn build_keys(
    determinants: Vec<Vec<decompose::VariableId>>,
    conflicting: Vec<bool>,
    fixed: Vec<decompose::VariableId>,
) -> certain::Keys {
    certain::Keys { determinants, conflicting, fixed }
}

implements!(certain::Keys: Clone, Default, Send, Sync, Debug);

fn along_attacks(
    graph: &decompose::Hypergraph,
    keys: &certain::Keys,
    control: &dyn control::Control,
) -> control::Result<Option<decompose::Decomposition>> {
    certain::along_attacks(graph, keys, control)
}

fn answers(
    circuit: &circuit::Circuit,
    blocks: &blocks::Blocks,
    request: &request::Request,
    control: &dyn control::Control,
) -> control::Result<Vec<Option<bool>>> {
    certain::answers(circuit, blocks, request, control)
}

fn stop_as_from()
where
    trees::Fault: From<control::Stop>,
{
}

fn distinct_answers(
    circuit: &circuit::Circuit,
    blocks: &blocks::Blocks,
    request: &request::Request,
    max_digits: u64,
    control: &dyn control::Control,
) -> control::Result<Option<(num_bigint::BigUint, request::Method)>> {
    count::distinct_answers(circuit, blocks, request, max_digits, control)
}

fn choices_new(keeping: graph::Keeping) -> graph::Choices {
    graph::Choices::new(keeping)
}

fn choices_census(this: &graph::Choices) -> &blocks::Census {
    graph::Choices::census(this)
}

fn choices_unlisted_counts<'a>(
    this: &'a graph::Choices,
    blocks: &'a blocks::Blocks,
) -> impl Iterator<Item = num_bigint::BigUint> + 'a {
    graph::Choices::unlisted_counts(this, blocks)
}

fn choices_unlisted_total(this: &graph::Choices, blocks: &blocks::Blocks) -> real::Real {
    graph::Choices::unlisted_total(this, blocks)
}

fn choices_counts_exactly(this: &graph::Choices) -> bool {
    graph::Choices::counts_exactly(this)
}

fn choices_rule_out(
    this: &mut graph::Choices,
    graph: &graph::Graph,
    vertex: u32,
    control: &dyn control::Control,
) -> control::Result<()> {
    graph::Choices::rule_out(this, graph, vertex, control)
}

fn choices_presence<'s>(
    this: &'s graph::Choices,
    graph: &graph::Graph,
    vertex: u32,
) -> Option<blocks::Presence<'s>> {
    graph::Choices::presence(this, graph, vertex)
}

fn choices_presence_of_any<'s>(
    this: &'s graph::Choices,
    graph: &graph::Graph,
    block: graph::ComponentId,
) -> blocks::Presence<'s> {
    graph::Choices::presence_of_any(this, graph, block)
}

fn choices_decide(
    this: &mut graph::Choices,
    graph: &graph::Graph,
    component: graph::ComponentId,
    blocks: &mut blocks::Blocks,
    control: &dyn control::Control,
) -> control::Result<Option<graph::Refusal>> {
    graph::Choices::decide(this, graph, component, blocks, control)
}

implements!(graph::Choices: Send, Sync);

fn match_keeping(this: graph::Keeping) {
    match this {
        graph::Keeping::Semantics(field_0) => {
            let _: request::Semantics = field_0;
        }
        graph::Keeping::Weights => {}
        graph::Keeping::Best => {}
    }
}

implements!(graph::Keeping: Clone, Copy, Eq, PartialEq, Send, Sync, Debug);

fn match_refusal(this: graph::Refusal) {
    match this {
        graph::Refusal::TooManyOutcomes => {}
        graph::Refusal::NotABlock => {}
    }
}

implements!(graph::Refusal: Clone, Copy, Eq, PartialEq, Send, Sync, Debug);

fn build_component_id(field_0: u32) -> graph::ComponentId {
    graph::ComponentId(field_0)
}

implements!(graph::ComponentId: Clone, Copy, Eq, Ord, PartialEq, PartialOrd, Send, Sync, Debug, Hash);

fn read_graph_vertices(this: graph::Graph) -> Vec<graph::Vertex> {
    this.vertices
}

fn graph_add_block(
    this: &mut graph::Graph,
    vertices: impl Iterator<Item = u32>,
    control: &dyn control::Control,
) -> control::Result<()> {
    graph::Graph::add_block(this, vertices, control)
}

fn graph_add_sides(
    this: &mut graph::Graph,
    sides: impl Iterator<Item = (u32, u32)>,
    control: &dyn control::Control,
) -> control::Result<()> {
    graph::Graph::add_sides(this, sides, control)
}

fn graph_add_overlaps(
    this: &mut graph::Graph,
    reaches: impl Iterator<Item = (u32, u32)>,
    control: &dyn control::Control,
) -> control::Result<()> {
    graph::Graph::add_overlaps(this, reaches, control)
}

fn graph_close(
    this: &mut graph::Graph,
    control: &dyn control::Control,
) -> control::Result<std::ops::Range<u32>> {
    graph::Graph::close(this, control)
}

fn graph_component_count(this: &graph::Graph) -> usize {
    graph::Graph::component_count(this)
}

fn graph_component_of(this: &graph::Graph, vertex: u32) -> Option<graph::ComponentId> {
    graph::Graph::component_of(this, vertex)
}

fn graph_vertices_of(this: &graph::Graph, component: graph::ComponentId) -> &[u32] {
    graph::Graph::vertices_of(this, component)
}

implements!(graph::Graph: Default, Send, Sync);

fn build_vertex(label: u64, weight: f64, rows: u32) -> graph::Vertex {
    graph::Vertex { label, weight, rows }
}

implements!(graph::Vertex: Clone, Copy, PartialEq, Send, Sync, Debug);
const _: usize = graph::MOST_OPERATED;
const _: usize = graph::MOST_OUTCOMES;
const _: usize = graph::MOST_VERTICES;

fn if_present(
    circuit: &circuit::Circuit,
    answer: circuit::StateId,
    blocks: &blocks::Blocks,
    rows: &[&[blocks::Term]],
    request: &request::Request,
    control: &dyn control::Control,
) -> control::Result<Vec<Option<request::Estimate>>> {
    graph::if_present(circuit, answer, blocks, rows, request, control)
}

fn table_restrict(
    this: &mut join::Table,
    variable: decompose::VariableId,
    allowed: &[bool],
    control: &dyn control::Control,
) -> control::Result<()> {
    join::Table::restrict(this, variable, allowed, control)
}

fn table_retain_facts(
    this: &mut join::Table,
    test: impl Fn(&[Option<blocks::FactId>]) -> bool,
    control: &dyn control::Control,
) -> control::Result<()> {
    join::Table::retain_facts(this, test, control)
}

fn mentioned_facts(
    tables: &[join::Table],
    decomposition: &decompose::Decomposition,
    answer: &[decompose::VariableId],
    argument_3: (usize, usize),
    control: &dyn control::Control,
) -> control::Result<Option<Vec<bool>>> {
    join::mentioned_facts(tables, decomposition, answer, argument_3, control)
}

fn union_join_from_best_root(
    this: &mut join::Union,
    tables: Vec<join::Table>,
    decomposition: &decompose::Decomposition,
    answer: &[decompose::VariableId],
    control: &dyn control::Control,
) -> control::Result<join::Joined> {
    join::Union::join_from_best_root(this, tables, decomposition, answer, control)
}

fn cases_count(this: &presence::Cases) -> usize {
    presence::Cases::count(this)
}

fn cases_all(this: &presence::Cases) -> &presence::Mask {
    presence::Cases::all(this)
}

fn cases_is_exact(this: &presence::Cases) -> bool {
    presence::Cases::is_exact(this)
}

fn read_presences_tracing<'a>(this: presence::Presences<'a>) -> bool {
    this.tracing
}

fn presences_new<'a>(draws: usize, seed: u64, control: &'a dyn control::Control) -> presence::Presences<'a> {
    presence::Presences::new(draws, seed, control)
}

fn presences_learn<'a>(
    this: &mut presence::Presences<'a>,
    blocks: &blocks::Blocks,
    request: &request::Request,
) -> control::Result<()> {
    presence::Presences::learn(this, blocks, request)
}

fn presences_draws<'a>(this: &presence::Presences<'a>) -> usize {
    presence::Presences::draws(this)
}

fn presences_fact<'a>(
    this: &presence::Presences<'a>,
    fact: blocks::FactId,
) -> control::Result<presence::Presence> {
    presence::Presences::fact(this, fact)
}

fn presences_of_row<'a>(
    this: &mut presence::Presences<'a>,
    row: blocks::Presence<'_>,
) -> control::Result<presence::Presence> {
    presence::Presences::of_row(this, row)
}

fn presences_block_of<'a>(this: &presence::Presences<'a>, fact: blocks::FactId) -> (blocks::BlockId, usize) {
    presence::Presences::block_of(this, fact)
}

fn presences_and<'a>(
    this: &mut presence::Presences<'a>,
    terms: impl IntoIterator<Item = presence::Presence>,
) -> control::Result<presence::Presence> {
    presence::Presences::and(this, terms)
}

fn presences_or<'a>(
    this: &mut presence::Presences<'a>,
    terms: impl IntoIterator<Item = presence::Presence>,
) -> control::Result<presence::Presence> {
    presence::Presences::or(this, terms)
}

fn presences_append<'a>(
    this: &mut presence::Presences<'a>,
    list: &mut presence::Prefixes,
    presence: presence::Presence,
) -> control::Result<()> {
    presence::Presences::append(this, list, presence)
}

fn presences_prefix<'a>(
    this: &mut presence::Presences<'a>,
    list: &presence::Prefixes,
    len: usize,
) -> control::Result<presence::Presence> {
    presence::Presences::prefix(this, list, len)
}

fn presences_is_drawn<'a>(this: &presence::Presences<'a>, presence: presence::Presence) -> bool {
    presence::Presences::is_drawn(this, presence)
}

fn presences_implied_fact<'a>(
    this: &presence::Presences<'a>,
    presence: presence::Presence,
) -> Option<blocks::FactId> {
    presence::Presences::implied_fact(this, presence)
}

fn presences_facts_under<'a>(
    this: &presence::Presences<'a>,
    presence: presence::Presence,
) -> control::Result<Vec<blocks::FactId>> {
    presence::Presences::facts_under(this, presence)
}

fn presences_exact_cases<'a>(
    this: &presence::Presences<'a>,
    presences: &[presence::Presence],
    most: usize,
) -> control::Result<Option<presence::Cases>> {
    presence::Presences::exact_cases(this, presences, most)
}

fn presences_drawn_cases<'a>(
    this: &mut presence::Presences<'a>,
    presences: &[presence::Presence],
) -> control::Result<presence::Cases> {
    presence::Presences::drawn_cases(this, presences)
}

fn presences_mask<'a>(
    this: &mut presence::Presences<'a>,
    cases: &mut presence::Cases,
    presence: presence::Presence,
) -> control::Result<presence::Mask> {
    presence::Presences::mask(this, cases, presence)
}

fn presences_split<'a>(
    this: &mut presence::Presences<'a>,
    cases: &presence::Cases,
    results: &[u32],
    count: usize,
    wanted: impl ExactSizeIterator<Item = u32>,
) -> control::Result<Vec<presence::Presence>> {
    presence::Presences::split(this, cases, results, count, wanted)
}

fn presences_event<'a>(
    this: &mut presence::Presences<'a>,
    cases: &presence::Cases,
    mask: &presence::Mask,
) -> control::Result<presence::Presence> {
    presence::Presences::event(this, cases, mask)
}

fn presences_weights<'a>(
    this: &presence::Presences<'a>,
    cases: &presence::Cases,
) -> control::Result<Vec<real::Real>> {
    presence::Presences::weights(this, cases)
}

fn presences_of_circuit(
    this: &mut presence::Presences<'_>,
    circuit: &circuit::Circuit,
) -> control::Result<Vec<presence::Presence>> {
    presence::Presences::of_circuit(this, circuit)
}

fn presences_to_circuit(
    this: &presence::Presences<'_>,
    presences: &[presence::Presence],
) -> control::Result<Option<(circuit::Circuit, Vec<circuit::StateId>)>> {
    presence::Presences::to_circuit(this, presences)
}

implements!(presence::Prefixes: Default, Send, Sync);
const _: presence::Presence = presence::Presence::ALWAYS;
const _: presence::Presence = presence::Presence::NEVER;
const _: presence::Presence = presence::Presence::UNSEEN;

fn presence_as_fact(this: presence::Presence) -> Option<blocks::FactId> {
    presence::Presence::as_fact(this)
}

fn presence_to_bits(this: presence::Presence) -> u32 {
    presence::Presence::to_bits(this)
}

fn presence_from_bits(bits: u32) -> presence::Presence {
    presence::Presence::from_bits(bits)
}

implements!(presence::Presence: Clone, Copy, Eq, Ord, PartialEq, PartialOrd, Send, Sync, Debug, Hash, std::ops::Not);

fn mask_none(cases: usize) -> presence::Mask {
    presence::Mask::none(cases)
}

fn mask_all(cases: usize) -> presence::Mask {
    presence::Mask::all(cases)
}

fn mask_and(this: &mut presence::Mask, other: &presence::Mask) {
    presence::Mask::and(this, other)
}

fn mask_and_not(this: &mut presence::Mask, other: &presence::Mask) {
    presence::Mask::and_not(this, other)
}

fn mask_or(this: &mut presence::Mask, other: &presence::Mask) {
    presence::Mask::or(this, other)
}

fn mask_meets(this: &presence::Mask, other: &presence::Mask) -> bool {
    presence::Mask::meets(this, other)
}

fn mask_is_empty(this: &presence::Mask) -> bool {
    presence::Mask::is_empty(this)
}

fn mask_has(this: &presence::Mask, case: usize) -> bool {
    presence::Mask::has(this, case)
}

fn mask_set(this: &mut presence::Mask, case: usize) {
    presence::Mask::set(this, case)
}

fn mask_count(this: &presence::Mask) -> usize {
    presence::Mask::count(this)
}

fn mask_for_each(this: &presence::Mask, visit: impl FnMut(usize)) {
    presence::Mask::for_each(this, visit)
}

implements!(presence::Mask: Clone, Eq, PartialEq, Send, Sync, Debug);

fn build_chance(holds: real::Real, fails: real::Real) -> presence::Chance {
    presence::Chance { holds, fails }
}

implements!(presence::Chance: Clone, Copy, PartialEq, Send, Sync, Debug);

fn build_effort(cases: usize, leaves: u16) -> presence::Effort {
    presence::Effort { cases, leaves }
}

implements!(presence::Effort: Clone, Copy, Send, Sync, Debug);

fn solver_new(effort: presence::Effort) -> presence::Solver {
    presence::Solver::new(effort)
}

fn solver_chance(
    this: &mut presence::Solver,
    presences: &mut presence::Presences<'_>,
    presence: presence::Presence,
) -> control::Result<Option<presence::Chance>> {
    presence::Solver::chance(this, presences, presence)
}

fn simulation_new(accuracy: request::Accuracy) -> presence::Simulation {
    presence::Simulation::new(accuracy)
}

fn simulation_estimate(this: &mut presence::Simulation, hits: usize, draws: usize) -> request::Estimate {
    presence::Simulation::estimate(this, hits, draws)
}

implements!(presence::Simulation: Send, Sync);

fn draws_needed(accuracy: request::Accuracy) -> control::Result<usize> {
    presence::draws_needed(accuracy)
}

const _: i64 = presence::Tally::MOST;

fn tally_new(cases: usize, control: &dyn control::Control) -> control::Result<presence::Tally> {
    presence::Tally::new(cases, control)
}

fn tally_reset(
    this: &mut presence::Tally,
    cases: usize,
    control: &dyn control::Control,
) -> control::Result<()> {
    presence::Tally::reset(this, cases, control)
}

fn tally_add(this: &mut presence::Tally, mask: &presence::Mask, value: i64) {
    presence::Tally::add(this, mask, value)
}

fn tally_get(this: &presence::Tally, case: usize) -> i64 {
    presence::Tally::get(this, case)
}

implements!(presence::Tally: Send, Sync);

fn match_method(this: request::Method) {
    match this {
        request::Method::Auto => {}
        request::Method::Exact => {}
        request::Method::MonteCarlo => {}
        request::Method::KarpLuby => {}
        request::Method::Fpras => {}
        request::Method::Simulation => {}
    }
}

const _: [request::Method; 6] = request::Method::NAMED;

fn big_uint_alias(value: num_bigint::BigUint) -> trees::BigUint {
    value
}

fn build_automaton(transitions: Vec<trees::Transition>, initial: Vec<u32>) -> trees::Automaton {
    trees::Automaton { transitions, initial }
}

implements!(trees::Automaton: Clone, Default, Send, Sync, Debug);

fn match_size(this: trees::Size) {
    match this {
        trees::Size::Exactly(field_0) => {
            let _: usize = field_0;
        }
        trees::Size::UpTo(field_0) => {
            let _: usize = field_0;
        }
    }
}

implements!(trees::Size: Clone, Copy, Eq, PartialEq, Send, Sync, Debug);

fn build_transition(state: u32, symbol: u32, children: Vec<u32>) -> trees::Transition {
    trees::Transition { state, symbol, children }
}

implements!(trees::Transition: Clone, Eq, Ord, PartialEq, PartialOrd, Send, Sync, Debug);

fn build_count(
    value: num_bigint::BigUint,
    low: num_bigint::BigUint,
    high: num_bigint::BigUint,
    method: request::Method,
) -> trees::Count {
    trees::Count { value, low, high, method }
}

implements!(trees::Count: Clone, Eq, PartialEq, Send, Sync, Debug);
const _: usize = trees::MOST_NODES;

fn count(
    automaton: &trees::Automaton,
    size: trees::Size,
    request: &request::Request,
    most_digits: u64,
    control: &dyn control::Control,
) -> control::Result<trees::Count> {
    trees::count(automaton, size, request, most_digits, control)
}

fn build_configuration(mode: trees::Mode, label: Option<u32>) -> trees::Configuration {
    trees::Configuration { mode, label }
}

implements!(trees::Configuration: Clone, Copy, Send, Sync, Debug);

fn match_fault(this: trees::Fault) {
    match this {
        trees::Fault::Cycle(field_0) => {
            let _: u32 = field_0;
        }
        trees::Fault::Unlabelled(field_0) => {
            let _: u32 = field_0;
        }
        trees::Fault::MoveFromEnd(field_0) => {
            let _: u32 = field_0;
        }
        trees::Fault::NoMoves(field_0) => {
            let _: u32 = field_0;
        }
        trees::Fault::NoPosition(field_0) => {
            let _: u32 = field_0;
        }
        trees::Fault::TiedPositions(field_0) => {
            let _: u32 = field_0;
        }
        trees::Fault::Explodes(field_0) => {
            let _: u32 = field_0;
        }
        trees::Fault::LargeOutput(field_0) => {
            let _: u32 = field_0;
        }
        trees::Fault::Stop(field_0) => {
            let _: control::Stop = field_0;
        }
    }
}

implements!(trees::Fault: Clone, Copy, Eq, From<control::Stop>, PartialEq, Send, Sync, Debug);
const _: usize = trees::MOST_COMPILED;

fn build_machine(
    configurations: Vec<trees::Configuration>,
    moves: Vec<trees::Move>,
    initial: u32,
) -> trees::Machine {
    trees::Machine { configurations, moves, initial }
}

fn machine_compile(
    this: &trees::Machine,
    control: &dyn control::Control,
) -> std::result::Result<(trees::Automaton, trees::Size), trees::Fault> {
    trees::Machine::compile(this, control)
}

implements!(trees::Machine: Clone, Send, Sync, Debug);

fn match_mode(this: trees::Mode) {
    match this {
        trees::Mode::Exists => {}
        trees::Mode::Forall => {}
        trees::Mode::Accept => {}
        trees::Mode::Reject => {}
    }
}

const _: [trees::Mode; 4] = trees::Mode::ALL;

fn mode_name(this: trees::Mode) -> &'static str {
    trees::Mode::name(this)
}

implements!(trees::Mode: Clone, Copy, Eq, PartialEq, Send, Sync, Debug);

fn build_move(source: u32, position: Option<i64>, target: u32) -> trees::Move {
    trees::Move { source, position, target }
}

implements!(trees::Move: Clone, Copy, Eq, Ord, PartialEq, PartialOrd, Send, Sync, Debug);
