//! Custom pools.

use super::{
    request::Request,
    search::{must_be_dedicated, why_dedicated, Target},
    vma::Vma,
    Core,
};
use crate::{
    allocator::{
        checks::{check_alignment, check_priority},
        device::Needs,
        AllocatorCreateFlags, AllocatorPool,
    },
    error::{ensure, refuse},
    ffi,
    util::{lock, Bytes},
    Error, Result,
};
use erupt::vk;
use std::{collections::BTreeMap, ptr};

#[derive(Debug, Clone)]
pub(crate) struct PoolOptions {
    pub memory_type: u32,
    pub name: Option<String>,
    /// 0 lets VMA choose.
    pub block_size: u64,
    pub min_blocks: usize,
    /// 0 for no limit.
    pub max_blocks: usize,
    pub linear: bool,
    pub ignore_granularity: bool,
    pub priority: f32,
    pub min_alignment: u64,
    pub external: Option<ExternalChain>,
}

impl PoolOptions {
    pub fn new(memory_type: u32) -> Self {
        Self {
            memory_type,
            name: None,
            block_size: 0,
            min_blocks: 0,
            max_blocks: 0,
            linear: false,
            ignore_granularity: false,
            priority: 0.5,
            min_alignment: 1,
            external: None,
        }
    }
}

/// What a pool adds to `vkAllocateMemory`, to share memory through an opaque file descriptor.
#[derive(Debug, Clone, Copy)]
#[cfg_attr(not(unix), allow(dead_code))]
pub(crate) enum ExternalChain {
    Export,
    Import(i32),
}

/// VMA keeps a pointer to this for the life of the pool.
enum Chained {
    Export(vk::ExportMemoryAllocateInfo),
    Import(vk::ImportMemoryFdInfoKHR),
}

/// Tells when a linear block has wrapped around, after which VMA asserts on an upper allocation.
#[derive(Debug, Default)]
pub(crate) struct RingWatch {
    /// The order in which the live lower allocations were made, by offset.
    order: BTreeMap<u64, u64>,
    next: u64,
}

impl RingWatch {
    pub fn allocated(&mut self, offset: u64) {
        self.order.insert(offset, self.next);
        self.next += 1;
    }

    pub fn freed(&mut self, offset: u64) {
        self.order.remove(&offset);
    }

    pub fn check_upper_allocation(&self) -> Result<()> {
        let order = |entry: Option<(&u64, &u64)>| entry.map(|(_, order)| *order);
        ensure!(
            order(self.order.first_key_value()) <= order(self.order.last_key_value()),
            "an upper address was asked of a linear block that has wrapped around as a ring; use \
             it as a ring or as a double stack, not both"
        );
        Ok(())
    }
}

pub(super) struct PoolState {
    pub raw: ffi::VmaPool,
    /// With the block size filled in.
    pub options: PoolOptions,
    fixed_blocks: bool,
    /// Whether any allocation has ever been made in it.
    has_allocated: bool,
    /// For a linear pool with a single block.
    pub ring: Option<RingWatch>,
    _chained: Option<std::rc::Rc<Chained>>,
}

impl PoolState {
    pub fn fixed_block_size(&self) -> Option<u64> {
        self.fixed_blocks.then_some(self.options.block_size)
    }
}

impl Vma {
    pub fn pool(&self, pool: &AllocatorPool) -> Result<&PoolState> {
        let Some(state) = self.pools.get(&pool.id) else {
            refuse!("{pool:?} was already destroyed; do not use it or its copies again");
        };
        Ok(state)
    }

    pub fn note_pool_allocation(&mut self, id: u64, offset: u64, upper: bool) {
        let Some(pool) = self.pools.get_mut(&id) else {
            return;
        };
        pool.has_allocated = true;
        if let Some(ring) = pool.ring.as_mut().filter(|_| !upper) {
            ring.allocated(offset);
        }
    }

