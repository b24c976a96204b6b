//! How much of each heap is taken, and how much more may be. It knows no blocks, only sizes.

use super::{
    bars::Bars,
    policy::{FIRST_BLOCK, SCARCE_OBJECTS_DIVISOR},
    vma::Budget,
};
use crate::{allocator::report::HeapBudget, util::lock};
use erupt::vk;
use std::sync::{
    atomic::{AtomicU32, Ordering::Relaxed},
    Condvar, Mutex,
};

const TYPES: usize = vk::MAX_MEMORY_TYPES as usize;

/// How far into a heap a request may go.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Reach {
    /// There is nowhere else left to try: a reported budget may be exceeded, and the driver is
    /// asked even for what it has refused before.
    pub is_last: bool,
    /// The caller wants the budget kept, even an estimated one.
    pub within_budget: bool,
    /// The heap's size may be exceeded, though not by what the driver has refused before.
    pub overcommits: bool,
    /// It can go elsewhere and be brought back, so it leaves the heap's headroom alone.
    pub keeps_headroom: bool,
}

impl Reach {
    pub const FIRST: Self = Self {
        is_last: false,
        within_budget: false,
        overcommits: false,
        keeps_headroom: false,
    };
    pub const EVICTABLE: Self = Self {
        keeps_headroom: true,
        ..Self::FIRST
    };
    pub const LAST: Self = Self {
        is_last: true,
        ..Self::FIRST
    };
    pub const BEYOND: Self = Self {
        overcommits: true,
        ..Self::FIRST
    };
}

/// Why there is no new memory object.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Shortage {
    Room,
    Objects,
    Driver(vk::Result),
}

struct Account {
    size: u64,
    /// One bit for each of its memory types.
    types: u32,
    /// With what is being allocated right now.
    held: u64,
    outside: u64,
    budget: u64,
    /// What evictable resources leave of the budget, while something moves them.
    kept_free: Option<u64>,
    /// Counts the activities that have ended.
    changes: u64,
}

impl Account {
    fn usage(&self) -> u64 {
        self.held.saturating_add(self.outside)
    }

    fn is_roomy(&self) -> bool {
        self.usage().saturating_add(FIRST_BLOCK) <= self.budget
    }
}

struct Ledger {
    accounts: Vec<Account>,
    /// By memory type: the smallest size that the driver is thought to have no room for.
    refused: [u64; TYPES],
    objects: u32,
    freed: (u32, u64),
    /// The number and the memory type of each that is under way.
    activities: Vec<(u64, u32)>,
    activities_begun: u64,
}

pub(crate) struct Heaps {
    /// Held for a few additions at a time, and never while another lock is taken.
    ledger: Mutex<Ledger>,
    activity_ended: Condvar,
    heap_of: Vec<usize>,
    budgets_are_reported: bool,
    object_limit: u32,
    // What the fast paths need to know, without the lock.
    roomy_types: AtomicU32,
    over_budget_types: AtomicU32,
    /// Changed only under the lock.
    crowded_types: AtomicU32,
    pub bars: Bars,
}

/// A thread is adding a block to a heap or freeing one. A request waits for that before it fails.
pub(crate) struct Activity<'a> {
    heaps: &'a Heaps,
    memory_type: u32,
    number: u64,
}

impl Drop for Activity<'_> {
    fn drop(&mut self) {
        let mut ledger = lock(&self.heaps.ledger);
        ledger
            .activities
            .retain(|&(number, _)| number != self.number);
        ledger.accounts[self.heaps.heap_of[self.memory_type as usize]].changes += 1;
        self.heaps.activity_ended.notify_all();
    }
}

/// The indices of the bits that are set.
pub(crate) fn each_type(types: u32) -> impl Iterator<Item = u32> {
    (0..u32::BITS - types.leading_zeros()).filter(move |index| types & 1 << index != 0)
}

