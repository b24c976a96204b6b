//! Defragmentation, by the CPU and by a command buffer.

use vma_erupt::{DefragmentationInfo, DefragmentationInfo2, DefragmentationStats};

use super::model::{Entry, PoolId};
use super::World;

impl World<'_> {
    pub fn defragment(&mut self) {
        let pinned_share = self.rng.choice([0.0, 0.3, 0.9]).unwrap();
        let mut listed: Vec<_> = self
            .model
            .entries
            .iter()
            .map(|entry| entry.allocation)
            .collect();
        listed.retain(|_| self.rng.f32() >= pinned_share);
        let max_moves = self.rng.choice([1, 10, u32::MAX]).unwrap();
        let max_bytes = self.rng.choice([10_000, u32::MAX]).unwrap();

        let mut whole_pool = None;
        let (event, (stats, changed)) = if self.one_in(2) {
            let limits = DefragmentationInfo {
                max_bytes_to_move: max_bytes as usize,
                max_allocations_to_move: max_moves,
            };
            #[allow(deprecated)]
            let outcome = self.allocator.defragment(&listed, Some(&limits));
            ("moved by the CPU", outcome.unwrap())
        } else {
            let pool = self.rng.choice(&self.model.pools);
            whole_pool = pool.map(|pool| pool.id);
            let mut context = None;
            self.gpu.submit(|commands| {
                let info = DefragmentationInfo2 {
                    allocations: &listed,
                    pools: pool.map(|pool| std::slice::from_ref(&pool.handle)),
                    max_cpu_bytes_to_move: 0,
                    max_cpu_allocations_to_move: 0,
                    max_gpu_bytes_to_move: max_bytes.into(),
                    max_gpu_allocations_to_move: max_moves,
                    command_buffer: Some(commands),
                };
                context = Some(self.allocator.defragmentation_begin(&info).unwrap());
            });
            (
                "moved by the GPU",
                self.allocator
                    .defragmentation_end(&mut context.unwrap())
                    .unwrap(),
            )
        };
        assert_eq!(changed.len(), listed.len());
        assert!(stats.allocations_moved <= max_moves && stats.bytes_moved <= max_bytes as usize);

        let reported =
            |entry: &Entry| Some(changed[listed.iter().position(|&it| it == entry.allocation)?]);
        if self.follow_moves(reported, whole_pool, &stats) > 0 {
            self.count(event);
        }
        self.check_everything();
    }

    /// Updates the model, and rebinds the resources, of what moved. Returns how many did.
    fn follow_moves(
        &mut self,
        reported: impl Fn(&Entry) -> Option<bool>,
        whole_pool: Option<PoolId>,
        stats: &DefragmentationStats,
    ) -> usize {
        let allocator = &self.allocator;
        let mut round_trips = 0;
        let (moved, stayed): (Vec<_>, _) = std::mem::take(&mut self.model.entries)
            .into_iter()
            .partition(|entry| {
                let info = allocator.get_allocation_info(&entry.allocation).unwrap();
                let now = (info.get_device_memory(), info.get_offset() as u64);
                let moved = now != (entry.place.memory.handle, entry.place.offset);
                let in_whole_pool = whole_pool.is_some() && entry.place.pool == whole_pool;
                let changed = reported(entry).unwrap_or(moved && in_whole_pool);
                assert!(changed || !moved, "moved unannounced: {:#?}", entry.place);
                round_trips += usize::from(changed && !moved);
                changed
            });
        self.model.entries = stayed;

        // The CPU may move one allocation several times, even back to where it was.
        let count = moved.len();
        assert!(stats.allocations_moved as usize >= count + round_trips);
        assert!(stats.bytes_moved >= moved.iter().map(|entry| entry.bytes.len()).sum());
        for mut entry in moved {
            let info = allocator.get_allocation_info(&entry.allocation).unwrap();
            let memory = self.gpu.sim.memory(info.get_device_memory());
            assert_eq!(memory.memory_type, entry.place.memory.memory_type);
            (entry.place.memory, entry.place.offset) = (memory, info.get_offset() as u64);
            self.model.check_place(self.gpu, &entry.place);
            entry.maps.fill(info.get_mapped_data());
            if let Some((resource, blueprint)) = &mut entry.resource {
                self.destroy_resource(*resource);
                *resource = self.create_resource(blueprint).unwrap();
                self.bind(*resource, &entry.allocation).unwrap();
            }
            self.model.entries.push(entry);
        }
        count
    }
}
