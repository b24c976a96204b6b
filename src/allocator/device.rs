//! The Vulkan device: its limits, and the buffers and images made on it.

use super::{
    checks::{check_not_sparse_buffer, check_not_sparse_image},
    host::HostCallbacks,
    image_limits::ImageLimits,
    routing::{loaded, Routing},
    AllocationKind, AllocatorCreateFlags,
};
use crate::{
    error::{ensure, Outcome},
    ffi,
    util::lock,
    Result,
};
use erupt::{vk, DeviceLoader, InstanceLoader};
use std::{
    collections::HashSet,
    ffi::c_void,
    fmt, ptr,
    sync::{Arc, Mutex},
};

/// Something that memory is bound to.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Resource {
    Buffer(vk::Buffer),
    Image(vk::Image),
}

impl Resource {
    #[inline]
    pub fn raw(self) -> u64 {
        match self {
            Self::Buffer(buffer) => buffer.0,
            Self::Image(image) => image.0,
        }
    }
}

impl fmt::Display for Resource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Buffer(buffer) => write!(f, "buffer {buffer:?}"),
            Self::Image(image) => write!(f, "image {image:?}"),
        }
    }
}

/// Who may share a page of `bufferImageGranularity` with an allocation.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Tiling {
    /// A buffer or a linear image.
    Linear,
    Optimal,
    /// Raw memory, or an image that the caller made: Vulkan cannot be asked its tiling.
    Unknown,
}

impl Tiling {
    pub const COUNT: usize = 3;

    pub fn conflicts_with(self, other: Self) -> bool {
        self != other || self == Self::Unknown
    }
}

/// What a resource, or a caller without one, needs of its memory.
#[derive(Clone, Copy)]
pub(crate) struct Needs {
    pub requirements: vk::MemoryRequirements,
    pub kind: AllocationKind,
    pub tiling: Tiling,
    /// The resource's usage flags, or 0 if they are unknown.
    pub usage: u32,
    pub resource: Option<Resource>,
    pub prefers_dedicated: bool,
    pub requires_dedicated: bool,
}

impl Needs {
    #[inline]
    pub fn raw(requirements: vk::MemoryRequirements) -> Self {
        Self {
            requirements,
            kind: AllocationKind::Raw,
            tiling: Tiling::Unknown,
            usage: 0,
            resource: None,
            prefers_dedicated: false,
            requires_dedicated: false,
        }
    }
}

/// A host allocator, with the resources that were created through it.
struct Hosted {
    callbacks: HostCallbacks,
    infallible: HostCallbacks,
    /// Callers also pass in resources that they made, which must not be destroyed through it.
    created: Mutex<HashSet<Resource>>,
}

impl Hosted {
    fn note_created(&self, resource: Resource) {
        lock(&self.created).insert(resource);
    }

    /// Returns whether it was created through these callbacks. Callers who have them use them too.
    fn forget(&self, resource: Resource) -> bool {
        lock(&self.created).remove(&resource) || self.callbacks.are_callers()
    }
}

pub(crate) struct Device {
    // erupt panics if an instance loader is dropped before its device loader.
    pub loader: Arc<DeviceLoader>,
    pub instance: Arc<InstanceLoader>,
    pub physical: vk::PhysicalDevice,
    pub properties: vk::PhysicalDeviceProperties,
    /// With the heaps cut down to the caller's limits.
    pub memory: vk::PhysicalDeviceMemoryProperties,
    /// One bit for each heap that has such a limit.
    pub limited_heaps: u32,
    pub version: u32,
    pub flags: AllocatorCreateFlags,
    pub(super) functions: ffi::VmaVulkanFunctions,
    /// No allocation can be larger: the largest heap, or the driver's limit if that is lower.
    pub max_allocation_size: u64,
    pub(super) max_buffer_size: u64,
    pub(super) image_limits: ImageLimits,
    hosted: Option<Hosted>,
}

// SAFETY: only `functions` holds a raw pointer, in a field that stays null.
unsafe impl Send for Device {}
// SAFETY: as for `Send`.
unsafe impl Sync for Device {}

