//! The builder's callbacks: for device memory, and for host memory.

use std::alloc::{self, Layout};
use std::collections::{HashMap, HashSet};
use std::panic::{self, AssertUnwindSafe};
use std::sync::{Arc, Mutex, OnceLock, Weak};

use erupt::vk::{self, SystemAllocationScope as Scope};
use vma_erupt::{Allocator, HostAllocator, MemoryEvent, Result};

use super::rig::*;
use crate::support::{Gpu, Logs, KIB};

/// What a callback does next, which a test changes as it goes.
type Reaction = Mutex<Option<Arc<dyn Fn() -> bool + Send + Sync>>>;

#[derive(Default)]
struct Recorder {
    events: Mutex<Vec<MemoryEvent>>,
    live: Mutex<HashMap<usize, (Layout, Scope)>>,
    scopes: Mutex<HashSet<Scope>>,
    /// Runs in each `allocate` and each event. False makes `allocate` return null.
    reaction: Reaction,
}

impl Recorder {
    fn react(&self) -> bool {
        let reaction = self.reaction.lock().unwrap().clone();
        reaction.is_none_or(|reaction| reaction())
    }

    fn during<T>(
        &self,
        reaction: impl Fn() -> bool + Send + Sync + 'static,
        call: impl FnOnce() -> T,
    ) -> T {
        *self.reaction.lock().unwrap() = Some(Arc::new(reaction));
        let outcome = call();
        *self.reaction.lock().unwrap() = None;
        outcome
    }

    fn live_count(&self) -> usize {
        self.live.lock().unwrap().len()
    }
}

// SAFETY: forwards to the global allocator.
unsafe impl HostAllocator for Recorder {
    fn allocate(&self, layout: Layout, scope: Scope) -> *mut u8 {
        if !self.react() {
            return std::ptr::null_mut();
        }
        // SAFETY: the size is never 0.
        let memory = unsafe { alloc::alloc(layout) };
        self.live
            .lock()
            .unwrap()
            .insert(memory as usize, (layout, scope));
        self.scopes.lock().unwrap().insert(scope);
        memory
    }

    unsafe fn deallocate(&self, memory: *mut u8, layout: Layout, scope: Scope) {
        let recorded = self.live.lock().unwrap().remove(&(memory as usize));
        assert_eq!(recorded, Some((layout, scope)));
        // SAFETY: `allocate` took it from the global allocator with this layout.
        unsafe { alloc::dealloc(memory, layout) };
    }
}

fn hosted() -> (Arc<Recorder>, Rig) {
    let recorder = Arc::new(Recorder::default());
    let gpu = Gpu::simulated(LARGE_DISCRETE);
    let rig = Rig::built(gpu, |options| options.host_allocator(recorder.clone()));
    (recorder, rig)
}

fn observed() -> (Arc<Recorder>, Rig) {
    let recorder = Arc::new(Recorder::default());
    let shared = recorder.clone();
    let rig = Rig::built(Gpu::simulated(LARGE_DISCRETE), |options| {
        options.on_device_memory(move |event| {
            shared.events.lock().unwrap().push(event);
            shared.react();
        })
    });
    (recorder, rig)
}

#[test]
fn the_observer_hears_of_every_memory_object_twice() {
    let (recorder, mut rig) = observed();
    let pool = rig.create_pool(&pool_info(3, 64 * KIB, 0)).unwrap();
    for info in [
        gpu_only(),
        gpu_only(),
        in_type(2, DEDICATED),
        in_pool(&pool, NONE),
    ] {
        rig.raw(KIB, &info);
    }
    let memories = rig.gpu.sim.memories().into_iter();
    let expected: HashSet<_> = memories
        .map(|one| (one.handle, one.memory_type, one.size))
        .collect();
    rig.allocator.destroy();

    let events = recorder.events.lock().unwrap();
    assert_eq!((events.len(), expected.len()), (6, 3));
    for (half, allocated) in events.chunks(3).zip([true, false]) {
        assert!(half.iter().all(|event| event.allocated == allocated));
        let heard = half
            .iter()
            .map(|event| (event.memory, event.memory_type, event.size));
        assert_eq!(heard.collect::<HashSet<_>>(), expected);
    }
}

