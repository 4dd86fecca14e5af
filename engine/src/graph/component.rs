//! The graph of conflicts, and its connected components.
//!
//! Conflicts come in groups. A group lists vertices in an order in which each conflicts with one
//! stretch of those after it, so the rows that share a key, or a run of overlapping ranges, take
//! space in proportion to their number.

use std::num::NonZeroU32;
use std::ops::Range;

use crate::control::{Control, Result, Ticker, filled, push, reserve};

/// A fact of a relation.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Vertex {
    /// As that of a [`crate::blocks::Fact`].
    pub label: u64,
    /// Its trust or its weight, where one is read.
    pub weight: f64,
    /// How many rows it is in a repair that keeps it.
    pub rows: u32,
}

/// Index of a component, which has two vertices or more.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ComponentId(pub u32);

/// A vertex in a group, and the places of the later members that it conflicts with.
#[derive(Clone, Debug)]
pub(super) struct Member {
    pub vertex: u32,
    pub rivals: Range<u32>,
}

/// Lists of numbers, end to end.
#[derive(Default)]
struct Lists {
    ends: Vec<u32>,
    items: Vec<u32>,
}

impl Lists {
    fn get(&self, list: u32) -> &[u32] {
        let start = list.checked_sub(1).map_or(0, |before| self.ends[before as usize]);
        &self.items[start as usize..self.ends[list as usize] as usize]
    }

    /// Adds lists until there are `count`, and files each item in the new list that it names.
    fn extend(
        &mut self,
        count: usize,
        items: impl Iterator<Item = (u32, u32)> + Clone,
        control: &dyn Control,
    ) -> Result<()> {
        let (first, mut ticker) = (self.ends.len(), Ticker::new(control));
        reserve(&mut self.ends, count - first, control)?;
        self.ends.resize(count, 0);
        items.clone().for_each(|(list, _)| self.ends[list as usize] += 1);
        let mut total = self.items.len() as u32;
        // Each entry holds the list's start, and moves to its end as the list fills.
        for end in &mut self.ends[first..] {
            total += std::mem::replace(end, total);
        }
        let added = total as usize - self.items.len();
        reserve(&mut self.items, added, control)?;
        self.items.resize(total as usize, 0);
        for (list, item) in items {
            ticker.tick(1)?;
            self.items[self.ends[list as usize] as usize] = item;
            self.ends[list as usize] += 1;
        }
        Ok(())
    }
}

/// A graph that grows by whole components: add vertices and all their conflicts, then [`Graph::close`].
#[derive(Default)]
pub struct Graph {
    pub vertices: Vec<Vertex>,
    pub(super) members: Vec<Member>,
    groups: Vec<Range<u32>>,
    closed_groups: usize,
    /// One more than the number of its component.
    component_of: Vec<Option<NonZeroU32>>,
    vertices_of: Lists,
    groups_of: Lists,
}

impl Graph {
    /// Makes all of these vertices conflict with each other.
    pub fn add_block(&mut self, vertices: impl Iterator<Item = u32>, control: &dyn Control) -> Result<()> {
        self.add_sides(vertices.map(|vertex| (vertex, vertex)), control)
    }

    /// Makes vertices conflict when their sides differ. Those of one side come together.
    pub fn add_sides(
        &mut self,
        sides: impl Iterator<Item = (u32, u32)>,
        control: &dyn Control,
    ) -> Result<()> {
        let start = self.members.len();
        // The range holds the side for now.
        for (vertex, side) in sides {
            push(&mut self.members, Member { vertex, rivals: side..side }, control)?;
        }
        let end = self.members.len() as u32;
        let mut next = start as u32;
        for side in self.members[start..].chunk_by_mut(|a, b| a.rivals == b.rivals) {
            next += side.len() as u32;
            side.iter_mut().for_each(|member| member.rivals = next..end);
        }
        if self.members.get(start).is_none_or(|first| first.rivals.is_empty()) {
            self.members.truncate(start);
            return Ok(());
        }
        push(&mut self.groups, start as u32..end, control)
    }