impl Device {
    pub(super) fn new(
        instance: Arc<InstanceLoader>,
        loader: Arc<DeviceLoader>,
        physical: vk::PhysicalDevice,
        routing: Routing,
        heap_limits: &[u64],
        host: Option<HostCallbacks>,
    ) -> Result<Self> {
        // SAFETY: routing has checked `physical` and found both functions.
        let (properties, mut memory) = unsafe {
            (
                instance.get_physical_device_properties(physical),
                instance.get_physical_device_memory_properties(physical),
            )
        };
        let heaps = &mut memory.memory_heaps[..memory.memory_heap_count as usize];
        let mut limited_heaps = 0;
        for (index, (heap, &limit)) in heaps.iter_mut().zip(heap_limits).enumerate() {
            limited_heaps |= u32::from(limit != vk::WHOLE_SIZE) << index;
            heap.size = heap.size.min(limit);
        }
        let largest_heap = heaps.iter().map(|heap| heap.size).max().unwrap_or(0);
        let (max_allocation_size, max_buffer_size) =
            size_limits(&instance, physical, routing.version);
        // Sizes are handed out as `usize`.
        let max_allocation_size = largest_heap.min(max_allocation_size).min(isize::MAX as u64);
        loaded(
            instance.get_physical_device_image_format_properties,
            "vkGetPhysicalDeviceImageFormatProperties",
        )?;
        Ok(Self {
            loader,
            instance,
            physical,
            properties,
            memory,
            limited_heaps,
            version: routing.version,
            flags: routing.flags,
            functions: routing.functions,
            max_allocation_size,
            max_buffer_size: max_buffer_size.min(max_allocation_size),
            image_limits: ImageLimits::default(),
            hosted: host.map(|callbacks| Hosted {
                infallible: callbacks.infallible(),
                callbacks,
                created: Mutex::default(),
            }),
        })
    }

    #[inline]
    pub fn host_callbacks(&self) -> Option<&vk::AllocationCallbacks> {
        self.hosted.as_ref().map(|hosted| hosted.callbacks.raw())
    }

    /// These never return null, on which lavapipe crashes while it records a command.
    pub fn command_pool_callbacks(&self) -> Option<&vk::AllocationCallbacks> {
        self.hosted.as_ref().map(|hosted| hosted.infallible.raw())
    }

    pub fn memory_types(&self) -> &[vk::MemoryType] {
        &self.memory.memory_types[..self.memory.memory_type_count as usize]
    }

    pub fn heaps(&self) -> &[vk::MemoryHeap] {
        &self.memory.memory_heaps[..self.memory.memory_heap_count as usize]
    }

    /// Looks up an index that a caller gave.
    pub fn memory_type(&self, index: u32) -> Result<vk::MemoryType> {
        let count = self.memory.memory_type_count;
        ensure!(
            index < count,
            "memory type index {index} is out of range: this device has {count} types"
        );
        Ok(self.memory.memory_types[index as usize])
    }

    /// Whether the driver can be told that memory is for one resource alone.
    pub fn can_tie_memory(&self) -> bool {
        self.functions.vkGetBufferMemoryRequirements2KHR.is_some()
    }

    /// What Vulkan demands of an offset into a buffer with this usage.
    pub fn offset_alignment(&self, usage: vk::BufferUsageFlags) -> u64 {
        use vk::BufferUsageFlags as Usage;
        let limits = &self.properties.limits;
        let texels = Usage::UNIFORM_TEXEL_BUFFER | Usage::STORAGE_TEXEL_BUFFER;
        let demands = [
            (
                Usage::UNIFORM_BUFFER,
                limits.min_uniform_buffer_offset_alignment,
            ),
            (
                Usage::STORAGE_BUFFER,
                limits.min_storage_buffer_offset_alignment,
            ),
            (texels, limits.min_texel_buffer_offset_alignment),
        ];
        let demands = (demands.into_iter()).filter(|(usages, _)| usage.intersects(*usages));
        // Index and indirect buffers need 4.
        demands.fold(4, |strictest, (_, alignment)| strictest.max(alignment))
    }

