//! The VMA allocator. It is told to take no locks of its own; the mutex around [`Vma`] is the only
//! one, which also rules out the races that VMA has with its own locks on.

use super::{
    blocks::{Block, Blocks, Observer},
    pools::PoolState,
    spare::Spare,
};
use crate::{
    allocator::{
        device::{Device, Needs, Resource},
        host::HostCallbacks,
        AllocationKind, AllocatorCreateFlags, HeapBudget,
    },
    error::Outcome,
    ffi,
    util::align_up,
    Result,
};
use erupt::{vk, ObjectHandle};
use std::{
    cell::{Ref, RefCell, RefMut},
    collections::BTreeMap,
    ptr,
    rc::Rc,
    sync::{
        atomic::{AtomicU32, Ordering::Relaxed},
        Arc,
    },
};

const DEFAULT_BLOCK_SIZE: u64 = 256 << 20;
/// VMA takes a heap up to this size an eighth at a time.
const SMALL_HEAP: u64 = 1 << 30;
/// How many regions it pays to give back together.
pub(super) const FREE_BATCH: usize = 32;

/// A range that VMA has given out. It may be longer than the allocation that lives in it.
pub(super) struct Region {
    pub raw: ffi::VmaAllocation,
    pub block: u32,
    pub offset: u64,
}

// SAFETY: `raw` is passed to VMA only under the lock on VMA.
unsafe impl Send for Region {}

/// What may be used without the lock.
pub(super) struct Shared {
    raw: ffi::VmaAllocator,
    /// One bit for each memory type whose heap has no limit and is within its budget. Only those
    /// may have regions held back.
    relaxed_types: AtomicU32,
}

// SAFETY: `raw` is used here only to choose memory types, which reads what VMA never changes.
unsafe impl Send for Shared {}
// SAFETY: as for `Send`.
unsafe impl Sync for Shared {}

impl Shared {
    #[inline]
    pub fn may_hold(&self, memory_type: u32) -> bool {
        self.relaxed_types.load(Relaxed) & (1 << memory_type) != 0
    }

    /// Only for calls that choose a memory type.
    pub fn raw(&self) -> ffi::VmaAllocator {
        self.raw
    }
}

pub(super) struct Vma {
    pub raw: ffi::VmaAllocator,
    pub device: Arc<Device>,
    pub pools: BTreeMap<u64, PoolState>,
    pub next_pool_id: u64,
    /// Counts the regions given out and taken back.
    pub epoch: u64,
    /// What VMA returned for the last try that failed.
    pub last_failure: vk::Result,
    /// By memory type and shard: the block that the shard may have as its idle one.
    pub idle_claims: [[Option<u32>; super::SHARD_COUNT]; vk::MAX_MEMORY_TYPES as usize],
    /// By memory type.
    pub spares: [Option<Spare>; vk::MAX_MEMORY_TYPES as usize],
    pub shared: Arc<Shared>,
    blocks: Rc<RefCell<Blocks>>,
    seen_block_changes: u64,
    large_block_size: u64,
    unlimited_heaps: Vec<bool>,
    _host: Option<HostCallbacks>,
}

// SAFETY: VMA's objects are tied to no thread, and the one `Rc` is never cloned.
unsafe impl Send for Vma {}

impl Vma {
    pub fn new(
        device: Arc<Device>,
        block_size: u64,
        heap_limits: &[u64],
        observer: Option<Observer>,
        host: Option<HostCallbacks>,
    ) -> Result<Self> {
        // The cap keeps VMA's arithmetic on block sizes from overflowing.
        let large_block_size = if block_size == 0 {
            DEFAULT_BLOCK_SIZE
        } else {
            block_size
        }
        .min(device.max_allocation_size.max(1));
        let blocks = Blocks::new(device.memory_types(), observer);
        let callbacks = Blocks::callbacks(&blocks);
        let info = ffi::VmaAllocatorCreateInfo {
            // The public flags have VMA's values.
            flags: (device.flags | AllocatorCreateFlags::EXTERNALLY_SYNCHRONIZED).bits(),
            physicalDevice: device.physical,
            device: device.loader.handle,
            instance: device.instance.handle,
            vulkanApiVersion: device.version,
            preferredLargeHeapBlockSize: large_block_size,
            pAllocationCallbacks: host.as_ref().map_or(ptr::null(), |host| host.raw()),
            pDeviceMemoryCallbacks: &callbacks,
            pHeapSizeLimit: heap_limits.as_ptr(),
            pVulkanFunctions: &device.functions,
            ..Default::default()
        };
        let mut raw = ptr::null_mut();
        // SAFETY: the handles and functions are checked, there is a limit for each heap, and what
        // the callbacks point to is kept in `Self`.
        unsafe { ffi::vmaCreateAllocator(&info, &mut raw) }.or_error("vmaCreateAllocator")?;
        let vma = Self {
            raw,
            device,
            pools: BTreeMap::new(),
            next_pool_id: 0,
            epoch: 0,
            last_failure: vk::Result::ERROR_OUT_OF_DEVICE_MEMORY,
            idle_claims: Default::default(),
            spares: Default::default(),
            shared: Arc::new(Shared {
                raw,
                relaxed_types: AtomicU32::new(0),
            }),
            blocks,
            seen_block_changes: 0,
            large_block_size,
            unlimited_heaps: heap_limits
                .iter()
                .map(|&limit| limit == vk::WHOLE_SIZE)
                .collect(),
            _host: host,
        };
        vma.review_budgets();
        Ok(vma)
    }

