//! Operations that create and destroy allocations and pools.

use erupt::vk;
use vma_erupt::{
    Allocation, AllocationCreateFlags as Flags, AllocationCreateInfo, AllocationInfo,
    AllocatorPoolCreateFlags as PoolFlags, AllocatorPoolCreateInfo, ErrorKind, MemoryUsage, Result,
};

use super::model::{Entry, Place, Pool, Tiling, UserData};
use super::resources::Blueprint;
use super::{World, HEAP_LIMIT, SIZE_BITS};
use crate::support::{pattern, Dedicated, Fault, Resource, KIB};

/// How many freed handles are kept for misuse.
const GRAVEYARD: usize = 64;

/// One allocation that a request yielded.
struct Made {
    allocation: Allocation,
    info: AllocationInfo,
    requirements: vk::MemoryRequirements,
    tiling: Tiling,
    resource: Option<(Resource, Blueprint)>,
}

/// The memory flags that a usage guarantees.
fn guaranteed(usage: MemoryUsage) -> vk::MemoryPropertyFlags {
    let visible = vk::MemoryPropertyFlags::HOST_VISIBLE;
    match usage {
        MemoryUsage::CpuOnly => visible | vk::MemoryPropertyFlags::HOST_COHERENT,
        MemoryUsage::CpuToGpu | MemoryUsage::GpuToCpu => visible,
        _ => vk::MemoryPropertyFlags::empty(),
    }
}

/// Adds a dead handle, in place of an older one when there are many. The first always stays.
fn bury<T>(graveyard: &mut Vec<T>, handle: T, rng: &mut fastrand::Rng) {
    if graveyard.len() == GRAVEYARD {
        graveyard.swap_remove(rng.usize(1..GRAVEYARD));
    }
    graveyard.push(handle);
}

