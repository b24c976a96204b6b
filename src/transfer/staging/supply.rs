//! Finding memory for a staging buffer, and making do with less when there is little.

use crate::{
    allocator::{core::Core, timeline::Timeline},
    resource::{
        binding::Binding,
        tracking::{Access, User},
        view::Locked,
    },
    transfer::MIN_STAGING_SIZE,
    Allocator, Buffer, ErrorKind, Placement, Result,
};
use erupt::vk::{self, MemoryPropertyFlags as Properties};
use std::{iter, sync::Arc};

/// Smaller pieces are not worth a submission each.
pub(super) const LAST_RESORT_SIZE: u64 = 4 << 10;
/// How many calls make do after a shortage, since asking in vain costs driver calls.
const PAUSE: u32 = 32;

#[derive(Clone, Copy)]
pub(in crate::transfer) enum Direction {
    Upload,
    Readback,
}

impl Direction {
    fn placement(self) -> Placement {
        match self {
            Self::Upload => Placement::staging().name("(upload staging)"),
            Self::Readback => Placement::readback().name("(readback staging)"),
        }
    }

    /// The BAR is scarce, and uncached memory slow to read, so a smaller buffer elsewhere is better.
    fn suitable_types(self, core: &Core) -> u32 {
        let having = |property, is_set| {
            let types = core.device.memory_types().iter().enumerate();
            types
                .filter(|(_, one)| one.property_flags.contains(Properties::HOST_VISIBLE))
                .filter(|(_, one)| one.property_flags.contains(property) == is_set)
                .fold(0, |bits, (index, _)| bits | 1 << index)
        };
        let cached = having(Properties::HOST_CACHED, true);
        match (self, having(Properties::DEVICE_LOCAL, false)) {
            (Self::Readback, _) if cached != 0 => cached,
            (_, 0) => u32::MAX,
            (_, on_host) => on_host,
        }
    }
}

#[derive(Clone)]
pub(in crate::transfer) struct Staging {
    buffer: Arc<Buffer>,
    /// It is never moved.
    pub binding: Binding,
    pub size: u64,
}

impl Staging {
    fn new(buffer: Buffer) -> Self {
        let mut locked = buffer.view().lock();
        locked.tracking().is_internal = true;
        let binding = locked.binding();
        drop(locked);
        Self {
            binding,
            size: buffer.size(),
            buffer: Arc::new(buffer),
        }
    }

    /// A buffer for one use, placed like any of the caller's.
    pub(super) fn separate(
        allocator: &Arc<Allocator>,
        direction: Direction,
        size: u64,
    ) -> Result<Self> {
        let usage = vk::BufferUsageFlags::empty();
        Buffer::new(allocator, size, usage, direction.placement()).map(Self::new)
    }

    pub fn lock(&self) -> Locked<'_> {
        self.buffer.view().lock()
    }

    /// Keeps it alive for the open batch of `timeline`.
    pub fn record_use(&self, timeline: &Arc<Timeline>) {
        self.lock().tracking().record(timeline, Access::Write);
    }

    /// Whether every batch that used it has been seen to be done.
    pub fn is_idle(&self) -> bool {
        (self.lock().tracking().blocker(User::Host, Access::Write)).is_none()
    }
}

/// A staging buffer that is replaced only once a larger one is in hand.
pub(super) struct Supply {
    direction: Direction,
    pub buffer: Option<Staging>,
    /// The calls left before it tries to grow again.
    pause: u32,
}

impl Supply {
    pub fn new(direction: Direction) -> Self {
        Self {
            direction,
            buffer: None,
            pause: 0,
        }
    }

    pub fn size(&self) -> u64 {
        self.buffer.as_ref().map_or(0, |buffer| buffer.size)
    }

    /// Allocates `size` more bytes and frees them, to see whether there is room.
    pub fn probe(&self, allocator: &Arc<Allocator>, size: u64) -> Result<()> {
        allocate(allocator, size, &self.direction.placement()).map(drop)
    }

    pub fn free(&mut self) {
        (self.buffer, self.pause) = (None, 0);
    }

    /// Has the next [`Self::grow`] try, for a call that may fail otherwise.
    pub fn end_pause(&mut self) {
        self.pause = 0;
    }

    /// Takes what suitable memory has, from `wanted` down to `least`. Finding none is no error.
    pub fn grow(
        &mut self,
        core: &Core,
        allocator: &Arc<Allocator>,
        wanted: u64,
        least: u64,
    ) -> Result<()> {
        if self.pause > 0 {
            self.pause -= 1;
            return Ok(());
        }
        let suitable = self.direction.suitable_types(core);
        let types = match &self.buffer {
            // Having had to go elsewhere, it must not be stuck at its first size.
            Some(held) if suitable & 1 << held.buffer.allocation_info().memory_type == 0 => {
                u32::MAX
            }
            _ => suitable,
        };
        let placement = (self.direction.placement().memory_types(types)).without_waiting();
        let outcome = self.replace(allocator, placement, wanted, least.max(MIN_STAGING_SIZE));
        // The driver may allow buffers none of the suitable types.
        let unsupported = ErrorKind::Vulkan(vk::Result::ERROR_FEATURE_NOT_PRESENT);
        match outcome {
            Err(error) if !error.is_lack_of_room() && *error.kind() != unsupported => {
                return Err(error)
            }
            _ if self.size() < wanted => self.pause = PAUSE,
            _ => {}
        }
        Ok(())
    }

    /// The last resort: any memory that can be mapped, and less of it.
    pub fn grow_anywhere(
        &mut self,
        allocator: &Arc<Allocator>,
        wanted: u64,
        least: u64,
    ) -> Result<()> {
        let placement = self.direction.placement();
        self.replace(allocator, placement, wanted, least.max(LAST_RESORT_SIZE))
    }

    /// Halves `wanted`, which is more than it has, until there is room.
    fn replace(
        &mut self,
        allocator: &Arc<Allocator>,
        placement: Placement,
        wanted: u64,
        least: u64,
    ) -> Result<()> {
        let held = self.size();
        let halve = |&size: &u64| (size > least).then(|| least.max(size / 2));
        let mut cause = None;
        for size in iter::successors(Some(wanted), halve).take_while(|&size| size > held) {
            match allocate(allocator, size, &placement) {
                Ok(buffer) => {
                    self.buffer = Some(Staging::new(buffer));
                    return Ok(());
                }
                Err(error) if error.is_lack_of_room() => cause = cause.or(Some(error)),
                Err(error) => return Err(error),
            }
        }
        cause.map_or(Ok(()), Err)
    }
}

/// Dedicated if possible, so that it takes no more than its size and pins no block.
fn allocate(allocator: &Arc<Allocator>, size: u64, placement: &Placement) -> Result<Buffer> {
    let create = |placement| Buffer::new(allocator, size, vk::BufferUsageFlags::empty(), placement);
    match create(placement.clone().dedicated()) {
        Err(cause) if cause.is_lack_of_room() => create(placement.clone().never_allocate())
            .map_err(|error| match error.kind() {
                ErrorKind::Vulkan(_) if !error.is_lack_of_room() => error,
                _ => cause,
            }),
        outcome => outcome,
    }
}
