//! What the package `vma3-erupt` needs of the core: requests and defragmentation in VMA 3's terms.
//!
//! This is not API. It changes with that package, which asks for this exact version.

mod options;
mod passes;

pub use self::{options::Options, passes::Passes};

use crate::{
    allocator::{
        core::{Origin, PoolOptions},
        device::{Needs, Resource},
        host::HostCallbacks,
    },
    error::refuse,
    Allocation, AllocationInfo, Allocator, AllocatorCreateFlags, AllocatorCreateInfo,
    AllocatorPool, AllocatorPoolCreateInfo, MemoryEvent, Result,
};
use erupt::vk;
use std::{panic::Location, sync::Arc};

/// What memory is wanted for, under the preconditions of [`Allocator`].
#[derive(Debug, Clone, Copy)]
pub enum Subject<'a> {
    /// Any resource with these requirements.
    Memory(&'a vk::MemoryRequirements),
    /// A buffer that the caller has created.
    Buffer(vk::Buffer),
    /// An image that the caller has created.
    Image(vk::Image),
    /// A buffer that is yet to be created.
    NewBuffer(&'a vk::BufferCreateInfo),
    /// An image that is yet to be created.
    NewImage(&'a vk::ImageCreateInfo),
}

impl Subject<'_> {
    /// Vulkan has no way to ask an existing resource for its usage.
    fn usage(self) -> Option<u32> {
        match self {
            Self::NewBuffer(info) => Some(info.usage.bits()),
            Self::NewImage(info) => Some(info.usage.bits()),
            _ => None,
        }
    }
}

/// [`Allocator::new`] with callbacks. `api_version` says whether dedicated memory may be tied to
/// its resource without the flag for that. The `host` callbacks must be valid for the allocator's life.
pub fn create_allocator(
    info: &AllocatorCreateInfo,
    api_version: u32,
    host: Option<&vk::AllocationCallbacks>,
    observer: Option<impl Fn(MemoryEvent) + Send + Sync + 'static>,
) -> Result<Allocator> {
    let host = host.map(HostCallbacks::callers).transpose()?;
    Allocator::new_with(info, |mut builder| {
        builder.ties_memory |= api_version >= vk::API_VERSION_1_1;
        builder.host = host;
        match observer {
            Some(observer) => builder.on_device_memory(observer),
            None => builder,
        }
    })
}

/// [`Allocator::destroy`], which is refused while anything else holds the allocator.
pub fn destroy(allocator: Arc<Allocator>) -> Arc<Allocator> {
    match Arc::try_unwrap(allocator) {
        Ok(mut sole) => {
            sole.destroy();
            Arc::new(sole)
        }
        Err(shared) => {
            shared.call_or_log("destroy", |_| {
                refuse!("owned resources or clones of its Arc still use the allocator; drop them")
            });
            shared
        }
    }
}

/// Allocates memory. For a new resource it also creates and binds that, and returns its handle.
#[track_caller]
pub fn allocate(
    allocator: &Allocator,
    subject: Subject<'_>,
    options: &Options<'_>,
) -> Result<(u64, Allocation, AllocationInfo)> {
    let caller = Location::caller();
    allocator.call(|core| {
        let request = options.request(&core.device, subject.usage(), caller)?;
        // SAFETY: live handles and valid pointers are preconditions of `Allocator`, and nothing
        // else has seen a resource that is created here.
        unsafe {
            let (needs, origin) = match subject {
                Subject::Memory(requirements) => (Needs::raw(*requirements), Origin::Caller),
                Subject::Buffer(own) => (core.needs_of(Resource::Buffer(own))?, Origin::Caller),
                Subject::Image(own) => (core.needs_of(Resource::Image(own))?, Origin::Caller),
                Subject::NewBuffer(info) => (core.device.create_buffer(info)?.1, Origin::Created),
                Subject::NewImage(info) => (core.device.create_image(info)?.1, Origin::Created),
            };
            let (allocation, info) = core.allocate(&needs, || request, origin)?;
            let created = needs.resource.filter(|_| origin == Origin::Created);
            Ok((created.map_or(0, Resource::raw), allocation, info))
        }
    })
}

/// [`Allocator::allocate_memory_pages`].
#[track_caller]
pub fn allocate_pages(
    allocator: &Allocator,
    requirements: &vk::MemoryRequirements,
    options: &Options<'_>,
    count: usize,
) -> Result<Vec<(Allocation, AllocationInfo)>> {
    let caller = Location::caller();
    allocator.call(|core| {
        let request = options.request(&core.device, None, caller)?;
        core.allocate_pages(requirements, request, count)
    })
}

/// The memory type that [`allocate`] would try first without a pool.
pub fn find_memory_type(
    allocator: &Allocator,
    subject: Subject<'_>,
    options: &Options<'_>,
) -> Result<u32> {
    allocator.call(|core| {
        let options = options.for_a_query();
        let request = options.request(&core.device, subject.usage(), Location::caller())?;
        let bits_of = |own| (core.needs_of(own)).map(|needs| needs.requirements.memory_type_bits);
        // SAFETY: valid pointers are a precondition of `Allocator`.
        let type_bits = unsafe {
            match subject {
                Subject::Memory(requirements) => requirements.memory_type_bits,
                Subject::Buffer(own) => bits_of(Resource::Buffer(own))?,
                Subject::Image(own) => bits_of(Resource::Image(own))?,
                Subject::NewBuffer(info) => core.device.buffer_type_bits(info)?,
                Subject::NewImage(info) => core.device.image_type_bits(info)?,
            }
        };
        core.find_memory_type(type_bits, &request)
    })
}

/// [`Allocator::create_pool`], with a priority and a minimum alignment, which may be 0.
pub fn create_pool(
    allocator: &Allocator,
    info: &AllocatorPoolCreateInfo,
    priority: f32,
    min_alignment: u64,
) -> Result<AllocatorPool> {
    allocator.call(|core| {
        let mut options = PoolOptions::from_info(info)?;
        options.min_alignment = min_alignment.max(1);
        options.may_overflow = true;
        if (core.device.flags).contains(PRIORITIES) {
            options.priority = priority;
        }
        core.with_room(true, || core.create_pool(options.clone()))
    })
}

/// [`Allocator::get_allocation_info`], and the allocation's name.
pub fn describe(
    allocator: &Allocator,
    allocation: &Allocation,
) -> Result<(AllocationInfo, Option<String>)> {
    allocator.call(|core| Ok((core.info(allocation)?, core.name(allocation))))
}

/// Without this flag VMA does not read a priority, so it may be anything.
const PRIORITIES: AllocatorCreateFlags =
    AllocatorCreateFlags::VMA_ALLOCATOR_CREATE_EXT_MEMORY_PRIORITY;

/// An allocation's offset and size, which a 32-bit host's `usize` may not hold.
#[inline]
pub fn extent(info: &AllocationInfo) -> (u64, u64) {
    (info.offset, info.size)
}
