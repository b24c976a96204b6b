//! VMA 2's defragmentation, which copied the bytes itself, on top of the core's planner.

use crate::{
    allocator::core::{Algorithm, Core, Move, MoveLimits},
    error::{ensure, refuse},
    util::log_error,
    Allocation, Allocator, AllocatorPool, Result,
};
use erupt::vk;
use std::collections::{BTreeMap, HashSet};

/// The limits of [`Allocator::defragment`]. The default is none.
#[derive(Debug, Copy, Clone)]
pub struct DefragmentationInfo {
    /// The most bytes to copy.
    pub max_bytes_to_move: usize,
    /// The most moves to make.
    pub max_allocations_to_move: u32,
}

impl Default for DefragmentationInfo {
    fn default() -> Self {
        Self {
            max_bytes_to_move: usize::MAX,
            max_allocations_to_move: u32::MAX,
        }
    }
}

/// The argument of [`Allocator::defragmentation_begin`].
#[derive(Debug, Clone)]
pub struct DefragmentationInfo2<'a> {
    /// The allocations that may move, each listed once. The result tells which did.
    pub allocations: &'a [Allocation],
    /// Pools in which every allocation may move. Ask each for its info afterwards.
    pub pools: Option<&'a [AllocatorPool]>,
    /// The most bytes for the CPU to copy.
    pub max_cpu_bytes_to_move: vk::DeviceSize,
    /// The most moves for the CPU to make.
    pub max_cpu_allocations_to_move: u32,
    /// The most bytes for the GPU to copy.
    pub max_gpu_bytes_to_move: vk::DeviceSize,
    /// The most moves for the GPU to make.
    pub max_gpu_allocations_to_move: u32,
    /// A command buffer that is recording, outside a render pass. Without one, only host-visible
    /// memory moves.
    pub command_buffer: Option<vk::CommandBuffer>,
}

/// What a defragmentation achieved.
#[derive(Debug, Default, Copy, Clone)]
pub struct DefragmentationStats {
    /// The bytes copied.
    pub bytes_moved: usize,
    /// The bytes of the blocks that went back to the driver.
    pub bytes_freed: usize,
    /// The moves made. The CPU may move one allocation more than once.
    pub allocations_moved: u32,
    /// The number of blocks that went back to the driver.
    pub device_memory_blocks_freed: u32,
}

/// A defragmentation that has begun. Pass it to [`Allocator::defragmentation_end`]: until then
/// the allocations that the GPU is to move cannot be freed, and hold memory in two places.
#[derive(Debug)]
pub struct DefragmentationContext {
    /// Identifies the allocator; `None` once ended.
    owner: Option<Allocation>,
    listed: Vec<Allocation>,
    moved: HashSet<Allocation>,
    stats: DefragmentationStats,
    /// The moves that the command buffer makes.
    pending: Vec<Move>,
    /// The buffers, each over a whole block, that it makes them through.
    windows: BTreeMap<vk::DeviceMemory, Option<vk::Buffer>>,
}

/// The allocations that may move, by the pool that they are in.
type Groups = BTreeMap<Option<u64>, (Option<AllocatorPool>, Vec<Allocation>)>;

fn budget(algorithm: Algorithm, max_bytes: u64, max_moves: u32) -> MoveLimits {
    MoveLimits {
        algorithm,
        max_bytes,
        max_moves,
        frees_spares: true,
        opens_every_gap: true,
    }
}

/// A 32-bit host can move more than its `usize` holds.
fn add_bytes(sum: &mut usize, bytes: u64) {
    *sum = sum.saturating_add(bytes.try_into().unwrap_or(usize::MAX));
}

impl DefragmentationStats {
    pub(super) fn count_move(&mut self, size: u64) {
        self.allocations_moved += 1;
        add_bytes(&mut self.bytes_moved, size);
    }

    /// Counts the blocks that went back to the driver since [`Core::freed_so_far`] gave `before`.
    pub(super) fn count_freed(&mut self, core: &Core, before: (u32, u64)) {
        let after = core.freed_so_far();
        self.device_memory_blocks_freed += after.0.wrapping_sub(before.0);
        add_bytes(&mut self.bytes_freed, after.1.wrapping_sub(before.1));
    }
}

fn spend(budget: &mut MoveLimits, moves: &[Move]) {
    moves
        .iter()
        .for_each(|planned| budget.spend(planned.from.size));
}