    pub fn describe_pool(&self, id: u64) -> Option<String> {
        let options = &self.pools.get(&id)?.options;
        let count = self
            .blocks()
            .iter()
            .filter(|(_, block)| block.pool == Some(id))
            .count();
        let name = options
            .name
            .as_ref()
            .map_or(id.to_string(), |name| format!("{name:?}"));
        let limit = match options.max_blocks {
            0 => String::new(),
            max => format!(" of at most {max}"),
        };
        Some(format!(
            "pool {name}, which has {count}{limit} blocks of {}",
            Bytes(options.block_size)
        ))
    }
}

impl Core {
    pub fn create_pool(&self, mut options: PoolOptions) -> Result<AllocatorPool> {
        let properties = self.device.memory_type(options.memory_type)?.property_flags;
        ensure!(
            !properties.contains(vk::MemoryPropertyFlags::DEVICE_COHERENT_AMD)
                || (self.device.flags).contains(AllocatorCreateFlags::VMA_ALLOCATOR_CREATE_AMD_DEVICE_COHERENT_MEMORY),
            "memory type {} is DEVICE_COHERENT_AMD; enable the deviceCoherentMemory feature and tell \
             the allocator so",
            options.memory_type
        );
        ensure!(
            options.max_blocks == 0 || options.min_blocks <= options.max_blocks,
            "the pool's min_block_count {} exceeds its max_block_count {}",
            options.min_blocks,
            options.max_blocks
        );
        check_priority(options.priority)?;
        check_alignment("the pool's minimum alignment", options.min_alignment)?;
        if options.block_size > self.device.max_allocation_size {
            return Err(self.device.too_large(options.block_size));
        }
        if options.min_blocks > 0 {
            self.release_held();
        }

        let mut vma = lock(&self.vma);
        // Without a fixed size VMA would go past the block limit, and out of the linear order,
        // with dedicated allocations.
        let fixed_blocks = options.block_size != 0 || options.max_blocks != 0 || options.linear;
        if options.block_size == 0 {
            options.block_size = vma.block_size(options.memory_type).max(1);
        }
        let heap = self.device.heap_of(options.memory_type);
        let no_room = |code| {
            Error::vulkan(code).context(format_args!(
                "no room for a pool of {} blocks of {} in heap {heap} of {}",
                options.min_blocks,
                Bytes(options.block_size),
                Bytes(self.device.heaps()[heap].size)
            ))
        };
        if options.block_size.saturating_mul(options.min_blocks as u64)
            > self.device.heaps()[heap].size
        {
            return Err(no_room(vk::Result::ERROR_OUT_OF_DEVICE_MEMORY));
        }

        let chained = options.external.map(|chain| std::rc::Rc::new(chain.into()));
        let flag_if = |set: bool, flag: u32| if set { flag } else { 0 };
        let info = ffi::VmaPoolCreateInfo {
            memoryTypeIndex: options.memory_type,
            flags: flag_if(options.linear, ffi::VMA_POOL_CREATE_LINEAR_ALGORITHM_BIT)
                | flag_if(
                    options.ignore_granularity,
                    ffi::VMA_POOL_CREATE_IGNORE_BUFFER_IMAGE_GRANULARITY_BIT,
                ),
            blockSize: if fixed_blocks { options.block_size } else { 0 },
            minBlockCount: options.min_blocks,
            maxBlockCount: options.max_blocks,
            priority: options.priority,
            minAllocationAlignment: options.min_alignment,
            pMemoryAllocateNext: match chained.as_deref() {
                Some(Chained::Export(info)) => ptr::from_ref(info).cast_mut().cast(),
                Some(Chained::Import(info)) => ptr::from_ref(info).cast_mut().cast(),
                None => ptr::null_mut(),
            },
        };
        let (id, mut raw) = (vma.next_pool_id, ptr::null_mut());
        vma.next_pool_id += 1;
        vma.blocks_mut().current_pool = Some(id);
        // SAFETY: the options are checked, and the chain is kept with the pool.
        let result = unsafe { ffi::vmaCreatePool(vma.raw, &info, &mut raw) };
        vma.note_block_changes();
        if result != vk::Result::SUCCESS {
            return Err(no_room(result));
        }
        let ring = (options.linear && options.max_blocks == 1).then(RingWatch::default);
        vma.pools.insert(
            id,
            PoolState {
                raw,
                options,
                fixed_blocks,
                has_allocated: false,
                ring,
                _chained: chained,
            },
        );
        Ok(AllocatorPool {
            allocator: self.id,
            id,
        })
    }

