//! The shorthands for creating resources.

use erupt::vk::{self, BufferUsageFlags as Usage};
use vma_erupt::{Buffer, Image, ImageRegion, Placement};

use super::rig::{refused, run, Rig, SMALL_RING};
use crate::support::{assert_same_bytes, pattern};

#[test]
fn a_buffer_is_made_from_data_wherever_it_lives() {
    let data = pattern(1, 2 * SMALL_RING as usize + 4);
    let words = &Vec::from_iter(data.chunks(4).map(bytemuck::pod_read_unaligned::<u32>));
    for rig in Rig::all() {
        let mut transfer = rig.transfer();
        let usage = Usage::INDEX_BUFFER;
        let mapped = Buffer::from_data(&rig.allocator, words, usage, Placement::staging());
        let uploaded = [Placement::gpu_only(), Placement::dynamic()]
            .map(|placement| transfer.create_buffer(words, usage, placement));
        run(&mut transfer);
        for buffer in uploaded.into_iter().chain([mapped]) {
            assert_same_bytes(&rig.device_bytes(&buffer.unwrap()), &data);
        }
    }
}

#[test]
fn data_that_is_empty_or_that_only_some_gpus_could_map_is_refused() {
    for rig in Rig::all() {
        let create = |data: &[u8], placement| {
            Buffer::from_data(&rig.allocator, data, Usage::empty(), placement)
        };
        refused(
            create(&[1], Placement::gpu_only()),
            "Transfer::create_buffer",
        );
        refused(
            create(&[1], Placement::dynamic()),
            "Transfer::create_buffer",
        );
        refused(create(&[], Placement::staging()), "size is 0");
        let empty =
            (rig.transfer()).create_buffer::<u8>(&[], Usage::empty(), Placement::gpu_only());
        refused(empty, "size is 0");
        assert_eq!(rig.allocation_count(), 0);
    }
}

#[test]
fn a_2d_image_has_one_level_and_one_layer() {
    let rig = Rig::discrete();
    let usage = vk::ImageUsageFlags::TRANSFER_SRC | vk::ImageUsageFlags::TRANSFER_DST;
    let create = |width, height| {
        let (extent, format) = (vk::Extent2D { width, height }, vk::Format::R8_UNORM);
        Image::new_2d(&rig.allocator, extent, format, usage, Placement::gpu_only())
    };
    refused(create(0, 3), "extent.width is 0");
    let (mut image, mut transfer, data) = (create(5, 3).unwrap(), rig.transfer(), pattern(1, 15));
    assert_eq!((image.extent().width, image.extent().height), (5, 3));
    let layout = vk::ImageLayout::GENERAL;
    (transfer.upload_image(&mut image, ImageRegion::all(), &data, layout)).unwrap();
    let read = transfer.read_back_image(&image, ImageRegion::all());
    assert_same_bytes(&read.unwrap(), &data);
}

#[test]
fn data_can_go_into_dynamic_memory_that_is_required_to_be_mappable() {
    let rig = Rig::discrete();
    let placement = Placement::dynamic().require(vk::MemoryPropertyFlags::HOST_VISIBLE);
    let buffer = Buffer::from_data(&rig.allocator, &[7_u8], Default::default(), placement);
    assert_eq!(rig.device_bytes(&buffer.unwrap()), [7]);
}
