//! Buffers and images: what they ask of their memory, and whether a bind honours it.

use erupt::vk;

use super::objects::Object;
use super::pages::Extent;
use super::parking::Use;
use super::queues::Tracked;
use super::sparse::Dense;
use super::{chain, Device, MemoryRecord};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Resource {
    Buffer(vk::Buffer),
    Image(vk::Image),
}

impl Resource {
    pub(super) const LEAST: Self = Self::Buffer(vk::Buffer(0));
}

/// Whether the driver wants a resource to have a memory object of its own.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Dedicated {
    #[default]
    Indifferent,
    Preferred,
    Required,
}

/// What resources created from now on will ask for.
#[derive(Clone, Copy, Default)]
pub struct Demands {
    forbidden_types: u32,
    image_alignment: u64,
    dedicated: Dedicated,
}

#[derive(Clone, Copy, Default)]
pub struct Needs {
    pub requirements: vk::MemoryRequirements,
    dedicated: Dedicated,
}

pub struct ResourceState {
    pub needs: Needs,
    pub binding: Option<(vk::DeviceMemory, u64)>,
    pub is_optimal_image: bool,
    is_sparse: bool,
    /// Each plane of such an image is bound by itself.
    is_disjoint: bool,
    /// Set once it is bound, if shared pages are reported.
    extent: Option<Extent>,
}

impl Needs {
    /// Adds the simulated needs to the driver's answer.
    ///
    /// # Safety
    ///
    /// `out.p_next` must be a valid chain.
    pub unsafe fn amend(self, out: &mut vk::MemoryRequirements2) {
        let requirements = &mut out.memory_requirements;
        requirements.memory_type_bits = self.requirements.memory_type_bits;
        requirements.alignment = requirements.alignment.max(self.requirements.alignment);
        // SAFETY: the caller vouches for the chain, and the type tag tells the structure.
        unsafe {
            for (kind, link) in chain(out.p_next) {
                if kind == vk::StructureType::MEMORY_DEDICATED_REQUIREMENTS {
                    let out = &mut *link.cast::<vk::MemoryDedicatedRequirements>();
                    out.prefers_dedicated_allocation |=
                        u32::from(self.dedicated != Dedicated::Indifferent);
                    out.requires_dedicated_allocation |=
                        u32::from(self.dedicated == Dedicated::Required);
                }
            }
        }
    }

    /// The rule, if any, that binding `resource` at `offset` in `memory` breaks.
    fn check(&self, resource: Resource, memory: &MemoryRecord, offset: u64) -> Result<(), String> {
        let vk::MemoryRequirements {
            size,
            alignment,
            memory_type_bits,
        } = self.requirements;
        let index = memory.memory_type;
        if memory_type_bits & (1 << index) == 0 {
            return Err(format!(
                "type {index} is not in memoryTypeBits {memory_type_bits:#b}"
            ));
        }
        if offset % alignment != 0 {
            return Err(format!(
                "offset {offset} breaks its alignment of {alignment}"
            ));
        }
        if offset.saturating_add(size) > memory.size {
            return Err(format!(
                "{size} bytes at {offset} do not fit in {}",
                memory.size
            ));
        }
        match memory.dedicated_to {
            Some(owner) if owner != resource => {
                Err(format!("the memory is dedicated to {owner:?}"))
            }
            None if self.dedicated == Dedicated::Required => {
                Err("it requires a dedicated allocation".to_owned())
            }
            _ => Ok(()),
        }
    }
}

impl Device {
    /// Makes resources created from now on prefer or require a dedicated allocation.
    pub fn set_dedicated(&self, dedicated: Dedicated) {
        self.state().demands.dedicated = dedicated;
    }

    /// Limits the `memoryTypeBits` of resources created from now on. `u32::MAX` lifts the limit.
    pub fn restrict_memory_types(&self, allowed: u32) {
        self.state().demands.forbidden_types = !allowed;
    }

    /// Has images created from now on ask for at least this alignment.
    pub fn set_image_alignment(&self, alignment: u64) {
        self.state().demands.image_alignment = alignment;
    }