impl Heaps {
    pub fn new(
        heaps: &[vk::MemoryHeap],
        types: &[vk::MemoryType],
        object_limit: u32,
        budgets_are_reported: bool,
    ) -> Self {
        let heap_of: Vec<_> = types.iter().map(|one| one.heap_index as usize).collect();
        let account = |(index, heap): (usize, &vk::MemoryHeap)| Account {
            size: heap.size,
            types: (heap_of.iter().rev()).fold(0, |bits, &of| bits << 1 | u32::from(of == index)),
            held: 0,
            outside: 0,
            budget: heap.size,
            kept_free: None,
            changes: 0,
        };
        let accounts: Vec<_> = heaps.iter().enumerate().map(account).collect();
        Self {
            bars: Bars::new(accounts.iter().map(|account| (account.types, account.size))),
            ledger: Mutex::new(Ledger {
                accounts,
                refused: [u64::MAX; TYPES],
                objects: 0,
                freed: (0, 0),
                activities: Vec::new(),
                activities_begun: 0,
            }),
            activity_ended: Condvar::new(),
            heap_of,
            budgets_are_reported,
            object_limit,
            roomy_types: AtomicU32::new(0),
            over_budget_types: AtomicU32::new(0),
            crowded_types: AtomicU32::new(0),
        }
    }

    /// Whether the type's heap is far enough from its budget to spend some room on speed.
    #[inline]
    pub fn is_roomy(&self, memory_type: u32) -> bool {
        self.roomy_types.load(Relaxed) & 1 << memory_type != 0
    }

    /// Whether a request has needed every gap in the type, or gone to a worse one for want of room,
    /// so that it can spend none at all.
    #[inline]
    pub fn is_crowded(&self, memory_type: u32) -> bool {
        self.crowded_types.load(Relaxed) & 1 << memory_type != 0
    }

    /// Whether the driver has given more of the type's heap than its size.
    pub fn is_overcommitted(&self, memory_type: u32) -> bool {
        let account = &lock(&self.ledger).accounts[self.heap_of[memory_type as usize]];
        account.held > account.size
    }

    #[inline]
    pub fn over_budget_types(&self) -> u32 {
        self.over_budget_types.load(Relaxed)
    }

    /// Sends requests from `size` up past the type, unless there is room for `block` by now.
    pub fn bar(&self, memory_type: u32, size: u64, block: u64, reach: Reach) {
        let ledger = lock(&self.ledger);
        if self.room_in(&ledger, memory_type, reach) < block {
            self.bars.bar(memory_type, size);
        }
    }

    /// The memory types of this one's heap, itself included.
    pub fn types_beside(&self, memory_type: u32) -> u32 {
        lock(&self.ledger).accounts[self.heap_of[memory_type as usize]].types
    }

    /// The largest memory object that is worth asking for.
    pub fn room(&self, memory_type: u32, reach: Reach) -> u64 {
        self.room_in(&lock(&self.ledger), memory_type, reach)
    }

    fn room_in(&self, ledger: &Ledger, memory_type: u32, reach: Reach) -> u64 {
        let account = &ledger.accounts[self.heap_of[memory_type as usize]];
        if reach.overcommits {
            return account.size.min(ledger.refused[memory_type as usize] - 1);
        }
        let mut room = account.size.saturating_sub(account.held);
        // An estimate is no reason to put a resource into slower memory.
        if reach.within_budget || (self.budgets_are_reported && !reach.is_last) {
            room = room.min(account.budget.saturating_sub(account.usage()));
        }
        if let Some(kept) = account.kept_free.filter(|_| reach.keeps_headroom) {
            room = room.min((account.budget).saturating_sub(account.usage().saturating_add(kept)));
        }
        if !reach.is_last {
            room = room.min(ledger.refused[memory_type as usize] - 1);
        }
        room
    }

    pub fn keep_free(&self, heap: usize, bytes: Option<u64>) {
        lock(&self.ledger).accounts[heap].kept_free = bytes;
    }

    /// Whether `size` more bytes would take the type's heap past its budget, even an estimated one.
    pub fn would_exceed_budget(&self, memory_type: u32, size: u64) -> bool {
        let account = &lock(&self.ledger).accounts[self.heap_of[memory_type as usize]];
        account.usage().saturating_add(size) > account.budget
    }

    pub fn objects_left(&self) -> u32 {
        self.object_limit - lock(&self.ledger).objects
    }

    pub fn objects_are_scarce(&self) -> bool {
        self.objects_left() < self.object_limit / SCARCE_OBJECTS_DIVISOR
    }

