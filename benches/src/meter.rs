//! Counts and times the driver's calls for blocks, trusting no allocator's figures.

use std::{
    cell::Cell,
    collections::BTreeMap,
    ffi::{c_void, CStr},
    mem::transmute,
    process,
    sync::{
        atomic::{AtomicU64, Ordering},
        Mutex, MutexGuard, OnceLock,
    },
    thread,
    time::{Duration, Instant},
};

use ash::vk;

type Function = unsafe extern "system" fn();

struct Ledger {
    sizes: BTreeMap<vk::DeviceMemory, u64>,
    held: Gauge,
    limit: u64,
    allocate_calls: u64,
}

// A process opens one device, so the wrappers need no more context than this.
static ALLOCATE: OnceLock<vk::PFN_vkAllocateMemory> = OnceLock::new();
static FREE: OnceLock<vk::PFN_vkFreeMemory> = OnceLock::new();
static MAP: OnceLock<vk::PFN_vkMapMemory> = OnceLock::new();
static UNMAP: OnceLock<vk::PFN_vkUnmapMemory> = OnceLock::new();
static LEDGER: Mutex<Ledger> = Mutex::new(Ledger {
    sizes: BTreeMap::new(),
    held: Gauge::ZERO,
    limit: u64::MAX,
    allocate_calls: 0,
});
static STALLS_BEGUN: AtomicU64 = AtomicU64::new(0);

thread_local! {
    static BLOCK_TIME: Cell<Duration> = const { Cell::new(Duration::ZERO) };
    static STALL: Cell<Option<Duration>> = const { Cell::new(None) };
}

/// A number of bytes, and the most it has been.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Gauge {
    /// The present value.
    pub now: u64,
    /// The highest value so far.
    pub peak: u64,
}

impl Gauge {
    /// Nothing, and never more.
    pub const ZERO: Self = Self { now: 0, peak: 0 };

    pub(crate) fn raise(&mut self, bytes: u64) {
        self.now += bytes;
        self.peak = self.peak.max(self.now);
    }

    pub(crate) fn lower(&mut self, bytes: u64) {
        self.now -= bytes;
    }
}

impl std::ops::Add for Gauge {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            now: self.now + other.now,
            peak: self.peak + other.peak,
        }
    }
}

/// What this process has had from the driver.
pub struct Usage {
    pub held: Gauge,
    pub blocks: u64,
    pub allocate_calls: u64,
}

pub fn usage() -> Usage {
    let ledger = ledger();
    Usage {
        held: ledger.held,
        blocks: ledger.sizes.len() as u64,
        allocate_calls: ledger.allocate_calls,
    }
}

/// How long this thread has spent allocating, freeing, mapping and unmapping device memory.
pub fn block_time() -> Duration {
    BLOCK_TIME.get()
}

/// Ends the process rather than let it hold more than `bytes`. SwiftShader's memory is the
/// host's, and an error code would only send the allocator down another path.
pub fn limit_held(bytes: u64) {
    ledger().limit = bytes;
}

/// Adds `delay` to each of this thread's calls to `vkAllocateMemory`.
pub fn stall_this_thread(delay: Duration) {
    STALL.set(Some(delay));
}

/// How many such delays have begun.
pub fn stalls_begun() -> u64 {
    STALLS_BEGUN.load(Ordering::Acquire)
}

/// Returns the counting stand-in for `function`, or `function` itself if it needs none.
///
/// # Safety
///
/// `function` must be the driver's function called `name`.
pub unsafe fn wrap(name: &CStr, function: Function) -> Function {
    // SAFETY: each pointer is cast between the erased type and the signature of its name.
    unsafe {
        match name.to_bytes() {
            b"vkAllocateMemory" => {
                ALLOCATE.get_or_init(|| transmute::<Function, vk::PFN_vkAllocateMemory>(function));
                transmute::<vk::PFN_vkAllocateMemory, Function>(allocate_memory)
            }
            b"vkFreeMemory" => {
                FREE.get_or_init(|| transmute::<Function, vk::PFN_vkFreeMemory>(function));
                transmute::<vk::PFN_vkFreeMemory, Function>(free_memory)
            }
            b"vkMapMemory" => {
                MAP.get_or_init(|| transmute::<Function, vk::PFN_vkMapMemory>(function));
                transmute::<vk::PFN_vkMapMemory, Function>(map_memory)
            }
            b"vkUnmapMemory" => {
                UNMAP.get_or_init(|| transmute::<Function, vk::PFN_vkUnmapMemory>(function));
                transmute::<vk::PFN_vkUnmapMemory, Function>(unmap_memory)
            }
            _ => function,
        }
    }
}

