//! Long runs, for sanitizers too. `VMA_ERUPT_OPERATIONS` sets their length.

use std::alloc::{self, Layout};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::thread;

use erupt::vk;
use fastrand::Rng;
use vma_erupt::{
    Allocation, AllocationCreateFlags, Allocator, AllocatorCreateFlags, AllocatorPool,
    HostAllocator,
};

use super::rig::*;
use crate::support::counting::{Counting, HOST_BYTES};
use crate::support::{assert_same_bytes, pattern, Gpu, KIB};

const THREADS: u64 = 4;

fn operations() -> u64 {
    let setting = std::env::var("VMA_ERUPT_OPERATIONS");
    setting.map_or(20_000, |text| {
        text.parse().expect("VMA_ERUPT_OPERATIONS is a number")
    })
}

/// An allocation that starts with the pattern of `seed`, and its buffer or null.
#[derive(Clone, Copy)]
struct Item {
    buffer: vk::Buffer,
    allocation: Allocation,
    seed: u64,
    len: usize,
}

impl Item {
    fn new(allocator: &Allocator, pool: &AllocatorPool, rng: &mut Rng) -> Self {
        let flags = if rng.bool() { MAPPED } else { NONE };
        let mut info = match rng.u32(..32) {
            0 => in_type(1, flags | DEDICATED),
            1..8 => in_pool(pool, flags),
            choice => in_type(choice % 2, flags),
        };
        if rng.u32(..8) == 0 {
            info.flags |= AllocationCreateFlags::USER_DATA_COPY_STRING;
            info.user_data = Some(c"stress".as_ptr().cast_mut().cast());
        }
        let size = (300.0 * KIB as f64).powf(rng.f64()) as u64;
        let (buffer, allocation, _) = match rng.bool() {
            true => allocator.create_buffer(&buffer_info(size), &info).unwrap(),
            false => {
                let (allocation, info) = allocator.allocate_memory(&needs(size, 8), &info).unwrap();
                (vk::Buffer::default(), allocation, info)
            }
        };
        let (seed, len) = (rng.u64(..), size.min(256) as usize);
        let pointer = allocator.map_memory(&allocation).unwrap();
        // SAFETY: the allocation is mapped, at least `len` long, and no other thread has it yet.
        unsafe { pointer.copy_from(pattern(seed, len).as_ptr(), len) };
        allocator.flush_allocation(&allocation, 0, len);
        allocator.unmap_memory(&allocation);
        Self {
            buffer,
            allocation,
            seed,
            len,
        }
    }

    /// Only for the thread that holds the item.
    fn check(&self, allocator: &Allocator) {
        let pointer = allocator.map_memory(&self.allocation).unwrap();
        allocator.invalidate_allocation(&self.allocation, 0, self.len);
        // SAFETY: the allocation is mapped and at least `len` long.
        let bytes = unsafe { std::slice::from_raw_parts(pointer, self.len) };
        assert_same_bytes(bytes, &pattern(self.seed, self.len));
    }

    fn destroy(&self, allocator: &Allocator) {
        allocator.destroy_buffer(self.buffer, &self.allocation);
    }
}

/// What the threads of one run share.
struct Workshop<'a> {
    allocator: &'a Allocator,
    pool: AllocatorPool,
    /// Live items. Whoever takes one out holds it.
    shelves: Vec<Mutex<Option<Item>>>,
    /// An item that its holder is destroying just now, or has destroyed.
    doomed: Mutex<Option<Item>>,
    expected_refusals: AtomicU64,
}

impl<'a> Workshop<'a> {
    fn new(allocator: &'a Allocator) -> Self {
        Self {
            allocator,
            pool: allocator.create_pool(&pool_info(1, BLOCK, 0)).unwrap(),
            shelves: (0..200).map(|_| Mutex::default()).collect(),
            doomed: Mutex::default(),
            expected_refusals: AtomicU64::new(0),
        }
    }

    fn shelf(&self, rng: &mut Rng) -> &Mutex<Option<Item>> {
        &self.shelves[rng.usize(..self.shelves.len())]
    }

    fn put(&self, item: Item, rng: &mut Rng) {
        let displaced = self.shelf(rng).lock().unwrap().replace(item);
        if let Some(displaced) = displaced {
            displaced.check(self.allocator);
            *self.doomed.lock().unwrap() = Some(displaced);
            displaced.destroy(self.allocator);
        }
    }