    /// Counts a memory object before the driver is asked, so that racing threads keep the limits.
    pub fn reserve(&self, memory_type: u32, size: u64, reach: Reach) -> Result<(), Shortage> {
        let mut ledger = lock(&self.ledger);
        let held = ledger.accounts[self.heap_of[memory_type as usize]].held;
        if size
            > self
                .room_in(&ledger, memory_type, reach)
                .min(u64::MAX - held)
        {
            return Err(Shortage::Room);
        }
        if ledger.objects == self.object_limit {
            return Err(Shortage::Objects);
        }
        ledger.objects += 1;
        ledger.accounts[self.heap_of[memory_type as usize]].held += size;
        self.publish(&ledger);
        Ok(())
    }

    /// Undoes a reservation that the driver has answered with `code`.
    pub fn note_failure(&self, memory_type: u32, size: u64, code: vk::Result) {
        let mut ledger = lock(&self.ledger);
        ledger.objects -= 1;
        ledger.accounts[self.heap_of[memory_type as usize]].held -= size;
        if code == vk::Result::ERROR_OUT_OF_DEVICE_MEMORY {
            let refused = &mut ledger.refused[memory_type as usize];
            *refused = size.min(*refused);
        }
        self.publish(&ledger);
    }

    pub fn note_freed(&self, memory_type: u32, size: u64) {
        let mut ledger = lock(&self.ledger);
        ledger.objects -= 1;
        ledger.freed = (
            ledger.freed.0.wrapping_add(1),
            ledger.freed.1.wrapping_add(size),
        );
        let account = &mut ledger.accounts[self.heap_of[memory_type as usize]];
        account.held -= size;
        let types = account.types;
        for beside in each_type(types) {
            let refused = &mut ledger.refused[beside as usize];
            *refused = refused.saturating_add(size);
        }
        self.bars.lift(types);
        self.publish(&ledger);
    }

    /// Other programs may have given memory back by now, or the driver has shown that they have.
    pub fn forget_shortages(&self, types: u32) {
        let mut ledger = lock(&self.ledger);
        for account in ledger.accounts.iter().filter(|account| account.is_roomy()) {
            (self.crowded_types).fetch_and(!(types & account.types), Relaxed);
        }
        each_type(types).for_each(|index| ledger.refused[index as usize] = u64::MAX);
        self.bars.lift(types);
        self.publish(&ledger);
    }

    /// The smallest size that the driver is thought to have no room for.
    pub fn refused(&self, memory_type: u32) -> u64 {
        lock(&self.ledger).refused[memory_type as usize]
    }

    /// A type stays crowded until a period ends with room in its heap, or the driver goes past that.
    pub fn set_crowded(&self, memory_type: u32, is_crowded: bool) {
        let ledger = lock(&self.ledger);
        let others = self.crowded_types.load(Relaxed) & !(1 << memory_type);
        (self.crowded_types).store(others | u32::from(is_crowded) << memory_type, Relaxed);
        self.publish(&ledger);
    }

    /// Notes that a request has gone to a worse type. In a heap with room, it was only too large.
    pub fn note_passed(&self, memory_type: u32) {
        if !self.is_roomy(memory_type) && !self.is_crowded(memory_type) {
            self.set_crowded(memory_type, true);
        }
    }

    pub fn set_budgets(&self, budgets: impl Iterator<Item = Budget>) {
        let mut ledger = lock(&self.ledger);
        let mut relieved = 0;
        for (account, new) in ledger.accounts.iter_mut().zip(budgets) {
            let gain = (new.budget.saturating_sub(new.outside))
                .saturating_sub(account.budget.saturating_sub(account.outside));
            if gain > 0 {
                self.bars.lift(account.types);
            }
            if gain >= FIRST_BLOCK {
                relieved |= account.types;
            }
            account.budget = new.budget;
            // VMA reads an estimate's two sums one after the other, so they can differ.
            account.outside = new.outside * u64::from(self.budgets_are_reported);
        }
        each_type(relieved).for_each(|index| ledger.refused[index as usize] = u64::MAX);
        self.publish(&ledger);
    }

    fn publish(&self, ledger: &Ledger) {
        let (mut roomy, mut over_budget) = (0, 0);
        for account in &ledger.accounts {
            if account.usage() > account.budget {
                over_budget |= account.types;
            } else if account.is_roomy() {
                roomy |= account.types;
            }
        }
        for memory_type in each_type(roomy) {
            if ledger.refused[memory_type as usize] <= FIRST_BLOCK {
                roomy &= !(1 << memory_type);
            }
        }
        self.roomy_types
            .store(roomy & !self.crowded_types.load(Relaxed), Relaxed);
        self.over_budget_types.store(over_budget, Relaxed);
    }

