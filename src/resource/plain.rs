//! The common resource: exclusive, alone on an allocation of a default pool, and never moved.

use super::{
    audience::Audience,
    lazy_box::LazyBox,
    memory::{Abilities, Contents, Member, Memory, State},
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
    sync::{atomic::AtomicU64, Arc},
};

/// The top bits of [`Plain::bits`], which no usage has.
const IMAGE: u32 = 1 << 31;
const OPTIMAL: u32 = 1 << 30;
const FOR_HOST: u32 = 1 << 29;
const USAGE: u32 = FOR_HOST - 1;

/// It needs no host allocation until something has to be remembered of it, such as a copy. It is
/// packed, since among thousands most of a drop is spent waiting for the CPU's cache.
#[derive(Debug)]
pub(crate) struct Plain {
    pub handle: u64,
    pub allocator: Arc<Allocator>,
    pub allocation: Allocation,
    pub last_frame: AtomicU64,
    /// Once it exists, it is what frees the resource.
    memory: LazyBox<Memory>,
    /// A buffer's bytes; 0 for an image.
    pub size: u32,
    bits: u32,
}

impl Plain {
    /// Whether a resource with no pointers in its create-info, and no initial layout, can be one.
    #[inline]
    pub fn suits(allocator: &Allocator, placement: &Placement, size: u64, usage: u32) -> bool {
        let fits = size <= u32::MAX.into() && usage <= USAGE;
        // A callback may ask for the resource's info while the table that has it is locked.
        fits && placement.is_plain() && !allocator.has_callbacks()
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
        size: u64,
        caller: &'static Location<'static>,
        create: impl FnOnce(&Device) -> Result<(Resource, Needs)>,
    ) -> Result<Self> {
        // Put together afterwards, so that the parts stay in registers until then.
        let (handle, allocation, bits) = allocator.call(
            #[inline(always)]
            |core| {
                let request = placement.request_reader(caller)?;
                let (resource, mut needs) = create(&core.device)?;
                placement.raise_alignment(&mut needs);
                // SAFETY: the caller's contract.
                let (allocation, info) = unsafe { core.allocate(&needs, request, Origin::Owned) }?;
                let bit = |is_set, bit| if is_set { bit } else { 0 };
                let bits = needs.usage
                    | bit(matches!(resource, Resource::Image(_)), IMAGE)
                    | bit(needs.tiling == Tiling::Optimal, OPTIMAL)
                    | bit(!info.mapped.is_null(), FOR_HOST);
                Ok((resource.raw(), allocation, bits))
            },
        )?;
        Ok(Self {
            allocator: allocator.clone(),
            handle,
            allocation,
            last_frame: AtomicU64::new(0),
            memory: LazyBox::new(),
            size: size as u32,
            bits,
        })
    }

    #[inline]
    fn resource(&self) -> Resource {
        match self.bits & IMAGE != 0 {
            true => Resource::Image(vk::Image(self.handle)),
            false => Resource::Buffer(vk::Buffer(self.handle)),
        }
    }

    #[inline]
    pub fn abilities(&self) -> Abilities {
        Abilities {
            for_host: self.bits & FOR_HOST != 0,
            ..Abilities::default()
        }
    }

    #[inline]
    pub fn usage(&self) -> u32 {
        self.bits & USAGE
    }

    pub fn info(&self) -> AllocationInfo {
        let info = self.allocator.call(|core| core.info(&self.allocation));
        info.expect("it keeps its allocator and its allocation alive")
    }

    #[inline]
    pub fn memory(&self) -> &Memory {
        self.memory.get().unwrap_or_else(|| self.make_memory())
    }

    /// What [`Self::memory`] has behind its lock, with every frame's use taken in.
    #[inline]
    pub fn state_mut(&mut self) -> &mut State {
        self.memory();
        let state = self.memory.get_mut().expect("it has been made").state_mut();
        state.tracking.catch_up(&self.allocator, &self.last_frame);
        state
    }

    #[cold]
    fn make_memory(&self) -> &Memory {
        let info = self.info();
        let member = Member {
            key: 0,
            resource: self.resource(),
            span: 0..info.size,
            // Without a chain there are only these two.
            tiling: if self.bits & OPTIMAL != 0 {
                Tiling::Optimal
            } else {
                Tiling::Linear
            },
            is_aligned_by_chance: false,
            layout: vk::ImageLayout::UNDEFINED,
            movable: None,
            audience: Audience::exclusive(self.usage()),
        };
        let contents = Contents::new(self.allocation, info, None, Some(member));
        let memory = Memory::new(&self.allocator, self.abilities(), contents);
        if let Err(mut second) = self.memory.set(Box::new(memory)) {
            // Another thread's came first, and is the one to free the resource.
            second.state_mut().contents = Contents::nothing();
        }
        self.memory.get().expect("it has been set")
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
        if self.memory.get().is_some() {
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
