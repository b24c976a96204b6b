//! Going through the movable resources a part at a time, so that no call takes long.

use crate::{resource::memory::Memory, Allocation};
use std::{collections::HashSet, ops::Range, sync::Weak};

/// How many resources one pass considers.
const WINDOW: usize = 1024;

/// One round over all resources. It stays at a window for as long as that yields moves.
#[derive(Debug, Default)]
pub(super) struct Search {
    start: usize,
    /// The state of memory when the first window was last looked at.
    epoch: u64,
    /// Another round may find what this one has not.
    needs_another_round: bool,
    /// The round is over, and found no move.
    is_over: bool,
    /// What was planned in this round. If it turns up again its move was called off, and it waits
    /// for the next round: one that is written in every frame would take the budget for good.
    tried: HashSet<Allocation>,
    /// What could not move when it was looked at, but may come to without any change in the layout.
    pub waiting: Vec<Weak<Memory>>,
}

impl Search {
    /// Whether another round would find nothing either, unless something has stopped waiting.
    pub fn is_settled(&self, epoch: u64) -> bool {
        self.is_over && self.epoch == epoch
    }

    /// The positions of the resources to consider now.
    pub fn window(&mut self, epoch: u64) -> Range<usize> {
        if self.is_over {
            *self = Self::default();
        }
        if self.start == 0 {
            self.epoch = epoch;
            self.waiting.clear();
        }
        self.start..self.start + WINDOW
    }

    pub fn admits(&mut self, allocation: &Allocation) -> bool {
        let was_tried = self.tried.contains(allocation);
        self.needs_another_round |= was_tried;
        !was_tried
    }

    /// Takes note of the moves planned for the window, out of `total` resources. Returns false if
    /// there is nothing more to find.
    pub fn advance(
        &mut self,
        sources: impl ExactSizeIterator<Item = Allocation>,
        total: usize,
    ) -> bool {
        if sources.len() > 0 {
            // The places that they leave may suit the resources of earlier windows.
            self.needs_another_round |= self.start > 0;
            // Where memory never rests, a round may never end.
            if self.tried.len() > total {
                self.tried.clear();
            }
            self.tried.extend(sources);
        } else if self.start + WINDOW < total {
            self.start += WINDOW;
        } else if self.needs_another_round {
            *self = Self::default();
        } else {
            self.is_over = true;
        }
        !self.is_over
    }
}