    pub fn budgets(&self) -> Vec<HeapBudget> {
        let budget = |account: &Account| HeapBudget {
            usage: account.usage(),
            budget: account.budget,
        };
        lock(&self.ledger).accounts.iter().map(budget).collect()
    }

    /// The running totals of the memory objects and the bytes that went back to the driver.
    pub fn freed_so_far(&self) -> (u32, u64) {
        lock(&self.ledger).freed
    }

    pub fn begin_activity(&self, memory_type: u32) -> Activity<'_> {
        let mut ledger = lock(&self.ledger);
        let number = ledger.activities_begun;
        ledger.activities_begun += 1;
        ledger.activities.push((number, memory_type));
        Activity {
            heaps: self,
            memory_type,
            number,
        }
    }

    /// How many activities have ended in the heaps of these types.
    pub fn changes(&self, types: u32) -> u64 {
        let ledger = lock(&self.ledger);
        let accounts = ledger
            .accounts
            .iter()
            .filter(|account| account.types & types != 0);
        accounts.map(|account| account.changes).sum()
    }

    /// Waits for the activities that are under way right now in the heaps of these types.
    pub fn await_activities(&self, types: u32) {
        let ledger = lock(&self.ledger);
        let begun = ledger.activities_begun;
        let is_pending = |ledger: &mut Ledger| {
            ledger.activities.iter().any(|&(number, memory_type)| {
                number < begun
                    && ledger.accounts[self.heap_of[memory_type as usize]].types & types != 0
            })
        };
        drop(self.activity_ended.wait_while(ledger, is_pending));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;
    const FIRST: Reach = Reach::FIRST;
    const LAST: Reach = Reach::LAST;

    /// Two types in a heap of 100 MiB with a budget of 80.
    fn heaps(budgets_are_reported: bool) -> Heaps {
        let heap = vk::MemoryHeap {
            size: 100 * MIB,
            ..Default::default()
        };
        let heaps = Heaps::new(&[heap], &[Default::default(); 2], 2, budgets_are_reported);
        let (outside, budget) = (0, 80 * MIB);
        heaps.set_budgets([Budget { outside, budget }].into_iter());
        heaps
    }

    #[test]
    fn only_a_reported_budget_holds_back_the_first_pass() {
        let within = Reach {
            within_budget: true,
            ..LAST
        };
        let rooms = |heaps: Heaps| [FIRST, LAST, within].map(|reach| heaps.room(0, reach) / MIB);
        assert_eq!(rooms(heaps(true)), [80, 100, 80]);
        assert_eq!(rooms(heaps(false)), [100, 100, 80]);
    }

    #[test]
    fn a_type_stays_crowded_until_its_heap_has_room() {
        let heaps = heaps(false);
        heaps.reserve(1, 90 * MIB, FIRST).unwrap();
        heaps.set_crowded(0, true);
        heaps.forget_shortages(0b11);
        assert!(heaps.is_crowded(0) && !heaps.is_crowded(1));
        heaps.note_freed(1, 90 * MIB);
        assert!(!heaps.is_roomy(0) && heaps.is_roomy(1));
        heaps.forget_shortages(0b11);
        assert!(!heaps.is_crowded(0) && heaps.is_roomy(0));
    }

    #[test]
    fn a_refusal_is_remembered_until_the_heap_gets_memory_back() {
        let heaps = heaps(false);
        heaps.reserve(1, 10 * MIB, FIRST).unwrap();
        heaps.reserve(0, 2 * MIB, FIRST).unwrap();
        assert_eq!(heaps.reserve(0, MIB, FIRST), Err(Shortage::Objects));
        heaps.note_failure(0, 2 * MIB, vk::Result::ERROR_OUT_OF_DEVICE_MEMORY);
        assert_eq!(
            [FIRST, LAST].map(|at| heaps.room(0, at)),
            [2 * MIB - 1, 90 * MIB]
        );
        heaps.bar(0, 2 * MIB, 2 * MIB, FIRST);
        assert!(
            heaps.bars.is_barred(0, 2 * MIB) && !heaps.bars.is_barred(0, MIB) && !heaps.is_roomy(0)
        );
        heaps.note_freed(1, 10 * MIB);
        assert!(heaps.room(0, FIRST) >= 10 * MIB && !heaps.bars.is_barred(0, 2 * MIB));
    }
}
