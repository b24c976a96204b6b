//! Defragmenting while another thread allocates and frees.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;

use vma_erupt::Placement;

use super::item::Item;
use super::scene::{Scene, ALGORITHMS, BLOCK_SIZE};
use crate::support::{Gpu, KIB, MIB};

/// Ends the other thread even if this one panics.
struct StopOnDrop<'a>(&'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

/// Runs `work` while another thread calls `step`. The function that `work` is given returns once
/// the other thread has made that many more steps.
fn alongside(mut step: impl FnMut() + Send, work: impl FnOnce(&dyn Fn(u64))) {
    let (stop, steps) = (AtomicBool::new(false), AtomicU64::new(0));
    thread::scope(|scope| {
        let other = scope.spawn(|| {
            while !stop.load(Relaxed) {
                step();
                steps.fetch_add(1, Relaxed);
                thread::yield_now();
            }
        });
        let _stop = StopOnDrop(&stop);
        work(&|count| {
            let goal = steps.load(Relaxed) + count;
            while steps.load(Relaxed) < goal && !other.is_finished() {
                thread::yield_now();
            }
        });
    });
}

#[test]
fn memory_shrinks_while_another_thread_allocates_and_frees_on_every_gpu() {
    for gpu in Gpu::all() {
        let mut scene = Scene::new(gpu).fragmented(2000);
        assert!(scene.gpu.sim.live().memories >= 16);
        let mut doomed = scene.items.split_off(450);
        let mut passing: [Option<Item>; 8] = Default::default();
        let (allocator, mut rng) = (scene.allocator.clone(), fastrand::Rng::with_seed(1));
        let in_pass = AtomicBool::new(false);
        let churn = || {
            let (size, placement) = (rng.u64(1..64 * KIB), Placement::gpu_only());
            passing[rng.usize(..8)] = Some(Item::buffer(&allocator, 0, size, placement));
            if in_pass.swap(false, Relaxed) {
                doomed.truncate(doomed.len().saturating_sub(10));
            }
        };
        let mut defragmenter = scene.defragmenter().max_bytes_per_pass(2 * MIB);
        alongside(churn, |wait_for_steps| {
            // The other thread keeps opening gaps, so the passes need not come to an end.
            for _ in 0..30 {
                let pass = defragmenter.begin_pass(&mut scene.transfer).unwrap();
                in_pass.store(true, Relaxed);
                wait_for_steps(2);
                if let Some(pass) = pass {
                    scene.transfer.submit().unwrap();
                    drop(pass.finish().unwrap());
                }
            }
        });
        assert!(doomed.is_empty());
        drop(passing);
        // No further move is allowed: this call only lets go of what is held back.
        let last = defragmenter.begin_pass(&mut scene.transfer).unwrap();
        scene.assert_compact(BLOCK_SIZE);
        drop(last);
        scene.verify();
    }
}

#[test]
fn stress_resources_are_freed_and_written_while_they_move() {
    let operations: u64 = std::env::var("VMA_ERUPT_OPERATIONS").map_or(2000, |text| {
        text.parse().expect("VMA_ERUPT_OPERATIONS is a number")
    });
    let mut scene = Scene::new(Gpu::real())
        .pooled(|pool| pool.block_size(128 * KIB))
        .fragmented_with(64, |scene, seed| {
            Item::buffer(&scene.allocator, seed, 8 * KIB, scene.movable())
        });
    let (allocator, mut rng) = (scene.allocator.clone(), fastrand::Rng::with_seed(2));
    let placement = scene.place(Placement::readback().movable());
    let (mut shared, done) = (Vec::<Item>::new(), AtomicU64::new(0));
    let churn = || {
        let seed = done.fetch_add(1, Relaxed);
        let index = rng.usize(..64);
        if index >= shared.len() {
            let size = rng.u64(1..16 * KIB);
            shared.push(Item::buffer(&allocator, seed, size, placement.clone()));
        } else if rng.bool() {
            return drop(shared.swap_remove(index));
        }
        let is_new = index >= shared.len() - 1;
        let index = index.min(shared.len() - 1);
        let item = &mut shared[index];
        if !is_new {
            assert!(item.as_buffer().read::<u8>(..).unwrap() == item.bytes());
        }
        let bytes = item.change();
        item.as_buffer().write(0, &bytes).unwrap();
    };
    let mut moves = 0;
    alongside(churn, |wait_for_steps| {
        for (round, algorithm) in (0..operations.div_ceil(10)).zip(ALGORITHMS.iter().cycle()) {
            let defragmenter = scene.defragmenter().algorithm(*algorithm);
            let mut defragmenter = defragmenter.move_mapped().max_moves_per_pass(8);
            let pass = defragmenter.begin_pass(&mut scene.transfer).unwrap();
            wait_for_steps(round % 3);
            scene.transfer.submit().unwrap();
            wait_for_steps(5);
            if let Some(pass) = pass.filter(|_| round % 7 != 6) {
                moves += pass.finish().unwrap().replacements().len();
            }
        }
    });
    assert!(moves > 0);
    scene.items.append(&mut shared);
    scene.verify();
}
