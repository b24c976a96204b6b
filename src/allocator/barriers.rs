//! The barriers around the copies that the crate records.

use super::device::Device;
use erupt::vk::{self, AccessFlags as Access, PipelineStageFlags as Stage};

/// What a copy does to memory.
pub(crate) const COPYING: Access = Access::TRANSFER_READ.union(Access::TRANSFER_WRITE);
/// What any other command may do to it.
pub(crate) const ANY_ACCESS: Access = Access::MEMORY_READ.union(Access::MEMORY_WRITE);

impl Device {
    /// Makes later copies wait for all earlier commands on the queue.
    ///
    /// # Safety
    ///
    /// `commands` is recording, outside a render pass.
    pub unsafe fn barrier_before_copies(&self, commands: vk::CommandBuffer) {
        // SAFETY: the caller's contract.
        unsafe {
            self.barrier(
                commands,
                (Stage::ALL_COMMANDS, Access::MEMORY_WRITE),
                (Stage::TRANSFER, COPYING),
            )
        }
    }

    /// Makes later commands, and the host, see what all earlier commands wrote.
    ///
    /// # Safety
    ///
    /// `commands` is recording, outside a render pass.
    pub unsafe fn barrier_after_copies(&self, commands: vk::CommandBuffer) {
        let readers = (
            Stage::ALL_COMMANDS | Stage::HOST,
            ANY_ACCESS | Access::HOST_READ | Access::HOST_WRITE,
        );
        // SAFETY: the caller's contract.
        unsafe {
            self.barrier(
                commands,
                (Stage::ALL_COMMANDS, Access::MEMORY_WRITE),
                readers,
            )
        }
    }

    /// # Safety
    ///
    /// `commands` is recording, outside a render pass.
    pub unsafe fn barrier(
        &self,
        commands: vk::CommandBuffer,
        earlier: (Stage, Access),
        later: (Stage, Access),
    ) {
        let barrier = vk::MemoryBarrierBuilder::new()
            .src_access_mask(earlier.1)
            .dst_access_mask(later.1);
        // SAFETY: the caller's contract.
        unsafe {
            (self.loader).cmd_pipeline_barrier(
                commands,
                earlier.0,
                later.0,
                vk::DependencyFlags::empty(),
                &[barrier],
                &[],
                &[],
            );
        }
    }
}