/// The simulator reports an object that is destroyed with other callbacks than it was made with.
#[test]
fn the_host_allocator_serves_creation_and_destruction_and_gets_everything_back() {
    let (recorder, mut rig) = hosted();
    assert!(recorder.live_count() > 0, "VMA's own records");
    let (buffer, allocation) = rig.buffer(KIB, &gpu_only());
    assert!(rig.gpu.sim.memory(rig.place(&allocation).0).has_callbacks);
    let (image, image_memory, _) = rig.create_image(&image_info(8), &gpu_only()).unwrap();
    let before = recorder.live_count();
    rig.destroy_image(image, &image_memory);
    assert!(
        recorder.live_count() < before,
        "the driver's record of the image"
    );

    // The caller's own buffer was created without callbacks.
    let own = rig.unbound_buffer(KIB);
    let (own_memory, _) = rig.allocate_memory_for_buffer(own, &gpu_only()).unwrap();
    rig.destroy_buffer(buffer, &allocation);
    let mut context = None;
    let listed = [own_memory];
    rig.gpu
        .submit(|commands| context = rig.defragmentation_begin(&by_gpu(&listed, commands)).ok());
    assert_eq!(
        rig.defragmentation_end(&mut context.unwrap()).unwrap().1,
        [true]
    );
    rig.destroy_buffer(own, &own_memory);

    rig.allocator.destroy();
    assert_eq!(recorder.live_count(), 0);
    assert!(recorder.scopes.lock().unwrap().contains(&Scope::OBJECT));
    assert_eq!(Arc::strong_count(&recorder), 1);
}

#[test]
fn null_fails_a_resource_and_is_made_up_for_in_vma() {
    let ((recorder, mut rig), logs) = (hosted(), Logs::capture());
    let buffer = recorder.during(
        || false,
        || rig.create_buffer(&buffer_info(KIB), &gpu_only()),
    );
    assert_failed(
        buffer,
        vk::Result::ERROR_OUT_OF_HOST_MEMORY,
        "vkCreateBuffer",
    );
    assert_eq!(logs.take_errors(), [""; 0]);

    let allocation = recorder.during(|| false, || rig.raw(KIB, &gpu_only()));
    assert!(logs.take_errors()[0].contains("using the global allocator"));
    rig.free_memory(&allocation);
    rig.assert_works();
    rig.allocator.destroy();
    assert_eq!(recorder.live_count(), 0);
}

/// Asserts that a panic in the callbacks comes out of `call`, which has meanwhile completed.
#[track_caller]
fn assert_resumes(recorder: &Recorder, call: impl FnOnce()) {
    // Skips the panic hook, and its output.
    let reaction = || panic::resume_unwind(Box::new("from the callback"));
    let caught = recorder.during(reaction, || panic::catch_unwind(AssertUnwindSafe(call)));
    assert_eq!(
        caught.unwrap_err().downcast_ref(),
        Some(&"from the callback")
    );
}

#[test]
fn a_panic_in_the_observer_resumes_once_vma_has_returned() {
    let (recorder, mut rig) = observed();
    let doomed = rig.raw(KIB, &in_type(1, DEDICATED));
    assert_resumes(&recorder, || rig.free_memory(&doomed));
    assert_eq!((rig.live_allocations(), rig.memory_count()), (0, 0));

    assert_resumes(&recorder, || _ = rig.raw(KIB, &gpu_only()));
    rig.assert_works();
    assert_resumes(&recorder, || rig.allocator.destroy());
    assert_eq!(rig.memory_count(), 0);
}

#[test]
fn a_panic_in_the_host_allocator_resumes_once_c_has_returned() {
    let (recorder, mut rig) = hosted();
    assert_resumes(&recorder, || {
        _ = rig.create_buffer(&buffer_info(KIB), &gpu_only())
    });
    assert_eq!(rig.gpu.sim.live(), Default::default());
    assert_resumes(&recorder, || _ = rig.raw(KIB, &gpu_only()));
    rig.assert_works();

    let gpu = &rig.gpu;
    let builder = Allocator::builder(
        gpu.instance.clone(),
        gpu.device.clone(),
        gpu.physical_device,
    );
    assert_resumes(&recorder, || {
        _ = builder.host_allocator(recorder.clone()).build()
    });
    rig.allocator.destroy();
    assert_eq!(recorder.live_count(), 0);
}

#[test]
fn a_call_from_a_callback_is_refused() {
    for (recorder, mut rig) in [observed, hosted].into_iter().map(|create| create()) {
        let gpu = &rig.gpu;
        let stand_in = Allocator::new(&allocator_info(gpu, Default::default())).unwrap();
        let allocator = Arc::new(std::mem::replace(&mut rig.allocator, stand_in));
        let answer = Arc::new(OnceLock::<Result<_>>::new());
        let (inner, slot): (Weak<Allocator>, _) = (Arc::downgrade(&allocator), answer.clone());
        let reenter = move || {
            slot.get_or_init(|| {
                inner
                    .upgrade()
                    .unwrap()
                    .allocate_memory(&needs(64, 1), &gpu_only())
            });
            true
        };
        recorder
            .during(reenter, || {
                allocator.allocate_memory(&needs(64, 1), &gpu_only())
            })
            .unwrap();

        let answer = Arc::into_inner(answer).unwrap().into_inner().unwrap();
        assert_refused(answer, "from one of its own callbacks");
        let report = allocator.report().unwrap();
        assert_eq!(
            (report.total.allocation_count, report.refused_calls),
            (1, 1)
        );
    }
}
