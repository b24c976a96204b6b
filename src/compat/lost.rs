//! Lost allocations. Nothing ever becomes lost, and these calls say so.

use crate::{Allocation, Allocator, AllocatorPool, Result};

impl Allocator {
    /// Returns true for every live allocation, and false for the placeholder from
    /// [`create_lost_allocation`](Self::create_lost_allocation).
    #[deprecated(note = "VMA 3 has no lost allocations; a live allocation stays until it is freed")]
    pub fn touch_allocation(&self, allocation: &Allocation) -> Result<bool> {
        self.call(|core| {
            Ok(*allocation != core.placeholder() && core.info(allocation).map(|_| true)?)
        })
    }

    /// Returns a placeholder that has no memory. It can be touched, asked for its info and freed.
    #[deprecated(note = "VMA 3 has no lost allocations; use `Option<Allocation>`")]
    pub fn create_lost_allocation(&self) -> Result<Allocation> {
        self.call(|core| Ok(core.placeholder()))
    }

    /// Returns 0 for every live pool.
    #[deprecated(note = "VMA 3 has no lost allocations; free them instead")]
    pub fn make_pool_allocations_lost(&self, pool: &mut AllocatorPool) -> Result<usize> {
        self.call(|core| core.check_pool(pool).map(|()| 0))
    }
}
