//! Counts device memory at `vkAllocateMemory` and `vkFreeMemory`, trusting no allocator's figures.

use std::{
    collections::BTreeMap,
    ffi::CStr,
    mem::transmute,
    sync::{Mutex, MutexGuard, OnceLock},
};

use ash::vk;

type Function = unsafe extern "system" fn();

struct Ledger {
    sizes: BTreeMap<vk::DeviceMemory, u64>,
    held: Gauge,
}

// A process opens one device, so the wrappers need no more context than this.
static ALLOCATE: OnceLock<vk::PFN_vkAllocateMemory> = OnceLock::new();
static FREE: OnceLock<vk::PFN_vkFreeMemory> = OnceLock::new();
static LEDGER: Mutex<Ledger> = Mutex::new(Ledger {
    sizes: BTreeMap::new(),
    held: Gauge::ZERO,
});

/// A number of bytes, and the most it has been.
#[derive(Clone, Copy, Debug, PartialEq)]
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

/// The device memory that this process holds.
pub fn held() -> Gauge {
    ledger().held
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
            _ => function,
        }
    }
}

fn ledger() -> MutexGuard<'static, Ledger> {
    LEDGER.lock().expect("no thread panics while counting")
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
    let allocate = ALLOCATE.get().expect("set by `wrap`");
    // SAFETY: the arguments are the caller's, and on success `memory` has been written.
    unsafe {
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
