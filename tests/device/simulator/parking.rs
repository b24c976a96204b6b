//! A parked thread stays inside its call, and a bind meanwhile is caught.

use std::thread;

use super::Plain;
use crate::support::{Layout, KIB};

const HOST: u32 = 2;

/// Runs `meanwhile` while another thread's `call` is inside `function`.
fn while_parked<T: Send>(
    gpu: &Plain,
    function: &'static str,
    call: impl FnOnce() -> T + Send,
    meanwhile: impl FnOnce(),
) -> T {
    thread::scope(|scope| {
        let parking = gpu.sim.park_next(function);
        let parked = scope.spawn(call);
        parking.wait_until_taken();
        meanwhile();
        assert!(!parked.is_finished());
        drop(parking);
        parked.join().unwrap()
    })
}

#[test]
fn stress_a_parked_call_takes_effect_when_released_and_others_pass_it() {
    let gpu = Plain::on(Layout::DISCRETE_NO_BAR);
    let allocate = || gpu.allocate(HOST, KIB).unwrap();
    let others_pass = |live| {
        gpu.free(allocate());
        assert_eq!(gpu.sim.live().memories, live);
    };
    let memory = while_parked(&gpu, "vkAllocateMemory", allocate, || others_pass(0));
    while_parked(&gpu, "vkFreeMemory", || gpu.free(memory), || others_pass(1));
    others_pass(0);
}

#[test]
fn stress_a_bind_during_a_map_or_unmap_of_that_memory_is_a_violation() {
    let gpu = Plain::on(Layout::DISCRETE_NO_BAR);
    let [memory, other] = [(); 2].map(|()| gpu.allocate(HOST, KIB).unwrap());
    let bind_to_both = || {
        gpu.bind(gpu.buffer(256), other, 0).unwrap();
        assert!(gpu.take_violations().is_empty());
        gpu.bind(gpu.buffer(256), memory, 0).unwrap();
        gpu.expect_violation("while another thread maps or unmaps it");
    };
    let map = || assert!(gpu.map(memory, 0, KIB).is_ok());
    while_parked(&gpu, "vkMapMemory", map, bind_to_both);
    // SAFETY: the memory is mapped.
    let unmap = || unsafe { gpu.device.unmap_memory(memory) };
    while_parked(&gpu, "vkUnmapMemory", unmap, bind_to_both);
    gpu.bind(gpu.buffer(256), memory, 0).unwrap();
}

#[test]
#[should_panic = "the test's own failure"]
fn stress_a_failing_test_releases_its_parked_thread() {
    let gpu = Plain::on(Layout::DISCRETE_NO_BAR);
    let fail = || panic!("the test's own failure");
    while_parked(
        &gpu,
        "vkAllocateMemory",
        || gpu.allocate(HOST, KIB).unwrap(),
        fail,
    );
}
