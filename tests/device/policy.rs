//! Where memory is taken, how much of it, and when it goes back, on GPUs that are short of room.

mod binding;
mod choice;
mod crowding;
mod cycles;
mod failures;
mod lean;
mod ledger;
mod mapping;
mod overcommit;
mod pages;
mod release;
mod settled;
mod sliding;
mod stress;
mod tight;
mod unsettling;

use vma_erupt::{Allocator, AllocatorBuilder, AllocatorCreateFlags, AllocatorCreateInfo};

use crate::mirrored::rig::Rig;
use crate::support::{Gpu, GpuBuilder, Layout, MIB};

/// The heaps of [`Layout::DISCRETE_SMALL_BAR`], and of the layouts that it is akin to.
const VRAM: u32 = 0;
const HOST: u32 = 1;
const BAR: u32 = 2;
/// Their uncached, mappable host memory.
const HOST_TYPE: u32 = 2;

fn small_bar() -> GpuBuilder {
    Gpu::simulated(Layout::DISCRETE_SMALL_BAR)
}

/// Heaps large enough for the largest blocks.
fn roomy() -> GpuBuilder {
    Gpu::simulated(Layout::DISCRETE_NO_BAR).heap_size(4096 * MIB)
}

fn with_budgets(gpu: GpuBuilder) -> GpuBuilder {
    gpu.extension(c"VK_EXT_memory_budget")
}

/// Through [`Allocator::new`], on a hollow GPU, with the default block sizes.
fn created(gpu: GpuBuilder, flags: AllocatorCreateFlags) -> Rig {
    let gpu = gpu.hollow().build();
    let info = AllocatorCreateInfo {
        flags,
        ..gpu.allocator_info()
    };
    let allocator = Allocator::new(&info).unwrap();
    Rig { allocator, gpu }
}

fn plain(gpu: GpuBuilder) -> Rig {
    created(gpu, AllocatorCreateFlags::NONE)
}

/// Through [`Allocator::builder`], on a hollow GPU, with the default block sizes.
fn built(gpu: GpuBuilder, options: impl FnOnce(AllocatorBuilder) -> AllocatorBuilder) -> Rig {
    let gpu = gpu.hollow().build();
    let (instance, device) = (gpu.instance.clone(), gpu.device.clone());
    let builder = options(Allocator::builder(instance, device, gpu.physical_device));
    let allocator = builder.build().unwrap();
    Rig { allocator, gpu }
}

/// The sum of each heap's peak.
fn peak_held(gpu: &Gpu) -> u64 {
    let heaps = 0..gpu.sim.memory_heaps().len() as u32;
    heaps.map(|heap| gpu.sim.peak_heap_bytes(heap)).sum()
}

#[track_caller]
fn assert_at_most_mib(bytes: u64, limit: u64) {
    let held = bytes as f64 / MIB as f64;
    assert!(bytes <= limit * MIB, "{held:.1} MiB is more than {limit}");
}
