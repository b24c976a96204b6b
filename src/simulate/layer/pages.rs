//! The rule of `bufferImageGranularity`. A bind can be checked against its neighbours, and the
//! whole device on demand, which also finds the aliases that overlap on purpose.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;

use super::{Device, Resource};

/// Where one resource lies.
#[derive(Clone)]
pub struct Extent {
    /// The serial number of its memory.
    pub memory: u64,
    pub is_optimal: bool,
    pub bytes: Range<u64>,
}

/// A memory's serial number, whether the resource is an optimal image, and an offset.
type Edge = (u64, bool, u64);

/// The first and the last byte of each bound resource.
#[derive(Default)]
pub struct Edges {
    firsts: BTreeSet<(Edge, Resource)>,
    lasts: BTreeSet<(Edge, Resource)>,
}

impl Extent {
    fn edges(&self) -> [Edge; 2] {
        [self.bytes.start, self.bytes.end - 1].map(|at| (self.memory, self.is_optimal, at))
    }
}

impl Edges {
    /// Adds a resource, and returns one of the other kind that lies beside it on one of its pages.
    pub fn insert(&mut self, resource: Resource, extent: &Extent, page: u64) -> Option<Resource> {
        let [first, last] = extent.edges();
        self.firsts.insert((first, resource));
        self.lasts.insert((last, resource));
        let from = |at| ((extent.memory, !extent.is_optimal, at), Resource::LEAST);
        let Range { start, end } = extent.bytes;
        let before = self.lasts.range(from(start - start % page)..from(start));
        let after = self
            .firsts
            .range(from(end)..from(end.next_multiple_of(page)));
        before.chain(after).next().map(|&(_, other)| other)
    }

    pub fn remove(&mut self, resource: Resource, extent: &Extent) {
        let [first, last] = extent.edges();
        self.firsts.remove(&(first, resource));
        self.lasts.remove(&(last, resource));
    }
}

impl Device {
    /// A live optimal image, and a live buffer or linear image on one of its pages.
    pub fn shared_page(&self) -> Option<(Resource, Resource)> {
        let page = self.properties.limits.buffer_image_granularity;
        let state = self.state();
        let mut spans: Vec<_> = (state.resources.iter())
            .filter_map(|(&resource, state)| {
                let (memory, offset) = state.binding?;
                let end = offset + state.needs.requirements.size;
                let pages = offset / page..end.div_ceil(page);
                Some((memory, pages, state.is_optimal_image, resource))
            })
            .collect();
        spans.sort_by_key(|(_, pages, ..)| pages.start);

        // For each memory and kind, the resource that reaches furthest so far.
        let mut furthest = HashMap::new();
        for (memory, pages, is_optimal, resource) in spans {
            match furthest.get(&(memory, !is_optimal)) {
                Some(&(end, other)) if end > pages.start && is_optimal => {
                    return Some((resource, other))
                }
                Some(&(end, other)) if end > pages.start => return Some((other, resource)),
                _ => {}
            }
            let known = furthest
                .entry((memory, is_optimal))
                .or_insert((0, resource));
            if pages.end > known.0 {
                *known = (pages.end, resource);
            }
        }
        None
    }

    #[track_caller]
    pub fn assert_no_shared_page(&self) {
        assert_eq!(self.shared_page(), None, "these share a granularity page");
    }
}
