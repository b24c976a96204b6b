//! The state behind an allocator, and every operation on it. Each file builds only on those in the
//! groups before its own, and `tests/architecture.rs` keeps the imports free of circles.
//!
//! The locks, in the order in which they are taken: the unmapping of idle blocks, a block's
//! remapping, the shards by index, one list of blocks, the heaps. Only a block's own is held while
//! the driver maps it, and none while the driver allocates or frees.

// Numbers and choices.
mod clock;
mod home;
mod label;
mod memory_types;
mod policy;
mod quick_lock;
mod radix;
mod request;
// Memory.
mod blocks;
mod driver;
mod heaps;
mod vacancies;
mod vma;
// Handles.
mod bins;
mod rhythm;
mod routes;
mod settling;
mod shard;
mod slabs;
mod slot;
mod state;
mod table;
// Finding room, and giving it back.
mod at_hand;
mod failure;
mod growth;
mod placement;
mod reclaim;
mod remap;
// What the rest of the crate calls.
mod allocate;
mod bars;
mod binding;
mod census;
mod corruption;
mod evictable;
mod free;
mod mapping;
mod moves;
mod packing;
mod planner;
mod pools;
mod slide;
mod survey;

pub use self::driver::MemoryEvent;
pub(crate) use self::{
    allocate::Origin,
    blocks::{
        block::Pin,
        list::Load,
        ranges::{RangeId, Ranges, Strategy},
        store::needs_sync,
    },
    driver::Observer,
    evictable::{Destination, Habitat},
    mapping::{HostSync, WHOLE},
    memory_types::Intent,
    moves::Move,
    planner::{Algorithm, MoveLimits},
    policy::LARGEST_DIVISIBLE,
    pools::PoolOptions,
    quick_lock::QuickLock,
    request::Request,
    state::{Core, CoreOptions},
    vma::ExternalChain,
};