impl DefragmentationContext {
    fn begin(core: &Core, info: &DefragmentationInfo2<'_>) -> Result<Self> {
        let mut candidates = HashSet::new();
        for allocation in info.allocations {
            ensure!(
                candidates.insert(*allocation),
                "{allocation:?} is listed twice in allocations; list each once"
            );
        }
        candidates.remove(&core.placeholder());
        for pool in info.pools.unwrap_or_default() {
            candidates.extend(core.allocations_in(Some(pool))?);
        }

        // Within a block the CPU slides allocations, which the GPU cannot.
        let mut cpu = budget(
            Algorithm::Fast,
            info.max_cpu_bytes_to_move,
            info.max_cpu_allocations_to_move,
        );
        let mut gpu = budget(
            Algorithm::Full,
            info.max_gpu_bytes_to_move,
            info.max_gpu_allocations_to_move,
        );
        let is_open = |budget: &MoveLimits| budget.allows(1);
        let commands = info
            .command_buffer
            .filter(|&commands| commands != vk::CommandBuffer::default() && is_open(&gpu));
        let (mut by_cpu, mut by_gpu) = (Groups::new(), Groups::new());
        for allocation in candidates {
            let properties = core.info(&allocation)?.properties;
            let suits_cpu = is_open(&cpu)
                && properties.contains(vk::MemoryPropertyFlags::HOST_VISIBLE)
                && !(commands.is_some()
                    && properties.contains(vk::MemoryPropertyFlags::DEVICE_LOCAL));
            let pool = core.pool_of(&allocation)?;
            let groups = if suits_cpu { &mut by_cpu } else { &mut by_gpu };
            let group = groups.entry(pool.as_ref().map(|pool| pool.id));
            group.or_insert((pool, Vec::new())).1.push(allocation);
        }

        let mut context = Self {
            owner: Some(core.placeholder()),
            listed: info.allocations.to_vec(),
            moved: HashSet::new(),
            stats: DefragmentationStats::default(),
            pending: Vec::new(),
            windows: BTreeMap::new(),
        };
        let before = core.freed_so_far();
        // The GPU's share is prepared first: it can be undone, and the CPU's cannot.
        let outcome = (|| {
            for (pool, allocations) in by_gpu.values().filter(|_| commands.is_some()) {
                let moves = core.plan_moves(pool.as_ref(), allocations, gpu)?;
                spend(&mut gpu, &moves);
                context.pending.extend(moves);
            }
            context.open_windows(core)?;
            by_cpu.values().try_for_each(|(pool, allocations)| {
                context.move_by_cpu(core, pool.as_ref(), allocations, &mut cpu)
            })
        })();
        match outcome {
            Err(error) if context.moved.is_empty() => {
                context
                    .pending
                    .drain(..)
                    .for_each(|planned| core.cancel_move(&planned));
                context.close_windows(core);
                return Err(error);
            }
            // An error would hide which allocations have moved, and their resources would dangle.
            Err(error) => log_error(format_args!("defragmentation stopped early: {error}")),
            Ok(()) => {}
        }
        context.stats.count_freed(core, before);
        if let Some(commands) = commands.filter(|_| !context.pending.is_empty()) {
            context.record(core, commands);
        }
        Ok(context)
    }

    fn move_by_cpu(
        &mut self,
        core: &Core,
        pool: Option<&AllocatorPool>,
        allocations: &[Allocation],
        budget: &mut MoveLimits,
    ) -> Result<()> {
        loop {
            let moves = core.plan_moves(pool, allocations, *budget)?;
            spend(budget, &moves);
            self.end_moves(core, &moves, |planned| core.copy_by_cpu(planned))?;
            if !moves.is_empty() {
                continue;
            }
            let mut slid = Vec::new();
            let outcome = core.slide(pool, allocations, budget, &mut slid);
            (slid.iter()).for_each(|&(allocation, size)| self.count_move(allocation, size));
            if outcome.is_err() || slid.is_empty() {
                return outcome;
            }
        }
    }

    fn count_move(&mut self, allocation: Allocation, size: u64) {
        self.moved.insert(allocation);
        self.stats.count_move(size);
    }

    /// Completes each move after `copy`. From the first failure on, cancels them instead.
    fn end_moves(
        &mut self,
        core: &Core,
        moves: &[Move],
        copy: impl Fn(&Move) -> Result<()>,
    ) -> Result<()> {
        let mut outcome = Ok(());
        for planned in moves {
            outcome = outcome
                .and_then(|()| copy(planned))
                .and_then(|()| core.relocate(planned));
            if outcome.is_err() {
                core.cancel_move(planned);
                continue;
            }
            self.count_move(planned.source, planned.from.size);
        }
        outcome
    }

