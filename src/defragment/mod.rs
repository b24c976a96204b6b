//! Defragmentation of owned resources, a little every frame.

mod pass;
mod relocation;

pub use self::pass::{DefragmentationPass, MovedResources, Replacement};

use self::relocation::Relocation;
use crate::{
    allocator::core::{Core, MoveLimits},
    error::ensure,
    ffi,
    resource::{
        memory::{Memory, State},
        recipe::Shape,
    },
    transfer::has_contents,
    Allocation, Allocator, Pool, Result, Transfer,
};
use std::{collections::HashMap, sync::Arc};

/// How a [`Defragmenter`] chooses its moves. These are VMA's algorithms.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum DefragmentationAlgorithm {
    /// Only moves resources into fuller blocks. The quickest to plan, with the fewest copies.
    Fast,
    /// Also closes the gaps within a block where that looks worth it.
    #[default]
    Balanced,
    /// Closes every gap that it can.
    Full,
    /// Empties one block at a time, and compacts the others when nothing more fits.
    Extensive,
}

/// Compacts [`movable`](crate::Placement::movable) buffers and images so that blocks can be freed.
///
/// It works in passes of bounded size. Other threads can go on allocating and freeing throughout.
/// [Defragmentation](crate::guide::defragmentation) shows how to spread it over frames.
///
/// ```
/// # use std::sync::Arc;
/// # use vma_erupt::{Allocator, Defragmenter, Result, Transfer};
/// fn compact(allocator: &Arc<Allocator>, transfer: &mut Transfer) -> Result<()> {
///     let mut defragmenter = Defragmenter::new(allocator);
///     while let Some(pass) = defragmenter.begin_pass(transfer)? {
///         transfer.submit()?;
///         for replacement in pass.finish()?.replacements() {
///             println!("rebuild the views and descriptors of {replacement:?}");
///         }
///     }
///     Ok(())
/// }
/// ```
#[derive(Debug)]
#[must_use]
pub struct Defragmenter {
    allocator: Arc<Allocator>,
    pool: Option<Pool>,
    limits: MoveLimits,
    moves_mapped: bool,
    moves_aliased: bool,
    moves_addressed: bool,
    /// The state of memory, and the number of candidates, when a plan last came out empty.
    settled: Option<(u64, usize, MoveLimits)>,
}

impl Defragmenter {
    /// Covers the default pools, with no limit on a pass.
    pub fn new(allocator: &Arc<Allocator>) -> Self {
        let limits = MoveLimits {
            algorithm: 0,
            max_bytes: u64::MAX,
            max_moves: u32::MAX,
        };
        Self {
            allocator: allocator.clone(),
            pool: None,
            limits,
            moves_mapped: false,
            moves_aliased: false,
            moves_addressed: false,
            settled: None,
        }
        .algorithm(DefragmentationAlgorithm::default())
    }

    /// Covers `pool` instead of the default ones.
    pub fn pool(mut self, pool: &Pool) -> Self {
        (self.pool, self.settled) = (Some(pool.clone()), None);
        self
    }

    /// Sets how the moves are chosen.
    pub fn algorithm(mut self, algorithm: DefragmentationAlgorithm) -> Self {
        self.limits.algorithm = match algorithm {
            DefragmentationAlgorithm::Fast => ffi::VMA_DEFRAGMENTATION_FLAG_ALGORITHM_FAST_BIT,
            DefragmentationAlgorithm::Balanced => {
                ffi::VMA_DEFRAGMENTATION_FLAG_ALGORITHM_BALANCED_BIT
            }
            DefragmentationAlgorithm::Full => ffi::VMA_DEFRAGMENTATION_FLAG_ALGORITHM_FULL_BIT,
            DefragmentationAlgorithm::Extensive => {
                ffi::VMA_DEFRAGMENTATION_FLAG_ALGORITHM_EXTENSIVE_BIT
            }
        };
        self
    }

    /// Copies at most this many bytes in a pass. A resource larger than that never moves.
    pub fn max_bytes_per_pass(mut self, bytes: u64) -> Self {
        self.limits.max_bytes = bytes;
        self
    }

    /// Moves at most this many allocations in a pass.
    pub fn max_moves_per_pass(mut self, count: u32) -> Self {
        self.limits.max_moves = count;
        self
    }

