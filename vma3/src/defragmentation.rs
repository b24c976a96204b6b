//! Defragmentation in passes, whose copies the caller makes.

use crate::{
    ffi, Allocation, Allocator, AllocatorPool, DefragmentationFlags, DefragmentationStats, Result,
};
use vma_erupt::{__vma3::Passes, erupt::vk};

/// The argument of [`Allocator::begin_defragmentation`].
#[derive(Debug, Clone)]
pub struct DefragmentationInfo {
    /// The algorithm.
    pub flags: DefragmentationFlags,
    /// The pool to compact. Without one, it is all that lies outside pools.
    pub pool: Option<AllocatorPool>,
    /// The most bytes that one pass moves; 0 means no limit.
    pub max_bytes_per_pass: vk::DeviceSize,
    /// The most moves in one pass; 0 means no limit.
    pub max_allocations_per_pass: u32,
}

/// A defragmentation that has begun. Dropping it calls off the moves of an open pass.
#[derive(Debug)]
pub struct DefragmentationContext(Passes);

/// What the end of a pass does with a move.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(u32)]
pub enum DefragmentationMoveOperation {
    /// The allocation takes the new place. Every move starts out with this.
    Copy = ffi::VMA_DEFRAGMENTATION_MOVE_OPERATION_COPY,
    /// The allocation stays. Later passes fill its block, and offer nothing out of it.
    #[default]
    Ignore = ffi::VMA_DEFRAGMENTATION_MOVE_OPERATION_IGNORE,
    /// The allocation is freed. Destroying its buffer or image is up to you.
    Destroy = ffi::VMA_DEFRAGMENTATION_MOVE_OPERATION_DESTROY,
}

impl TryFrom<u32> for DefragmentationMoveOperation {
    type Error = u32;

    fn try_from(value: u32) -> std::result::Result<Self, u32> {
        let mut all = [Self::Copy, Self::Ignore, Self::Destroy].into_iter();
        all.find(|&one| one as u32 == value).ok_or(value)
    }
}

/// A move that a pass proposes. Neither allocation can be freed until the pass ends.
#[derive(Debug, Clone)]
pub struct DefragmentationMove {
    /// What became of the move. This is the one field to change.
    pub operation: DefragmentationMoveOperation,
    /// The allocation to move. It keeps its handle, name, user data and mappings.
    pub src_allocation: Allocation,
    /// Stands for the new place until the pass ends: bind the replacement to it, or map it.
    pub dst_tmp_allocation: Allocation,
}

/// The moves of one pass.
#[derive(Debug, Clone)]
pub struct DefragmentationPassMoveInfo(Vec<DefragmentationMove>);

impl DefragmentationPassMoveInfo {
    /// The moves, of which there is at least one.
    pub fn moves(&self) -> &[DefragmentationMove] {
        &self.0
    }

    /// The same, to set their operations or to sort them.
    pub fn moves_mut(&mut self) -> &mut [DefragmentationMove] {
        &mut self.0
    }
}

/// The outcome of [`Allocator::begin_defragmentation_pass`].
#[derive(Debug)]
pub enum DefragmentationPassResult {
    /// Nothing is left to move, and no pass has begun.
    Success,
    /// A pass has begun, and must be ended.
    Incomplete(DefragmentationPassMoveInfo),
}

impl Allocator {
    /// Starts compacting the allocations that are held by handle. Owned resources stay where they
    /// are: [`Defragmenter`](vma_erupt::Defragmenter) moves those, and makes the copies too.
    ///
    /// # Errors
    ///
    /// `ERROR_FEATURE_NOT_PRESENT` for a linear pool.
    pub fn begin_defragmentation(
        &self,
        info: &DefragmentationInfo,
    ) -> Result<DefragmentationContext> {
        let (flags, pool) = (info.flags.bits(), info.pool.as_ref());
        let (bytes, moves) = (info.max_bytes_per_pass, info.max_allocations_per_pass);
        Passes::begin(self.shared(), flags, pool, bytes, moves).map(DefragmentationContext)
    }

    /// Reserves new places for some allocations.
    ///
    /// For each move, create a resource like the old one, bind it to `dst_tmp_allocation` and copy
    /// the contents. Once the GPU is done, destroy the old resource but not its allocation, and
    /// [end the pass](Self::end_defragmentation_pass). Meanwhile any thread may allocate, and free
    /// what is not among the moves; so keep others from freeing until this call has returned them.
    ///
    /// It looks at every allocation in the pool, whatever the limits, and other threads wait for that.
    pub fn begin_defragmentation_pass(
        &self,
        context: &mut DefragmentationContext,
    ) -> Result<DefragmentationPassResult> {
        let moves = context.0.begin_pass(self.shared())?;
        if moves.is_empty() {
            return Ok(DefragmentationPassResult::Success);
        }
        let moves = moves
            .into_iter()
            .map(|(source, target)| DefragmentationMove {
                operation: DefragmentationMoveOperation::Copy,
                src_allocation: source,
                dst_tmp_allocation: target,
            });
        let pass = DefragmentationPassMoveInfo(moves.collect());
        Ok(DefragmentationPassResult::Incomplete(pass))
    }

    /// Carries out each move's operation, and frees the blocks that this empties. A mapped
    /// allocation that has moved has a new pointer.
    ///
    /// Returns true if the work is done, and false if another pass is worth beginning.
    ///
    /// # Errors
    ///
    /// If a source has been mapped since the pass began, and its new place cannot be. The pass is
    /// then still open: unmap the source or `Ignore` its move, and call this again.
    pub fn end_defragmentation_pass(
        &self,
        context: &mut DefragmentationContext,
        moves: &mut DefragmentationPassMoveInfo,
    ) -> Result<bool> {
        let operations = moves.0.iter().map(|one| {
            let ends = (one.src_allocation, one.dst_tmp_allocation);
            (ends, one.operation as u32)
        });
        context.0.end_pass(self.shared(), &operations.collect())
    }

    /// Ends a defragmentation, after any number of passes, and sums them up.
    pub fn end_defragmentation(
        &self,
        context: &mut DefragmentationContext,
    ) -> DefragmentationStats {
        context.0.end(self.shared())
    }
}
