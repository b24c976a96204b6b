//! The bytes of buffers that a loader's deliveries write.

use crate::{
    allocator::timeline::Timeline, resource::binding::Binding, transfer::batch::spans::Spans,
};
use erupt::vk;
use std::{
    collections::{BTreeMap, VecDeque},
    ops::Range,
};

/// Later deliveries are lumped together, so that a look-up stays short while no frame acquires any.
const MOST_ENTRIES: usize = 16;

#[derive(Default)]
pub(super) struct Writes(BTreeMap<vk::Buffer, Spans>);

fn span_of(buffer: &Binding, offset: u64, size: u64) -> Range<u64> {
    buffer.base + offset..buffer.base + offset + size
}

impl Writes {
    pub fn insert(&mut self, buffer: &Binding, offset: u64, size: u64) {
        let spans = self.0.entry(buffer.buffer()).or_default();
        spans.insert(span_of(buffer, offset, size));
    }

    pub fn overlaps(&self, buffer: &Binding, offset: u64, size: u64) -> bool {
        (self.0.get(&buffer.buffer()))
            .is_some_and(|spans| spans.overlaps(&span_of(buffer, offset, size)))
    }

    pub fn ranges(&self) -> impl Iterator<Item = (vk::Buffer, Range<u64>)> + '_ {
        let of_buffer = |(&buffer, spans): (_, &Spans)| {
            spans.ranges().into_iter().map(move |range| (buffer, range))
        };
        self.0.iter().flat_map(of_buffer)
    }

    pub fn append(&mut self, other: &Self) {
        for (buffer, range) in other.ranges() {
            self.0.entry(buffer).or_default().insert(range);
        }
    }
}

/// What the renderer's queue may have yet to acquire or write, with the number of its delivery.
#[derive(Default)]
pub(super) struct Ledger(VecDeque<(u64, Writes)>);

impl Ledger {
    fn forget_completed(&mut self, timeline: &Timeline) {
        while (self.0.front()).is_some_and(|oldest| timeline.has_completed(oldest.0)) {
            self.0.pop_front();
        }
    }

    pub fn push(&mut self, timeline: &Timeline, number: u64, writes: Writes) {
        self.forget_completed(timeline);
        let is_full = self.0.len() >= MOST_ENTRIES;
        match self.0.back_mut().filter(|_| is_full) {
            Some(last) => {
                last.0 = number;
                last.1.append(&writes);
            }
            None if writes.0.is_empty() => {}
            None => self.0.push_back((number, writes)),
        }
    }

    pub fn overlaps(
        &mut self,
        timeline: &Timeline,
        buffer: &Binding,
        offset: u64,
        size: u64,
    ) -> bool {
        self.forget_completed(timeline);
        (self.0.iter()).any(|(_, writes)| writes.overlaps(buffer, offset, size))
    }
}
