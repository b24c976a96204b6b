//! Defragmentation of owned resources, a little every frame.

mod pass;
pub(crate) mod readiness;
pub(crate) mod relocation;
mod search;

pub use self::pass::{DefragmentationPass, MovedResources, Replacement};

use self::{
    readiness::{poll_readiness, Handoff},
    relocation::{Relocation, Relocations},
    search::Search,
};
use crate::{
    allocator::core::{Algorithm, Core, MoveLimits},
    error::ensure,
    resource::memory::{Memory, State},
    transfer::queue::Queue,
    Allocation, Allocator, ErrorKind, Pool, Result, Transfer,
};
use rustc_hash::FxHashMap;
use std::sync::Arc;

/// How a [`Defragmenter`] chooses its moves.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum DefragmentationAlgorithm {
    /// Only moves resources into fuller blocks. The quickest to plan, with the fewest copies.
    Fast,
    /// Also closes the gaps within blocks once nothing fits into a fuller one, unless they have so
    /// many resources, several hundred, that this would be slow to plan.
    #[default]
    Balanced,
    /// Closes every gap that it can. Slow to plan where a block has thousands of resources.
    Full,
    /// Empties one block at a time, and compacts the others when nothing more fits. As slow to plan
    /// as [`Full`](Self::Full).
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
    search: Search,
    /// Shared with each pass that has moves, and then with its outcome.
    outstanding: Arc<()>,
}

impl Defragmenter {
    /// Covers the default pools, with no budget for a pass.
    pub fn new(allocator: &Arc<Allocator>) -> Self {
        let limits = MoveLimits {
            algorithm: Algorithm::Balanced,
            max_bytes: u64::MAX,
            max_moves: u32::MAX,
            frees_spares: true,
            opens_every_gap: false,
        };
        Self {
            allocator: allocator.clone(),
            pool: None,
            limits,
            moves_mapped: false,
            moves_aliased: false,
            moves_addressed: false,
            search: Search::default(),
            outstanding: Arc::default(),
        }
    }

    /// Covers `pool` instead of the default ones.
    pub fn pool(mut self, pool: &Pool) -> Self {
        self.pool = Some(pool.clone());
        self.afresh()
    }

    /// Sets how the moves are chosen.
    pub fn algorithm(mut self, algorithm: DefragmentationAlgorithm) -> Self {
        self.limits.algorithm = match algorithm {
            DefragmentationAlgorithm::Fast => Algorithm::Fast,
            DefragmentationAlgorithm::Balanced => Algorithm::Balanced,
            DefragmentationAlgorithm::Full => Algorithm::Full,
            DefragmentationAlgorithm::Extensive => Algorithm::Extensive,
        };
        self.afresh()
    }

    /// Copies at most this many bytes in a pass. A resource larger than that never moves.
    pub fn max_bytes_per_pass(mut self, bytes: u64) -> Self {
        self.limits.max_bytes = bytes;
        self.afresh()
    }

    /// Moves at most this many allocations in a pass.
    pub fn max_moves_per_pass(mut self, count: u32) -> Self {
        self.limits.max_moves = count;
        self.afresh()
    }

    /// Also moves resources that the host can map. Pointers from
    /// [`get_mapped_data`](crate::AllocationInfo::get_mapped_data) then go stale.
    pub fn move_mapped(mut self) -> Self {
        self.moves_mapped = true;
        self.afresh()
    }

    /// Also moves aliasable memory, replacing every resource on it. Buffers keep their bytes, but
    /// an image that shares its memory comes out undefined.
    pub fn move_aliased(mut self) -> Self {
        self.moves_aliased = true;
        self.afresh()
    }

    /// Also moves buffers that have a device address, which changes it.
    pub fn move_addressed(mut self) -> Self {
        self.moves_addressed = true;
        self.afresh()
    }