    /// Also moves resources that the host can map. Pointers from
    /// [`get_mapped_data`](crate::AllocationInfo::get_mapped_data) then go stale.
    pub fn move_mapped(mut self) -> Self {
        self.moves_mapped = true;
        self
    }

    /// Also moves aliasable memory, replacing every resource on it. Buffers keep their bytes, but
    /// an image that shares its memory comes out undefined.
    pub fn move_aliased(mut self) -> Self {
        self.moves_aliased = true;
        self
    }

    /// Also moves buffers that have a device address, which changes it.
    pub fn move_addressed(mut self) -> Self {
        self.moves_addressed = true;
        self
    }

    /// Creates the replacements for one pass, and queues the copies on `transfer`. Submit or record
    /// them, and then [`finish`](DefragmentationPass::finish) the pass.
    ///
    /// Returns `None` if nothing can be moved now. That is cheap to ask again while memory has not
    /// changed. The places that a pass leaves are free once its [`MovedResources`] are dropped.
    ///
    /// # Errors
    ///
    /// If a limit is 0, the pool or the transfer belongs to another allocator, or the driver fails.
    /// Nothing is lost then.
    pub fn begin_pass(&mut self, transfer: &mut Transfer) -> Result<Option<DefragmentationPass>> {
        self.allocator.clone().call(|core| {
            let queue = &mut transfer.queue;
            ensure!(
                Arc::ptr_eq(&queue.allocator, &self.allocator),
                "the Transfer belongs to another allocator"
            );
            ensure!(
                self.limits.max_bytes > 0 && self.limits.max_moves > 0,
                "max_bytes_per_pass or max_moves_per_pass is 0, so nothing could ever move"
            );
            // Finished batches may be all that still holds the places of the last pass.
            queue.reclaim()?;
            let candidates = self.candidates(core, queue.id)?;
            let situation = Some((core.epoch(), candidates.len(), self.limits));
            if situation == self.settled {
                return Ok(None);
            }

            let movable: Vec<Allocation> = candidates.keys().copied().collect();
            let moves =
                core.plan_moves(self.pool.as_ref().map(Pool::handle), &movable, self.limits)?;
            self.settled = situation.filter(|_| moves.is_empty());
            // Every move gets its owner before anything can fail.
            let mut relocations: Vec<_> = moves
                .into_iter()
                .map(|planned| Relocation::new(&candidates[&planned.source], planned))
                .collect();
            relocations
                .iter_mut()
                .try_for_each(|relocation| relocation.create_replacements(core))?;
            if relocations.is_empty() {
                return Ok(None);
            }
            let ticket = queue.ticket()?;
            relocations.retain(|relocation| relocation.queue_copies(&mut queue.batch, &ticket));
            Ok(Some(DefragmentationPass::new(ticket, relocations)))
        })
    }

    /// The memory that may move, each with its state as of now.
    fn candidates(
        &self,
        core: &Core,
        transfer: u64,
    ) -> Result<HashMap<Allocation, relocation::Candidate>> {
        let mut candidates = HashMap::new();
        for mover in core.movers(self.pool.as_ref().map(Pool::handle))? {
            let Some(memory) = mover
                .upgrade()
                .and_then(|mover| mover.downcast::<Memory>().ok())
            else {
                continue;
            };
            let state = memory.lock();
            let is_free = !state.borrowed && state.blocker(Some(transfer))?.is_none();
            let backing = (is_free && self.allows(&memory, &state)).then(|| state.backing.clone());
            drop(state);
            if let Some(backing) = backing {
                candidates.insert(
                    backing.allocation,
                    relocation::Candidate { memory, backing },
                );
            }
        }
        Ok(candidates)
    }

    fn allows(&self, memory: &Memory, state: &State) -> bool {
        let mut members = state.members.values();
        // An image in a layout that the crate was never told of could not be copied.
        let is_opaque = state.members.len() == 1
            && members.clone().any(|member| {
                matches!(member.recipe.shape, Shape::Image(_)) && !has_contents(member.layout)
            });
        !state.members.is_empty()
            && !is_opaque
            && (self.moves_mapped || !memory.for_host)
            && (self.moves_aliased || !memory.aliasable)
            && (self.moves_addressed || !members.any(|member| member.recipe.has_device_address()))
    }
}
