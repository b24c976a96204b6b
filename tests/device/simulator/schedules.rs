//! When submitted batches run, and what may not be touched until they have.

use std::collections::HashSet;
use std::thread;

use erupt::vk::{self, SemaphoreType};

use super::Plain;
use crate::support::{Commands, Gpu, QueueFamily, Schedule, Submit};

fn amd(schedule: Schedule) -> Plain {
    Plain::new(
        Gpu::real()
            .queue_families(&QueueFamily::AMD)
            .schedule(schedule),
    )
}

impl Plain {
    pub(super) fn fill(&self, buffer: vk::Buffer) -> impl FnOnce(vk::CommandBuffer) + '_ {
        // SAFETY: the command buffer is recording, and the buffer is bound.
        move |commands| unsafe {
            self.device
                .cmd_fill_buffer(commands, buffer, 0, vk::WHOLE_SIZE, u32::MAX)
        }
    }

    fn wait_for_value(&self, semaphore: vk::Semaphore, value: u64, timeout: u64) -> vk::Result {
        let (semaphores, values) = ([semaphore], [value]);
        let info = vk::SemaphoreWaitInfoBuilder::new()
            .semaphores(&semaphores)
            .values(&values);
        // SAFETY: the semaphore is alive, and a timeline.
        unsafe { self.device.wait_semaphores(&info, timeout) }.raw
    }

    fn value(&self, semaphore: vk::Semaphore) -> u64 {
        // SAFETY: the semaphore is alive, and a timeline.
        unsafe { self.device.get_semaphore_counter_value(semaphore) }.unwrap()
    }
}

#[test]
fn a_lazy_queue_runs_nothing_until_the_host_waits() {
    let gpu = Plain::new(Gpu::real().schedule(Schedule::Lazy(0)));
    let (buffer, memory) = gpu.bound_buffer(0, 64);
    let mut queue = Commands::new(&gpu, 0, 0);
    let timeline = queue.semaphore(SemaphoreType::TIMELINE);
    for value in 1..=5 {
        gpu.sim.write_memory(memory, 0, &[0; 64]);
        let fence = queue.submit(&Submit::default().signal(timeline, value), gpu.fill(buffer));
        // SAFETY: the handles are alive, and this thread has the queue.
        unsafe {
            assert!(!queue.is_signalled(fence));
            assert_eq!(
                gpu.device.wait_for_fences(&[fence], true, 0).raw,
                vk::Result::TIMEOUT
            );
            assert_eq!(gpu.wait_for_value(timeline, value, 0), vk::Result::TIMEOUT);
            assert_eq!(gpu.value(timeline), value - 1);
            assert_eq!(gpu.sim.read_memory(memory, 0, 64), [0; 64]);
            let waited = match value {
                1 => gpu.device.wait_for_fences(&[fence], true, u64::MAX).raw,
                2 => gpu.device.wait_for_fences(&[fence], true, 1).raw,
                3 => gpu.wait_for_value(timeline, value, u64::MAX),
                4 => gpu.device.queue_wait_idle(queue.queue).raw,
                _ => gpu.device.device_wait_idle().raw,
            };
            assert_eq!(waited, vk::Result::SUCCESS);
        }
        assert!(queue.is_signalled(fence));
        assert_eq!(gpu.value(timeline), value);
        assert_eq!(gpu.sim.read_memory(memory, 0, 64), [0xff; 64]);
    }
}

#[test]
fn a_lazy_wait_runs_only_what_it_depends_on() {
    for kind in [SemaphoreType::BINARY, SemaphoreType::TIMELINE] {
        let gpu = amd(Schedule::Lazy(1));
        let mut queues = [0, 1, 2].map(|family| Commands::new(&gpu, family, 0));
        let [graphics, compute, transfer] = &mut queues;
        let (semaphore, plain) = (transfer.semaphore(kind), Submit::default());
        compute.submit(&plain, drop);
        transfer.submit(&plain, drop);
        transfer.submit(&plain.clone().signal(semaphore, 1), drop);
        transfer.submit(&plain, drop);
        let awaited = graphics.submit(&Submit::after(semaphore, 1), drop);
        graphics.submit(&plain, drop);
        assert!(!gpu.sim.run_next(graphics.queue));
        graphics.wait(awaited);
        assert_eq!(
            queues
                .each_ref()
                .map(|one| gpu.sim.pending_batches(one.queue)),
            [1; 3]
        );
    }
}

#[test]
fn a_wait_for_any_fence_runs_one() {
    let gpu = amd(Schedule::Lazy(1));
    let mut queues = [0, 2].map(|family| Commands::new(&gpu, family, 0));
    let fences = queues
        .each_mut()
        .map(|one| one.submit(&Submit::default(), drop));
    // SAFETY: the fences are alive.
    unsafe { gpu.device.wait_for_fences(&fences, false, u64::MAX) }.unwrap();
    assert_ne!(
        queues[0].is_signalled(fences[0]),
        queues[0].is_signalled(fences[1])
    );
}