fn ledger() -> MutexGuard<'static, Ledger> {
    LEDGER.lock().expect("no thread panics while counting")
}

/// Adds its lifetime to the thread's block time. It spans the counting too, which is no more the
/// allocator's own time than the call is.
struct BlockTimer(Instant);

impl BlockTimer {
    fn start() -> Self {
        Self(Instant::now())
    }
}

impl Drop for BlockTimer {
    fn drop(&mut self) {
        BLOCK_TIME.set(BLOCK_TIME.get() + self.0.elapsed());
    }
}

fn before_allocating(size: u64) {
    {
        let mut ledger = ledger();
        ledger.allocate_calls += 1;
        if ledger.held.now.saturating_add(size) > ledger.limit {
            eprintln!(
                "error: this worker would hold more than its {} MiB of the machine's memory: \
                 name fewer contenders, or scale the row down",
                ledger.limit >> 20
            );
            process::exit(1);
        }
    }
    if let Some(delay) = STALL.get() {
        STALLS_BEGUN.fetch_add(1, Ordering::Release);
        thread::sleep(delay);
    }
}

/// # Safety
///
/// As `vkAllocateMemory`.
unsafe extern "system" fn allocate_memory(
    device: vk::Device,
    info: *const vk::MemoryAllocateInfo<'_>,
    callbacks: *const vk::AllocationCallbacks<'_>,
    memory: *mut vk::DeviceMemory,
) -> vk::Result {
    let _timer = BlockTimer::start();
    let allocate = ALLOCATE.get().expect("set by `wrap`");
    // SAFETY: the arguments are the caller's, and on success `memory` has been written.
    unsafe {
        before_allocating((*info).allocation_size);
        let result = allocate(device, info, callbacks, memory);
        if result == vk::Result::SUCCESS {
            let mut ledger = ledger();
            ledger.sizes.insert(*memory, (*info).allocation_size);
            ledger.held.raise((*info).allocation_size);
        }
        result
    }
}

/// # Safety
///
/// As `vkFreeMemory`.
unsafe extern "system" fn free_memory(
    device: vk::Device,
    memory: vk::DeviceMemory,
    callbacks: *const vk::AllocationCallbacks<'_>,
) {
    let _timer = BlockTimer::start();
    // Counted first: once it is freed, another thread may be given the same handle.
    {
        let mut ledger = ledger();
        if let Some(size) = ledger.sizes.remove(&memory) {
            ledger.held.lower(size);
        }
    }
    let free = FREE.get().expect("set by `wrap`");
    // SAFETY: the arguments are the caller's.
    unsafe { free(device, memory, callbacks) }
}

/// # Safety
///
/// As `vkMapMemory`.
unsafe extern "system" fn map_memory(
    device: vk::Device,
    memory: vk::DeviceMemory,
    offset: vk::DeviceSize,
    size: vk::DeviceSize,
    flags: vk::MemoryMapFlags,
    mapping: *mut *mut c_void,
) -> vk::Result {
    let _timer = BlockTimer::start();
    let map = MAP.get().expect("set by `wrap`");
    // SAFETY: the arguments are the caller's.
    unsafe { map(device, memory, offset, size, flags, mapping) }
}

/// # Safety
///
/// As `vkUnmapMemory`.
unsafe extern "system" fn unmap_memory(device: vk::Device, memory: vk::DeviceMemory) {
    let _timer = BlockTimer::start();
    let unmap = UNMAP.get().expect("set by `wrap`");
    // SAFETY: the arguments are the caller's.
    unsafe { unmap(device, memory) }
}