    pub fn destroy_pool(&self, pool: &AllocatorPool) -> Result<()> {
        let id = self.pool_id(pool)?;
        let mut vma = lock(&self.vma);
        let raw = vma.pool(pool)?.raw;
        let live: u32 = (vma.blocks().iter())
            .filter(|(_, block)| block.pool == Some(id))
            .map(|(_, block)| block.regions)
            .sum();
        ensure!(
            live == 0,
            "{pool:?} still has {live} allocations; free them first. It is kept until then, or \
             until the allocator is destroyed"
        );
        // SAFETY: the pool is live and empty, and is forgotten next.
        unsafe { ffi::vmaDestroyPool(vma.raw, raw) };
        vma.pools.remove(&id);
        vma.note_block_changes();
        Ok(())
    }

    pub fn pool_memory_type(&self, pool: &AllocatorPool) -> Result<u32> {
        self.pool_id(pool)?;
        Ok(lock(&self.vma).pool(pool)?.options.memory_type)
    }

    #[cfg(unix)]
    pub fn pool_has_allocated(&self, pool: &AllocatorPool) -> bool {
        lock(&self.vma)
            .pool(pool)
            .is_ok_and(|state| state.has_allocated)
    }

    pub fn set_pool_name(&self, pool: &AllocatorPool, name: String) -> Result<()> {
        let id = self.pool_id(pool)?;
        let mut vma = lock(&self.vma);
        vma.pool(pool)?;
        vma.pools
            .entry(id)
            .and_modify(|state| state.options.name = Some(name));
        Ok(())
    }

    /// Checks a request against a pool's rules, which VMA would assert on or ignore.
    pub(super) fn pool_target(
        &self,
        vma: &Vma,
        pool: &AllocatorPool,
        needs: &Needs,
        request: &Request,
    ) -> Result<Target> {
        let id = self.pool_id(pool)?;
        let state = vma.pool(pool)?;
        let options = &state.options;
        ensure!(
            needs.requirements.memory_type_bits & 1 << options.memory_type != 0,
            "the pool has memory type {}, but the resource allows only the memory type bits {:#b}",
            options.memory_type,
            needs.requirements.memory_type_bits
        );
        ensure!(
            !(state.fixed_blocks && must_be_dedicated(needs, request)),
            "a pool with a fixed size or number of blocks cannot give the dedicated memory that {} \
             calls for; allocate outside the pool",
            why_dedicated(needs, request)
        );
        if request.has(ffi::VMA_ALLOCATION_CREATE_UPPER_ADDRESS_BIT) {
            let Some(ring) = &state.ring else {
                refuse!("UPPER_ADDRESS needs a linear pool whose max_block_count is 1");
            };
            ring.check_upper_allocation()?;
        }
        let mut footprint = self.footprint(needs, !options.ignore_granularity);
        // What fills a whole block has no neighbour to be padded against.
        let whole_block = options.block_size.saturating_sub(ffi::MARGIN);
        if state.fixed_blocks && needs.requirements.size <= whole_block {
            footprint.size = footprint.size.min(whole_block);
        }
        Ok(Target {
            memory_type: options.memory_type,
            pool: Some(id),
            footprint,
            block_size: options.block_size,
            fixed_blocks: state.fixed_blocks,
        })
    }
}

impl From<ExternalChain> for Chained {
    fn from(chain: ExternalChain) -> Self {
        match chain {
            ExternalChain::Export => Self::Export(vk::ExportMemoryAllocateInfo {
                handle_types: vk::ExternalMemoryHandleTypeFlags::OPAQUE_FD,
                ..Default::default()
            }),
            ExternalChain::Import(fd) => Self::Import(vk::ImportMemoryFdInfoKHR {
                handle_type: vk::ExternalMemoryHandleTypeFlagBits::OPAQUE_FD,
                fd,
                ..Default::default()
            }),
        }
    }
}
