//! Choosing a memory type, and remembering the choice.

use super::{cache::Cache, request::Request, Core};
use crate::{
    allocator::{device::Needs, AllocationKind},
    ffi, Error, Result,
};
use erupt::vk;

const HOST_ACCESS: u32 = ffi::VMA_ALLOCATION_CREATE_HOST_ACCESS_SEQUENTIAL_WRITE_BIT
    | ffi::VMA_ALLOCATION_CREATE_HOST_ACCESS_RANDOM_BIT
    | ffi::VMA_ALLOCATION_CREATE_HOST_ACCESS_ALLOW_TRANSFER_INSTEAD_BIT;
const ROUTE_BITS: u32 = 6;

/// All that the best memory type and the cache lane depend on.
#[derive(Clone, Copy, PartialEq)]
struct Key {
    alignment: u64,
    type_bits: u32,
    required: u32,
    preferred: u32,
    /// The memory usage, host access, kind, and whether the GPU does more than copy it.
    mode: u32,
}

impl Key {
    #[inline(always)]
    fn new(needs: &Needs, request: &Request, alignment: u64) -> Self {
        // Buffers and images share the values of their two transfer usages.
        let copying =
            (vk::BufferUsageFlags::TRANSFER_SRC | vk::BufferUsageFlags::TRANSFER_DST).bits();
        let beyond_copying = u32::from(needs.usage & !copying != 0);
        Self {
            alignment,
            type_bits: needs.requirements.memory_type_bits & request.type_bits,
            required: request.required.bits(),
            preferred: request.preferred.bits(),
            mode: request.usage
                | (needs.kind as u32) << 4
                | beyond_copying << 8
                | request.flags & HOST_ACCESS,
        }
    }

    #[inline]
    fn position(&self) -> usize {
        let mixed = self.mode
            ^ (self.alignment as u32) << 13
            ^ (self.type_bits ^ self.required << 8 ^ self.preferred << 12).rotate_left(16);
        (mixed.wrapping_mul(0x9e37_79b9) >> (32 - ROUTE_BITS)) as usize
    }
}

/// The best memory type for a request, and where its regions are cached.
#[derive(Clone, Copy)]
pub(super) struct Route {
    pub memory_type: u32,
    pub lane: u32,
}

/// Recent choices. A collision only costs asking VMA again.
pub(super) struct Routes([Option<(Key, Route)>; 1 << ROUTE_BITS]);

impl Default for Routes {
    fn default() -> Self {
        Self([None; 1 << ROUTE_BITS])
    }
}

impl Core {
    #[inline(always)]
    pub(super) fn route(
        &self,
        routes: &mut Routes,
        cache: &mut Cache,
        needs: &Needs,
        request: &Request,
        alignment: u64,
    ) -> Result<Route> {
        let key = Key::new(needs, request, alignment);
        let entry = &mut routes.0[key.position()];
        match entry {
            Some((known, route)) if *known == key => Ok(*route),
            _ => {
                let route = self.new_route(cache, key, needs.kind, needs.usage, *request)?;
                *entry = Some((key, route));
                Ok(route)
            }
        }
    }

    #[cold]
    fn new_route(
        &self,
        cache: &mut Cache,
        key: Key,
        kind: AllocationKind,
        usage: u32,
        request: Request,
    ) -> Result<Route> {
        let memory_type = self.find_memory_type(key.type_bits, usage, &request)?;
        Ok(Route {
            memory_type,
            lane: cache.lane(memory_type, kind, key.alignment),
        })
    }

    /// The best of `type_bits` for a resource with these usage flags.
    pub fn find_memory_type(&self, type_bits: u32, usage: u32, request: &Request) -> Result<u32> {
        (self.best_memory_type(type_bits, usage, request))
            .ok_or_else(|| no_memory_type(type_bits, request))
    }

    pub(super) fn best_memory_type(
        &self,
        type_bits: u32,
        usage: u32,
        request: &Request,
    ) -> Option<u32> {
        // VMA would take a mask of 0 in the create-info for no limit.
        let type_bits = type_bits & request.type_bits;
        let find = |flags| {
            let info = ffi::VmaAllocationCreateInfo {
                flags,
                ..request.type_choice()
            };
            let mut index = 0;
            // SAFETY: choosing needs no lock. The automatic usages, which assert on usage flags of
            // 0, come only from owned resources, whose flags are checked.
            let result = unsafe {
                ffi::vma_erupt_find_memory_type(
                    self.shared.raw(),
                    type_bits,
                    &info,
                    usage,
                    &mut index,
                )
            };
            (result == vk::Result::SUCCESS).then_some(index)
        };
        // On integrated GPUs VMA demands host-visible memory even when a transfer would do.
        let may_transfer =
            request.has(ffi::VMA_ALLOCATION_CREATE_HOST_ACCESS_ALLOW_TRANSFER_INSTEAD_BIT);
        find(request.flags & HOST_ACCESS).or_else(|| may_transfer.then(|| find(0))?)
    }

    /// Like [`Self::find_memory_type`], for a buffer that does not exist yet.
    ///
    /// # Safety
    ///
    /// The pointers in `info` are valid.
    pub unsafe fn find_memory_type_for_buffer(
        &self,
        info: &vk::BufferCreateInfo,
        request: &Request,
    ) -> Result<u32> {
        // SAFETY: the caller's contract.
        let type_bits = unsafe { self.device.buffer_type_bits(info) }?;
        self.find_memory_type(type_bits, info.usage.bits(), request)
    }

    /// Like [`Self::find_memory_type`], for an image that does not exist yet.
    ///
    /// # Safety
    ///
    /// The pointers in `info` are valid.
    pub unsafe fn find_memory_type_for_image(
        &self,
        info: &vk::ImageCreateInfo,
        request: &Request,
    ) -> Result<u32> {
        // SAFETY: the caller's contract.
        let type_bits = unsafe { self.device.image_type_bits(info) }?;
        self.find_memory_type(type_bits, info.usage.bits(), request)
    }
}

impl Request<'_> {
    fn type_choice(&self) -> ffi::VmaAllocationCreateInfo {
        ffi::VmaAllocationCreateInfo {
            usage: self.usage,
            requiredFlags: self.required,
            preferredFlags: self.preferred,
            ..Default::default()
        }
    }
}

#[cold]
fn no_memory_type(type_bits: u32, request: &Request) -> Error {
    let error = Error::vulkan(vk::Result::ERROR_FEATURE_NOT_PRESENT);
    if request.usage == ffi::VMA_MEMORY_USAGE_GPU_LAZILY_ALLOCATED {
        return error.context(
            "GpuLazilyAllocated needs LAZILY_ALLOCATED memory, which only tiling GPUs have, and only \
             for images with the usage TRANSIENT_ATTACHMENT; use GpuOnly, or Placement::transient, \
             which falls back to it",
        );
    }
    let mut required = request.required;
    if request.usage == ffi::VMA_MEMORY_USAGE_CPU_ONLY {
        required |= vk::MemoryPropertyFlags::HOST_COHERENT;
    }
    let host_usages = ffi::VMA_MEMORY_USAGE_CPU_ONLY..=ffi::VMA_MEMORY_USAGE_GPU_TO_CPU;
    if host_usages.contains(&request.usage) || request.has(HOST_ACCESS) {
        required |= vk::MemoryPropertyFlags::HOST_VISIBLE;
    }
    error.context(format_args!(
        "no usable memory type among the allowed bits {:#b} has the required properties {required:?}",
        type_bits & request.type_bits
    ))
}
