//! Going through the movable resources a part at a time, so that no call takes long.

use crate::{
    allocator::movers::{Mover, Movers},
    resource::memory::Memory,
    Allocation,
};
use erupt::vk;
use rustc_hash::FxHashMap;
use std::{
    mem,
    sync::{Arc, Weak},
};

/// How many resources one pass considers.
const WINDOW: usize = 1024;
/// A resource must stay unwritten for twice as many calls with each move that a write has called
/// off, up to two to this power.
const LONGEST_REST_BITS: u32 = 8;

/// One round over all resources. It stays at a window for as long as that yields moves.
#[derive(Debug, Default)]
struct Round {
    /// By block: the offset from which on earlier windows have covered it.
    covered: FxHashMap<vk::DeviceMemory, u64>,
    /// What the present window adds to that, and how many resources it has.
    window: Vec<(vk::DeviceMemory, u64)>,
    window_size: usize,
    /// How many resources earlier windows had, and how many of them wait.
    passed: (usize, usize),
    /// The state of memory when the first window was last looked at.
    epoch: u64,
    /// Another round may find what this one has not.
    needs_another: bool,
    /// It is over, and found no move.
    is_over: bool,
    /// What was planned, with its version until a write is seen. If it turns up again its move was
    /// called off, and it waits for the next round: it could take the budget for good.
    tried: FxHashMap<Allocation, Option<u64>>,
    /// What could not move when it was looked at, but may come to without any change in the layout.
    waiting: Vec<Weak<Memory>>,
    next_waiting: usize,
}

/// Of a resource whose moves writes have called off.
#[derive(Debug)]
struct Restless {
    setbacks: u32,
    /// Its version, and the call that first saw it.
    version: u64,
    since: u64,
    was_seen_in_round: bool,
}

#[derive(Debug, Default)]
pub(super) struct Search {
    round: Round,
    restless: FxHashMap<Allocation, Restless>,
    calls: u64,
}

impl Search {
    pub fn count_call(&mut self) {
        self.calls += 1;
    }

    /// Whether another round would find nothing either, unless something has stopped waiting.
    pub fn is_settled(&self, epoch: u64) -> bool {
        self.round.is_over && self.round.epoch == epoch
    }

    fn start_over(&mut self) {
        self.round = Round::default();
        (self.restless).retain(|_, restless| mem::take(&mut restless.was_seen_in_round));
    }

    /// The resources to consider now, from the first of `blocks` that earlier windows have not covered.
    pub fn window(
        &mut self,
        movers: &Movers,
        blocks: &[vk::DeviceMemory],
        epoch: u64,
    ) -> Vec<Mover> {
        if self.round.is_over {
            self.start_over();
        }
        let round = &mut self.round;
        if round.covered.is_empty() {
            round.epoch = epoch;
        }
        round.waiting.truncate(round.passed.1);
        round.window.clear();
        let mut found = Vec::new();
        for &block in blocks {
            if found.len() == WINDOW {
                break;
            }
            let end = round.covered.get(&block).copied().unwrap_or(u64::MAX);
            let in_block = movers.below(block, end, WINDOW - found.len());
            (round.window).extend(in_block.last().map(|&(offset, _)| (block, offset)));
            found.extend(in_block.into_iter().map(|(_, mover)| mover));
        }
        round.window_size = found.len();
        found
    }

    /// Whether a move of a resource with this version is worth another try. One write may be chance;
    /// after two, the resource must first be seen to rest.
    pub fn has_rested(&mut self, allocation: Allocation, version: u64) -> bool {
        let planned = self.round.tried.get_mut(&allocation);
        let since = self.calls;
        if planned.is_some_and(|planned| planned.take_if(|old| *old != version).is_some()) {
            let first = Restless {
                setbacks: 0,
                version,
                since,
                was_seen_in_round: true,
            };
            self.restless.entry(allocation).or_insert(first).setbacks += 1;
        }
        let Some(restless) = self.restless.get_mut(&allocation) else {
            return true;
        };
        restless.was_seen_in_round = true;
        if restless.version != version {
            (restless.version, restless.since) = (version, since);
        }
        restless.setbacks < 2
            || self.calls - restless.since >= 1 << restless.setbacks.min(LONGEST_REST_BITS)
    }

    pub fn admits(&mut self, allocation: &Allocation) -> bool {
        let was_tried = self.round.tried.contains_key(allocation);
        self.round.needs_another |= was_tried;
        !was_tried
    }

    pub fn wait_for(&mut self, memory: &Arc<Memory>) {
        self.round.waiting.push(Arc::downgrade(memory));
    }

    /// A window's worth of those that wait, and the next with each call.
    pub fn some_waiting(&mut self) -> Vec<Arc<Memory>> {
        let round = &mut self.round;
        let (earlier, later) = round.waiting.split_at(round.next_waiting);
        let some = later.iter().chain(earlier).take(WINDOW);
        let some = some.filter_map(Weak::upgrade).collect();
        round.next_waiting = (round.next_waiting + WINDOW) % round.waiting.len().max(1);
        some
    }

    /// Takes note of the moves planned for the window, with the versions of their sources. Returns
    /// false if there is nothing more to find, even after `finds_room`.
    pub fn advance(
        &mut self,
        sources: impl ExactSizeIterator<Item = (Allocation, u64)>,
        finds_room: impl FnOnce() -> bool,
    ) -> bool {
        let round = &mut self.round;
        let seen = round.passed.0 + round.window_size;
        if sources.len() > 0 {
            // The places that they leave may suit the resources of earlier windows.
            round.needs_another |= !round.covered.is_empty();
            // Where memory never rests, a round may never end.
            if round.tried.len() > seen {
                round.tried.clear();
            }
            (round.tried).extend(sources.map(|(source, version)| (source, Some(version))));
        } else if round.window_size == WINDOW {
            round.covered.extend(round.window.drain(..));
            round.passed = (seen, round.waiting.len());
        } else if round.needs_another || (seen > round.waiting.len() && finds_room()) {
            self.start_over();
        } else {
            round.is_over = true;
        }
        !self.round.is_over
    }
}