    /// Drop the result before calling into VMA, whose callbacks borrow the list too.
    pub fn blocks(&self) -> Ref<'_, Blocks> {
        self.blocks.borrow()
    }

    /// See [`Self::blocks`].
    pub fn blocks_mut(&self) -> RefMut<'_, Blocks> {
        self.blocks.borrow_mut()
    }

    /// The size that VMA lets the default blocks of a memory type grow to.
    pub fn block_size(&self, memory_type: u32) -> u64 {
        let heap = self.device.heaps()[self.device.heap_of(memory_type)].size;
        align_up(
            if heap <= SMALL_HEAP {
                heap / 8
            } else {
                self.large_block_size
            },
            32,
        )
    }

    pub fn budgets(&self) -> Vec<HeapBudget> {
        let mut budgets = [ffi::VmaBudget::default(); vk::MAX_MEMORY_HEAPS as usize];
        // SAFETY: there is room for every heap.
        unsafe { ffi::vmaGetHeapBudgets(self.raw, budgets.as_mut_ptr()) };
        let heaps = budgets[..self.device.heaps().len()].iter();
        heaps
            .map(|heap| HeapBudget {
                usage: heap.usage,
                budget: heap.budget,
            })
            .collect()
    }

    /// Updates which types may have regions held back. Returns whether all heaps are within budget.
    fn review_budgets(&self) -> bool {
        let budgets = self.budgets();
        let within = |heap: usize| budgets[heap].usage < budgets[heap].budget;
        let relaxed = (0..self.device.memory.memory_type_count).filter(|&memory_type| {
            let heap = self.device.heap_of(memory_type);
            self.unlimited_heaps[heap] && within(heap)
        });
        let bits = relaxed.fold(0, |bits, memory_type| bits | 1 << memory_type);
        self.shared.relaxed_types.store(bits, Relaxed);
        (0..budgets.len()).all(within)
    }

    /// Follows any VMA call that can allocate or free a block.
    pub fn note_block_changes(&mut self) {
        let changes = self.blocks().changes;
        if std::mem::replace(&mut self.seen_block_changes, changes) != changes {
            self.review_budgets();
        }
    }

    /// Fetches new budgets. Returns whether all heaps are within them.
    pub fn set_frame_index(&mut self, frame_index: u32) -> bool {
        // SAFETY: the allocator is live.
        unsafe { ffi::vmaSetCurrentFrameIndex(self.raw, frame_index) };
        self.review_budgets()
    }

    /// One try at a region of `needs.requirements`, in exactly one memory type or pool.
    ///
    /// # Safety
    ///
    /// The arguments reach none of VMA's assertions, and `needs.resource` is live if it is set.
    pub unsafe fn allocate(
        &mut self,
        needs: &Needs,
        flags: ffi::VmaAllocationCreateFlags,
        pool: Option<u64>,
        priority: f32,
    ) -> Option<(Region, Block)> {
        let info = ffi::VmaAllocationCreateInfo {
            flags,
            pool: pool.map_or(ptr::null_mut(), |pool| self.pools[&pool].raw),
            priority,
            ..Default::default()
        };
        let kind = match needs.kind {
            AllocationKind::Buffer => ffi::VMA_SUBALLOCATION_TYPE_BUFFER,
            AllocationKind::LinearImage => ffi::VMA_SUBALLOCATION_TYPE_IMAGE_LINEAR,
            AllocationKind::Image => ffi::VMA_SUBALLOCATION_TYPE_IMAGE_OPTIMAL,
            AllocationKind::Raw => ffi::VMA_SUBALLOCATION_TYPE_UNKNOWN,
        };
        let (buffer, image) = match needs.resource {
            Some(Resource::Buffer(buffer)) => (buffer, vk::Image::null()),
            Some(Resource::Image(image)) => (vk::Buffer::null(), image),
            None => Default::default(),
        };
        let (mut raw, mut placed) = (ptr::null_mut(), ffi::VmaAllocationInfo2::default());
        self.blocks_mut().current_pool = pool;
        let allocator = self.raw;
        let mut attempt = || {
            let requirements = &needs.requirements;
            // SAFETY: the caller's contract.
            unsafe {
                ffi::vma_erupt_allocate(
                    allocator,
                    requirements,
                    &info,
                    kind,
                    buffer,
                    image,
                    needs.usage,
                    &mut raw,
                    &mut placed,
                )
            }
        };
        let memory_type = needs.requirements.memory_type_bits.trailing_zeros();
        let could_use_spare =
            pool.is_none() && flags & ffi::VMA_ALLOCATION_CREATE_DEDICATED_MEMORY_BIT == 0;
        let has_spare = could_use_spare && self.spares[memory_type as usize].is_some();
        // The spare comes after the blocks in use, and before a new one.
        let may_grow = flags & ffi::VMA_ALLOCATION_CREATE_NEVER_ALLOCATE_BIT == 0;
        let mut result = vk::Result::ERROR_OUT_OF_DEVICE_MEMORY;
        if !(has_spare && may_grow) {
            result = attempt();
        }
        let mut lent = None;
        if result != vk::Result::SUCCESS && has_spare {
            lent = self.attach_spare(memory_type);
            result = attempt();
        }
        let region = (result == vk::Result::SUCCESS).then(|| self.register(raw, &placed));
        if region.is_none() {
            self.last_failure = result;
        }
        if let Some(lent) = lent {
            self.keep_if_empty(lent);
        }
        self.note_block_changes();
        region
    }

    pub fn placement(&self, raw: ffi::VmaAllocation) -> ffi::VmaAllocationInfo2 {
        let mut placed = ffi::VmaAllocationInfo2::default();
        // SAFETY: callers pass a region that VMA has given out and not taken back.
        unsafe { ffi::vmaGetAllocationInfo2(self.raw, raw, &mut placed) };
        placed
    }

    /// Enters a region that VMA has just made in the books.
    pub fn register(
        &mut self,
        raw: ffi::VmaAllocation,
        placed: &ffi::VmaAllocationInfo2,
    ) -> (Region, Block) {
        self.epoch += 1;
        let mut blocks = self.blocks.borrow_mut();
        let index = blocks.index_of(placed.allocationInfo.deviceMemory);
        let block = blocks.get_mut(index);
        block.dedicated = placed.dedicatedMemory != vk::FALSE;
        block.regions += 1;
        (
            Region {
                raw,
                block: index,
                offset: placed.allocationInfo.offset,
            },
            *block,
        )
    }

    /// Frees regions of the default pools, faster than one by one.
    pub fn free_all(&mut self, regions: &mut Vec<Region>) {
        while !regions.is_empty() {
            let first = regions.len().saturating_sub(FREE_BATCH);
            let mut batch = [ptr::null_mut(); FREE_BATCH];
            for (raw, region) in batch.iter_mut().zip(&regions[first..]) {
                debug_assert!(self
                    .blocks()
                    .get(region.block)
                    .is_some_and(Block::is_default));
                *raw = region.raw;
            }
            // SAFETY: a `Region` is a live allocation, and only default pools' are held back.
            unsafe { ffi::vma_erupt_prefetch(batch.as_ptr(), regions.len() - first) };
            regions.drain(first..).for_each(|region| self.free(region));
        }
    }

    pub fn free(&mut self, region: Region) {
        self.epoch += 1;
        let block = {
            let mut blocks = self.blocks_mut();
            let block = blocks.get_mut(region.block);
            block.regions -= 1;
            *block
        };
        let pool = block.pool.and_then(|pool| self.pools.get_mut(&pool));
        if let Some(ring) = pool.and_then(|pool| pool.ring.as_mut()) {
            ring.freed(region.offset);
        }
        // SAFETY: a `Region` is the only owner of its VMA allocation.
        unsafe { ffi::vmaFreeMemory(self.raw, region.raw) };
        if block.regions == 0 {
            self.keep_if_empty(region.block);
        }
        self.note_block_changes();
    }
}

impl Drop for Vma {
    fn drop(&mut self) {
        self.free_spares();
        // SAFETY: the core has freed every region, and nothing uses the allocator after this.
        unsafe {
            for pool in self.pools.values() {
                ffi::vmaDestroyPool(self.raw, pool.raw);
            }
            ffi::vmaDestroyAllocator(self.raw);
        }
    }
}
