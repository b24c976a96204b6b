//! The driver's objects, its limits, and the rules of Vulkan that it watches.

use std::{collections::BTreeMap, rc::Rc};

use erupt::vk::{self, MemoryPropertyFlags as Properties};

use super::{occupancy::Occupant, resources::Needs, Config, Dedication, Shape, Spot};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    LargerThanHeap,
    OverHeapLimit,
    UnknownHandle,
    WrongMemoryType,
    Misaligned,
    OutOfBounds,
    Overlap,
    SharedPage,
    BoundTwice,
    BoundElsewhere,
    DedicatedToAnother,
    NotDedicated,
    WrongPool,
    MappedTwice,
    NotMapped,
    WrongAddress,
    BadFlushRange,
    UnmappedInUse,
    FreedInUse,
    Leak,
}

#[derive(Debug)]
pub struct Violation {
    pub rule: Rule,
    pub detail: String,
}

pub(super) struct Memory {
    pub memory_type: u32,
    pub size: u64,
    pub dedicated_to: Option<u64>,
    pub pool: Option<u64>,
    pub mapped: bool,
    /// By offset.
    pub occupants: BTreeMap<u64, Occupant>,
}

pub(super) struct Resource {
    pub needs: Needs,
    pub bound: Option<Spot>,
}

pub struct Driver {
    pub(super) config: Rc<Config>,
    pub(super) memories: BTreeMap<u64, Memory>,
    pub(super) resources: BTreeMap<u64, Resource>,
    /// The bytes of each heap that are in memory objects.
    pub allocated: Vec<u64>,
    /// The bytes of each heap that the program holds.
    pub occupied: Vec<u64>,
    /// The pool that the current call is for. New memory is taken to be that pool's.
    pub serving_pool: Option<u64>,
    pub most_objects: usize,
    last_serial: u64,
    violations: Vec<Violation>,
}

/// Where a memory object appears when it is mapped. Nothing is there.
pub(super) fn base_address(memory: u64) -> usize {
    (memory as usize % 0x4000 + 1) << 16
}

impl Driver {
    pub(super) fn new(config: Rc<Config>) -> Self {
        let heap_count = config.gpu.heaps.len();
        Self {
            config,
            memories: BTreeMap::new(),
            resources: BTreeMap::new(),
            allocated: vec![0; heap_count],
            occupied: vec![0; heap_count],
            serving_pool: None,
            most_objects: 0,
            last_serial: 0,
            violations: Vec::new(),
        }
    }

    pub(super) fn next_serial(&mut self) -> u64 {
        self.last_serial += 1;
        self.last_serial
    }

    pub(super) fn violate(&mut self, rule: Rule, detail: String) {
        self.violations.push(Violation { rule, detail });
    }

    /// Records each rule whose condition does not hold.
    pub(super) fn require(&mut self, rules: &[(bool, Rule)], detail: impl Fn() -> String) {
        for &(_, rule) in rules.iter().filter(|(holds, _)| !holds) {
            self.violate(rule, detail());
        }
    }

    pub(super) fn unknown(&mut self, call: &str, handle: u64) {
        self.violate(Rule::UnknownHandle, format!("{call} of {handle}"));
    }

    pub fn take_violations(&mut self) -> Vec<Violation> {
        std::mem::take(&mut self.violations)
    }

    pub fn check_for_leaks(&mut self) {
        let (memories, resources) = (self.memories.len(), self.resources.len());
        self.require(&[(memories + resources == 0, Rule::Leak)], || {
            format!("{memories} memory objects and {resources} resources")
        });
    }

    pub fn type_of(&self, memory: u64) -> u32 {
        self.memories[&memory].memory_type
    }

    pub(super) fn allocate(
        &mut self,
        memory_type: u32,
        size: u64,
        dedicated_to: Option<u64>,
    ) -> Result<u64, vk::Result> {
        let config = self.config.clone();
        let detail = || format!("vkAllocateMemory of {size} bytes in type {memory_type}");
        if memory_type >= u32::BITS || config.gpu.usable_types() & 1 << memory_type == 0 {
            self.violate(Rule::WrongMemoryType, detail());
            return Err(vk::Result::ERROR_OUT_OF_DEVICE_MEMORY);
        }
        let heap = config.gpu.heap_of(memory_type);
        let heap_size = config.gpu.heaps[heap].size;
        self.require(&[(size <= heap_size, Rule::LargerThanHeap)], detail);
        if self.memories.len() >= config.gpu.max_objects as usize {
            return Err(vk::Result::ERROR_TOO_MANY_OBJECTS);
        }
        if size > heap_size - self.allocated[heap] {
            return Err(vk::Result::ERROR_OUT_OF_DEVICE_MEMORY);
        }
        self.allocated[heap] += size;
        let within_limit = self.allocated[heap] <= config.capacity(heap);
        self.require(&[(within_limit, Rule::OverHeapLimit)], detail);
        let handle = self.next_serial();
        let memory = Memory {
            memory_type,
            size,
            dedicated_to,
            pool: self.serving_pool,
            mapped: false,
            occupants: BTreeMap::new(),
        };
        self.memories.insert(handle, memory);
        self.most_objects = self.most_objects.max(self.memories.len());
        Ok(handle)
    }

