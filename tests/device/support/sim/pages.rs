//! The rule of `bufferImageGranularity`. Aliases break it on purpose, so it is checked on demand.

use std::collections::HashMap;

use super::{Resource, Simulator};

impl Simulator {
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
