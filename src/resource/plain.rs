//! The common resource: exclusive, alone on an allocation of a default pool, and never moved.

use super::{
    audience::Audience,
    memory::{Abilities, Contents, Member, Memory},
    Placement,
};
use crate::{
    allocator::{
        core::Origin,
        device::{Device, Needs, Resource, Tiling},
        garbage::Garbage,
    },
    util::prefetch,
    Allocation, AllocationInfo, Allocator, Result,
};
use erupt::vk;
use std::{
    panic::Location,
    sync::{atomic::AtomicU64, Arc, OnceLock},
};

/// It needs no host allocation until something has to be remembered of it, such as a copy.
#[derive(Debug)]
pub(crate) struct Plain {
    pub handle: u64,
    pub allocator: Arc<Allocator>,
    pub allocation: Allocation,
    pub last_frame: AtomicU64,
    /// Once it exists, it is what frees the resource.
    memory: OnceLock<Arc<Memory>>,
    usage: u32,
    tiling: Tiling,
    is_image: bool,
    for_host: bool,
}

impl Plain {
    /// Whether a resource with no pointers in its create-info, and no initial layout, can be one.
    #[inline]
    pub fn suits(allocator: &Allocator, placement: &Placement) -> bool {
        // A callback may ask for the resource's info while the table that has it is locked.
        placement.is_plain() && !allocator.has_callbacks()
    }

    /// Gives memory to the resource that `create` makes, or destroys it.
    ///
    /// # Safety
    ///
    /// `create` returns a new resource of the device, with what that needs.
    #[inline(always)]
    pub unsafe fn new(
        allocator: &Arc<Allocator>,
        placement: &Placement,
        caller: &'static Location<'static>,
        create: impl FnOnce(&Device) -> Result<(Resource, Needs)>,
    ) -> Result<Self> {
        // Put together afterwards, so that the parts stay in registers until then.
        let (resource, allocation, usage, tiling, for_host) = allocator.call(
            #[inline(always)]
            |core| {
                let request = placement.request(caller)?;
                let (resource, mut needs) = create(&core.device)?;
                placement.raise_alignment(&mut needs);
                // SAFETY: the caller's contract.
                let (allocation, info) = unsafe { core.back(&needs, request, Origin::Owned) }?;
                Ok((
                    resource,
                    allocation,
                    needs.usage,
                    needs.tiling,
                    !info.mapped.is_null(),
                ))
            },
        )?;
        Ok(Self {
            allocator: allocator.clone(),
            handle: resource.raw(),
            allocation,
            last_frame: AtomicU64::new(0),
            memory: OnceLock::new(),
            usage,
            tiling,
            is_image: matches!(resource, Resource::Image(_)),
            for_host,
        })
    }

    #[inline]
    fn resource(&self) -> Resource {
        match self.is_image {
            true => Resource::Image(vk::Image(self.handle)),
            false => Resource::Buffer(vk::Buffer(self.handle)),
        }
    }

    #[inline]
    pub fn abilities(&self) -> Abilities {
        Abilities {
            for_host: self.for_host,
            ..Abilities::default()
        }
    }

    pub fn info(&self) -> AllocationInfo {
        let info = self.allocator.call(|core| core.info(&self.allocation));
        info.expect("it keeps its allocator and its allocation alive")
    }

    #[inline]
    pub fn memory(&self) -> &Arc<Memory> {
        self.memory.get_or_init(|| {
            let info = self.info();
            let member = Member {
                key: 0,
                resource: self.resource(),
                span: 0..info.size,
                tiling: self.tiling,
                layout: vk::ImageLayout::UNDEFINED,
                movable: None,
                audience: Audience::exclusive(self.usage),
            };
            let contents = Contents::new(self.allocation, info, None, Some(member));
            Arc::new(Memory::new(&self.allocator, self.abilities(), contents))
        })
    }

    #[inline(never)]
    fn keep_for_frames(&self) {
        let garbage = Garbage::Resource(self.allocator.clone(), self.resource(), self.allocation);
        self.allocator.timelines.keep_for_frames(garbage);
    }
}

impl Drop for Plain {
    #[inline]
    fn drop(&mut self) {
        // Most drivers' handles are pointers, so their cache miss can overlap the handle table's.
        prefetch(self.handle as usize);
        if self.memory.get_mut().is_some() {
            return;
        }
        if self.allocator.timelines.may_have_frames() {
            return self.keep_for_frames();
        }
        // SAFETY: no frame is in flight, and a use by a transfer would have made its memory.
        unsafe {
            self.allocator
                .free_owned(Some(self.resource()), &self.allocation)
        };
    }
}
