//! A whole program with the commonest memory bugs, and several simulated GPUs at once.

use std::sync::Barrier;
use std::thread;

use vma_erupt::simulate::{Gpu, Simulator};

use crate::program::{self, Mistake};

/// The GPUs on which the program fails, which must be with `error`. All run side by side.
fn failing_gpus(mistake: Mistake, error: &str) -> Vec<String> {
    program::run_with(program::create_instance(), &[mistake])
        .expect("the driver hides the mistake");
    let all_installed = Barrier::new(Gpu::all().count());
    let try_on = |gpu: Gpu| {
        let mut instance = program::create_instance();
        // SAFETY: the instance is new, and has this one loader.
        let simulator = unsafe { Simulator::install(&mut instance, &gpu) }.unwrap();
        all_installed.wait();
        let outcome = program::run_with(instance, &[mistake]);
        assert_eq!(simulator.take_violations(), []);
        let found = outcome.err()?.to_string();
        assert!(found.contains(error), "{found}");
        Some(gpu.name)
    };
    thread::scope(|scope| {
        let threads = Vec::from_iter(Gpu::all().map(|gpu| scope.spawn(|| try_on(gpu))));
        threads
            .into_iter()
            .filter_map(|thread| thread.join().unwrap())
            .collect()
    })
}

#[test]
fn a_missing_flush_shows_as_wrong_bytes() {
    let failing = failing_gpus(Mistake::NoFlush, "wrong bytes");
    assert_eq!(failing, ["radeon-r9-m370x", "adreno-618", "adreno-650"]);
}

#[test]
fn a_map_of_gpu_only_memory_fails_wherever_the_host_cannot_see_it() {
    let failing = failing_gpus(Mistake::MapsGpuOnly, "map");
    let passing = Gpu::all()
        .map(|gpu| gpu.name)
        .filter(|name| !failing.contains(name));
    assert_eq!(
        Vec::from_iter(passing),
        ["intel-uhd-630-mesa", "mali-g72", "raspberry-pi-5"]
    );
}

/// The manual's test, on the program without its mistakes.
mod corrected {
    mod program {
        pub use crate::program::create_instance;

        pub fn run(instance: erupt::InstanceLoader) -> anyhow::Result<()> {
            crate::program::run_with(instance, &[])
        }
    }

    include!("../../scripts/support/consumer/every_gpu.rs");
}