    fn operate(&self, rng: &mut Rng) {
        let allocator = self.allocator;
        match rng.u32(..200) {
            0..20 => {
                let doomed = *self.doomed.lock().unwrap();
                if let Some(item) = doomed {
                    // Of this call and the holder's, exactly one is refused.
                    item.destroy(allocator);
                    let mapped = allocator.map_memory(&item.allocation);
                    assert_refused(mapped, "already freed");
                    self.expected_refusals.fetch_add(2, Relaxed);
                }
            }
            20 => {
                let total = allocator.calculate_stats().unwrap().total;
                assert!(total.allocationCount <= 200 + 3 * THREADS as u32);
                allocator.get_pool_stats(&self.pool).unwrap();
            }
            21 => _ = allocator.build_stats_string(rng.u32(..8) == 0).unwrap(),
            22 => allocator.trim(),
            23 => allocator.set_current_frame_index(rng.u32(..)),
            24 => {
                let pool = allocator.create_pool(&pool_info(0, 0, 0)).unwrap();
                Item::new(allocator, &pool, rng).destroy(allocator);
                allocator.destroy_pool(&pool);
            }
            25..28 => {
                let taken = self.shelf(rng).lock().unwrap().take();
                if let Some(item) = taken {
                    let listed = [item.allocation];
                    let mut context = allocator.defragmentation_begin(&by_cpu(&listed)).unwrap();
                    allocator.defragmentation_end(&mut context).unwrap();
                    allocator
                        .invalidate_allocations(&[(item.allocation, 0, 1)])
                        .unwrap();
                    self.put(item, rng);
                }
            }
            _ => self.put(Item::new(allocator, &self.pool, rng), rng),
        }
    }

    fn empty(&self) {
        for shelf in &self.shelves {
            if let Some(item) = shelf.lock().unwrap().take() {
                item.check(self.allocator);
                item.destroy(self.allocator);
            }
        }
        let report = self.allocator.report().unwrap();
        assert_eq!(report.total.allocation_count, 0);
        assert_eq!(report.refused_calls, self.expected_refusals.load(Relaxed));
    }
}

#[test]
fn threads_share_an_allocator_that_claims_to_be_externally_synchronized() {
    let rig = Rig::new(
        Gpu::simulated(LARGE_TILER),
        AllocatorCreateFlags::EXTERNALLY_SYNCHRONIZED,
    );
    let workshop = &Workshop::new(&rig);
    thread::scope(|scope| {
        for seed in 0..THREADS {
            scope.spawn(move || {
                let mut rng = Rng::with_seed(seed);
                (0..operations() / THREADS).for_each(|_| workshop.operate(&mut rng));
            });
        }
    });
    workshop.empty();
    assert!(workshop.expected_refusals.load(Relaxed) > 0);
    assert_eq!(rig.gpu.sim.live().buffers, 0);
}

// SAFETY: forwards to the global allocator, so that VMA's and the driver's records count too.
unsafe impl HostAllocator for Counting {
    fn allocate(&self, layout: Layout, _: vk::SystemAllocationScope) -> *mut u8 {
        // SAFETY: the size is never 0.
        unsafe { alloc::alloc(layout) }
    }

    unsafe fn deallocate(&self, memory: *mut u8, layout: Layout, _: vk::SystemAllocationScope) {
        // SAFETY: `allocate` took it from the global allocator with this layout.
        unsafe { alloc::dealloc(memory, layout) }
    }
}

#[test]
fn host_memory_stays_flat() {
    const ROUNDS: u64 = 10;
    // Every type is coherent, or the simulator's shadow copies would be counted.
    const COHERENT: crate::support::Layout = crate::support::Layout {
        types: &[LARGE_TILER.types[0]; 2],
        ..LARGE_TILER
    };
    let rig = Rig::built(Gpu::simulated(COHERENT), |options| {
        options.host_allocator(Arc::new(Counting))
    });
    let workshop = Workshop::new(&rig);
    let per_round = operations().max(20_000) / ROUNDS;
    let start = HOST_BYTES.get();
    let after_rounds = std::array::from_fn::<_, { ROUNDS as usize }, _>(|round| {
        // Tables double at a new peak, so the second half repeats the first, which has met them all.
        let mut rng = Rng::with_seed(1 + round as u64 % (ROUNDS / 2));
        (0..per_round).for_each(|_| workshop.operate(&mut rng));
        workshop.empty();
        rig.trim();
        HOST_BYTES.get() - start
    });
    println!("host bytes after each {per_round} operations: {after_rounds:?}");
    let first_half = &after_rounds[..ROUNDS as usize / 2];
    let growth = after_rounds.last().unwrap() - first_half.iter().max().unwrap();
    assert!(growth < 32 * KIB as isize, "{after_rounds:?}");
}
