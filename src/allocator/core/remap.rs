//! Mapping and unmapping blocks. A block is mapped when the host first needs it, and stays so until
//! it is freed or the driver has no room to map another.
//!
//! Vulkan forbids a bind to memory that is being mapped. So that binds need no lock of the block's,
//! a bind checks the block's flag under its shard's lock, and a mapping raises the flag and then
//! passes through every shard. Only those who need that very block ever wait for the driver.

use super::{
    blocks::block::Block, policy::MAX_RESTARTS, slot::State, state::Core, table::ShardGuard,
};
use crate::{
    allocator::handles::Allocation,
    util::{lock, rarely},
    Error, Result,
};
use erupt::vk;
use std::{
    collections::HashSet,
    sync::{atomic::Ordering::SeqCst, Arc},
};

pub(super) fn map_failure(code: vk::Result) -> Error {
    Error::vulkan(code).context("vkMapMemory failed")
}

impl Core {
    /// The caller holds no lock.
    #[cold]
    pub(super) fn map_block(&self, block: &Block) -> std::result::Result<(), vk::Result> {
        let attempt = || {
            let remapping = block.begin_remapping();
            self.map_attempts.fetch_add(1, SeqCst);
            self.table.each().for_each(drop);
            // SAFETY: a bind that did not see the flag held a shard's lock, which it has released.
            unsafe { remapping.map() }
        };
        let mut outcome = attempt();
        for _ in 0..MAX_RESTARTS {
            if matches!(outcome, Ok(()) | Err(vk::Result::ERROR_DEVICE_LOST)) {
                break;
            }
            let attempts = self.map_attempts.load(SeqCst);
            self.unmap_idle_blocks();
            outcome = attempt();
            // Otherwise another thread may have taken the room, for a block that is idle again.
            if self.map_attempts.load(SeqCst) == attempts + 1 {
                break;
            }
        }
        outcome
    }

    /// Unmaps the blocks that nobody has a pointer into.
    fn unmap_idle_blocks(&self) {
        // Declared first, since it may come to hold the last reference to a block.
        let mut mapped: Vec<Arc<Block>> = Vec::new();
        // Another thread that has run out must not retry before this one's unmapping is done.
        let _one_at_a_time = lock(&self.unmapping);
        for pool in self.store.all_pools() {
            let list = pool.list();
            let blocks = list.blocks().map(|(block, _)| block);
            mapped.extend(blocks.filter(|block| !block.mapped().is_null()).cloned());
        }
        let all = self.table.lock_all();
        let mut in_use = HashSet::new();
        for shard in &all {
            let users = (shard.live_slots())
                .filter(|(_, slot)| slot.is_mapped() || slot.state.contains(State::GUARDED));
            in_use.extend(users.map(|(_, slot)| slot.block().serial));
        }
        let idle = (mapped.iter()).filter(|one| !in_use.contains(&one.serial) && !one.is_pinned());
        let withdrawn: Vec<_> = (idle.filter_map(|block| block.try_begin_remapping()))
            .filter(|remapping| remapping.withdraw())
            .collect();
        drop(all);
        for remapping in withdrawn {
            // SAFETY: with every shard locked, no bind was under way and nothing had a pointer.
            unsafe { remapping.unmap() };
        }
    }

    /// Locks the shard of a live allocation, whose block is then mapped if it can be.
    #[inline]
    pub(super) fn lock_mapped(&self, allocation: &Allocation) -> Result<ShardGuard<'_>> {
        self.lock_when_ready(allocation, Block::awaits_mapping, |block| {
            self.map_block(block).map_err(map_failure)
        })
    }

    /// Locks the shard of a live allocation, whose block may then be bound to.
    pub(super) fn lock_bindable(&self, allocation: &Allocation) -> Result<ShardGuard<'_>> {
        self.lock_when_ready(allocation, Block::is_remapping, |block| {
            block.await_remapping();
            Ok(())
        })
    }

    /// `settle` runs without the lock, since it may wait for the driver.
    #[inline(always)]
    fn lock_when_ready(
        &self,
        allocation: &Allocation,
        is_pending: impl Fn(&Block) -> bool,
        settle: impl Fn(&Block) -> Result<()>,
    ) -> Result<ShardGuard<'_>> {
        let mut shard = self.table.lock_live(allocation)?;
        if !is_pending(shard.block(allocation.index())) {
            return Ok(shard);
        }
        let allocation = *allocation;
        rarely(move || {
            while is_pending(shard.block(allocation.index())) {
                let block = shard.shared_block(allocation.index()).clone();
                drop(shard);
                settle(&block)?;
                drop(block);
                shard = self.table.lock_live(&allocation)?;
            }
            Ok(shard)
        })
    }
}
