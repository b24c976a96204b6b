//! Calls that are refused.

use erupt::vk;
use vma_erupt::{FrameEnd, Frames, Placement};

use super::renderer::{lazy, lazy_rig, Pacing, Renderer};
use crate::owned::rig::{refused, Rig};
use crate::support::Layout;

fn begin(renderer: &mut Renderer, end: impl Into<FrameEnd>) -> vma_erupt::Result<()> {
    // SAFETY: each caller passes null or one of the renderer's own, and expects a refusal.
    unsafe { renderer.frames.begin_frame(end) }
}

#[test]
fn a_fence_that_was_not_waited_for_or_was_reset_too_early_is_refused() {
    let rig = lazy_rig();
    let mut renderer = Renderer::new(&rig, Pacing::Fences);
    refused(begin(&mut renderer, vk::Fence::default()), "fence is null");
    renderer.empty_frame();
    drop(rig.buffer(4, Placement::gpu_only()));
    let end = renderer.end_of(0);
    refused(begin(&mut renderer, end), "after waiting for it");

    let FrameEnd::Fence(fence) = end else {
        unreachable!()
    };
    renderer.wait_for(0);
    // SAFETY: it has signalled, and the frame is open, so no other thread looks at it.
    unsafe { rig.device.reset_fences(&[fence]) }.unwrap();
    refused(begin(&mut renderer, end), "before resetting it");
    assert_eq!(rig.allocation_count(), 1);
    renderer.frames.wait_idle().unwrap();
    assert_eq!(rig.allocation_count(), 0);
    renderer.empty_frame();
}

#[test]
fn a_timeline_value_that_does_not_rise_is_refused() {
    let rig = lazy_rig();
    let mut renderer = Renderer::new(&rig, Pacing::Timeline);
    let null = FrameEnd::Timeline(vk::Semaphore::default(), 1);
    refused(begin(&mut renderer, null), "semaphore is null");
    (0..2).for_each(|_| renderer.empty_frame());
    let first = renderer.end_of(0);
    refused(begin(&mut renderer, first), "not above 1");
    renderer.wait_for(0);
    refused(begin(&mut renderer, first), "already reached 1");
}

#[test]
fn a_device_without_timeline_semaphores_is_named() {
    let gpu = lazy(Layout::DISCRETE_NO_BAR).hide("vkWaitSemaphores");
    let rig = Rig::new(gpu.hide("vkWaitSemaphoresKHR"));
    let mut renderer = Renderer::new(&rig, Pacing::Timeline);
    let end = renderer.end_of(0);
    refused(begin(&mut renderer, end), "lacks vkWaitSemaphores");
}

#[test]
fn a_declaration_needs_an_open_frame_and_a_resource_of_the_same_allocator() {
    let (rig, other) = (lazy_rig(), Rig::discrete());
    // SAFETY: the call is refused before it uses the queue.
    let without_queue = unsafe { Frames::new(&rig.allocator, vk::Queue::default()) };
    refused(without_queue, "queue is null");
    let mut renderer = Renderer::new(&rig, Pacing::Fences);
    let [own, foreign] = [&rig, &other].map(|rig| rig.buffer(4, Placement::gpu_only()));
    for declare in [Frames::reads, Frames::writes] {
        refused(declare(&renderer.frames, &own), "no frame is open");
        renderer.empty_frame();
        refused(declare(&renderer.frames, &foreign), "another allocator");
        renderer.frames.end_frame();
    }
}
