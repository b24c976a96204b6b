//! Safe code that tries for undefined behaviour: leaks, panics, re-entry and odd drop orders.

use std::alloc::{self, Layout};
use std::any::Any;
use std::cell::Cell;
use std::mem;
use std::panic::{catch_unwind, AssertUnwindSafe, RefUnwindSafe, UnwindSafe};
use std::rc::Rc;
use std::sync::Arc;

use erupt::vk;
use vma_erupt::{
    ArenaSlice, Buffer, DefragmentationPass, Defragmenter, FrameArena, HostAllocator, Image,
    ImageRegion, Mapped, MovedResources, Placement, Pool, PoolBuilder, Submission, Transfer,
};

use super::rig::{refused, rgba, run, Rig, NON_COHERENT};
use crate::support::{Fault, Gpu, Live, Logs};

const _: () = {
    const fn shared<T: Send + Sync>() {}
    const fn sent<T: Send>() {}
    shared::<(Buffer, Image, Pool, PoolBuilder, Placement)>();
    shared::<(Transfer, Submission, ImageRegion)>();
    shared::<(Mapped<'_, u32>, ArenaSlice<'_, u32>)>();
    sent::<FrameArena>();
    const fn unwinds<T: Unpin + UnwindSafe + RefUnwindSafe>() {}
    unwinds::<(Buffer, Image, Pool, Placement, Mapped<'_, u32>, Submission)>();
    unwinds::<(Transfer, Defragmenter, DefragmentationPass, MovedResources)>();
    shared::<(Defragmenter, DefragmentationPass, MovedResources)>();
    const fn moves_across_panics<T: UnwindSafe>() {}
    moves_across_panics::<FrameArena>();
};

thread_local! {
    /// What this thread's callbacks do.
    static HOOK: Cell<Option<Box<dyn FnMut()>>> = const { Cell::new(None) };
}

fn run_hook() {
    // Taken out while it runs, so that one that panics does so only once.
    if let Some(mut hook) = HOOK.take() {
        hook();
        HOOK.set(Some(hook));
    }
}

/// Runs `work` with `hook` inside every callback.
fn hooked<T>(hook: impl FnMut() + 'static, work: impl FnOnce() -> T) -> std::thread::Result<T> {
    HOOK.set(Some(Box::new(hook)));
    let outcome = catch_unwind(AssertUnwindSafe(work));
    HOOK.take();
    outcome
}

struct HookedHost;

// SAFETY: it passes on what the global allocator returns.
unsafe impl HostAllocator for HookedHost {
    fn allocate(&self, layout: Layout, _: vk::SystemAllocationScope) -> *mut u8 {
        run_hook();
        // SAFETY: the size is never 0.
        unsafe { alloc::alloc(layout) }
    }

    unsafe fn deallocate(&self, memory: *mut u8, layout: Layout, _: vk::SystemAllocationScope) {
        // SAFETY: the caller's contract.
        unsafe { alloc::dealloc(memory, layout) };
        run_hook();
    }
}

fn rig_with_callbacks() -> Rig {
    Rig::with(Gpu::simulated(NON_COHERENT), |builder| {
        builder
            .on_device_memory(|_| run_hook())
            .host_allocator(Arc::new(HookedHost))
    })
}

/// Ends a test that has leaked the allocator on purpose.
fn destroy_leaks(rig: Rig) -> Live {
    drop(rig.allocator);
    // SAFETY: only what was forgotten still refers to the objects.
    unsafe { rig.gpu.sim.destroy_leaks() }
}

#[test]
fn a_forgotten_guard_locks_its_buffer_until_that_is_dropped() {
    let rig = Rig::discrete();
    let mut buffer = rig.buffer(64, Placement::staging());
    mem::forget(buffer.map::<u8>(..).unwrap());
    refused(buffer.map::<u8>(..), "leaked");
    refused(rig.transfer().upload(&mut buffer, 0, &[1_u8]), "leaked");
    drop(buffer);
    assert_eq!(rig.allocation_count(), 0);
}

#[test]
fn a_forgotten_transfer_keeps_what_the_gpu_uses() {
    let mut rig = Rig::discrete();
    let mut transfer = rig.transfer();
    let [source, mut target] = [(); 2].map(|()| rig.buffer(4, Placement::readback()));
    rig.device_write(&source, 0, &[7; 4]);
    rig.sim.hold_queue();
    transfer.copy(&source, .., &mut target, 0).unwrap();
    mem::forget(transfer.submit().unwrap());
    mem::forget(transfer);
    drop(source);
    assert_eq!(target.read::<u8>(..).unwrap(), [7; 4]);
    drop(target);
    assert!(Arc::get_mut(&mut rig.allocator).is_none());
    assert_eq!(destroy_leaks(rig).buffers, 1, "the source");
}

#[test]
fn a_forgotten_submission_keeps_only_its_fence() {
    let rig = Rig::discrete();
    let (mut transfer, mut buffer) = (rig.transfer(), rig.buffer(4, Placement::gpu_only()));
    transfer.upload(&mut buffer, 0, &[1_u32]).unwrap();
    mem::forget(transfer.submit().unwrap());
    drop((buffer, transfer));
    assert_eq!(rig.allocation_count(), 0);
    assert_eq!(destroy_leaks(rig).fences, 1);
}

/// One of each kind of owner, tied together by a batch in flight.
fn owners(rig: &Rig) -> Vec<Box<dyn Any>> {
    let pool = Pool::for_buffers(&rig.allocator, Default::default(), Placement::gpu_only());
    let pool = pool.block_size(1 << 16).build().unwrap();
    let mut buffer = rig.buffer(4096, Placement::gpu_only().pool(&pool).aliasable());
    let mut alias = Image::new(&rig.allocator, &rgba(2), buffer.alias(0)).unwrap();
    let mut transfer = rig.transfer();
    rig.sim.hold_queue();
    transfer.upload(&mut buffer, 0, &[1_u32]).unwrap();
    transfer
        .upload_image(
            &mut alias,
            ImageRegion::all(),
            &[1_u32; 4],
            vk::ImageLayout::GENERAL,
        )
        .unwrap();
    let submission = transfer.submit().unwrap();
    vec![
        Box::new(pool),
        Box::new(buffer),
        Box::new(alias),
        Box::new(transfer),
        Box::new(submission),
    ]
}

#[test]
fn every_drop_order_frees_everything_and_only_then_allows_destroy() {
    let mut rig = Rig::discrete();
    for mut order in 0..120 {
        let mut owners = owners(&rig);
        while let count @ 1.. = owners.len() {
            assert!(Arc::get_mut(&mut rig.allocator).is_none());
            owners.remove(order % count);
            order /= count;
        }
        assert_eq!(rig.sim.live(), Live::default());
    }
    Arc::get_mut(&mut rig.allocator).unwrap().destroy();
    refused(rig.try_buffer(4, Placement::gpu_only()), "destroyed");
    refused(rig.try_transfer(1 << 20), "destroyed");
    refused(
        Pool::for_images(&rig.allocator, &rgba(2), Placement::gpu_only()).build(),
        "destroyed",
    );
    refused(
        FrameArena::new(&rig.allocator, 4, vk::BufferUsageFlags::INDEX_BUFFER),
        "destroyed",
    );
}

#[test]
fn the_last_resource_takes_the_allocator_with_it() {
    let rig = Rig::discrete();
    let mut buffer = rig.buffer(4, Placement::staging());
    let Rig { allocator, gpu } = rig;
    drop(allocator);
    buffer.write(0, &[5_u32]).unwrap();
    assert_eq!(buffer.read::<u32>(..).unwrap(), [5]);
    drop(buffer);
    assert_eq!(gpu.sim.live(), Live::default());
}

#[test]
fn a_panic_in_each_callback_in_turn_reaches_the_caller_and_leaks_nothing() {
    let rig = rig_with_callbacks();
    let _logs = Logs::capture();
    let scenario = || {
        let mut transfer = rig.transfer();
        let mut buffer = rig.buffer(64, Placement::gpu_only().dedicated().aliasable());
        let alias = rig.buffer(64, buffer.alias(0));
        transfer.upload(&mut buffer, 0, &[3_u32]).unwrap();
        assert_eq!(transfer.read_back::<u32>(&alias, ..4).unwrap(), [3]);
        transfer.upload(&mut buffer, 0, &[4_u32]).unwrap();
    };
    for nth in 1.. {
        let mut count = 0;
        let hook = move || {
            count += 1;
            if count == nth {
                // Unlike `panic!`, this prints nothing.
                std::panic::resume_unwind(Box::new(nth));
            }
        };
        let outcome = hooked(hook, scenario);
        assert_eq!(rig.sim.live(), Live::default(), "callback {nth}");
        match outcome {
            Err(payload) => assert_eq!(payload.downcast_ref(), Some(&nth)),
            Ok(()) => return assert!(nth > 12, "only {nth} callbacks ran"),
        }
    }
}

#[test]
fn a_callback_that_uses_a_resource_is_refused() {
    let rig = rig_with_callbacks();
    let (mut buffer, mut transfer) = (rig.buffer(64, Placement::staging()), rig.transfer());
    let runs = Rc::new(Cell::new(0));
    let counter = runs.clone();
    let hook = move || {
        refused(buffer.write(0, &[1_u8]), "callbacks");
        refused(buffer.map::<u8>(..), "callbacks");
        refused(transfer.upload(&mut buffer, 0, &[1_u8]), "callbacks");
        refused(transfer.submit(), "callbacks");
        counter.set(counter.get() + 1);
    };
    hooked(hook, || {
        drop(rig.buffer(64, Placement::gpu_only().dedicated()))
    })
    .unwrap();
    assert!(runs.get() >= 2);
}

#[test]
fn what_a_callback_drops_is_leaked_and_logged_rather_than_freed_under_the_gpu() {
    let rig = rig_with_callbacks();
    let (mut transfer, mut buffer) = (rig.transfer(), rig.buffer(64, Placement::gpu_only()));
    transfer.upload(&mut buffer, 0, &[1_u32]).unwrap();
    run(&mut transfer);
    rig.sim.hold_queue();
    transfer.upload(&mut buffer, 0, &[2_u32]).unwrap();
    transfer.submit().unwrap();
    let (logs, mut doomed) = (Logs::capture(), Some((transfer, buffer)));
    hooked(
        move || drop(doomed.take()),
        || drop(rig.buffer(64, Placement::gpu_only())),
    )
    .unwrap();
    assert!(logs.take_errors()[0].contains("dropping a Transfer"));
    assert_eq!(destroy_leaks(rig).buffers, 2);
}

#[test]
fn a_logger_that_panics_in_the_drop_of_a_transfer_frees_nothing_under_the_gpu() {
    // The last submission fails; in the second case the wait that follows fails too.
    for (fault, leaked) in [
        (Fault::nth(1).of("vkQueueSubmit"), 0),
        (Fault::nth(1).onward(), 2),
    ] {
        let rig = Rig::discrete();
        let (mut transfer, mut buffer) = (rig.transfer(), rig.buffer(4, Placement::gpu_only()));
        rig.sim.hold_queue();
        transfer.upload(&mut buffer, 0, &[1_u32]).unwrap();
        transfer.submit().unwrap();
        transfer.upload(&mut buffer, 0, &[2_u32]).unwrap();
        drop(buffer);
        let logs = Logs::capture();
        logs.panic_once();
        rig.sim.fail(fault);
        catch_unwind(AssertUnwindSafe(|| drop(transfer))).unwrap_err();
        assert_eq!(rig.sim.is_queue_held(), leaked > 0);
        assert_eq!(destroy_leaks(rig).buffers, leaked);
    }
}

#[test]
fn a_callback_can_describe_a_buffer_that_is_being_aliased() {
    let rig = rig_with_callbacks();
    let buffer = Rc::new(rig.buffer(64, Placement::gpu_only().aliasable()));
    let seen = Rc::new(Cell::new(None));
    let (described, noted) = (buffer.clone(), seen.clone());
    let hook = move || noted.set(Some(described.handle()));
    hooked(hook, || {
        refused(rig.try_buffer(128, buffer.alias(0)), "64");
        rig.buffer(64, buffer.alias(0))
    })
    .unwrap();
    assert_eq!(seen.get(), Some(buffer.handle()));
}
