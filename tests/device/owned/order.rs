//! The order of recorded commands, where a software driver would forgive a wrong one: its layout
//! transitions write nothing, while a GPU's may rewrite the whole image.

use std::cell::RefCell;
use std::sync::Arc;

use erupt::vk::{self, ImageLayout};
use vma_erupt::{Image, ImageRegion, Placement};

use super::rig::{rgba, run, Rig};
use crate::support::{Gpu, Layout, Simulator};

/// A layout transition, and how many buffer copies were recorded before it.
type Transition = (ImageLayout, ImageLayout, u64);

thread_local! {
    static WATCH: RefCell<Option<(Arc<Simulator>, Vec<Transition>)>> = const { RefCell::new(None) };
}

/// # Safety
///
/// As for `vkCmdPipelineBarrier`.
unsafe extern "system" fn watch_barrier(
    commands: vk::CommandBuffer,
    earlier: vk::PipelineStageFlags,
    later: vk::PipelineStageFlags,
    flags: vk::DependencyFlags,
    memory_count: u32,
    memory: *const vk::MemoryBarrier,
    buffer_count: u32,
    buffers: *const vk::BufferMemoryBarrier,
    image_count: u32,
    images: *const vk::ImageMemoryBarrier,
) {
    WATCH.with_borrow_mut(|watch| {
        let (sim, seen) = watch.as_mut().unwrap();
        let real = sim.real.device.cmd_pipeline_barrier.unwrap();
        // SAFETY: the caller's contract.
        unsafe {
            for image in (0..image_count as usize).map(|index| *images.add(index)) {
                seen.push((
                    image.old_layout,
                    image.new_layout,
                    sim.calls("vkCmdCopyBuffer"),
                ));
            }
            real(
                commands,
                earlier,
                later,
                flags,
                memory_count,
                memory,
                buffer_count,
                buffers,
                image_count,
                images,
            );
        }
    });
}

#[test]
fn an_image_reaches_its_final_layout_before_an_alias_is_written() {
    let mut gpu = Gpu::simulated(Layout::DISCRETE_NO_BAR).build();
    Arc::get_mut(&mut gpu.device).unwrap().cmd_pipeline_barrier = Some(watch_barrier);
    WATCH.set(Some((gpu.sim.clone(), Vec::new())));
    let rig = Rig::from_gpu(gpu, |builder| builder);
    let mut transfer = rig.transfer();
    let mut image =
        Image::new(&rig.allocator, &rgba(4), Placement::gpu_only().aliasable()).unwrap();
    let mut buffer = rig.buffer(64, image.alias(0));
    let (target, sampled) = (
        ImageLayout::TRANSFER_DST_OPTIMAL,
        ImageLayout::SHADER_READ_ONLY_OPTIMAL,
    );
    transfer
        .upload_image(&mut image, ImageRegion::all(), &[1_u8; 64], sampled)
        .unwrap();
    transfer.upload(&mut buffer, 0, &[2_u8; 64]).unwrap();
    run(&mut transfer);

    let (_, seen) = WATCH.take().unwrap();
    assert_eq!(
        seen,
        [(ImageLayout::UNDEFINED, target, 0), (target, sampled, 0)]
    );
    assert_eq!(rig.device_bytes(&buffer), [2; 64]);
}
