//! A Vulkan driver whose memory is backed by nothing, and which keeps its own account of it.

mod driver;
mod entry_points;
mod loaders;
mod occupancy;
mod resources;
mod room;
#[cfg(test)]
mod tests;

use std::{
    cell::{RefCell, RefMut},
    rc::Rc,
};

pub use driver::{Driver, Rule, Violation};
pub use occupancy::Spot;
pub use resources::{Dedication, Shape, Tiling};
pub use room::{Demand, Excuse, Pool, Verdict};

use crate::gpu::Gpu;

#[derive(Clone)]
pub struct Config {
    pub gpu: Gpu,
    /// The `x` of Vulkan 1.x.
    pub minor_version: u32,
    /// The strongest wish for dedicated memory that the driver has for any resource.
    pub dedication: Dedication,
    /// With `VK_EXT_memory_budget`, the share of each heap that is the budget.
    pub budget_percent: Option<u64>,
    pub max_mapped_bytes: Option<u64>,
    /// What the allocator is told to stay under. The driver would give more.
    pub heap_limits: Option<Vec<u64>>,
}

impl Config {
    pub fn new(gpu: Gpu) -> Self {
        Self {
            gpu,
            minor_version: 3,
            dedication: Dedication::None,
            budget_percent: None,
            max_mapped_bytes: None,
            heap_limits: None,
        }
    }

    /// The most that the allocator may take from a heap.
    pub fn capacity(&self, heap: usize) -> u64 {
        let limit = (self.heap_limits.as_ref()).map_or(u64::MAX, |limits| limits[heap]);
        self.gpu.heaps[heap].size.min(limit)
    }
}

/// A driver for one thread. It must outlive every call through its loaders.
pub struct Mock {
    pub config: Rc<Config>,
    driver: Rc<RefCell<Driver>>,
}

impl Mock {
    pub fn new(config: Config) -> Self {
        let config = Rc::new(config);
        let driver = Rc::new(RefCell::new(Driver::new(config.clone())));
        Self { config, driver }
    }

    pub fn driver(&self) -> RefMut<'_, Driver> {
        self.driver.borrow_mut()
    }

    /// The instance, the physical device and the device: each is the driver's address.
    pub fn handle(&self) -> *mut () {
        Rc::as_ptr(&self.driver).cast_mut().cast()
    }
}
