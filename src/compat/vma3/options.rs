//! What VMA 3's usages and flags ask of the core.

use super::PRIORITIES;
use crate::{
    allocator::{
        checks::check_priority,
        core::{Intent, Request},
        device::Device,
    },
    error::{ensure, refuse},
    ffi::{
        self, VMA_ALLOCATION_CREATE_HOST_ACCESS_ALLOW_TRANSFER_INSTEAD_BIT as TRANSFER_INSTEAD,
        VMA_ALLOCATION_CREATE_HOST_ACCESS_RANDOM_BIT as RANDOM,
        VMA_ALLOCATION_CREATE_HOST_ACCESS_SEQUENTIAL_WRITE_BIT as SEQUENTIAL_WRITE,
        VMA_ALLOCATION_CREATE_MAPPED_BIT as MAPPED,
        VMA_ALLOCATION_CREATE_STRATEGY_MASK as STRATEGIES,
        VMA_ALLOCATION_CREATE_STRATEGY_MIN_MEMORY_BIT as MIN_MEMORY,
        VMA_ALLOCATION_CREATE_STRATEGY_MIN_OFFSET_BIT as MIN_OFFSET,
        VMA_ALLOCATION_CREATE_STRATEGY_MIN_TIME_BIT as MIN_TIME,
    },
    AllocatorPool, Result,
};
use erupt::vk::{self, MemoryPropertyFlags as Properties};
use std::{ffi::c_void, panic::Location};

const LOCAL: Properties = Properties::DEVICE_LOCAL;
const VISIBLE: Properties = Properties::HOST_VISIBLE;
const CACHED: Properties = Properties::HOST_CACHED;
const NONE: Properties = Properties::empty();

const HOST_ACCESS: u32 = SEQUENTIAL_WRITE | RANDOM;
/// The flags that mean the same to the core.
const PASSED_ON: u32 = ffi::VMA_ALLOCATION_CREATE_DEDICATED_MEMORY_BIT
    | ffi::VMA_ALLOCATION_CREATE_NEVER_ALLOCATE_BIT
    | MAPPED
    | ffi::VMA_ALLOCATION_CREATE_UPPER_ADDRESS_BIT
    | ffi::VMA_ALLOCATION_CREATE_DONT_BIND_BIT
    | ffi::VMA_ALLOCATION_CREATE_WITHIN_BUDGET_BIT
    | ffi::VMA_ALLOCATION_CREATE_CAN_ALIAS_BIT;
/// The same bits in the usage of a buffer and of an image.
const COPIES: u32 =
    vk::BufferUsageFlags::TRANSFER_SRC.bits() | vk::BufferUsageFlags::TRANSFER_DST.bits();

/// [`ffi::VmaAllocationCreateInfo`] with a checked pool, and a name in place of a copied string.
#[derive(Debug, Clone, Copy)]
#[allow(missing_docs)]
pub struct Options<'a> {
    pub flags: ffi::VmaAllocationCreateFlags,
    pub usage: ffi::VmaMemoryUsage,
    pub required: Properties,
    pub preferred: Properties,
    pub type_bits: u32,
    pub pool: Option<&'a AllocatorPool>,
    pub name: Option<&'a str>,
    pub user_data: *mut c_void,
    pub priority: f32,
}

impl<'a> Options<'a> {
    fn has(&self, flags: u32) -> bool {
        self.flags & flags != 0
    }

    /// Only what bears on the memory type. VMA 3 checks the rest when it allocates, not before.
    pub(super) fn for_a_query(self) -> Self {
        let flags = match self.flags & HOST_ACCESS {
            0 => 0,
            HOST_ACCESS => RANDOM | self.flags & TRANSFER_INSTEAD,
            access => access | self.flags & TRANSFER_INSTEAD,
        };
        Self {
            flags,
            pool: None,
            priority: 0.5,
            ..self
        }
    }