    /// Makes each vertex conflict with the given number of those that follow it.
    pub fn add_overlaps(
        &mut self,
        reaches: impl Iterator<Item = (u32, u32)>,
        control: &dyn Control,
    ) -> Result<()> {
        let (mut start, mut end) = (self.members.len() as u32, 0);
        for (vertex, reach) in reaches {
            let next = self.members.len() as u32 + 1;
            if reach == 0 && next == start + 1 {
                continue;
            }
            push(&mut self.members, Member { vertex, rivals: next..next + reach }, control)?;
            end = end.max(next + reach);
            if end == next {
                push(&mut self.groups, start..end, control)?;
                start = end;
            }
        }
        Ok(())
    }

    /// Forms the components of the vertices added since the last call, and returns their numbers.
    pub fn close(&mut self, control: &dyn Control) -> Result<Range<u32>> {
        let (first, mut ticker) = (self.component_of.len(), Ticker::new(control));
        let new_groups = self.closed_groups..self.groups.len();
        let mut parents = filled(0, self.vertices.len() - first, control)?;
        (0..).zip(&mut parents).for_each(|(own, parent)| *parent = own);
        // A group is connected.
        for group in new_groups.clone().map(|group| self.group(group as u32)) {
            let top = root(&mut parents, group[0].vertex - first as u32);
            for member in &group[1..] {
                ticker.tick(1)?;
                let other = root(&mut parents, member.vertex - first as u32);
                parents[other as usize] = top;
            }
        }
        reserve(&mut self.component_of, parents.len(), control)?;
        self.component_of.resize(self.vertices.len(), None);
        let known = self.component_count() as u32;
        let mut count = known;
        for own in 0..parents.len() {
            ticker.tick(1)?;
            let top = root(&mut parents, own as u32) as usize;
            if top != own {
                let component =
                    *self.component_of[first + top].get_or_insert(NonZeroU32::MIN.saturating_add(count));
                count = count.max(component.get());
                self.component_of[first + own] = Some(component);
            }
        }
        let of = |vertex: u32| self.component_of[vertex as usize].map(|component| component.get() - 1);
        let vertices =
            (first as u32..self.vertices.len() as u32).filter_map(|vertex| Some((of(vertex)?, vertex)));
        self.vertices_of.extend(count as usize, vertices, control)?;
        let first_of = |group: usize| self.members[self.groups[group].start as usize].vertex;
        let groups = new_groups.filter_map(|group| Some((of(first_of(group))?, group as u32)));
        self.groups_of.extend(count as usize, groups, control)?;
        self.closed_groups = self.groups.len();
        Ok(known..count)
    }

    pub fn component_count(&self) -> usize {
        self.vertices_of.ends.len()
    }

    /// `None` for a vertex without a conflict.
    pub fn component_of(&self, vertex: u32) -> Option<ComponentId> {
        self.component_of[vertex as usize].map(|component| ComponentId(component.get() - 1))
    }

    /// In ascending order.
    pub fn vertices_of(&self, component: ComponentId) -> &[u32] {
        self.vertices_of.get(component.0)
    }

    /// The places in `members` of each of the component's groups.
    pub(super) fn groups_of(&self, component: ComponentId) -> impl Iterator<Item = Range<u32>> + Clone {
        self.groups_of.get(component.0).iter().map(|&group| self.groups[group as usize].clone())
    }

    pub(super) fn members_at(&self, places: Range<u32>) -> &[Member] {
        &self.members[places.start as usize..places.end as usize]
    }

    fn group(&self, group: u32) -> &[Member] {
        self.members_at(self.groups[group as usize].clone())
    }

    /// The number of a group's sides, if all vertices of different sides conflict.
    pub(super) fn sides(&self, group: Range<u32>) -> Option<usize> {
        let members = self.members_at(group.clone());
        let is_complete = members.iter().all(|member| member.rivals.end == group.end);
        is_complete.then(|| members.chunk_by(|a, b| a.rivals == b.rivals).count())
    }
}

fn root(parents: &mut [u32], mut own: u32) -> u32 {
    while parents[own as usize] != own {
        parents[own as usize] = parents[parents[own as usize] as usize];
        own = parents[own as usize];
    }
    own
}
