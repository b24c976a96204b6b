//! Binding a resource to an allocation that exists already.

use super::{blocks::block::Role, slot::State, state::Core};
use crate::{
    allocator::{
        checks::check_range,
        device::{Needs, Resource},
        handles::Allocation,
    },
    error::{ensure, refuse},
    util::lock,
    Result,
};
use erupt::vk;
use std::{ffi::c_void, ptr};

impl Core {
    /// Binds `needs.resource` at `offset` into the allocation, if it fits there.
    ///
    /// # Safety
    ///
    /// The resource is live and has no memory yet; `p_next` is null or a valid chain.
    pub unsafe fn bind(
        &self,
        needs: &Needs,
        allocation: &Allocation,
        offset: u64,
        p_next: *const c_void,
    ) -> Result<()> {
        let Some(resource) = needs.resource else {
            refuse!("there is no buffer or image to bind");
        };
        let mut shard = self.lock_bindable(allocation)?;
        let slot = shard.slot(allocation.index());
        let block = slot.block();
        let required = needs.requirements;

        check_range(offset, required.size, slot.size, "an allocation")?;
        let start = slot.offset() + offset;
        ensure!(
            start % required.alignment.max(1) == 0,
            "{resource} needs an alignment of {}, but would start at {start} in its memory",
            required.alignment
        );
        ensure!(
            required.memory_type_bits & 1 << block.memory_type() != 0,
            "{resource} allows the memory type bits {:#b}, but the allocation is in type {}",
            required.memory_type_bits,
            block.memory_type()
        );
        let is_dedicated = block.role == Role::Tied;
        ensure!(
            !is_dedicated || (slot.resource == resource.raw() && offset == 0),
            "the allocation is dedicated to the {} {:#x}, so {resource} cannot be bound at offset \
             {offset} of it; allocate memory that is meant to be shared",
            slot.kind,
            slot.resource
        );
        ensure!(
            is_dedicated || !needs.requires_dedicated,
            "the driver requires dedicated memory for {resource}; allocate it for that resource"
        );

        // SAFETY: the caller's contract and the checks above; a remapping waits for this lock.
        unsafe {
            self.device
                .bind(resource, block.memory.handle(), start, p_next)
        }?;
        let slot = shard.slot_mut(allocation.index());
        if slot.resource != resource.raw() {
            slot.state.remove(State::CREATED_RESOURCE);
            // Wherever the allocation is moved, a resource like this one must fit again.
            let alignment = required.alignment.max(1);
            if offset % alignment == 0 {
                slot.alignment_bits = slot.alignment_bits.max(alignment.trailing_zeros() as u8);
            }
        }
        Ok(())
    }

    /// Creates a transfer buffer over the whole block of an allocation, if one can be bound there.
    pub fn open_window(&self, allocation: &Allocation) -> Result<Option<vk::Buffer>> {
        let shard = self.lock_bindable(allocation)?;
        let block = shard.block(allocation.index());
        let usage = vk::BufferUsageFlags::TRANSFER_SRC | vk::BufferUsageFlags::TRANSFER_DST;
        let info = vk::BufferCreateInfo {
            size: block.size(),
            usage,
            ..Default::default()
        };
        // SAFETY: the info has no pointers; the new buffer is bound only where it fits, under the
        // lock that mapping waits for, and is otherwise destroyed unused.
        unsafe {
            let (window, needs) = self.device.create_buffer(&info)?;
            let fits = needs.requirements.size <= block.size()
                && needs.requirements.memory_type_bits & 1 << block.memory_type() != 0
                && !needs.requires_dedicated;
            let bound = fits.then(|| {
                self.device.bind(
                    Resource::Buffer(window),
                    block.memory.handle(),
                    0,
                    ptr::null(),
                )
            });
            if let Some(Ok(())) = bound {
                lock(&self.windows).push(window);
                return Ok(Some(window));
            }
            self.device.destroy(Resource::Buffer(window));
            bound.transpose().map(|_| None)
        }
    }

    /// # Safety
    ///
    /// `window` came from [`Self::open_window`], and the GPU is done with it.
    pub unsafe fn close_window(&self, window: vk::Buffer) {
        lock(&self.windows).retain(|&open| open != window);
        // SAFETY: the caller's contract.
        unsafe { self.device.destroy(Resource::Buffer(window)) };
    }
}
