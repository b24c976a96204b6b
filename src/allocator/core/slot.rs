//! What is known of one allocation.

use super::{label::Label, slabs::Spot};
use crate::allocator::{device::Tiling, handles::AllocationKind};
use bitflags::bitflags;

bitflags! {
    #[derive(Clone, Copy)]
    pub(super) struct State: u8 {
        /// It holds an allocation. Otherwise it is vacant, and only its generation counts.
        const LIVE = 1;
        /// It reports a pointer whatever its map count.
        const ALWAYS_MAPPED = 1 << 1;
        /// `resource` was created with it, and is what a destroy call must name.
        const CREATED_RESOURCE = 1 << 2;
        /// It belongs to an owned object, and its handle never leaves the crate.
        const OWNED = 1 << 3;
        /// It is the source of a move that has not ended, or is still being made. It stays put.
        const MOVING = 1 << 4;
        /// Its guard bytes have been written.
        const GUARDED = 1 << 5;
        /// It is the place that a move goes to, or the one that it has left.
        const IN_TRANSIT = 1 << 6;
    }
}

/// One cache line, so that checking a handle misses the cache only once.
#[repr(align(64))]
pub(super) struct Slot {
    pub generation: u64,
    pub spot: Spot,
    /// The bytes asked for.
    pub size: u64,
    pub resource: u64,
    pub label: Option<Box<Label>>,
    pub usage: u32,
    pub map_count: u16,
    pub alignment_bits: u8,
    pub tiling: Tiling,
    pub kind: AllocationKind,
    pub state: State,
}

const _: () = assert!(size_of::<Slot>() == 64);

impl Slot {
    pub fn vacant() -> Self {
        Self {
            generation: 0,
            spot: Spot::default(),
            size: 0,
            resource: 0,
            label: None,
            usage: 0,
            map_count: 0,
            alignment_bits: 0,
            tiling: Tiling::Unknown,
            kind: AllocationKind::Raw,
            state: State::empty(),
        }
    }

    #[inline]
    pub fn is_live(&self) -> bool {
        self.state.contains(State::LIVE)
    }

    /// Whether a caller may have a pointer to it.
    #[inline]
    pub fn is_mapped(&self) -> bool {
        self.map_count > 0 || self.state.contains(State::ALWAYS_MAPPED)
    }

    pub fn name(&self) -> Option<&str> {
        self.label.as_ref()?.name.as_deref()
    }
}
