//! Fragmented memory, and a defragmentation that checks each of its passes.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use erupt::vk;
use vma_erupt::{
    Allocator, DefragmentationAlgorithm, DefragmentationPass, Defragmenter, MovedResources,
    Placement, Pool, PoolBuilder, Replacement, Transfer,
};

use super::item::Item;
use crate::support::{Gpu, GpuBuilder, Layout, Resource, KIB, MIB};

pub const BLOCK_SIZE: u64 = 4 * MIB;
pub const ALGORITHMS: [DefragmentationAlgorithm; 4] = [
    DefragmentationAlgorithm::Fast,
    DefragmentationAlgorithm::Balanced,
    DefragmentationAlgorithm::Full,
    DefragmentationAlgorithm::Extensive,
];
/// Far more than any scene needs, so that moving in circles fails instead of hanging.
pub const MAX_PASSES: usize = 3000;

pub struct Scene {
    pub items: Vec<Item>,
    pub transfer: Transfer,
    pub pool: Option<Pool>,
    pub allocator: Arc<Allocator>,
    pub gpu: Gpu,
}

pub fn transfer(gpu: &Gpu, allocator: &Arc<Allocator>) -> Transfer {
    // SAFETY: the queue is the device's, and each test uses it from one thread only.
    unsafe { Transfer::with_staging_size(allocator, gpu.queue, gpu.queue_family, 256 * KIB) }
        .unwrap()
}

pub fn old_and_new(replacement: &Replacement) -> (Resource, Resource) {
    match *replacement {
        Replacement::Buffer { old, new } => (Resource::Buffer(old), Resource::Buffer(new)),
        Replacement::Image { old, new } => (Resource::Image(old), Resource::Image(new)),
        _ => panic!("unknown kind of replacement"),
    }
}

impl Scene {
    /// An empty scene whose default blocks grow to [`BLOCK_SIZE`].
    pub fn new(gpu: GpuBuilder) -> Self {
        let gpu = gpu.build();
        let allocator = Self::allocator(&gpu).build().unwrap();
        Self::on(gpu, allocator)
    }

    pub fn allocator(gpu: &Gpu) -> vma_erupt::AllocatorBuilder {
        Allocator::builder(
            gpu.instance.clone(),
            gpu.device.clone(),
            gpu.physical_device,
        )
        .block_size(BLOCK_SIZE)
    }

    pub fn on(gpu: Gpu, allocator: Allocator) -> Self {
        let allocator = Arc::new(allocator);
        Self {
            items: Vec::new(),
            transfer: transfer(&gpu, &allocator),
            pool: None,
            allocator,
            gpu,
        }
    }

    /// A few dozen survivors in a pool of small blocks, in memory that the host cannot map.
    pub fn small() -> Self {
        Self::new(Gpu::simulated(Layout::DISCRETE_NO_BAR))
            .pooled(|pool| pool.block_size(512 * KIB))
            .fragmented(96)
    }

    /// Puts all later items into a pool.
    pub fn pooled(mut self, options: impl FnOnce(PoolBuilder) -> PoolBuilder) -> Self {
        let usage = vk::BufferUsageFlags::STORAGE_BUFFER;
        let pool = Pool::for_buffers(&self.allocator, usage, Placement::gpu_only());
        self.pool = Some(options(pool).build().unwrap());
        self
    }

    pub fn place(&self, placement: Placement) -> Placement {
        match &self.pool {
            Some(pool) => placement.pool(pool),
            None => placement,
        }
    }

    pub fn movable(&self) -> Placement {
        self.place(Placement::gpu_only().movable())
    }

    /// Creates `count` movable buffers and images, and frees a random three quarters.
    pub fn fragmented(self, count: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(count);
        self.fragmented_with(count, |scene, seed| match rng.bool() {
            true => Item::image(&scene.allocator, seed, scene.movable()),
            false => Item::buffer(
                &scene.allocator,
                seed,
                rng.u64(1..96 * KIB),
                scene.movable(),
            ),
        })
    }

    pub fn fragmented_with(
        mut self,
        count: u64,
        mut create: impl FnMut(&Self, u64) -> Item,
    ) -> Self {
        self.items = (0..count).map(|seed| create(&self, seed)).collect();
        fastrand::Rng::with_seed(count).shuffle(&mut self.items);
        self.items.truncate(count as usize / 4);
        for item in &mut self.items {
            item.fill(&mut self.transfer);
        }
        self.renew_transfer();
        self
    }