    /// Creates the replacements for one pass, and queues the copies on `transfer`. Submit or record
    /// them, and then [`finish`](DefragmentationPass::finish) the pass.
    ///
    /// Returns `None` if nothing can be moved now. That is cheap to ask again while memory has not
    /// changed. The places that a pass leaves are free once its [`MovedResources`] are dropped,
    /// and the [frames](crate::Frames) that had begun by then are done.
    ///
    /// So that a call stays short, a pass considers at most 1,024 resources. If none of them can
    /// move but others remain, it moves nothing, and the next pass goes on from there.
    ///
    /// An exclusive resource moves only with a transfer of the queue family that owns it.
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
            let was_outstanding = Arc::strong_count(&self.outstanding) > 1;
            let epoch = core.epoch();
            self.search.count_call();
            if self.search.is_settled(epoch) && !self.has_stopped_waiting(queue)? {
                return Ok(None);
            }

            let candidates = self.candidates(core, queue, epoch)?;
            let movable: Vec<Allocation> = candidates.keys().copied().collect();
            let pool = self.pool.as_ref().map(Pool::handle);
            let moves = core.plan_moves(pool, &movable, self.limits)?;
            // A block that its own moves did not empty is about to be used again, and may stay.
            self.limits.frees_spares = !moves.is_empty() || was_outstanding;
            let sources = (moves.iter()).map(|one| (one.source, candidates[&one.source].1));
            // The last resort, since it takes time for every allocation.
            let finds_room = || pool.is_none() && core.recover_all_stranded();
            if !self.search.advance(sources, finds_room) {
                return Ok(None);
            }
            // Every move gets its owner before anything can fail.
            let planned: Vec<_> = moves
                .into_iter()
                .map(|planned| Relocation::new(&candidates[&planned.source].0, planned))
                .collect();
            let mut relocations = Vec::new();
            for mut relocation in planned {
                match relocation.create_replacements(core) {
                    Ok(()) => relocations.push(relocation),
                    // An alias that was made since the plan does not fit the new place.
                    Err(error) if matches!(error.kind(), ErrorKind::Config(_)) => {}
                    Err(error) => return Err(error),
                }
            }
            let token = (!relocations.is_empty()).then(|| self.outstanding.clone());
            Ok(Some(DefragmentationPass::new(
                self.allocator.clone(),
                Relocations::queue(relocations, queue)?,
                token,
            )))
        })
    }

    /// The resources of the search's window that could move now, with their versions.
    fn candidates(
        &mut self,
        core: &Core,
        queue: &Queue,
        epoch: u64,
    ) -> Result<FxHashMap<Allocation, (Arc<Memory>, u64)>> {
        let blocks = core.blocks_to_empty(self.pool.as_ref().map(Pool::handle))?;
        let window = self.search.window(&self.allocator.movers, &blocks, epoch);
        let mut candidates = FxHashMap::default();
        for memory in window.iter().filter_map(Memory::of) {
            if (memory.abilities.for_host && !self.moves_mapped)
                || (memory.abilities.aliasable && !self.moves_aliased)
            {
                continue;
            }
            match self.ready_to_move(&memory, queue)? {
                Some((ready, version)) if self.search.admits(&ready) => {
                    candidates.insert(ready, (memory, version));
                }
                Some(_) => {}
                None => self.search.wait_for(&memory),
            }
        }
        Ok(candidates)
    }

    /// Forgets what was found under other options.
    fn afresh(mut self) -> Self {
        self.search = Search::default();
        self
    }

    fn has_stopped_waiting(&mut self, queue: &Queue) -> Result<bool> {
        for memory in self.search.some_waiting() {
            if self.ready_to_move(&memory, queue)?.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The memory's allocation and version, if the open batch could move it now.
    fn ready_to_move(
        &mut self,
        memory: &Memory,
        queue: &Queue,
    ) -> Result<Option<(Allocation, u64)>> {
        let state = memory.lock();
        let (allocation, version) = (state.contents.allocation, state.version);
        let is_allowed = self.moves_addressed || !is_addressed(&state);
        drop(state);
        let is_ready = self.search.has_rested(allocation, version)
            && is_allowed
            && poll_readiness(memory, queue, Handoff::AfterCopy)?;
        Ok(is_ready.then_some((allocation, version)))
    }
}

fn is_addressed(state: &State) -> bool {
    let members = state.contents.members();
    (members.filter_map(|member| member.movable.as_ref()))
        .any(|one| one.recipe.has_device_address())
}