    pub(super) fn free(&mut self, handle: u64) {
        let Some(memory) = self.memories.remove(&handle) else {
            return self.unknown("vkFreeMemory", handle);
        };
        self.allocated[self.config.gpu.heap_of(memory.memory_type)] -= memory.size;
        self.require(&[(memory.occupants.is_empty(), Rule::FreedInUse)], || {
            format!("vkFreeMemory of {handle}")
        });
    }

    pub(super) fn map(&mut self, handle: u64) -> Result<usize, vk::Result> {
        let others = (self.memories.iter()).filter(|(&other, it)| it.mapped && other != handle);
        let mappable_bytes = self.config.max_mapped_bytes.map_or(u64::MAX, |limit| {
            others.fold(limit, |left, (_, it)| left.saturating_sub(it.size))
        });
        let Some(memory) = self.memories.get_mut(&handle) else {
            self.unknown("vkMapMemory", handle);
            return Err(vk::Result::ERROR_MEMORY_MAP_FAILED);
        };
        let visible = (self.config.gpu).has(memory.memory_type, Properties::HOST_VISIBLE);
        let rules = [
            (visible, Rule::WrongMemoryType),
            (!memory.mapped, Rule::MappedTwice),
        ];
        let fits = memory.size <= mappable_bytes;
        memory.mapped |= fits;
        self.require(&rules, || format!("vkMapMemory of {handle}"));
        (fits.then(|| base_address(handle))).ok_or(vk::Result::ERROR_MEMORY_MAP_FAILED)
    }

    pub(super) fn unmap(&mut self, handle: u64) {
        let Some(memory) = self.memories.get_mut(&handle) else {
            return self.unknown("vkUnmapMemory", handle);
        };
        let rules = [
            (memory.mapped, Rule::NotMapped),
            (!memory.must_stay_mapped(), Rule::UnmappedInUse),
        ];
        memory.mapped = false;
        self.require(&rules, || format!("vkUnmapMemory of {handle}"));
    }

    pub(super) fn flush(&mut self, handle: u64, offset: u64, size: u64) {
        let Some(memory) = self.memories.get(&handle) else {
            return self.unknown("a flush", handle);
        };
        let atom = self.config.gpu.atom;
        let end = match size {
            vk::WHOLE_SIZE => memory.size,
            _ => offset.saturating_add(size),
        };
        let whole_atoms =
            offset.is_multiple_of(atom) && (end.is_multiple_of(atom) || end == memory.size);
        let rules = [
            (memory.mapped, Rule::NotMapped),
            (
                whole_atoms && offset < end && end <= memory.size,
                Rule::BadFlushRange,
            ),
        ];
        self.require(&rules, || format!("a flush of {offset}..{end} in {handle}"));
    }

    pub fn create_resource(&mut self, shape: Shape) -> u64 {
        let (handle, needs) = (self.next_serial(), self.config.needs(shape));
        self.resources
            .insert(handle, Resource { needs, bound: None });
        handle
    }

    pub fn destroy_resource(&mut self, handle: u64) {
        if self.resources.remove(&handle).is_none() {
            self.unknown("the destruction", handle);
        }
    }

    pub(super) fn bind(&mut self, handle: u64, spot: Spot) {
        let Some(resource) = self.resources.get_mut(&handle) else {
            return self.unknown("a bind", handle);
        };
        let Some(memory) = self.memories.get(&spot.memory) else {
            return self.unknown("a bind to memory", spot.memory);
        };
        let (needs, owner) = (resource.needs, memory.dedicated_to);
        let rules = [
            (resource.bound.replace(spot).is_none(), Rule::BoundTwice),
            (
                owner.is_none_or(|owner| owner == handle),
                Rule::DedicatedToAnother,
            ),
            (
                owner.is_some() || needs.dedication != Dedication::Required,
                Rule::NotDedicated,
            ),
        ];
        let fit = memory.fit_rules(spot.offset, &needs);
        let detail = || format!("a bind of {needs:?} at {spot:?}");
        self.require(&rules, detail);
        self.require(&fit, detail);
    }
}

impl Memory {
    pub fn fit_rules(&self, offset: u64, needs: &Needs) -> [(bool, Rule); 3] {
        [
            (
                needs.type_bits & 1 << self.memory_type != 0,
                Rule::WrongMemoryType,
            ),
            (offset.is_multiple_of(needs.alignment), Rule::Misaligned),
            (
                offset.saturating_add(needs.size) <= self.size,
                Rule::OutOfBounds,
            ),
        ]
    }

    pub fn must_stay_mapped(&self) -> bool {
        self.occupants.values().any(|it| it.mappings > 0)
    }
}