    /// Finishes all copies and frees the staging memory, so that only the items are left.
    pub fn renew_transfer(&mut self) {
        self.transfer = transfer(&self.gpu, &self.allocator);
    }

    pub fn defragmenter(&self) -> Defragmenter {
        let defragmenter = Defragmenter::new(&self.allocator);
        match &self.pool {
            Some(pool) => defragmenter.pool(pool),
            None => defragmenter,
        }
    }

    pub fn handles(&self) -> Vec<Resource> {
        self.items.iter().map(Item::handle).collect()
    }

    /// Begins a pass without limits.
    pub fn begin(&mut self) -> DefragmentationPass {
        let pass = self.defragmenter().begin_pass(&mut self.transfer);
        pass.unwrap().expect("the scene is fragmented")
    }

    /// Submits and finishes a pass, which must list exactly the handles that it changes.
    pub fn finish(&mut self, pass: DefragmentationPass) -> MovedResources {
        let before = self.handles();
        self.transfer.submit().unwrap();
        let moved = pass.finish().unwrap();
        let pairs = before.into_iter().zip(self.handles());
        let changed: HashSet<_> = pairs.filter(|(old, new)| old != new).collect();
        let listed: HashSet<_> = moved.replacements().iter().map(old_and_new).collect();
        assert_eq!(listed, changed);
        assert_eq!(moved.replacements().len(), changed.len());
        moved
    }

    /// Runs passes until there is none, and returns the bytes and the handles that each moved.
    pub fn compact(&mut self, mut defragmenter: Defragmenter) -> Vec<(u64, usize)> {
        let mut passes = Vec::new();
        while let Some(pass) = defragmenter.begin_pass(&mut self.transfer).unwrap() {
            let moved = self.finish(pass);
            passes.push((moved.bytes(), moved.replacements().len()));
            assert!(passes.len() < MAX_PASSES, "{defragmenter:?} never ends");
        }
        passes
    }

    /// Checks that the driver holds at most one block of each memory type more than the bytes of
    /// the items would fill if they were packed without any gap.
    #[track_caller]
    pub fn assert_compact(&self, block_size: u64) {
        let sim = &self.gpu.sim;
        let mut bytes = BTreeMap::<u32, u64>::new();
        for handle in self.handles() {
            let memory = sim.memory(sim.binding(handle).unwrap().0);
            *bytes.entry(memory.memory_type).or_default() += sim.requirements(handle).size;
        }
        for (memory_type, bytes) in bytes {
            let mut blocks = sim.memories();
            blocks.retain(|memory| memory.memory_type == memory_type);
            let sizes: Vec<_> = blocks.iter().map(|memory| memory.size).collect();
            assert!(sizes.iter().all(|&size| size <= block_size), "{sizes:?}");
            assert!(
                sizes.len() as u64 <= bytes.div_ceil(block_size) + 1,
                "{bytes} bytes of type {memory_type} are left in blocks of {sizes:?}"
            );
        }
    }

    /// Checks that the items are all that is allocated, each under its name and with its bytes.
    #[track_caller]
    pub fn verify(&mut self) {
        self.renew_transfer();
        let report = self.allocator.report().unwrap();
        let mut names = HashMap::new();
        for block in &report.blocks {
            for allocation in &block.allocations {
                names.insert((block.memory, allocation.offset), allocation.name.as_ref());
            }
        }
        let live = self.gpu.sim.live();
        assert_eq!(names.len(), self.items.len());
        assert_eq!(live.buffers + live.images, self.items.len());
        for item in &self.items {
            let place = self.gpu.sim.binding(item.handle()).unwrap();
            assert_eq!(names[&place], Some(&item.name));
            item.verify(&mut self.transfer);
        }
        self.renew_transfer();
    }

    /// Compacts a [`small`](Self::small) scene to the end, and checks the outcome.
    #[track_caller]
    pub fn assert_recovers(&mut self) {
        self.compact(self.defragmenter());
        self.assert_compact(512 * KIB);
        self.verify();
    }
}