    pub fn heap_of(&self, memory_type: u32) -> usize {
        self.memory.memory_types[memory_type as usize].heap_index as usize
    }

    /// # Safety
    ///
    /// The pointers in `info` are valid.
    #[inline(always)]
    pub unsafe fn create_buffer(&self, info: &vk::BufferCreateInfo) -> Result<(vk::Buffer, Needs)> {
        check_not_sparse_buffer(info)?;
        // SAFETY: the caller's contract.
        unsafe { self.create_any_buffer(info) }
    }

    /// # Safety
    ///
    /// The pointers in `info` are valid.
    #[inline(always)]
    unsafe fn create_any_buffer(&self, info: &vk::BufferCreateInfo) -> Result<(vk::Buffer, Needs)> {
        self.check_buffer(info)?;
        // SAFETY: the pointers are the caller's contract, and the rest is checked.
        let buffer = unsafe { self.loader.create_buffer(info, self.host_callbacks()) }
            .or_error("vkCreateBuffer")?;
        // SAFETY: the buffer was just created.
        let needs = unsafe { self.needs(self.created(Resource::Buffer(buffer))) };
        Ok((
            buffer,
            Needs {
                usage: info.usage.bits(),
                ..needs
            },
        ))
    }

    /// # Safety
    ///
    /// The pointers in `info` are valid.
    #[inline(always)]
    pub unsafe fn create_image(&self, info: &vk::ImageCreateInfo) -> Result<(vk::Image, Needs)> {
        check_not_sparse_image(info)?;
        // SAFETY: the caller's contract.
        unsafe { self.create_any_image(info) }
    }

    /// # Safety
    ///
    /// The pointers in `info` are valid.
    #[inline(always)]
    unsafe fn create_any_image(&self, info: &vk::ImageCreateInfo) -> Result<(vk::Image, Needs)> {
        self.check_image(info)?;
        // SAFETY: the pointers are the caller's contract, and the rest is checked.
        let image = unsafe { self.loader.create_image(info, self.host_callbacks()) }
            .or_error("vkCreateImage")?;
        // SAFETY: the image was just created.
        let mut needs = unsafe { self.needs(self.created(Resource::Image(image))) };
        needs.usage = info.usage.bits();
        match info.tiling {
            vk::ImageTiling::OPTIMAL => needs.tiling = Tiling::Optimal,
            vk::ImageTiling::LINEAR => {
                (needs.kind, needs.tiling) = (AllocationKind::LinearImage, Tiling::Linear)
            }
            _ => {}
        }
        Ok((image, needs))
    }

    /// The memory types that such a buffer could be bound to.
    ///
    /// # Safety
    ///
    /// The pointers in `info` are valid.
    pub unsafe fn buffer_type_bits(&self, info: &vk::BufferCreateInfo) -> Result<u32> {
        // Vulkan gives every size the same answer, so one that no heap holds has it too.
        let info = &vk::BufferCreateInfo {
            size: info.size.min(1),
            ..*info
        };
        // SAFETY: the pointers are the caller's contract, and the rest is checked.
        unsafe {
            let Some(query) = self.functions.vkGetDeviceBufferMemoryRequirements else {
                return Ok(self.type_bits_of_trial(self.create_any_buffer(info)?.1));
            };
            self.check_buffer(info)?;
            let mut answer = vk::MemoryRequirements2::default();
            let question = vk::DeviceBufferMemoryRequirements {
                p_create_info: info,
                ..Default::default()
            };
            query(self.loader.handle, &question, &mut answer);
            Ok(answer.memory_requirements.memory_type_bits)
        }
    }

