//! The entries of a movable or evictable resource in the allocator's lists.

use super::{memory::Memory, Placement};
use crate::{
    allocator::{
        core::{Core, Habitat},
        evictables::{Record, LONGEST_PAUSE},
        movers::Mover,
    },
    AllocationInfo,
};
use std::sync::{
    atomic::{AtomicU64, Ordering::Relaxed},
    Arc, Weak,
};

#[derive(Debug)]
pub(crate) struct Evictable {
    /// The caller's.
    pub key: u64,
    /// Its number in the allocator's lists.
    pub id: usize,
    pub habitat: Habitat,
    /// The main renderer's frame when it was created, or when another renderer last used it.
    other_use: AtomicU64,
    /// While it is evicted: the frame from which a use begins a new run.
    run_end: AtomicU64,
}

impl Memory {
    /// Enters a movable one in the lists, where other threads can find it. With a `habitat` it is
    /// evictable.
    pub(super) fn list(
        mut self,
        core: &Core,
        placement: &Placement,
        habitat: Option<Habitat>,
    ) -> Arc<Self> {
        let allocator = self.allocator.clone();
        let contents = &self.state_mut().contents;
        let (allocation, place) = (contents.allocation, contents.info.clone());
        // Nobody can upgrade it before both entries are there.
        Arc::new_cyclic(|mover| {
            let mover: Mover = Weak::<Self>::clone(mover);
            let block = allocator.movers.insert(&place, mover.clone());
            if let Some(habitat) = habitat {
                let heap = core.device.heap_of(habitat.home);
                let labelled = core.edit_label(&allocation, |label| label.home = Some(heap as u32));
                labelled.expect("it keeps its allocation alive");
                let id = allocator.evictables.lock().add(Record {
                    mover,
                    heap,
                    size: place.size,
                    priority: placement.eviction_priority,
                    is_confined: habitat.refuges == 0,
                });
                self.evictable = Some(Box::new(Evictable {
                    key: placement.key,
                    id,
                    habitat,
                    other_use: AtomicU64::new(allocator.timelines.main_frames.last_begun()),
                    run_end: AtomicU64::new(0),
                }));
                self.note_place(&place, block);
            }
            self
        })
    }

    /// Takes a movable one out of the lists.
    #[inline(never)]
    pub(super) fn unlist(&mut self) {
        let place = self.state_mut().contents.info.clone();
        self.allocator.movers.remove(&place);
        if let Some(evictable) = &self.evictable {
            self.allocator.evictables.lock().remove(evictable.id);
        }
    }

    /// Keeps the lists up to date with a move.
    pub fn note_move(&self, from: &AllocationInfo, to: &AllocationInfo) {
        let movers = &self.allocator.movers;
        let block = movers.insert(to, movers.remove(from).expect("a movable one is listed"));
        if from.memory_type != to.memory_type || self.is_home(to) {
            self.note_place(to, block);
        }
    }

    fn is_home(&self, place: &AllocationInfo) -> bool {
        (self.evictable.as_ref()).is_some_and(|own| own.habitat.home == place.memory_type)
    }

    /// `None` once it has been dropped.
    pub fn of(mover: &Mover) -> Option<Arc<Self>> {
        mover.upgrade()?.downcast().ok()
    }

    /// For one that is evictable.
    pub fn evictable(&self) -> &Evictable {
        self.evictable.as_deref().expect("it is evictable")
    }

    /// The last of the main renderer's frames in which an evictable one was used or created.
    pub fn last_use(&self) -> u64 {
        (self.last_frame.load(Relaxed)).max(self.evictable().other_use.load(Relaxed))
    }

    /// Tells the lists where it lies from now on, if it is evictable.
    fn note_place(&self, place: &AllocationInfo, block: u64) {
        let Some(evictable) = &self.evictable else {
            return;
        };
        let is_home = self.is_home(place);
        let mut rolls = self.allocator.evictables.lock();
        rolls.settle(evictable.id, is_home.then_some(block), self.last_use());
        evictable.run_end.store(0, Relaxed);
        self.reports_use.store(!is_home, Relaxed);
    }

    /// For one that is evicted: it is not wanted back before it is used again.
    pub fn await_use(&self) {
        let mut rolls = self.allocator.evictables.lock();
        rolls.settle(self.evictable().id, None, 0);
        self.evictable().run_end.store(0, Relaxed);
    }

    /// Follows a frame's declaration.
    #[inline]
    pub(super) fn note_use(&self) {
        if self.reports_use.load(Relaxed) {
            self.report_use();
        }
    }

    /// The same for a frame whose number does not go into `last_frame`.
    pub(super) fn note_other_use(&self) {
        if let Some(evictable) = &self.evictable {
            let now = self.allocator.timelines.main_frames.last_begun();
            evictable.other_use.store(now, Relaxed);
            self.note_use();
        }
    }

    /// Only the first use of a run takes a lock.
    #[inline(never)]
    fn report_use(&self) {
        let (evictable, now) = (self.evictable(), self.last_use());
        let end = now + LONGEST_PAUSE + 1;
        if evictable.run_end.load(Relaxed) != end && evictable.run_end.swap(end, Relaxed) <= now {
            self.allocator.evictables.lock().want(evictable.id, now);
        }
    }
}
