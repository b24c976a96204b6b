//! Looking at the barriers that are recorded.

use std::cell::RefCell;
use std::sync::Arc;

use erupt::vk::{self, PipelineStageFlags as Stage};

use super::rig::Rig;
use crate::support::{Gpu, Layout, Simulator};

/// One barrier command.
pub struct Seen {
    pub stages: [Stage; 2],
    pub images: Vec<vk::ImageMemoryBarrier>,
    /// How many buffer copies were recorded before it.
    pub copies_before: u64,
}

thread_local! {
    static WATCH: RefCell<Option<(Arc<Simulator>, Vec<Seen>)>> = const { RefCell::new(None) };
}

/// # Safety
///
/// As for `vkCmdPipelineBarrier`.
unsafe extern "system" fn watch_barrier(
    commands: vk::CommandBuffer,
    earlier: Stage,
    later: Stage,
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
            seen.push(Seen {
                stages: [earlier, later],
                images: (0..image_count as usize)
                    .map(|index| *images.add(index))
                    .collect(),
                copies_before: sim.calls("vkCmdCopyBuffer"),
            });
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

/// Calls `test` with a function that returns the barriers since its last call.
pub fn watching(test: impl FnOnce(&Rig, fn() -> Vec<Seen>)) {
    let mut gpu = Gpu::simulated(Layout::DISCRETE_NO_BAR).build();
    Arc::get_mut(&mut gpu.device).unwrap().cmd_pipeline_barrier = Some(watch_barrier);
    WATCH.set(Some((gpu.sim.clone(), Vec::new())));
    let rig = Rig::from_gpu(gpu, |builder| builder);
    test(&rig, || {
        WATCH.with_borrow_mut(|watch| std::mem::take(&mut watch.as_mut().unwrap().1))
    });
    WATCH.take();
}