    /// Covers each block that a pending move touches with a buffer, and cancels the moves in
    /// blocks that no buffer can cover.
    fn open_windows(&mut self, core: &Core) -> Result<()> {
        for planned in &self.pending {
            for (allocation, memory) in [
                (&planned.source, planned.from.memory),
                (&planned.target, planned.to.memory),
            ] {
                if let std::collections::btree_map::Entry::Vacant(entry) =
                    self.windows.entry(memory)
                {
                    entry.insert(core.open_window(allocation)?);
                }
            }
        }
        self.pending.retain(|planned| {
            let is_covered = self.windows[&planned.from.memory]
                .and(self.windows[&planned.to.memory])
                .is_some();
            if !is_covered {
                core.cancel_move(planned);
            }
            is_covered
        });
        Ok(())
    }

    fn close_windows(&mut self, core: &Core) {
        for window in std::mem::take(&mut self.windows).into_values().flatten() {
            // SAFETY: nothing was recorded, or the caller has waited for the command buffer.
            unsafe { core.close_window(window) };
        }
    }

    fn record(&self, core: &Core, commands: vk::CommandBuffer) {
        // SAFETY: a recording command buffer is a precondition of `Allocator`, and each range lies
        // in its window and overlaps no other.
        unsafe {
            core.device.barrier_before_copies(commands);
            for planned in &self.pending {
                let window = |memory| self.windows[memory].expect("uncovered moves were cancelled");
                let region = vk::BufferCopyBuilder::new()
                    .src_offset(planned.from.offset)
                    .dst_offset(planned.to.offset)
                    .size(planned.from.size);
                (core.device.loader).cmd_copy_buffer(
                    commands,
                    window(&planned.from.memory),
                    window(&planned.to.memory),
                    &[region],
                );
            }
            core.device.barrier_after_copies(commands);
        }
    }

    fn end(&mut self, core: &Core) -> Result<(DefragmentationStats, Vec<bool>)> {
        let Some(owner) = self.owner else {
            refuse!("this defragmentation has already ended");
        };
        ensure!(
            owner == core.placeholder(),
            "this defragmentation was begun on another allocator"
        );
        self.owner = None;
        self.close_windows(core);
        let (pending, before) = (std::mem::take(&mut self.pending), core.freed_so_far());
        if let Err(error) = self.end_moves(core, &pending, |_| Ok(())) {
            log_error(format_args!("defragmentation stopped early: {error}"));
        }
        self.stats.count_freed(core, before);
        Ok((
            self.stats,
            self.listed
                .iter()
                .map(|allocation| self.moved.contains(allocation))
                .collect(),
        ))
    }
}

impl Allocator {
    /// Moves allocations and their bytes so that blocks can be freed.
    /// [`Defragmenter`](crate::Defragmenter) also replaces the buffers and images.
    ///
    /// The CPU's moves are complete when this returns. The GPU's are recorded, with barriers, into
    /// the command buffer: run it to its end before
    /// [`defragmentation_end`](Self::defragmentation_end). The GPU moves only into room that is
    /// free at the start, so another round may gain more. Dedicated allocations and linear pools
    /// never move, and Vulkan does not promise that an optimal image survives a copy of its bytes.
    ///
    /// # Errors
    ///
    /// If a handle is stale or listed twice, or the driver fails. Nothing has moved then: a
    /// failure after the first move is logged, and ends the work early.
    pub fn defragmentation_begin(
        &self,
        info: &DefragmentationInfo2,
    ) -> Result<DefragmentationContext> {
        self.call(|core| DefragmentationContext::begin(core, info))
    }

    /// Completes a defragmentation, and tells for each listed allocation whether it moved.
    ///
    /// For each that did, destroy its buffer or image, create another and bind that. Its mapped
    /// pointer has changed too.
    pub fn defragmentation_end(
        &self,
        context: &mut DefragmentationContext,
    ) -> Result<(DefragmentationStats, Vec<bool>)> {
        self.call(|core| context.end(core))
    }

    /// Begins and ends a defragmentation by the CPU alone.
    #[deprecated(note = "use `defragmentation_begin`, or `Defragmenter` with owned resources")]
    pub fn defragment(
        &self,
        allocations: &[Allocation],
        defrag_info: Option<&DefragmentationInfo>,
    ) -> Result<(DefragmentationStats, Vec<bool>)> {
        let limits = defrag_info.copied().unwrap_or_default();
        let info = DefragmentationInfo2 {
            allocations,
            pools: None,
            max_cpu_bytes_to_move: limits.max_bytes_to_move as u64,
            max_cpu_allocations_to_move: limits.max_allocations_to_move,
            max_gpu_bytes_to_move: 0,
            max_gpu_allocations_to_move: 0,
            command_buffer: None,
        };
        self.call(|core| DefragmentationContext::begin(core, &info)?.end(core))
    }
}