    /// The memory types that such an image could be bound to.
    ///
    /// # Safety
    ///
    /// The pointers in `info` are valid.
    pub unsafe fn image_type_bits(&self, info: &vk::ImageCreateInfo) -> Result<u32> {
        // With a DRM modifier the query would need to be told a plane.
        let has_planes = info.tiling == vk::ImageTiling::DRM_FORMAT_MODIFIER_EXT;
        // SAFETY: the pointers are the caller's contract, and the rest is checked.
        unsafe {
            let Some(query) = self
                .functions
                .vkGetDeviceImageMemoryRequirements
                .filter(|_| !has_planes)
            else {
                return Ok(self.type_bits_of_trial(self.create_any_image(info)?.1));
            };
            self.check_image(info)?;
            let mut answer = vk::MemoryRequirements2::default();
            let question = vk::DeviceImageMemoryRequirements {
                p_create_info: info,
                ..Default::default()
            };
            query(self.loader.handle, &question, &mut answer);
            Ok(answer.memory_requirements.memory_type_bits)
        }
    }

    /// # Safety
    ///
    /// The resource was created only to be asked, and is destroyed here.
    unsafe fn type_bits_of_trial(&self, needs: Needs) -> u32 {
        if let Some(resource) = needs.resource {
            // SAFETY: the caller's contract.
            unsafe { self.destroy(resource) };
        }
        needs.requirements.memory_type_bits
    }

    #[inline(always)]
    fn created(&self, resource: Resource) -> Resource {
        if let Some(hosted) = &self.hosted {
            hosted.note_created(resource);
        }
        resource
    }

    /// # Safety
    ///
    /// `resource` is live, belongs to this device and is not in use.
    #[inline(always)]
    pub unsafe fn destroy(&self, resource: Resource) {
        let callbacks = (self.hosted.as_ref())
            .filter(|hosted| hosted.forget(resource))
            .map(|hosted| hosted.callbacks.raw());
        // SAFETY: the caller's contract; the callbacks are those of its creation.
        unsafe {
            match resource {
                Resource::Buffer(buffer) => self.loader.destroy_buffer(buffer, callbacks),
                Resource::Image(image) => self.loader.destroy_image(image, callbacks),
            }
        }
    }

    /// Asks the driver what `resource` needs.
    ///
    /// # Safety
    ///
    /// `resource` is live and belongs to this device.
    #[inline(always)]
    pub unsafe fn needs(&self, resource: Resource) -> Needs {
        let mut dedicated = vk::MemoryDedicatedRequirements::default();
        let mut answer = vk::MemoryRequirements2 {
            p_next: ptr::from_mut(&mut dedicated).cast(),
            ..Default::default()
        };
        let (loader, functions) = (&*self.loader, &self.functions);
        // SAFETY: the caller's contract; the output chain outlives the call.
        let (kind, tiling) = unsafe {
            match resource {
                Resource::Buffer(buffer) => {
                    let info = vk::BufferMemoryRequirementsInfo2 {
                        buffer,
                        ..Default::default()
                    };
                    match functions.vkGetBufferMemoryRequirements2KHR {
                        Some(query) => query(loader.handle, &info, &mut answer),
                        None => {
                            answer.memory_requirements =
                                loader.get_buffer_memory_requirements(buffer)
                        }
                    }
                    (AllocationKind::Buffer, Tiling::Linear)
                }
                Resource::Image(image) => {
                    let info = vk::ImageMemoryRequirementsInfo2 {
                        image,
                        ..Default::default()
                    };
                    match functions.vkGetImageMemoryRequirements2KHR {
                        Some(query) => query(loader.handle, &info, &mut answer),
                        None => {
                            answer.memory_requirements = loader.get_image_memory_requirements(image)
                        }
                    }
                    (AllocationKind::Image, Tiling::Unknown)
                }
            }
        };
        Needs {
            requirements: answer.memory_requirements,
            kind,
            tiling,
            usage: 0,
            resource: Some(resource),
            prefers_dedicated: dedicated.prefers_dedicated_allocation != vk::FALSE,
            requires_dedicated: dedicated.requires_dedicated_allocation != vk::FALSE,
        }
    }

