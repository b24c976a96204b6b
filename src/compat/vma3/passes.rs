//! VMA 3's defragmentation, in which the caller copies the bytes, on top of the core's planner.

use crate::{
    allocator::core::{Algorithm, Core, Move, MoveLimits},
    error::{ensure, refuse},
    ffi, Allocation, Allocator, AllocatorPool, DefragmentationStats, Error, Result,
};
use erupt::vk;
use std::{
    collections::HashMap,
    mem, ptr,
    sync::{Arc, Weak},
};

/// A move's allocation, and the one that holds its new place.
type Ends = (Allocation, Allocation);

/// A defragmentation of the allocations that callers hold by handle. Dropping it calls off the
/// moves of an open pass.
#[derive(Debug)]
pub struct Passes {
    allocator: Weak<Allocator>,
    pool: Option<AllocatorPool>,
    limits: MoveLimits,
    /// The moves of the pass that has begun.
    open: Vec<Move>,
    /// These stay, so nothing is gained by moving others out of their blocks.
    declined: Vec<Allocation>,
    stats: DefragmentationStats,
    has_ended: bool,
}

impl Passes {
    /// Covers a pool, or the default ones. A limit of 0 is none.
    pub fn begin(
        allocator: &Arc<Allocator>,
        flags: ffi::VmaDefragmentationFlags,
        pool: Option<&AllocatorPool>,
        max_bytes: u64,
        max_moves: u32,
    ) -> Result<Self> {
        allocator.call(|core| {
            let algorithm = match flags {
                ffi::VMA_DEFRAGMENTATION_FLAG_ALGORITHM_FAST_BIT => Algorithm::Fast,
                0 | ffi::VMA_DEFRAGMENTATION_FLAG_ALGORITHM_BALANCED_BIT => Algorithm::Balanced,
                ffi::VMA_DEFRAGMENTATION_FLAG_ALGORITHM_FULL_BIT => Algorithm::Full,
                ffi::VMA_DEFRAGMENTATION_FLAG_ALGORITHM_EXTENSIVE_BIT => Algorithm::Extensive,
                _ => refuse!("the defragmentation's flags {flags:#x} are not one algorithm"),
            };
            let pool = pool.filter(|pool| !pool.is_null());
            if !core.can_compact(pool)? {
                let error = Error::vulkan(vk::Result::ERROR_FEATURE_NOT_PRESENT);
                return Err(error.refusing("a linear pool cannot be defragmented"));
            }
            Ok(Self {
                allocator: Arc::downgrade(allocator),
                pool: pool.cloned(),
                limits: MoveLimits {
                    algorithm,
                    max_bytes: if max_bytes == 0 { u64::MAX } else { max_bytes },
                    max_moves: if max_moves == 0 { u32::MAX } else { max_moves },
                    frees_spares: false,
                    opens_every_gap: true,
                },
                open: Vec::new(),
                declined: Vec::new(),
                stats: DefragmentationStats::default(),
                has_ended: false,
            })
        })
    }

    /// Reserves the places of the next moves. With none, no pass has begun and the work is done.
    pub fn begin_pass(&mut self, allocator: &Allocator) -> Result<Vec<Ends>> {
        allocator.call(|core| {
            self.check(allocator)?;
            ensure!(
                self.open.is_empty(),
                "the last pass has not ended; call end_defragmentation_pass first"
            );
            let before = core.freed_so_far();
            let (pool, limits) = (self.pool.as_ref(), self.limits);
            let movable = core.allocations_in(pool)?;
            self.open = core.plan_moves_around(pool, &movable, &self.declined, limits)?;
            self.stats.count_freed(core, before);
            self.open.iter().for_each(|one| core.lend_target(one));
            Ok(self.open.iter().map(ends).collect())
        })
    }