#[test]
fn seeds_give_every_order_that_semaphores_allow_and_no_other() {
    let gpu = amd(Schedule::Eager);
    let order = |seed| {
        gpu.sim.set_schedule(Schedule::Lazy(0));
        let mut queues = [0, 1, 2].map(|family| Commands::new(&gpu, family, 0));
        let binary = queues[0].semaphore(SemaphoreType::BINARY);
        queues[2].submit(&Submit::default().signal(binary, 0), drop);
        queues[0].submit(&Submit::after(binary, 0), drop);
        let polled = queues[1].submit(&Submit::default(), drop);
        gpu.sim.set_schedule(Schedule::Random(seed));
        let mut seen = Vec::new();
        loop {
            let pending = queues
                .each_ref()
                .map(|one| gpu.sim.pending_batches(one.queue));
            seen.push(pending);
            if pending == [0; 3] {
                return seen;
            }
            queues[1].is_signalled(polled);
        }
    };
    let states: HashSet<_> = (0..60).flat_map(order).collect();
    let allowed = [
        [1, 1, 1],
        [1, 0, 1],
        [1, 1, 0],
        [1, 0, 0],
        [0, 1, 0],
        [0, 0, 0],
    ];
    assert_eq!(states, HashSet::from(allowed));
    assert_eq!(order(7), order(7));
}

#[test]
fn a_timeline_wait_may_be_submitted_before_its_signal() {
    for schedule in [Schedule::Eager, Schedule::Lazy(0), Schedule::Random(0)] {
        let gpu = amd(schedule);
        let [mut graphics, mut transfer] = [0, 2].map(|family| Commands::new(&gpu, family, 0));
        let timeline = graphics.semaphore(SemaphoreType::TIMELINE);
        let first = graphics.submit(&Submit::after(timeline, 1), drop);
        let second = graphics.submit(&Submit::after(timeline, 2), drop);
        assert_eq!(
            gpu.wait_for_value(timeline, 1, 1_000_000),
            vk::Result::TIMEOUT
        );
        assert!(!graphics.is_signalled(first));
        transfer.submit(&Submit::default().signal(timeline, 1), drop);
        graphics.wait(first);
        assert!(!graphics.is_signalled(second));
        let device = &gpu.device;
        thread::scope(|scope| {
            let info = vk::SemaphoreSignalInfoBuilder::new()
                .semaphore(timeline)
                .value(2);
            // SAFETY: the fence is alive.
            scope.spawn(|| unsafe { device.wait_for_fences(&[second], true, u64::MAX) }.unwrap());
            // SAFETY: the semaphore is alive, and its value is lower.
            unsafe { device.signal_semaphore(&info) }.unwrap();
        });
    }
}

#[test]
fn binary_semaphores_alternate_between_signal_and_wait() {
    let gpu = amd(Schedule::Lazy(0));
    let mut queue = Commands::new(&gpu, 0, 0);
    let binary = queue.semaphore(SemaphoreType::BINARY);
    let mut submit = |sync: &Submit| {
        let commands = queue.begin();
        queue.try_submit(commands, sync).is_ok()
    };
    let (wait, signal) = (
        Submit::after(binary, 0),
        Submit::default().signal(binary, 0),
    );
    assert!(!submit(&wait));
    gpu.expect_violation("no signal has been submitted");
    assert!(submit(&signal) && !submit(&signal));
    gpu.expect_violation("signalled twice");
    assert!(submit(&wait) && submit(&signal) && submit(&wait));
}

#[test]
fn what_a_pending_batch_uses_must_be_left_alone() {
    let gpu = amd(Schedule::Lazy(0));
    let device = &gpu.device;
    let mut queue = Commands::new(&gpu, 0, 0);
    for case in 0..5 {
        let (buffer, memory) = gpu.bound_buffer(0, 64);
        // SAFETY: invalid on purpose; the simulator keeps the batch from the driver.
        unsafe {
            let semaphore = device.create_semaphore(&Default::default(), None).unwrap();
            let commands = queue.begin();
            gpu.fill(buffer)(commands);
            let fence = queue
                .try_submit(commands, &Submit::default().signal(semaphore, 0))
                .unwrap();
            match case {
                0 => device.destroy_buffer(buffer, None),
                1 => device.free_memory(memory, None),
                2 => device.destroy_semaphore(semaphore, None),
                3 => device.reset_fences(&[fence]).unwrap(),
                _ => device
                    .reset_command_buffer(commands, Default::default())
                    .unwrap(),
            }
        }
        gpu.expect_violation("pending");
        gpu.sim.release_queue();
    }
}

#[test]
fn two_threads_in_one_queue_are_caught() {
    let gpu = amd(Schedule::Eager);
    let (device, sim) = (&gpu.device, &gpu.sim);
    let submit = |family| {
        // SAFETY: invalid on purpose if the queue is busy, but the simulator locks the real one.
        unsafe { device.queue_submit(sim.queue(family, 0), &[], vk::Fence::default()) }.unwrap()
    };
    thread::scope(|scope| {
        let parking = sim.park_next("vkQueueSubmit");
        scope.spawn(|| submit(2));
        parking.wait_until_taken();
        submit(0);
        assert_eq!(gpu.take_violations(), [""; 0]);
        submit(2);
    });
    gpu.expect_violation("two threads use");
}

#[test]
fn a_wait_for_the_whole_device_beside_a_submission_is_caught() {
    let gpu = amd(Schedule::Eager);
    let (device, sim) = (&gpu.device, &gpu.sim);
    // SAFETY: invalid on purpose, but the simulator locks the real queue.
    thread::scope(|scope| unsafe {
        let parking = sim.park_next("vkQueueSubmit");
        scope.spawn(|| {
            device
                .queue_submit(sim.queue(2, 0), &[], vk::Fence::default())
                .unwrap()
        });
        parking.wait_until_taken();
        device.device_wait_idle().unwrap();
    });
    gpu.expect_violation("vkDeviceWaitIdle: two threads use");
}
