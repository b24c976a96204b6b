//! Getting memory objects from the driver and giving them back, with the books kept on the way.
//!
//! These calls can take milliseconds, so callers hold no lock.

use super::{
    heaps::{Heaps, Reach, Shortage},
    vma::{MemorySpec, Vma, VmaMemory},
};
use crate::allocator::{flags::AllocatorCreateFlags, reentry::contained};
use erupt::vk;
use std::sync::Arc;

/// A `vk::DeviceMemory` that was just allocated or is about to be freed, as told to
/// [`AllocatorBuilder::on_device_memory`](crate::AllocatorBuilder::on_device_memory).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct MemoryEvent {
    /// True for an allocation, false for a free.
    pub allocated: bool,
    /// The memory object.
    pub memory: vk::DeviceMemory,
    /// The index of its memory type.
    pub memory_type: u32,
    /// Its size in bytes.
    pub size: u64,
}

pub(crate) type Observer = Box<dyn Fn(MemoryEvent) + Send + Sync>;

pub(crate) struct Driver {
    pub vma: Vma,
    pub heaps: Heaps,
    observer: Option<Observer>,
}

/// A memory object that frees itself.
pub(crate) struct DeviceMemory {
    pub driver: Arc<Driver>,
    raw: VmaMemory,
    pub memory_type: u32,
    pub size: u64,
}

impl Driver {
    pub fn new(vma: Vma, observer: Option<Observer>) -> Arc<Self> {
        let device = &vma.device;
        let heaps = Heaps::new(
            device.heaps(),
            device.memory_types(),
            device.properties.limits.max_memory_allocation_count,
            (device.flags).contains(AllocatorCreateFlags::VMA_ALLOCATOR_CREATE_EXT_MEMORY_BUDGET),
        );
        let driver = Self {
            vma,
            heaps,
            observer,
        };
        driver.refresh_budgets();
        Arc::new(driver)
    }

    pub fn refresh_budgets(&self) {
        self.heaps.set_budgets(self.vma.fetch_budgets());
    }

    /// # Safety
    ///
    /// As for [`Vma::allocate`].
    pub unsafe fn allocate(
        self: &Arc<Self>,
        spec: &MemorySpec,
        reach: Reach,
    ) -> Result<DeviceMemory, Shortage> {
        let MemorySpec {
            memory_type, size, ..
        } = *spec;
        self.heaps.reserve(memory_type, size, reach)?;
        // SAFETY: the caller's contract.
        let raw = unsafe { self.vma.allocate(spec) }
            .inspect_err(|&code| self.heaps.note_failure(memory_type, size, code))
            .map_err(Shortage::Driver)?;
        if size >= self.heaps.refused(memory_type) {
            self.heaps.forget_shortages(1 << memory_type);
        }
        let memory = DeviceMemory {
            driver: self.clone(),
            raw,
            memory_type,
            size,
        };
        memory.announce(true);
        Ok(memory)
    }
}

impl DeviceMemory {
    #[inline]
    pub fn handle(&self) -> vk::DeviceMemory {
        self.raw.handle
    }

    fn announce(&self, allocated: bool) {
        if let Some(observer) = &self.driver.observer {
            let event = MemoryEvent {
                allocated,
                memory: self.handle(),
                memory_type: self.memory_type,
                size: self.size,
            };
            contained(|| observer(event));
        }
    }
}

impl Drop for DeviceMemory {
    fn drop(&mut self) {
        self.announce(false);
        // SAFETY: this is its one owner.
        unsafe { self.driver.vma.free(&self.raw) };
        self.driver.heaps.note_freed(self.memory_type, self.size);
    }
}
