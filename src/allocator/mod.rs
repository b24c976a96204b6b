//! The allocator. This level holds the public, handle-based methods; [`core`] does the work.

pub(crate) mod barriers;
mod builder;
pub(crate) mod checks;
pub(crate) mod core;
mod create_info;
pub(crate) mod device;
pub(crate) mod evictables;
mod flags;
pub(crate) mod garbage;
mod handles;
pub(crate) mod host;
mod image_limits;
mod mapping;
mod memory;
pub(crate) mod movers;
mod pools;
mod queries;
mod queue_lock;
mod reentry;
mod report;
mod resources;
pub(crate) mod routing;
pub(crate) mod shortage;
pub(crate) mod slice_pools;
pub(crate) mod timeline;
mod timelines;

pub use self::{
    builder::AllocatorBuilder,
    core::MemoryEvent,
    create_info::{
        AllocationCreateInfo, AllocatorCreateInfo, AllocatorPoolCreateInfo, MemoryUsage,
    },
    flags::{AllocationCreateFlags, AllocatorCreateFlags, AllocatorPoolCreateFlags},
    handles::{Allocation, AllocationInfo, AllocationKind, AllocatorPool},
    host::HostAllocator,
    queue_lock::QueueGuard,
    report::{
        AllocationReport, BlockReport, HeapBudget, HeapReport, MemoryTypeReport, PoolReport,
        Report, SliceReport, Statistics,
    },
};

use self::{core::Core, timelines::Timelines};
use crate::{error::refuse, util::log_error, Error, Result};
use erupt::{vk, DeviceLoader, InstanceLoader};
use std::{
    fmt,
    panic::{RefUnwindSafe, UnwindSafe},
    sync::Arc,
};

/// Hands out the memory of one Vulkan device. Share one between all threads.
///
/// There are two ways to use it, and they can be mixed. Put it in an `Arc` and create
/// [`Buffer`](crate::Buffer)s and [`Image`](crate::Image)s, which free themselves. Or call the
/// methods here, which return plain Vulkan handles and [`Allocation`]s to be freed by hand.
///
/// # Mistakes
///
/// A mistaken call changes nothing. It returns an [`ErrorKind::Config`](crate::ErrorKind::Config)
/// error that names the cause, or logs that error through [`log`] if it returns nothing, and is
/// counted in [`Report::refused_calls`]. So is a resource that the device does not support, though
/// its error has a Vulkan code.
///
/// # Preconditions
///
/// The methods that take Vulkan handles and structs are safe to call, as they were in
/// vk-mem-erupt, but rely on three things that only the caller can know:
///
/// - a `vk::Buffer`, `vk::Image` or `vk::CommandBuffer` is null or a live object of this device,
///   one that is to be bound has no memory yet, and one that is to be destroyed does not belong to
///   an owned resource;
/// - the pointers in a create-info struct are valid;
/// - the GPU has finished with whatever is freed or moved, and the device outlives the allocator.
// Every owned resource counts in its `Arc`, which must not share a cache line with these fields.
#[repr(align(64))]
pub struct Allocator {
    /// `None` once destroyed.
    core: Option<Box<Core>>,
    // erupt panics if an instance loader is dropped before its device loader.
    device: Arc<DeviceLoader>,
    instance: Arc<InstanceLoader>,
    physical_device: vk::PhysicalDevice,
    /// The core's, which a drop reads without entering it.
    pub(crate) timelines: Arc<Timelines>,
    pub(crate) movers: Box<movers::Movers>,
    pub(crate) evictables: Box<evictables::Evictables>,
    queue_locks: queue_lock::QueueLocks,
}

// A callback's panic resumes only once the call is complete, so none leaves an update half done.
impl UnwindSafe for Allocator {}
impl RefUnwindSafe for Allocator {}

impl Allocator {
    /// The device that the allocator was created with.
    pub fn device(&self) -> &Arc<DeviceLoader> {
        &self.device
    }

    /// The instance that the allocator was created with.
    pub fn instance(&self) -> &Arc<InstanceLoader> {
        &self.instance
    }

    /// The physical device that the allocator was created with.
    pub fn physical_device(&self) -> vk::PhysicalDevice {
        self.physical_device
    }

    /// Frees all memory now instead of on drop, and logs each allocation that was still live.
    ///
    /// Later calls are refused, and the drop makes no Vulkan call, so the device may go first.
    pub fn destroy(&mut self) {
        if let Some(core) = self.core.take() {
            reentry::rethrowing(|| {
                core.log_leaks();
                drop(core);
            });
        }
    }

    #[inline]
    pub(crate) fn has_callbacks(&self) -> bool {
        self.core.as_ref().is_some_and(|core| core.has_callbacks)
    }

    pub(crate) fn buffer_image_granularity(&self) -> u64 {
        let limits = (self.core.as_ref()).map(|core| &core.device.properties.limits);
        limits.map_or(1, |limits| limits.buffer_image_granularity.max(1))
    }

    /// The one way into the core for a public call.
    #[inline(always)]
    pub(crate) fn call<T>(&self, work: impl FnOnce(&Core) -> Result<T>) -> Result<T> {
        let Some(core) = self.core.as_deref() else {
            refuse!("the allocator was destroyed; create a new one");
        };
        // Kept in one place, so that `work` is inlined once and the plain path stays short.
        let scope = match core.has_callbacks {
            true => reentry::Call::enter().inspect_err(|_| core.count_refusal())?,
            false => None,
        };
        // Taken apart, so that a value need not pass through memory for the sake of an error's drop.
        match work(core) {
            Ok(value) => {
                if let Some(scope) = scope {
                    scope.leave();
                }
                Ok(value)
            }
            Err(error) => Err(end_in_error(core, scope, error)),
        }
    }

    /// Like [`Self::call`], for a method that returns nothing and may run in a `Drop`.
    #[inline(always)]
    pub(crate) fn call_or_log(&self, method: &str, work: impl FnOnce(&Core) -> Result<()>) {
        if let Err(error) = self.call(work) {
            log_failure(method, error);
        }
    }
}

#[cold]
fn log_failure(method: &str, error: Error) {
    log_error(format_args!("{method}: {error}"));
}

#[cold]
fn end_in_error(core: &Core, scope: Option<reentry::Call>, error: Error) -> Error {
    if error.is_refusal() {
        core.count_refusal();
    }
    if let Some(scope) = scope {
        scope.leave();
    }
    error
}

impl Drop for Allocator {
    fn drop(&mut self) {
        self.destroy();
    }
}

impl fmt::Debug for Allocator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Allocator")
            .field("device", &self.device.handle)
            .field("destroyed", &self.core.is_none())
            .finish_non_exhaustive()
    }
}