    /// The memory and offset that a live resource is bound to.
    #[track_caller]
    pub fn binding(&self, resource: Resource) -> Option<(vk::DeviceMemory, u64)> {
        self.state()
            .resources
            .get(&resource)
            .expect("the resource is alive")
            .binding
    }

    /// What a live resource reports, without counting as a call.
    #[track_caller]
    pub fn requirements(&self, resource: Resource) -> vk::MemoryRequirements {
        self.state()
            .resources
            .get(&resource)
            .expect("the resource is alive")
            .needs
            .requirements
    }

    pub(super) fn needs(&self, resource: Resource) -> Needs {
        let needs = self
            .state()
            .resources
            .get(&resource)
            .map(|state| state.needs);
        needs.unwrap_or_else(|| {
            self.violation(format_args!("{resource:?} is queried but is not alive"));
            Needs::default()
        })
    }

    /// The simulated types for something that the driver allows in `real_bits`.
    pub(super) fn offered_types(&self, real_bits: u32, is_transient: bool) -> u32 {
        let mut barred = vk::MemoryPropertyFlags::PROTECTED;
        barred.set(vk::MemoryPropertyFlags::LAZILY_ALLOCATED, !is_transient);
        let types = self.memory_types().iter().enumerate();
        let bits =
            types.map(|(index, one)| u32::from(!one.property_flags.intersects(barred)) << index);
        bits.sum::<u32>() & self.backing.allowed_by(real_bits)
    }

    /// The needs of a buffer, or of `image`, for which the driver reports `real`.
    pub(super) fn needs_of_new(
        &self,
        real: vk::MemoryRequirements,
        image: Option<&vk::ImageCreateInfo>,
    ) -> Needs {
        let transient = image.is_some_and(|info| {
            info.usage
                .contains(vk::ImageUsageFlags::TRANSIENT_ATTACHMENT)
        });
        let offered = self.offered_types(real.memory_type_bits, transient);
        let Demands {
            forbidden_types,
            image_alignment,
            dedicated,
        } = self.state().demands;
        let requirements = vk::MemoryRequirements {
            memory_type_bits: offered & !forbidden_types,
            alignment: real.alignment.max(image.map_or(0, |_| image_alignment)),
            ..real
        };
        Needs {
            requirements,
            dedicated,
        }
    }

    /// # Safety
    ///
    /// That of `vkCreateBuffer`.
    pub(super) unsafe fn create_buffer(
        &self,
        info: &vk::BufferCreateInfo,
        callbacks: Option<&vk::AllocationCallbacks>,
    ) -> Result<vk::Buffer, vk::Result> {
        // SAFETY: the caller's arguments are passed on, with fewer flags at most.
        unsafe {
            let (plain, sharers) = self.unshare(info.dense());
            let buffer = self.real.device.create_buffer(&plain, callbacks).result()?;
            self.track_in_queues(Resource::Buffer(buffer), Tracked::buffer(info, sharers));
            let real = self.real.device.get_buffer_memory_requirements(buffer);
            let state = ResourceState {
                needs: self.needs_of_new(real, None),
                binding: None,
                is_optimal_image: false,
                is_disjoint: false,
                extent: None,
                is_sparse: info.flags != info.dense().flags,
            };
            self.track(Resource::Buffer(buffer), state, real, callbacks)?;
            Ok(buffer)
        }
    }

    /// # Safety
    ///
    /// That of `vkCreateImage`.
    pub(super) unsafe fn create_image(
        &self,
        info: &vk::ImageCreateInfo,
        callbacks: Option<&vk::AllocationCallbacks>,
    ) -> Result<vk::Image, vk::Result> {
        // SAFETY: the caller's arguments are passed on, with fewer flags at most.
        unsafe {
            let (plain, sharers) = self.unshare(info.dense());
            let image = self.real.device.create_image(&plain, callbacks).result()?;
            self.track_in_queues(Resource::Image(image), Tracked::image(info, sharers));
            // A disjoint image has requirements only for each of its planes.
            let is_disjoint = info.flags.contains(vk::ImageCreateFlags::DISJOINT);
            let real = match is_disjoint {
                true => vk::MemoryRequirements {
                    alignment: 1,
                    size: 0,
                    memory_type_bits: u32::MAX,
                },
                false => self.real.device.get_image_memory_requirements(image),
            };
            let state = ResourceState {
                needs: self.needs_of_new(real, Some(info)),
                binding: None,
                is_optimal_image: info.tiling != vk::ImageTiling::LINEAR,
                is_disjoint,
                extent: None,
                is_sparse: info.flags != info.dense().flags,
            };
            self.track(Resource::Image(image), state, real, callbacks)?;
            Ok(image)
        }
    }