    /// Asks the driver what one plane of an image needs.
    ///
    /// # Safety
    ///
    /// `image` is live, disjoint and has that plane.
    pub(super) unsafe fn plane_needs(
        &self,
        image: vk::Image,
        plane_aspect: vk::ImageAspectFlagBits,
    ) -> Result<Needs> {
        let query = loaded(
            self.functions.vkGetImageMemoryRequirements2KHR,
            "vkGetImageMemoryRequirements2",
        )?;
        let plane = vk::ImagePlaneMemoryRequirementsInfo {
            plane_aspect,
            ..Default::default()
        };
        let info = vk::ImageMemoryRequirementsInfo2 {
            p_next: ptr::from_ref(&plane).cast(),
            image,
            ..Default::default()
        };
        let mut answer = vk::MemoryRequirements2::default();
        // SAFETY: the caller's contract.
        unsafe { query(self.loader.handle, &info, &mut answer) };
        Ok(Needs {
            resource: Some(Resource::Image(image)),
            ..Needs::raw(answer.memory_requirements)
        })
    }

    /// # Safety
    ///
    /// `resource` is live, unbound and fits `memory` at `memory_offset`; no other thread is mapping
    /// or freeing `memory`; `p_next` is null or a valid chain.
    #[inline(always)]
    pub(super) unsafe fn bind(
        &self,
        resource: Resource,
        memory: vk::DeviceMemory,
        memory_offset: u64,
        p_next: *const c_void,
    ) -> Result<()> {
        const BIND2: &str =
            "vkBindBufferMemory2 and vkBindImageMemory2 (Vulkan 1.1 or VK_KHR_bind_memory2)";
        let loader = &*self.loader;
        // SAFETY: the caller's contract.
        unsafe {
            match resource {
                Resource::Buffer(buffer) if p_next.is_null() => loader
                    .bind_buffer_memory(buffer, memory, memory_offset)
                    .or_error("vkBindBufferMemory"),
                Resource::Image(image) if p_next.is_null() => loader
                    .bind_image_memory(image, memory, memory_offset)
                    .or_error("vkBindImageMemory"),
                Resource::Buffer(buffer) => {
                    let info = vk::BindBufferMemoryInfo {
                        p_next,
                        buffer,
                        memory,
                        memory_offset,
                        ..Default::default()
                    };
                    loaded(self.functions.vkBindBufferMemory2KHR, BIND2)?(loader.handle, 1, &info)
                        .or_error("vkBindBufferMemory2")
                }
                Resource::Image(image) => {
                    let info = vk::BindImageMemoryInfo {
                        p_next,
                        image,
                        memory,
                        memory_offset,
                        ..Default::default()
                    };
                    loaded(self.functions.vkBindImageMemory2KHR, BIND2)?(loader.handle, 1, &info)
                        .or_error("vkBindImageMemory2")
                }
            }
        }
    }
}

/// The driver's largest allocation and largest buffer, where the Vulkan version can tell them.
fn size_limits(
    instance: &InstanceLoader,
    physical: vk::PhysicalDevice,
    version: u32,
) -> (u64, u64) {
    let mut buffer = vk::PhysicalDeviceMaintenance4Properties {
        max_buffer_size: u64::MAX,
        ..Default::default()
    };
    let mut allocation = vk::PhysicalDeviceMaintenance3Properties {
        max_memory_allocation_size: u64::MAX,
        ..Default::default()
    };
    if version >= vk::API_VERSION_1_3 {
        allocation.p_next = ptr::from_mut(&mut buffer).cast();
    }
    let mut properties = vk::PhysicalDeviceProperties2 {
        p_next: ptr::from_mut(&mut allocation).cast(),
        ..Default::default()
    };
    if let Some(query) = instance
        .get_physical_device_properties2
        .filter(|_| version >= vk::API_VERSION_1_1)
    {
        // SAFETY: the version has the function and each struct of the chain, which outlives the call.
        unsafe { query(physical, &mut properties) };
    }
    (
        allocation.max_memory_allocation_size,
        buffer.max_buffer_size,
    )
}