    /// `resource_usage` is that of the buffer or image, where it is known.
    pub(super) fn request(
        &self,
        device: &Device,
        resource_usage: Option<u32>,
        caller: &'static Location<'static>,
    ) -> Result<Request<'a>> {
        self.check_flags()?;
        let pool = self.pool.filter(|pool| !pool.is_null());
        let plain = |intent| (intent, NONE, NONE);
        let (intent, required, preferred) = match self.usage {
            ffi::VMA_MEMORY_USAGE_UNKNOWN => plain(Intent::Unknown),
            ffi::VMA_MEMORY_USAGE_GPU_ONLY => plain(Intent::GpuOnly),
            ffi::VMA_MEMORY_USAGE_CPU_ONLY => plain(Intent::CpuOnly),
            ffi::VMA_MEMORY_USAGE_CPU_TO_GPU => plain(Intent::CpuToGpu),
            ffi::VMA_MEMORY_USAGE_GPU_TO_CPU => plain(Intent::GpuToCpu),
            ffi::VMA_MEMORY_USAGE_CPU_COPY => plain(Intent::CpuCopy),
            ffi::VMA_MEMORY_USAGE_GPU_LAZILY_ALLOCATED => plain(Intent::GpuLazilyAllocated),
            _ => {
                ensure!(
                    !self.has(MAPPED) || self.has(HOST_ACCESS),
                    "MAPPED with an Auto usage needs HOST_ACCESS_SEQUENTIAL_WRITE or \
                     HOST_ACCESS_RANDOM"
                );
                match (pool, resource_usage) {
                    (Some(_), _) => plain(Intent::Unknown),
                    (None, Some(usage)) => self.automatic(device, usage & !COPIES != 0),
                    (None, None) => refuse!(
                        "an Auto usage needs the create-info of a buffer or image, which this call \
                         lacks; use required_flags and preferred_flags, or a pool"
                    ),
                }
            }
        };
        let has_priority = device.flags.contains(PRIORITIES) && pool.is_none();
        let priority = if has_priority { self.priority } else { 0.5 };
        check_priority(priority)?;
        Ok(Request {
            intent,
            flags: self.flags & PASSED_ON | self.strategy(),
            required: self.required | required,
            preferred: self.preferred | preferred,
            type_bits: if self.type_bits == 0 {
                u32::MAX
            } else {
                self.type_bits
            },
            pool,
            priority,
            name: self.name,
            user_data: self.user_data,
            caller,
        })
    }

    fn check_flags(&self) -> Result<()> {
        ensure!(
            !self.has(!(PASSED_ON | HOST_ACCESS | TRANSFER_INSTEAD | STRATEGIES)),
            "the allocation's flags {:#x} hold bits that this crate does not know",
            self.flags
        );
        ensure!(
            self.flags & HOST_ACCESS != HOST_ACCESS,
            "the allocation's flags name both HOST_ACCESS_SEQUENTIAL_WRITE and HOST_ACCESS_RANDOM; \
             choose one"
        );
        ensure!(
            !self.has(TRANSFER_INSTEAD) || self.has(HOST_ACCESS),
            "HOST_ACCESS_ALLOW_TRANSFER_INSTEAD needs HOST_ACCESS_SEQUENTIAL_WRITE or \
             HOST_ACCESS_RANDOM"
        );
        Ok(())
    }

    /// Of several strategies VMA 3 takes the first of these.
    fn strategy(&self) -> u32 {
        if self.has(MIN_TIME) {
            MIN_TIME
        } else if self.has(MIN_MEMORY) {
            MIN_MEMORY
        } else if self.has(MIN_OFFSET) {
            // The second bit keeps the request out of the bins and slabs.
            MIN_OFFSET | MIN_MEMORY
        } else {
            0
        }
    }

    /// The intent of an `Auto` usage, with the properties that it requires and prefers. Programs
    /// rely on more than is guaranteed, such as coherence, so the outcome must be exactly VMA's.
    fn automatic(&self, device: &Device, gpu_uses_it: bool) -> (Intent, Properties, Properties) {
        let leans_to_host = self.usage == ffi::VMA_MEMORY_USAGE_AUTO_PREFER_HOST;
        let leans_to_device = self.usage == ffi::VMA_MEMORY_USAGE_AUTO_PREFER_DEVICE;
        let may_stage = self.has(TRANSFER_INSTEAD)
            && gpu_uses_it
            && !leans_to_host
            && device.properties.device_type != vk::PhysicalDeviceType::INTEGRATED_GPU;
        match self.flags & HOST_ACCESS {
            RANDOM if may_stage => (Intent::Unknown, NONE, LOCAL | CACHED),
            RANDOM => (Intent::CachedAboveAll, VISIBLE, NONE),
            SEQUENTIAL_WRITE if may_stage => (Intent::Uncached, NONE, LOCAL | VISIBLE),
            SEQUENTIAL_WRITE if leans_to_device || (gpu_uses_it && !leans_to_host) => {
                (Intent::Uncached, VISIBLE, LOCAL)
            }
            SEQUENTIAL_WRITE => (Intent::UncachedOnHost, VISIBLE, NONE),
            _ if leans_to_host => (Intent::CpuCopy, NONE, NONE),
            _ => (Intent::Unknown, NONE, LOCAL),
        }
    }
}