    /// Follows a new resource, or destroys it again if no simulated memory could hold it.
    ///
    /// # Safety
    ///
    /// `resource` must have just been created with `callbacks`.
    unsafe fn track(
        &self,
        resource: Resource,
        state: ResourceState,
        real: vk::MemoryRequirements,
        callbacks: Option<&vk::AllocationCallbacks>,
    ) -> Result<(), vk::Result> {
        self.created(Object::Resource(resource), callbacks);
        self.state().resources.insert(resource, state);
        if self.offered_types(real.memory_type_bits, true) != 0 {
            return Ok(());
        }
        // SAFETY: nothing has used the resource.
        unsafe { self.destroy(Object::Resource(resource), callbacks) };
        Err(self.violation(
            "the real driver allows this resource in no memory that stands behind the simulated \
             GPU's; run this GPU on a software driver",
        ))
    }

    pub(super) fn forget_resource(&self, resource: Resource) {
        let state = &mut *self.state();
        if let Some(extent) = state
            .resources
            .remove(&resource)
            .and_then(|known| known.extent)
        {
            state.edges.remove(resource, &extent);
        }
    }

    /// Calls `real` if every bind is valid.
    pub(super) fn bind(
        &self,
        binds: impl IntoIterator<Item = (Resource, vk::DeviceMemory, u64)> + Clone,
        real: impl FnOnce() -> vk::Result,
    ) -> vk::Result {
        for (resource, memory, offset) in binds.clone() {
            if let Err(problem) = self.check_bind(resource, memory, offset) {
                return self.violation(format_args!("cannot bind {resource:?}: {problem}"));
            }
        }
        let memories: Vec<_> = binds.clone().into_iter().map(|bind| bind.1).collect();
        let result = self.while_using(Use::Bind, &memories, || match self.profile.hollow {
            true => vk::Result::SUCCESS,
            false => real(),
        });
        if result == vk::Result::SUCCESS {
            for (resource, memory, offset) in binds {
                self.note_binding(resource, memory, offset);
            }
        }
        result
    }

    fn note_binding(
        &self,
        resource: Resource,
        memory: vk::DeviceMemory,
        offset: u64,
    ) -> Option<()> {
        let state = &mut *self.state();
        let bound = state.resources.get_mut(&resource)?;
        bound.binding = Some((memory, offset));
        let size = bound.needs.requirements.size;
        if self.profile.reports_shared_pages && size > 0 {
            let extent = bound.extent.insert(Extent {
                memory: state.memories.get(&memory)?.record.serial,
                is_optimal: bound.is_optimal_image,
                bytes: offset..offset + size,
            });
            let page = self.properties.limits.buffer_image_granularity;
            let other = state.edges.insert(resource, extent, page)?;
            self.violation(format_args!(
                "{resource:?} at offset {offset} shares a page with {other:?}, though only one is \
                 an optimal image and bufferImageGranularity is {page}"
            ));
        }
        Some(())
    }

    fn check_bind(
        &self,
        resource: Resource,
        memory: vk::DeviceMemory,
        offset: u64,
    ) -> Result<(), String> {
        let state = self.state();
        let bound = state.resources.get(&resource).ok_or("it is not alive")?;
        let memory = state
            .memories
            .get(&memory)
            .ok_or("the memory is not alive")?;
        if bound.binding.is_some() && !bound.is_disjoint {
            return Err("it is already bound".to_owned());
        }
        if bound.is_sparse {
            return Err("it is sparse".to_owned());
        }
        bound.needs.check(resource, &memory.record, offset)
    }
}
