//! Saying where an owned resource should live.

use super::{memory::Memory, Pool};
use crate::{
    allocator::{
        checks::{check_alignment, check_priority},
        core::{Intent, Request},
        device::Needs,
        shortage,
    },
    error::ensure,
    ffi::{self, VMA_ALLOCATION_CREATE_MAPPED_BIT as MAPPED},
    MemoryUsage, Result,
};
use erupt::vk;
use std::{panic::Location, sync::Arc};

/// Lets every scalar and the common vector types be mapped at any multiple of their alignment.
const HOST_ALIGNMENT: u64 = 16;

/// Where a [`Buffer`](crate::Buffer) or an [`Image`](crate::Image) should live.
///
/// Start from what the resource is for, or convert a [`MemoryUsage`], and then refine it:
///
/// ```
/// # use vma_erupt::Placement;
/// let placement = Placement::gpu_only().name("shadow map").priority(1.0);
/// ```
///
/// The host can read and write only what was placed for that, even where all memory is
/// host-visible, so that code which works on one GPU works on all.
/// [Choosing memory](crate::guide::choosing_memory) shows the outcome on each kind of GPU.
#[derive(Debug, Clone)]
#[must_use]
pub struct Placement {
    intent: Intent,
    flags: ffi::VmaAllocationCreateFlags,
    required: vk::MemoryPropertyFlags,
    preferred: vk::MemoryPropertyFlags,
    pub(super) type_bits: u32,
    pub(super) priority: f32,
    pub(super) alignment: u64,
    name: Option<String>,
    pub(super) pool: Option<Pool>,
    movable: bool,
    pub(super) is_evictable: bool,
    /// These two count only if it is evictable.
    pub(super) key: u64,
    pub(super) eviction_priority: i8,
    pub(super) transient: bool,
    pub(super) source: Source,
    /// Another resource's memory to share, from this offset on.
    pub(super) alias: Option<(Arc<Memory>, u64)>,
}

/// Where the memory comes from.
#[derive(Debug, Clone)]
pub(super) enum Source {
    New,
    #[cfg(unix)]
    Exported,
    #[cfg(unix)]
    Imported(Arc<super::ExternalMemory>),
}

impl From<MemoryUsage> for Placement {
    /// The host can access `CpuOnly`, `CpuToGpu` and `GpuToCpu`.
    #[inline]
    fn from(usage: MemoryUsage) -> Self {
        let for_host = matches!(
            usage,
            MemoryUsage::CpuOnly | MemoryUsage::CpuToGpu | MemoryUsage::GpuToCpu
        );
        Self::new(usage.into(), if for_host { MAPPED } else { 0 })
    }
}

impl Placement {
    #[inline]
    fn new(intent: Intent, flags: ffi::VmaAllocationCreateFlags) -> Self {
        Self {
            intent,
            flags,
            required: vk::MemoryPropertyFlags::empty(),
            preferred: vk::MemoryPropertyFlags::empty(),
            type_bits: u32::MAX,
            priority: 0.5,
            alignment: 1,
            name: None,
            pool: None,
            movable: false,
            is_evictable: false,
            key: 0,
            eviction_priority: 0,
            transient: false,
            source: Source::New,
            alias: None,
        }
    }

    /// For what only the GPU touches: render targets, textures, meshes, and images that are only
    /// copied to and from. Prefers device-local memory. Fill it with a [`Transfer`](crate::Transfer).
    #[inline]
    pub fn gpu_only() -> Self {
        Self::new(Intent::OnDevice, 0)
    }

    /// For a buffer that the host fills in order and the GPU copies from. Always mappable, prefers
    /// host memory, and may be slow to read.
    #[inline]
    pub fn staging() -> Self {
        Self::mapped_on_host()
    }

    /// For results that the host reads. Always mappable, and prefers cached memory.
    #[inline]
    pub fn readback() -> Self {
        Self::new(Intent::Readback, MAPPED)
    }

    /// For data that the host replaces often and the GPU reads often. It gets device-local memory,
    /// mappable while there is such. Update it with [`Transfer::upload`](crate::Transfer::upload),
    /// which writes it directly or stages it as needed.
    #[inline]
    pub fn dynamic() -> Self {
        Self::new(Intent::Dynamic, MAPPED)
    }

    /// For data that the host writes in order and the GPU reads in place, such as uniforms. Always
    /// mappable, and prefers device-local memory, where the GPU reads fastest.
    #[inline]
    pub fn mapped_on_device() -> Self {
        Self::new(Intent::MappedOnDevice, MAPPED)
    }

    /// Like [`mapped_on_device`](Self::mapped_on_device), but prefers host memory, which is
    /// plentiful and which the host writes fastest.
    #[inline]
    pub fn mapped_on_host() -> Self {
        Self::new(Intent::MappedOnHost, MAPPED)
    }

    /// For a copy that makes room in GPU memory until it is copied back. Prefers host memory, and
    /// is not mappable.
    #[inline]
    pub fn swap_copy() -> Self {
        Self::new(Intent::OnHost, 0)
    }

