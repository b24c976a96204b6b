//! What the allocator should hold, kept without asking it: requests on one side, and on the
//! other the memory objects and bytes that the simulator sees.

use std::collections::HashMap;
use std::ffi::{c_void, CStr, CString};

use erupt::vk;
use vma_erupt::{
    Allocation, Allocator, AllocatorPool, AllocatorPoolCreateFlags, AllocatorPoolCreateInfo,
};

use super::resources::Blueprint;
use crate::support::{assert_same_bytes, Gpu, MemoryRecord, Resource};

/// How the contents are laid out, which decides what may share a granularity page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tiling {
    Linear,
    Optimal,
    /// Raw memory, to which either may be bound.
    Unknown,
}

#[derive(Clone, Debug)]
pub enum UserData {
    Pointer(usize),
    CopiedString(CString),
}

impl UserData {
    pub fn as_ptr(&self) -> *mut c_void {
        match self {
            Self::Pointer(address) => *address as *mut c_void,
            Self::CopiedString(text) => text.as_ptr().cast_mut().cast(),
        }
    }
}

/// Where an allocation lies, and the rules for that.
#[derive(Clone, Copy, Debug)]
pub struct Place {
    pub memory: MemoryRecord,
    pub offset: u64,
    pub requirements: vk::MemoryRequirements,
    pub tiling: Tiling,
    pub pool: Option<PoolId>,
    pub dedicated: bool,
}

impl Place {
    pub fn end(&self) -> u64 {
        self.offset + self.requirements.size
    }
}

pub struct Entry {
    pub allocation: Allocation,
    pub place: Place,
    pub resource: Option<(Resource, Blueprint)>,
    pub bytes: Vec<u8>,
    pub user_data: UserData,
    pub persistently_mapped: bool,
    /// The pointer of each `map_memory` that is not yet undone.
    pub maps: Vec<*mut u8>,
}

impl Entry {
    pub fn host_visible(&self) -> bool {
        self.place
            .memory
            .flags
            .contains(vk::MemoryPropertyFlags::HOST_VISIBLE)
    }

    /// Asserts that the allocation is where it was, and has kept its bytes and its user data.
    pub fn check(&self, gpu: &Gpu, allocator: &Allocator) {
        let Place { memory, offset, .. } = self.place;
        let info = allocator.get_allocation_info(&self.allocation).unwrap();
        assert_eq!(info.get_device_memory(), memory.handle);
        assert_eq!(info.get_memory_type(), memory.memory_type);
        assert_eq!(info.get_offset() as u64, offset);
        assert_eq!(info.get_size(), self.bytes.len());
        if let Some((resource, _)) = self.resource {
            assert_eq!(gpu.sim.binding(resource), Some((memory.handle, offset)));
        }
        assert_same_bytes(
            &gpu.sim.read_memory(memory.handle, offset, self.bytes.len()),
            &self.bytes,
        );

        let mapped = self.host_visible() && (self.persistently_mapped || !self.maps.is_empty());
        assert_eq!(
            !info.get_mapped_data().is_null(),
            mapped,
            "{:#?}",
            self.place
        );
        assert!(self
            .maps
            .iter()
            .all(|&pointer| pointer == info.get_mapped_data()));

        match &self.user_data {
            UserData::Pointer(address) => assert_eq!(info.get_user_data() as usize, *address),
            UserData::CopiedString(text) => {
                assert_ne!(info.get_user_data(), self.user_data.as_ptr(), "not a copy");
                // SAFETY: the allocator keeps its copy until the user data next changes.
                let copy = unsafe { CStr::from_ptr(info.get_user_data().cast()) };
                assert_eq!(copy, &**text);
            }
        }
    }
}

pub type PoolId = u64;

#[derive(Clone)]
pub struct Pool {
    pub id: PoolId,
    pub handle: AllocatorPool,
    pub info: AllocatorPoolCreateInfo,
}

impl Pool {
    pub fn allows_dedicated(&self) -> bool {
        self.info.block_size == 0 && self.info.max_block_count == 0 && !self.is_linear()
    }

    pub fn is_linear(&self) -> bool {
        self.info
            .flags
            .contains(AllocatorPoolCreateFlags::LINEAR_ALGORITHM)
    }
}

#[derive(Default)]
pub struct Model {
    /// Oldest first.
    pub entries: Vec<Entry>,
    pub pools: Vec<Pool>,
    /// The pool that each live memory object was allocated for, by its serial number.
    pub owners: HashMap<u64, Option<PoolId>>,
}

impl Model {
    /// Credits `pool` with the memory objects that have appeared since the last call.
    pub fn note_new_memory(&mut self, gpu: &Gpu, pool: Option<PoolId>) {
        let owner = |serial| (serial, self.owners.get(&serial).copied().unwrap_or(pool));
        self.owners = gpu
            .sim
            .memories()
            .iter()
            .map(|memory| owner(memory.serial))
            .collect();
    }

    /// Asserts that `new` meets its requirements and keeps clear of every allocation so far.
    pub fn check_place(&self, gpu: &Gpu, new: &Place) {
        let limits = &gpu.sim.properties.limits;
        let memory = new.memory;
        assert_eq!(
            new.offset % new.requirements.alignment,
            0,
            "misaligned: {new:#?}"
        );
        assert!(new.end() <= memory.size, "out of bounds: {new:#?}");
        let allowed = new.requirements.memory_type_bits & (1 << memory.memory_type) != 0;
        assert!(allowed, "forbidden memory type: {new:#?}");
        assert_eq!(
            self.owners[&memory.serial], new.pool,
            "in another pool's memory: {new:#?}"
        );

        let ignore = AllocatorPoolCreateFlags::IGNORE_BUFFER_IMAGE_GRANULARITY;
        let ignored = self
            .pools
            .iter()
            .any(|pool| Some(pool.id) == new.pool && pool.info.flags.contains(ignore));
        let non_coherent = memory.flags.contains(vk::MemoryPropertyFlags::HOST_VISIBLE)
            && !memory
                .flags
                .contains(vk::MemoryPropertyFlags::HOST_COHERENT);

        let places = self.entries.iter().map(|entry| &entry.place);
        for old in places.filter(|old| old.memory.handle == memory.handle) {
            let keep_apart = |unit: u64, problem: &str| {
                let apart = |low: &Place, high: &Place| (low.end() - 1) / unit < high.offset / unit;
                assert!(
                    apart(old, new) || apart(new, old),
                    "{problem}: {old:#?} and {new:#?}"
                );
            };
            assert!(
                !old.dedicated && !new.dedicated,
                "shared dedicated memory: {new:#?}"
            );
            keep_apart(1, "overlap");
            if !ignored && (old.tiling != new.tiling || new.tiling == Tiling::Unknown) {
                keep_apart(limits.buffer_image_granularity, "shared granularity page");
            }
            if non_coherent {
                keep_apart(limits.non_coherent_atom_size, "shared non-coherent atom");
            }
        }
    }
}