    /// Does with each move of the open pass as its operation says. Returns true if it is known that
    /// no further pass would have a move.
    pub fn end_pass(
        &mut self,
        allocator: &Allocator,
        operations: &HashMap<Ends, ffi::VmaDefragmentationMoveOperation>,
    ) -> Result<bool> {
        allocator.call(|core| {
            self.check(allocator)?;
            ensure!(
                !self.open.is_empty(),
                "no pass has begun, or it has already ended"
            );
            ensure!(
                (self.open.iter()).all(|one| operations.contains_key(&ends(one))),
                "these are not the moves of the open pass; change nothing in them but `operation`"
            );
            // Sources may have been mapped since the pass began. This failure leaves it open.
            let is_copied = |one: &&Move| {
                operations[&ends(one)] == ffi::VMA_DEFRAGMENTATION_MOVE_OPERATION_COPY
            };
            let mut pins = Vec::new();
            for one in self.open.iter().filter(is_copied) {
                if !core.info(&one.source)?.get_mapped_data().is_null() {
                    pins.push(core.pin(&one.target)?);
                }
            }
            let (before, mut outcome) = (core.freed_so_far(), Ok(()));
            let declined_so_far = self.declined.len();
            let open = mem::take(&mut self.open);
            for one in &open {
                outcome = outcome.and(self.end_move(core, one, operations[&ends(one)]));
            }
            drop(pins);
            let has_changed = self.declined.len() - declined_so_far < open.len();
            if has_changed {
                outcome = outcome.and(self.free_emptied_blocks(core));
            }
            self.stats.count_freed(core, before);
            outcome?;
            if has_changed {
                return Ok(false);
            }
            let pool = self.pool.as_ref();
            let movable = core.allocations_in(pool)?;
            Ok(!core.has_moves(pool, &movable, &self.declined, self.limits)?)
        })
    }

    /// Ends it. A pass that is still open is a mistake, and is called off.
    pub fn end(&mut self, allocator: &Allocator) -> DefragmentationStats {
        allocator.call_or_log("end_defragmentation", |core| {
            self.check(allocator)?;
            self.has_ended = true;
            self.call_off(core)
        });
        self.stats
    }

    fn check(&self, allocator: &Allocator) -> Result<()> {
        ensure!(
            ptr::eq(self.allocator.as_ptr(), allocator),
            "this defragmentation was begun on another allocator"
        );
        ensure!(!self.has_ended, "this defragmentation has already ended");
        Ok(())
    }

    /// Blocks that are kept for reuse would undo the gain. A plan for nothing only frees them.
    fn free_emptied_blocks(&self, core: &Core) -> Result<()> {
        let limits = MoveLimits {
            frees_spares: self.pool.is_none(),
            ..self.limits
        };
        core.plan_moves(self.pool.as_ref(), &[], limits).map(drop)
    }

    fn end_move(&mut self, core: &Core, one: &Move, operation: u32) -> Result<()> {
        match operation {
            ffi::VMA_DEFRAGMENTATION_MOVE_OPERATION_COPY => {
                core.relocate(one).inspect_err(|_| core.cancel_move(one))?;
                self.stats.count_move(one.from.size);
            }
            ffi::VMA_DEFRAGMENTATION_MOVE_OPERATION_DESTROY => {
                core.cancel_move(one);
                // SAFETY: there is no resource, and that the GPU is done is a precondition.
                unsafe { core.free(&one.source, None) }?;
            }
            _ => {
                core.cancel_move(one);
                self.declined.push(one.source);
            }
        }
        Ok(())
    }

    fn call_off(&mut self, core: &Core) -> Result<()> {
        let count = self.open.len();
        self.open.drain(..).for_each(|one| core.cancel_move(&one));
        ensure!(
            count == 0,
            "a pass had not ended, so its {count} allocations stay where they were; call \
             end_defragmentation_pass first"
        );
        Ok(())
    }
}

fn ends(one: &Move) -> Ends {
    (one.source, one.target)
}

impl Drop for Passes {
    fn drop(&mut self) {
        if self.open.is_empty() {
            return;
        }
        if let Some(allocator) = self.allocator.upgrade() {
            allocator.call_or_log("dropping a defragmentation", |core| self.call_off(core));
        }
    }
}
