//! How much memory is held for what is asked.

use erupt::vk;
use fastrand::Rng;
use vma_erupt::{Buffer, Placement, Transfer};

use super::ledger::{churn, random_size, Items, Ledger};
use super::{assert_at_most_mib, built, peak_held, plain, roomy, small_bar};
use crate::mirrored::rig::{gpu_only, needs};
use crate::owned;
use crate::support::{assert_same_bytes, pattern, Gpu, Layout, KIB, MIB};

fn replay_the_games_trace(mut ledger: Ledger) -> Ledger {
    let trace = include_str!("../../../benches/traces/minetest.trace");
    for line in trace.lines().filter(|line| !line.starts_with('#')) {
        match line.split(' ').collect::<Vec<_>>()[..] {
            ["+", id, size] => ledger.allocate(id.parse().unwrap(), size.parse().unwrap()),
            ["-", id] => ledger.free(id.parse().unwrap()),
            _ => panic!("{line:?} is no line of a trace"),
        }
    }
    ledger
}

#[test]
fn a_games_trace_is_lean() {
    for gpu in [Gpu::real(), small_bar(), roomy()] {
        replay_the_games_trace(Ledger::new(gpu, Items::Buffers)).assert_lean();
    }
    replay_the_games_trace(Ledger::raw()).assert_lean();
}

#[test]
fn churning_small_buffers_is_lean() {
    let ledger = Ledger::new(roomy(), Items::Buffers);
    churn(ledger, 10_000, 64 * KIB, 20_000).assert_lean();
}

#[test]
fn churning_small_buffers_and_images_is_lean() {
    let ledger = Ledger::new(roomy(), Items::BuffersAndImages);
    churn(ledger, 10_000, 64 * KIB, 20_000).assert_lean();
}

#[test]
fn churning_small_allocations_is_lean() {
    churn(Ledger::raw(), 10_000, 64 * KIB, 150_000).assert_lean();
}

#[test]
fn churning_very_many_tiny_allocations_is_lean() {
    churn(Ledger::raw(), 100_000, 16 * KIB, 200_000).assert_lean();
}

#[test]
fn churning_large_allocations_is_lean() {
    churn(Ledger::raw(), 1000, 4 * MIB, 100_000).assert_lean();
}

#[test]
fn churning_among_allocations_that_stay_is_lean() {
    let (mut ledger, mut rng) = (Ledger::raw(), Rng::with_seed(1));
    for id in 0..500 {
        ledger.allocate(id, random_size(&mut rng, 512 * KIB));
        ledger.allocate(500 + id, 64 * KIB);
    }
    for _ in 0..100_000 {
        let id = rng.u64(..500);
        ledger.free(id);
        ledger.allocate(id, random_size(&mut rng, 512 * KIB));
    }
    ledger.assert_lean();
}

#[test]
fn loading_one_scene_after_another_is_lean() {
    let (mut ledger, mut rng) = (Ledger::raw(), Rng::with_seed(1));
    let mut ids: Vec<_> = (0..10_000).collect();
    for _ in 0..5 {
        (ids.iter()).for_each(|&id| ledger.allocate(id, random_size(&mut rng, 64 * KIB)));
        rng.shuffle(&mut ids);
        ids.iter().for_each(|&id| ledger.free(id));
    }
    ledger.assert_lean();
}

#[test]
fn a_scene_is_lean_at_every_size_and_takes_under_200_objects_at_8_gib() {
    for limit in [4 * MIB, 64 * MIB] {
        let (mut ledger, mut rng) = (Ledger::raw(), Rng::with_seed(1));
        let mut ids = 0..;
        // From where one more of the largest allocations would be well under a quarter.
        let first = (16 * limit).max(128 * MIB);
        for size in (first..=8192 * MIB).step_by(64 * MIB as usize) {
            while ledger.asked < size {
                ledger.allocate(ids.next().unwrap(), random_size(&mut rng, limit));
            }
            ledger.assert_lean();
        }
        let objects = ledger.rig.memory_count();
        assert!(objects < 200, "{objects} memory objects");
    }
}

#[test]
fn a_small_program_holds_at_most_20_mib() {
    for layout in [
        Layout::DISCRETE_NO_BAR,
        Layout::DISCRETE_SMALL_BAR,
        Layout::DISCRETE_REBAR_AMD,
        Layout::NVK,
    ] {
        let rig = owned::rig::Rig::on(layout);
        // SAFETY: the queue is the device's, and only this thread uses it.
        let mut transfer =
            unsafe { Transfer::new(&rig.allocator, rig.queue, rig.queue_family) }.unwrap();
        let mut mesh = rig.buffer(MIB, Placement::gpu_only());
        let usage = vk::BufferUsageFlags::UNIFORM_BUFFER;
        let mut uniforms =
            Buffer::new(&rig.allocator, 256, usage, Placement::mapped_on_device()).unwrap();
        let vertices = pattern(1, MIB as usize);
        transfer.upload(&mut mesh, 0, &vertices).unwrap();
        transfer.upload(&mut uniforms, 0, &[1.0_f32; 64]).unwrap();
        assert_same_bytes(&transfer.read_back(&mesh, ..).unwrap(), &vertices);
        assert_at_most_mib(peak_held(&rig), 20);
    }
}

#[test]
fn a_block_size_that_the_caller_sets_stays_the_largest_block() {
    for gpu in [roomy(), small_bar()] {
        for block_size in [MIB, 6 * MIB, 16 * MIB] {
            let rig = built(gpu.clone(), |builder| builder.block_size(block_size));
            for _ in 0..2000 {
                rig.raw(256 * KIB, &gpu_only());
            }
            let largest = rig
                .gpu
                .sim
                .memories()
                .iter()
                .map(|memory| memory.size)
                .max();
            assert_eq!(largest, Some(block_size));
        }
    }
}

#[test]
fn a_run_of_equal_requests_is_lean_whatever_their_size() {
    // Raw memory is padded to pages, and the first sizes are no multiple of one.
    let odd = [1_398_272, 5_592_576, 22_369_792];
    for size in odd
        .into_iter()
        .chain([65_792, 131_584, 245_760, 270_336, 2_100_224])
    {
        let rig = plain(roomy());
        for count in 1..=300 * MIB / size {
            rig.allocate_memory(&needs(size, 256), &gpu_only()).unwrap();
            let (held, asked) = (rig.gpu.sim.heap_bytes(0), count * size);
            assert!(
                asked < 64 * MIB || held <= asked * 5 / 4,
                "{count} of {size}"
            );
        }
    }
}