    /// For an image with the usage `TRANSIENT_ATTACHMENT`. It gets lazily allocated memory where
    /// there is room in such, and is otherwise [`gpu_only`](Self::gpu_only).
    /// [`Image::committed_size`](crate::Image::committed_size) tells what it really takes.
    pub fn transient() -> Self {
        Self {
            transient: true,
            ..Self::gpu_only()
        }
    }

    pub(super) fn alias(memory: Arc<Memory>, offset: u64) -> Self {
        Self {
            alias: Some((memory, offset)),
            ..Self::gpu_only()
        }
    }

    fn flag(mut self, flag: ffi::VmaAllocationCreateFlags) -> Self {
        self.flags |= flag;
        self
    }

    /// Names the memory in reports, in errors and in the log of leaks.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.name = Some(name.into());
        self
    }

    /// Gives the resource a `vk::DeviceMemory` of its own. Worth it for large render targets that
    /// are recreated when the window changes. It happens anyway when the driver asks for it.
    pub fn dedicated(self) -> Self {
        self.flag(ffi::VMA_ALLOCATION_CREATE_DEDICATED_MEMORY_BIT)
    }

    /// Tells the driver how much, from 0 to 1, it should want to keep this in GPU memory; 0.5 is
    /// normal. Vulkan has a priority only for each memory object, so this implies
    /// [`dedicated`](Self::dedicated). It is a hint, dropped without
    /// [`AllocatorBuilder::memory_priority`](crate::AllocatorBuilder::memory_priority).
    pub fn priority(mut self, priority: f32) -> Self {
        self.priority = priority;
        self.dedicated()
    }

    /// Starts the resource at a multiple of `alignment` in its memory, if that is stricter than
    /// what the driver asks. It must be a power of two.
    pub fn alignment(mut self, alignment: u64) -> Self {
        self.alignment = alignment;
        self
    }

    /// Moves on to the next memory type, or fails, rather than take a heap past its
    /// [budget](crate::Allocator::budgets).
    pub fn within_budget(self) -> Self {
        self.flag(ffi::VMA_ALLOCATION_CREATE_WITHIN_BUDGET_BIT)
    }

    /// Uses room in existing blocks or fails; never asks the driver for memory.
    pub fn never_allocate(self) -> Self {
        self.flag(ffi::VMA_ALLOCATION_CREATE_NEVER_ALLOCATE_BIT)
    }

    /// Accepts only memory with these properties. `HOST_VISIBLE` also lets the host access it.
    pub fn require(mut self, properties: vk::MemoryPropertyFlags) -> Self {
        self.required |= properties;
        self.flag(
            if properties.contains(vk::MemoryPropertyFlags::HOST_VISIBLE) {
                MAPPED
            } else {
                0
            },
        )
    }

    /// Favours memory with these properties.
    pub fn prefer(mut self, properties: vk::MemoryPropertyFlags) -> Self {
        self.preferred |= properties;
        self
    }

    /// Accepts only the memory types whose bit is set.
    pub fn memory_types(mut self, bits: u32) -> Self {
        self.type_bits = bits;
        self
    }

    /// Allocates from `pool`, which then decides the memory type and the priority.
    pub fn pool(mut self, pool: &Pool) -> Self {
        self.pool = Some(pool.clone());
        self
    }

    /// Allocates downwards from the end of a linear pool with one block, as in a double stack.
    pub fn upper_address(self) -> Self {
        self.flag(ffi::VMA_ALLOCATION_CREATE_UPPER_ADDRESS_BIT)
    }

    /// Lets other resources share the memory, through [`Buffer::alias`](crate::Buffer::alias) or
    /// [`Image::alias`](crate::Image::alias).
    pub fn aliasable(self) -> Self {
        self.flag(ffi::VMA_ALLOCATION_CREATE_CAN_ALIAS_BIT)
    }

    /// Lets a [`Defragmenter`](crate::Defragmenter) move the resource, which changes its handle.
    /// An image gains both transfer usages for that. It has no effect on memory that is exported or
    /// imported, which is never moved and must be created exactly as on the other side.
    pub fn movable(mut self) -> Self {
        self.movable = true;
        self
    }

    /// Lets a [`Residency`](crate::Residency) move the resource to host memory and back, and compact
    /// it. Each move changes its handle and its device address, and is reported with `key`, which is
    /// yours to choose. An image gains both transfer usages.
    ///
    /// It is for what only the GPU touches: not for host access, a pool, or memory that is
    /// aliasable, transient, exported or imported.
    pub fn evictable(mut self, key: u64) -> Self {
        (self.is_evictable, self.key) = (true, key);
        self.movable()
    }

    /// Ranks an [`evictable`](Self::evictable) resource; 0 is normal. What frames do not use is
    /// evicted first, from the lowest priority up. If what they use does not fit, a higher priority
    /// displaces a lower one.
    pub fn eviction_priority(mut self, priority: i8) -> Self {
        self.eviction_priority = priority;
        self
    }

    /// Refuses what rules out a move to another heap.
    pub(super) fn check_evictable(&self) -> Result<()> {
        let obstacles = [
            (self.is_for_host(), "placed for host access"),
            (self.pool.is_some(), "in a pool"),
            (self.is_aliasable(), "aliasable"),
            (self.transient, "transient"),
            (!self.is_fresh(), "exported or imported"),
        ];
        for (applies, what) in obstacles {
            ensure!(!applies, "an evictable resource cannot be {what}");
        }
        Ok(())
    }

    /// Fails rather than stall for frames whose end would free memory.
    pub(crate) fn without_waiting(self) -> Self {
        self.flag(shortage::NEVER_WAIT)
    }

    pub(super) fn may_wait(&self) -> bool {
        shortage::may_wait(self.flags)
    }

    #[inline]
    pub(super) fn is_movable(&self) -> bool {
        match &self.alias {
            Some((memory, _)) => memory.abilities.movable,
            None => self.movable && matches!(self.source, Source::New),
        }
    }

    /// Whether the resource is alone on ordinary memory, and stays there.
    #[inline]
    pub(super) fn is_plain(&self) -> bool {
        self.is_fresh()
            && self.pool.is_none()
            && !(self.movable || self.transient || self.is_aliasable())
    }

    #[inline]
    pub(super) fn raise_alignment(&self, needs: &mut Needs) {
        let for_host = if self.is_for_host() {
            HOST_ALIGNMENT
        } else {
            1
        };
        let alignment = &mut needs.requirements.alignment;
        *alignment = (*alignment).max(self.alignment).max(for_host);
    }

    /// Refuses memory that breaks this placement's promise of host access.
    pub(super) fn check_mapped(&self, is_mapped: bool, memory_type: u32) -> Result<()> {
        ensure!(
            is_mapped || !self.must_be_mappable(),
            "the placement is for host access, but memory type {memory_type}, which its pool or \
             import dictates, is not HOST_VISIBLE"
        );
        Ok(())
    }

    /// Whether the resource gets bytes that nothing else can be using.
    #[inline]
    pub(crate) fn is_fresh(&self) -> bool {
        self.alias.is_none() && matches!(self.source, Source::New)
    }

    /// Refuses what would let a pool's buffer change or be reached behind its slices' backs.
    pub(super) fn for_slices(mut self) -> Result<Self> {
        ensure!(
            self.is_fresh() && !self.movable && !self.is_aliasable() && !self.transient,
            "the buffers of a SlicePool cannot be movable, aliasable, aliases, transient, exported \
             or imported, and so cannot be evictable"
        );
        self.name.get_or_insert_with(|| "(slices)".to_owned());
        Ok(self)
    }

    #[inline]
    pub(super) fn is_for_host(&self) -> bool {
        self.flags & MAPPED != 0
    }

    #[inline]
    pub(super) fn is_aliasable(&self) -> bool {
        self.flags & ffi::VMA_ALLOCATION_CREATE_CAN_ALIAS_BIT != 0
    }

    /// Whether memory that the host cannot map would break this placement's promise.
    #[inline]
    pub(super) fn must_be_mappable(&self) -> bool {
        self.is_for_host() && self.intent != Intent::Dynamic
    }

    pub(super) fn is_always_mappable(&self) -> bool {
        match &self.alias {
            Some((memory, _)) => memory.abilities.for_host,
            None => {
                self.must_be_mappable()
                    || (self.required).contains(vk::MemoryPropertyFlags::HOST_VISIBLE)
            }
        }
    }

    /// Refuses options on an alias, where all has been decided by the resource that came first.
    pub(super) fn check_alias(&self) -> Result<()> {
        let has_options = self.flags != 0
            || self.type_bits != u32::MAX
            || self.alignment != 1
            || !(self.required | self.preferred).is_empty()
            || self.name.is_some()
            || self.pool.is_some()
            || self.movable
            || !matches!(self.source, Source::New);
        ensure!(
            !has_options,
            "an alias takes no placement options; set them on the resource that it aliases"
        );
        Ok(())
    }

    #[inline(always)]
    pub(super) fn request(&self, caller: &'static Location<'static>) -> Result<Request<'_>> {
        Ok(self.request_reader(caller)?())
    }

    /// Checks it, and returns what reads the request from it.
    #[inline(always)]
    pub(super) fn request_reader<'a>(
        &'a self,
        caller: &'static Location<'static>,
    ) -> Result<impl Fn() -> Request<'a>> {
        check_priority(self.priority)?;
        check_alignment("the placement's alignment", self.alignment)?;
        Ok(
            #[inline(always)]
            move || Request {
                intent: self.intent,
                flags: self.flags,
                required: self.required,
                preferred: self.preferred,
                type_bits: self.type_bits,
                pool: self.pool.as_ref().map(Pool::handle),
                priority: self.priority,
                name: self.name.as_deref(),
                user_data: std::ptr::null_mut(),
                caller,
            },
        )
    }
}
