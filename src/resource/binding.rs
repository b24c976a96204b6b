//! Where a resource's bytes are, and how the host reaches them.

use super::audience::Audience;
use crate::{
    allocator::{
        core::{needs_sync, Core, HostSync, Pin},
        device::Resource,
    },
    Allocation, Result,
};
use erupt::vk;

/// A Vulkan handle with its place in memory, at one moment. It owns nothing: it is valid while the
/// resource is locked, and then until each submission that was recorded as a use is done.
///
/// Its methods take offsets from the first byte of the resource or slice.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Binding {
    pub resource: Resource,
    pub audience: Audience,
    /// Where a slice starts in its `vk::Buffer`; otherwise 0.
    pub base: u64,
    pub allocation: Allocation,
    /// Where the resource or slice starts in the allocation.
    pub start: u64,
    pub properties: vk::MemoryPropertyFlags,
    pub(super) allocation_size: u64,
    /// The allocation's first byte, if it was placed for the host.
    pub(super) mapped: *mut u8,
}

// SAFETY: the pointer is followed only by the unsafe methods, whose contracts cover threads.
unsafe impl Send for Binding {}
// SAFETY: as for `Send`.
unsafe impl Sync for Binding {}

impl Binding {
    pub fn buffer(&self) -> vk::Buffer {
        vk::Buffer(self.resource.raw())
    }

    pub fn image(&self) -> vk::Image {
        vk::Image(self.resource.raw())
    }

    /// The first byte of what was placed for the host.
    pub fn pointer(&self) -> *mut u8 {
        assert!(!self.mapped.is_null());
        self.mapped.wrapping_add(self.start as usize)
    }

    /// The first byte in any host-visible memory, which stays mapped while the pin lives.
    fn pin(&self, core: &Core) -> Result<(Option<Pin>, *mut u8)> {
        if !self.mapped.is_null() {
            return Ok((None, self.pointer()));
        }
        let (pin, first) = core.pin(&self.allocation)?;
        Ok((Some(pin), first.wrapping_add(self.start as usize)))
    }

    pub fn sync(&self, core: &Core, offset: u64, size: u64, direction: HostSync) -> Result<()> {
        match needs_sync(self.properties) {
            true => core.sync(&self.allocation, self.start + offset, size, direction),
            false => Ok(()),
        }
    }

    /// Copies bytes in, and flushes them.
    ///
    /// # Safety
    ///
    /// The binding is valid, the range lies in it, and nothing else reads or writes it meanwhile.
    pub unsafe fn write(&self, core: &Core, offset: u64, bytes: &[u8]) -> Result<()> {
        let ((_pin, pointer), size) = (self.pin(core)?, bytes.len() as u64);
        // A flush writes whole atoms, so the bytes around the range must not be stale.
        let atom = core.device.properties.limits.non_coherent_atom_size;
        for edge in [offset, offset + size] {
            let position = self.start + edge;
            if position & (atom - 1) != 0 && position < self.allocation_size {
                self.sync(core, edge, 1, HostSync::Invalidate)?;
            }
        }
        // SAFETY: the caller's contract.
        unsafe {
            pointer
                .add(offset as usize)
                .copy_from_nonoverlapping(bytes.as_ptr(), bytes.len())
        };
        self.sync(core, offset, size, HostSync::Flush)
    }

    /// Invalidates bytes, and copies them out.
    ///
    /// # Safety
    ///
    /// The binding is valid, the range lies in it, and nothing writes it meanwhile.
    pub unsafe fn read(&self, core: &Core, offset: u64, bytes: &mut [u8]) -> Result<()> {
        let (_pin, pointer) = self.pin(core)?;
        self.sync(core, offset, bytes.len() as u64, HostSync::Invalidate)?;
        // SAFETY: the caller's contract.
        unsafe {
            pointer
                .add(offset as usize)
                .copy_to_nonoverlapping(bytes.as_mut_ptr(), bytes.len())
        };
        Ok(())
    }
}
