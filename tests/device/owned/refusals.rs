//! What the safe constructors turn away, and how a refusal reads.

use erupt::vk::{self, ImageCreateFlags as Flags};
use vma_erupt::{Image, ImageRegion, Placement, Pool};

use super::rig::{failed, out_of_memory, refused, rgba, Rig};
use crate::support::MIB;

#[test]
fn an_image_whose_rules_are_not_checked_needs_the_unsafe_constructor() {
    let (rig, plain) = (Rig::discrete(), rgba(4));
    let with_flags = |flags| vk::ImageCreateInfo { flags, ..plain };
    let with_format = |format| vk::ImageCreateInfo { format, ..plain };
    let usage = vk::ImageUsageFlags::FRAGMENT_DENSITY_MAP_EXT;
    for info in [
        with_format(vk::Format(9999)),
        with_format(vk::Format::G8_B8R8_2PLANE_420_UNORM),
        with_flags(Flags::PROTECTED),
        with_flags(Flags::BLOCK_TEXEL_VIEW_COMPATIBLE),
        vk::ImageCreateInfo { usage, ..plain },
    ] {
        refused(
            Image::new(&rig.allocator, &info, Placement::gpu_only()),
            "Image::from_info",
        );
    }
}

#[test]
fn only_a_transient_attachment_is_placed_as_transient() {
    let rig = Rig::discrete();
    refused(
        Image::new(&rig.allocator, &rgba(4), Placement::transient()),
        "TRANSIENT_ATTACHMENT",
    );
    refused(
        rig.try_buffer(4, Placement::transient()),
        "TRANSIENT_ATTACHMENT",
    );
}

#[test]
fn an_empty_set_of_memory_types_fails_at_every_size() {
    let rig = Rig::discrete();
    for size in [4, MIB] {
        let buffer = rig.try_buffer(size, Placement::gpu_only().memory_types(0));
        failed(
            buffer,
            vk::Result::ERROR_FEATURE_NOT_PRESENT,
            "no usable memory type",
        );
    }
}

#[test]
fn a_request_larger_than_a_pools_blocks_says_so() {
    let rig = Rig::discrete();
    let pool = Pool::for_buffers(
        &rig.allocator,
        vk::BufferUsageFlags::empty(),
        Placement::gpu_only(),
    );
    let pool = pool.block_size(MIB).build().unwrap();
    out_of_memory(
        rig.try_buffer(2 * MIB, Placement::gpu_only().pool(&pool)),
        "larger than the pool's block_size",
    );
}

#[test]
fn a_refusal_names_its_resource_also_when_unwrapped() {
    let rig = Rig::discrete();
    let mut buffer = rig.buffer(4, Placement::staging().name("indices"));
    let image = Image::new(
        &rig.allocator,
        &rgba(4),
        Placement::gpu_only().name("bricks"),
    )
    .unwrap();
    let mut transfer = rig.transfer();
    let error = transfer.upload(&mut buffer, 4, &[1u32]).unwrap_err();
    assert!(error.to_string().ends_with("for \"indices\""), "{error}");
    let texels = transfer.read_back_image::<u8>(&image, ImageRegion::mip(9));
    let error = texels.unwrap_err();
    assert!(error.to_string().ends_with("for \"bricks\""), "{error}");
    let error = buffer.write(4, &[1u32]).unwrap_err();
    assert_eq!(
        format!("{error:?}"),
        "Error(invalid call: 4 bytes at offset 4 do not fit in a buffer of 4 bytes: for \"indices\")"
    );
}
