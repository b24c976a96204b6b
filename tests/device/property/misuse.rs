//! Invalid operations. Each must be refused, and the model shows that it changed nothing.

use erupt::vk;
use vma_erupt::{
    Allocation, AllocationCreateFlags as Flags, AllocationCreateInfo, Allocator, AllocatorPool,
    AllocatorPoolCreateInfo,
};

use super::resources::{buffer_info, Blueprint};
use super::World;
use crate::support::Gpu;

const SOME_MEMORY: vk::MemoryRequirements = vk::MemoryRequirements {
    size: 256,
    alignment: 16,
    memory_type_bits: u32::MAX,
};

/// Another allocator, whose handles are as new as the first ones of the allocator under test.
pub struct Foreigner {
    allocator: Allocator,
    pub allocation: Allocation,
    pub pool: AllocatorPool,
}

impl Foreigner {
    pub fn new(gpu: &Gpu) -> Self {
        let allocator = Allocator::new(&gpu.allocator_info()).unwrap();
        let request = AllocationCreateInfo {
            flags: Flags::DEDICATED_MEMORY,
            ..Default::default()
        };
        let (allocation, _) = allocator.allocate_memory(&SOME_MEMORY, &request).unwrap();
        let pool = allocator.create_pool(&Default::default()).unwrap();
        Self {
            allocator,
            allocation,
            pool,
        }
    }
}

impl Drop for Foreigner {
    fn drop(&mut self) {
        self.allocator.free_memory(&self.allocation);
        self.allocator.destroy_pool(&self.pool);
    }
}

impl World<'_> {
    pub fn misuse(&mut self) {
        match self.rng.u32(..4) {
            0 => self.use_dead_allocation(),
            1 => self.use_dead_pool(),
            2 => self.ask_the_impossible(),
            _ => self.abuse_live_allocation(),
        }
        self.count("misuse");
    }

    /// For a call that returns nothing, and so can only log its refusal.
    #[track_caller]
    fn assert_logs_refusal(&self, call: impl FnOnce(&Allocator)) {
        call(&self.allocator);
        let errors = self.logs.take_errors();
        assert_eq!(errors.len(), 1, "{errors:#?}");
    }

    fn use_dead_allocation(&mut self) {
        let foreign = self.dead_allocations[0];
        let stale = *self.rng.choice(&self.dead_allocations).unwrap();
        let dead = &self.rng.choice([foreign, stale, stale]).unwrap();
        let dead_or_null = &self.rng.choice([*dead, *dead, Allocation::null()]).unwrap();
        match self.rng.u32(..8) {
            0 => assert!(self.allocator.map_memory(dead_or_null).is_err()),
            1 => assert!(self.allocator.get_allocation_info(dead_or_null).is_err()),
            2 => self.assert_logs_refusal(|it| it.unmap_memory(dead_or_null)),
            3 => self.assert_logs_refusal(|it| it.flush_allocation(dead_or_null, 0, 1)),
            4 => self.assert_logs_refusal(|it| it.free_memory(dead)),
            5 => self.assert_logs_refusal(|it| it.free_memory_pages(&[*dead])),
            6 => self.assert_logs_refusal(|it| it.destroy_image(Default::default(), dead)),
            _ => self.assert_cannot_bind(1, dead_or_null),
        }
    }

    fn assert_cannot_bind(&self, size: u64, allocation: &Allocation) {
        let buffer = self
            .create_resource(&Blueprint::Buffer(buffer_info(size)))
            .unwrap();
        assert!(self.bind(buffer, allocation).is_err());
        self.destroy_resource(buffer);
    }

    fn use_dead_pool(&mut self) {
        let dead = self.rng.choice(&self.dead_pools).unwrap().clone();
        match self.rng.u32(..3) {
            0 => assert!(self.allocator.get_pool_stats(&dead).is_err()),
            1 => self.assert_logs_refusal(|it| it.destroy_pool(&dead)),
            _ => {
                let request = AllocationCreateInfo {
                    pool: Some(dead),
                    ..Default::default()
                };
                assert!(self
                    .allocator
                    .create_buffer(&buffer_info(64), &request)
                    .is_err());
            }
        }
    }

    fn ask_the_impossible(&mut self) {
        let (mut needs, mut request) = (SOME_MEMORY, AllocationCreateInfo::default());
        let pool = self.rng.choice(&self.model.pools);
        match (self.rng.u32(..9), pool) {
            (0, _) => needs.size = 0,
            (1, _) => needs.size = u64::MAX - self.rng.u64(..8192),
            (2, _) => needs.alignment = 3 << self.rng.u32(..12),
            (3, _) => needs.memory_type_bits = 1 << 31,
            (4, _) => request.flags = Flags::DEDICATED_MEMORY | Flags::NEVER_ALLOCATE,
            (5, _) => request.flags = Flags::UPPER_ADDRESS,
            (6 | 7, Some(pool)) => {
                needs.memory_type_bits = !(1 << pool.info.memory_type_index);
                request.pool = Some(pool.handle.clone());
            }
            _ => {
                let memory_type_index = self.gpu.sim.memory_types().len() as u32;
                let info = AllocatorPoolCreateInfo {
                    memory_type_index,
                    ..Default::default()
                };
                return assert!(self.allocator.create_pool(&info).is_err());
            }
        }
        let refused = match self.one_in(2) {
            true => self.allocator.allocate_memory(&needs, &request).is_err(),
            false => self
                .allocator
                .allocate_memory_pages(&needs, &request, 2)
                .is_err(),
        };
        assert!(refused, "granted {needs:?} with {:?}", request.flags);
    }

    fn abuse_live_allocation(&mut self) {
        let Some(index) = self.pick(|_| true) else {
            return;
        };
        let choice = self.rng.u32(..5);
        let entry = &self.model.entries[index];
        let (allocation, len) = (&entry.allocation, entry.bytes.len());
        let pool = self
            .model
            .pools
            .iter()
            .find(|pool| Some(pool.id) == entry.place.pool);
        match choice {
            0 if entry.maps.is_empty() => {
                self.assert_logs_refusal(|it| it.unmap_memory(allocation))
            }
            1 if !entry.host_visible() => assert!(self.allocator.map_memory(allocation).is_err()),
            2 if entry.host_visible() => {
                self.assert_logs_refusal(|it| it.flush_allocation(allocation, len + 1, 1))
            }
            3 if pool.is_some() => {
                self.assert_logs_refusal(|it| it.destroy_pool(&pool.unwrap().handle))
            }
            _ => self.assert_cannot_bind(len as u64 + 1, allocation),
        }
        entry.check(self.gpu, &self.allocator);
    }
}