impl World<'_> {
    pub fn allocate(&mut self) {
        let pool = self
            .rng
            .choice(&self.model.pools)
            .cloned()
            .filter(|_| self.one_in(3));
        let user_data = self.random_user_data(None);
        let request = self.random_request(pool.as_ref(), &user_data);
        let sim = &self.gpu.sim;
        let restricted = pool.is_some() || request.flags.contains(Flags::NEVER_ALLOCATE);
        sim.set_dedicated(match self.rng.u32(..40) {
            0 => Dedicated::Preferred,
            1 if !restricted => Dedicated::Required,
            _ => Dedicated::Indifferent,
        });

        let resources_before = (sim.live().buffers, sim.live().images);
        let faulty = self.one_in(25);
        if faulty {
            let function = self
                .rng
                .choice(["vkAllocateMemory", "vkCreateBuffer", "vkCreateImage"]);
            sim.fail(
                Fault::nth(self.rng.u64(1..=2))
                    .of(function.unwrap())
                    .onward(),
            );
        }
        let outcome = match self.one_in(5) {
            true => self.make_raw(&request),
            false => self.make_resource(&request),
        };
        let fault_fired = sim.clear_fault().is_some() && faulty;
        sim.set_dedicated(Dedicated::Indifferent);
        self.model
            .note_new_memory(self.gpu, pool.as_ref().map(|pool| pool.id));

        match outcome {
            Ok(all) => {
                for made in all {
                    self.admit(made, &request, pool.as_ref(), user_data.clone());
                }
            }
            Err(error) => {
                // A linear pool that has wrapped around as a ring has no upper end.
                let wrapped = request.flags.contains(Flags::UPPER_ADDRESS)
                    && error.to_string().contains("wrapped around");
                let full = ErrorKind::Vulkan(vk::Result::ERROR_OUT_OF_DEVICE_MEMORY);
                assert!(*error.kind() == full || wrapped, "{error}");
                assert!(
                    fault_fired || restricted || self.a_heap_is_nearly_full(),
                    "{error}"
                );
                assert_eq!((sim.live().buffers, sim.live().images), resources_before);
                self.count("out of memory");
            }
        }
    }

    /// Whether some heap lacks the room for the largest request, with the blocks it may take.
    fn a_heap_is_nearly_full(&self) -> bool {
        let mut heaps = 0..self.gpu.sim.memory_heaps().len() as u32;
        heaps.any(|heap| self.gpu.sim.heap_bytes(heap) + (4 << SIZE_BITS) > HEAP_LIMIT)
    }

    fn random_request(
        &mut self,
        pool: Option<&Pool>,
        user_data: &UserData,
    ) -> AllocationCreateInfo {
        use MemoryUsage::*;
        let usage = self.rng.choice([
            Unknown, GpuOnly, GpuOnly, CpuOnly, CpuToGpu, GpuToCpu, GpuToCpu, CpuCopy,
        ]);
        let strategy = [
            Flags::NONE,
            Flags::NONE,
            Flags::STRATEGY_BEST_FIT,
            Flags::STRATEGY_WORST_FIT,
            Flags::STRATEGY_FIRST_FIT,
        ];
        let mut flags = self.rng.choice(strategy).unwrap();
        flags |= match self.rng.u32(..20) {
            0 if pool.is_none_or(Pool::allows_dedicated) => Flags::DEDICATED_MEMORY,
            1 => Flags::NEVER_ALLOCATE,
            _ => Flags::NONE,
        };
        let double_stack = pool.is_some_and(|pool| {
            pool.is_linear() && pool.info.max_block_count == 1 && pool.id % 2 == 0
        });
        flags.set(Flags::UPPER_ADDRESS, double_stack && self.one_in(2));
        flags.set(Flags::MAPPED, self.one_in(4));
        flags.set(
            Flags::USER_DATA_COPY_STRING,
            matches!(user_data, UserData::CopiedString(_)),
        );
        AllocationCreateInfo {
            usage: usage.filter(|_| pool.is_none()).unwrap_or(Unknown),
            flags,
            pool: pool.map(|pool| pool.handle.clone()),
            user_data: Some(user_data.as_ptr()),
            ..Default::default()
        }
    }

    fn make_resource(&mut self, request: &AllocationCreateInfo) -> Result<Vec<Made>> {
        let blueprint = self.random_blueprint();
        let (resource, allocation, info) = self.create_bound(&blueprint, request)?;
        let (tiling, event) = blueprint.kind();
        self.count(event);
        let requirements = self.gpu.sim.requirements(resource);
        Ok(vec![Made {
            allocation,
            info,
            requirements,
            tiling,
            resource: Some((resource, blueprint)),
        }])
    }

    fn make_raw(&mut self, request: &AllocationCreateInfo) -> Result<Vec<Made>> {
        let types = self.usable_types();
        let mut requirements = vk::MemoryRequirements {
            size: self.magnitude(SIZE_BITS - 2),
            alignment: 1 << self.rng.u32(..=13),
            memory_type_bits: types.iter().map(|index| 1 << index).sum(),
        };
        let only = self.rng.choice(types).unwrap();
        if request.pool.is_none()
            && self
                .gpu
                .sim
                .type_flags(only)
                .contains(guaranteed(request.usage))
        {
            requirements.memory_type_bits = 1 << only;
        }
        let count = self.rng.usize(1..=4);
        let (all, event) = match self.one_in(3) {
            true => (
                self.allocator
                    .allocate_memory_pages(&requirements, request, count)?,
                "pages",
            ),
            false => (
                vec![self.allocator.allocate_memory(&requirements, request)?],
                "raw",
            ),
        };
        assert_eq!(all.len(), if event == "pages" { count } else { 1 });
        self.count(event);
        let made = |(allocation, info)| Made {
            allocation,
            info,
            requirements,
            tiling: Tiling::Unknown,
            resource: None,
        };
        Ok(all.into_iter().map(made).collect())
    }

    /// The memory types that any buffer may use, without an extension.
    fn usable_types(&self) -> Vec<u32> {
        let special = vk::MemoryPropertyFlags::LAZILY_ALLOCATED
            | vk::MemoryPropertyFlags::DEVICE_COHERENT_AMD;
        let all = 0..self.gpu.sim.memory_types().len() as u32;
        all.filter(|&index| !self.gpu.sim.type_flags(index).intersects(special))
            .collect()
    }

    /// Checks a new allocation against its request and the model, then fills it and adds it.
    fn admit(
        &mut self,
        made: Made,
        request: &AllocationCreateInfo,
        pool: Option<&Pool>,
        user_data: UserData,
    ) {
        let memory = self.gpu.sim.memory(made.info.get_device_memory());
        let place = Place {
            memory,
            offset: made.info.get_offset() as u64,
            requirements: made.requirements,
            tiling: made.tiling,
            pool: pool.map(|pool| pool.id),
            dedicated: request.flags.contains(Flags::DEDICATED_MEMORY)
                || memory.dedicated_to.is_some(),
        };
        self.model.check_place(self.gpu, &place);
        assert!(
            memory.flags.contains(guaranteed(request.usage)),
            "{place:#?}"
        );
        assert!(self.gpu.sim.heap_bytes(memory.heap) <= HEAP_LIMIT);
        assert_eq!(made.info.get_size() as u64, made.requirements.size);
        if place.dedicated {
            self.count("dedicated");
        }
        if let Some(pool) = pool {
            assert_eq!(memory.memory_type, pool.info.memory_type_index);
            self.count(if pool.is_linear() {
                "in a linear pool"
            } else {
                "in a pool"
            });
        }

        let entry = Entry {
            allocation: made.allocation,
            place,
            resource: made.resource,
            bytes: pattern(self.rng.u64(..), made.requirements.size as usize),
            user_data,
            persistently_mapped: request.flags.contains(Flags::MAPPED),
            maps: Vec::new(),
        };
        self.gpu
            .sim
            .write_memory(memory.handle, place.offset, &entry.bytes);
        entry.check(self.gpu, &self.allocator);
        self.model.entries.push(entry);
    }

    pub fn free(&mut self) {
        let Some(random) = self.pick(|_| true) else {
            return;
        };
        // Freeing a pool's oldest or newest is what makes a linear one a ring or a stack.
        let entries = &self.model.entries;
        let same_pool = |entry: &Entry| entry.place.pool == entries[random].place.pool;
        let index = match self.rng.u32(..4) {
            0 | 1 => entries
                .iter()
                .position(same_pool)
                .filter(|_| entries[random].place.pool.is_some()),
            2 => entries.iter().rposition(same_pool),
            _ => None,
        };
        self.free_entry(index.unwrap_or(random));
    }

    /// Takes an entry out of the model, as it is about to be freed.
    fn retire(&mut self, index: usize) -> Entry {
        let entry = self.model.entries.remove(index);
        entry.check(self.gpu, &self.allocator);
        bury(&mut self.dead_allocations, entry.allocation, &mut self.rng);
        entry
    }

    fn free_entry(&mut self, index: usize) {
        let Entry {
            allocation,
            resource,
            ..
        } = self.retire(index);
        match resource {
            Some((Resource::Buffer(buffer), _)) => {
                self.allocator.destroy_buffer(buffer, &allocation)
            }
            Some((Resource::Image(image), _)) => self.allocator.destroy_image(image, &allocation),
            None => match self
                .pick(|entry| entry.resource.is_none())
                .filter(|_| self.one_in(4))
            {
                Some(second) => {
                    let second = self.retire(second).allocation;
                    self.allocator.free_memory_pages(&[allocation, second]);
                }
                None => self.allocator.free_memory(&allocation),
            },
        }
    }

    pub fn create_or_destroy_pool(&mut self) {
        match self.model.pools.len() {
            0..4 => self.create_pool(),
            count if self.one_in(2) => {
                let index = self.rng.usize(..count);
                self.destroy_pool(index);
            }
            _ => {}
        }
    }

    fn create_pool(&mut self) {
        let linear = self.one_in(2);
        let mut flags = if linear {
            PoolFlags::LINEAR_ALGORITHM
        } else {
            PoolFlags::NONE
        };
        flags.set(PoolFlags::IGNORE_BUFFER_IMAGE_GRANULARITY, self.one_in(6));
        // Sizes that are not whole pages or atoms make the end of a block a special case.
        let block_size = self.rng.choice([0, 64 * KIB, 100_001, 512 * KIB]).unwrap() as usize;
        let info = AllocatorPoolCreateInfo {
            memory_type_index: self.rng.choice(self.usable_types()).unwrap(),
            flags,
            block_size,
            min_block_count: self.rng.usize(0..=1),
            max_block_count: self.rng.choice([0, 1, 1, 3]).unwrap(),
            frame_in_use_count: 0,
        };
        match self.allocator.create_pool(&info) {
            Ok(handle) => {
                self.count("pool");
                let id = self.tally["pool"];
                self.model.note_new_memory(self.gpu, Some(id));
                self.model.pools.push(Pool { id, handle, info });
            }
            Err(error) => assert!(self.a_heap_is_nearly_full(), "{error}"),
        }
    }

    fn destroy_pool(&mut self, index: usize) {
        let pool = self.model.pools.remove(index);
        while let Some(entry) = self.pick(|entry| entry.place.pool == Some(pool.id)) {
            self.free_entry(entry);
        }
        self.allocator.destroy_pool(&pool.handle);
        self.model.note_new_memory(self.gpu, None);
        let kept = self
            .model
            .owners
            .values()
            .any(|&owner| owner == Some(pool.id));
        assert!(!kept, "a destroyed pool kept memory");
        bury(&mut self.dead_pools, pool.handle, &mut self.rng);
    }

    pub fn free_everything(&mut self) {
        while !self.model.entries.is_empty() {
            self.free();
        }
        while !self.model.pools.is_empty() {
            self.destroy_pool(0);
        }
    }
}
