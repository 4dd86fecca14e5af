//! Runs each operator by its kind, and those that only pass rows on.

use std::rc::Rc;

use ocqa_engine::control::Control;

use super::gaps::Gaps;
use super::state::{Domain, Run, Sink};
use super::table::{Steps, Table};
use crate::error::Result;
use crate::pg::ast::expr::Expr;
use crate::pg::ffi::session;
use crate::query::operators::{Node, Operator, Ranking};

impl<'a> Run<'a, '_> {
    /// Shows `sink` the rows of a node for each context of a domain that has its parameters.
    pub fn rows(&mut self, node: &Node, domain: &Domain, sink: &mut Sink<'_, 'a>) -> Result<Gaps> {
        session::check_stack();
        self.host.poll()?;
        if node.parameters.is_empty() && domain.len() > 1 {
            let table = self.table(node, &Domain::unit(self.host)?)?;
            (0..domain.len() as u32).try_for_each(|context| self.replay(&table, context, sink))?;
            return Ok(table.gaps.in_any_context());
        }
        match &node.operator {
            _ if domain.len() == 0 => Ok(Gaps::default()),
            Operator::Join(join) => self.join(node, join, domain, sink),
            Operator::Map { input, conditions, outputs } => {
                self.map(input, conditions, outputs, domain, sink)
            }
            Operator::Apply { input, inner, how } => self.apply(input, inner, how, domain, sink),
            Operator::Single(input) => self.single(input, domain, sink),
            Operator::Aggregate(aggregate) => self.aggregate(node, aggregate, domain, sink),
            Operator::Windows(windows) => self.windows(node, windows, domain, sink),
            Operator::Limit(limit) => self.limit(limit, domain, sink),
            Operator::First { input, keys, ranking } => self.first(input, keys, ranking, domain, sink),
            Operator::Set { operator, all, sides } => self.set(*operator, *all, sides, domain, sink),
            Operator::Union(inputs) => inputs.iter().try_fold(Gaps::default(), |mut gaps, input| {
                gaps.extend(self.rows(input, domain, sink)?);
                Ok(gaps)
            }),
            Operator::Shared(input) if !input.parameters.is_empty() || Rc::strong_count(input) == 1 => {
                self.rows(input, domain, sink)
            }
            Operator::Shared(_) => {
                let table = self.table(node, domain)?;
                self.replay(&table, 0, sink).map(|()| table.gaps.clone())
            }
        }
    }

    /// The rows of a node, in memory.
    pub(super) fn table(&mut self, node: &Node, domain: &Domain) -> Result<Rc<Table>> {
        if let Operator::Shared(input) = &node.operator
            && input.parameters.is_empty()
            && domain.len() == 1
        {
            if !self.shared.contains_key(&Rc::as_ptr(input)) {
                let table = self.table(input, &Domain::unit(self.host)?)?;
                self.shared.insert(Rc::as_ptr(input), table);
            }
            return Ok(self.shared[&Rc::as_ptr(input)].clone());
        }
        let mut table = Table::new(node.types());
        self.append(&mut table, node, domain)?;
        Ok(Rc::new(table))
    }

    /// The rows of a node that are about to be ranked. Where only the order in which they are made can rank them,
    /// rows that cannot conflict do not overtake the others.
    pub(super) fn ranked_table(
        &mut self,
        node: &Node,
        ranking: &Ranking,
        domain: &Domain,
    ) -> Result<Rc<Table>> {
        let before = self.keeps_order;
        self.keeps_order |= ranking.as_made && ranking.order.is_empty();
        let table = self.table(node, domain);
        self.keeps_order = before;
        table
    }

    pub(super) fn append(&mut self, table: &mut Table, node: &Node, domain: &Domain) -> Result<()> {
        let host = self.host;
        let gaps = self
            .rows(node, domain, &mut |_, context, row, presence| table.push(context, row, presence, host))?;
        table.gaps.extend(gaps);
        Ok(())
    }

    fn replay(&mut self, table: &Table, context: u32, sink: &mut Sink<'_, 'a>) -> Result<()> {
        let mut steps = Steps::new(self.host);
        table.numbers().try_for_each(|row| {
            steps.run(|| sink(&mut self.repairs, context, table.row(row), table.presence(row)))
        })
    }

    fn map(
        &mut self,
        input: &Node,
        conditions: &[Expr],
        outputs: &[Expr],
        domain: &Domain,
        sink: &mut Sink<'_, 'a>,
    ) -> Result<Gaps> {
        let mut evaluator = self.evaluator(&input.columns, domain, conditions, outputs)?;
        let gaps = self.rows(input, domain, &mut |repairs, context, row, presence| {
            evaluator
                .on(row, domain.rows.row(context))
                .map_or(Ok(()), |row| sink(repairs, context, row, presence))
        })?;
        Ok(gaps.project(input.sources(outputs).into_iter()))
    }
}
