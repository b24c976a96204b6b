//! Which neighbours count as sharing a granularity page.

use erupt::vk::{self, ImageTiling};

use super::Plain;
use crate::mirrored::rig::image_info;
use crate::support::{Layout, Resource, KIB, MIB};

const PAGE: u64 = 64 * KIB;

fn image_at(gpu: &Plain, tiling: ImageTiling, memory: vk::DeviceMemory, offset: u64) -> Resource {
    let info = vk::ImageCreateInfo {
        tiling,
        ..image_info(32)
    };
    // SAFETY: the create-info is valid, and the simulator refuses an invalid bind.
    unsafe {
        let image = gpu.device.create_image(&info, None).unwrap();
        gpu.device.bind_image_memory(image, memory, offset).unwrap();
        Resource::Image(image)
    }
}

#[test]
fn an_optimal_image_on_a_page_with_a_buffer_or_a_linear_image_is_found() {
    let gpu = Plain::on(Layout::LARGE_PAGES);
    let [memory, other] = [(); 2].map(|()| gpu.allocate(1, MIB).unwrap());
    gpu.bind(gpu.buffer(PAGE), memory, 0).unwrap();
    gpu.bind(gpu.buffer(MIB), other, 0).unwrap();
    let image = image_at(&gpu, ImageTiling::OPTIMAL, memory, PAGE + 16 * KIB);
    image_at(&gpu, ImageTiling::LINEAR, memory, 2 * PAGE);
    gpu.sim.assert_no_shared_page();

    let buffer = gpu.buffer(PAGE + 256);
    gpu.bind(buffer, memory, 0).unwrap();
    assert_eq!(
        gpu.sim.shared_page(),
        Some((image, Resource::Buffer(buffer)))
    );
    // SAFETY: nothing uses the buffer.
    unsafe { gpu.device.destroy_buffer(buffer, None) };
    gpu.sim.assert_no_shared_page();

    let linear = image_at(&gpu, ImageTiling::LINEAR, memory, PAGE + 32 * KIB);
    assert_eq!(gpu.sim.shared_page(), Some((image, linear)));
}
