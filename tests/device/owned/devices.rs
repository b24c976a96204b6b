//! Devices and queues that can do less, and create-infos that ask for more.

use std::sync::Arc;

use erupt::vk::{self, Format, ImageLayout};
use vma_erupt::{Buffer, ImageRegion, Placement};

use super::rig::{image_info, refused, rgba, Rig, NON_COHERENT, SMALL_RING};
use crate::support::{assert_same_bytes, pattern, Gpu};

#[test]
fn vulkan_1_0_is_enough() {
    let rig = Rig::new(Gpu::simulated(NON_COHERENT).api_version(vk::API_VERSION_1_0));
    let (mut transfer, data) = (rig.transfer(), pattern(1, 1024));
    let mut buffer = rig.buffer(1024, Placement::gpu_only().dedicated());
    transfer.upload(&mut buffer, 0, &data).unwrap();
    assert_same_bytes(&transfer.read_back(&buffer, ..).unwrap(), &data);
}

#[test]
fn a_missing_function_is_named() {
    let rig = Rig::new(Gpu::real().hide("vkCmdCopyBufferToImage"));
    let message = rig.try_transfer(SMALL_RING).unwrap_err().to_string();
    assert!(message.contains("vkCmdCopyBufferToImage"), "{message}");
}

/// Describes one family like a graphics card's DMA engine.
///
/// # Safety
///
/// As for `vkGetPhysicalDeviceQueueFamilyProperties`.
unsafe extern "system" fn transfer_only_family(
    _: vk::PhysicalDevice,
    count: *mut u32,
    families: *mut vk::QueueFamilyProperties,
) {
    // SAFETY: the caller's contract.
    unsafe {
        *count = 1;
        if let Some(family) = families.as_mut() {
            family.queue_flags = vk::QueueFlags::TRANSFER;
            family.min_image_transfer_granularity = vk::Extent3D {
                width: 16,
                height: 16,
                depth: 8,
            };
        }
    }
}

#[test]
fn a_transfer_only_queue_copies_whole_colour_levels_and_refuses_the_rest() {
    let mut gpu = Gpu::real().build();
    let instance = Arc::get_mut(&mut gpu.instance).unwrap();
    instance.get_physical_device_queue_family_properties = Some(transfer_only_family);
    let rig = Rig::from_gpu(gpu, |builder| builder);
    let (mut transfer, all) = (rig.transfer(), ImageRegion::all);
    let (mut image, texels) = (rig.image(&rgba(20)), pattern(1, 1600));
    transfer
        .upload_image(&mut image, all(), &texels, ImageLayout::GENERAL)
        .unwrap();
    assert_same_bytes(&transfer.read_back_image(&image, all()).unwrap(), &texels);

    let corner = all().area(Default::default(), rgba(3).extent);
    refused(
        transfer.read_back_image::<u8>(&image, corner),
        "minImageTransferGranularity is 16x16x8",
    );
    let depth = rig.image(&image_info(Format::D16_UNORM, 4, 4));
    refused(
        transfer.read_back_image::<u8>(&depth, all()),
        "needs a graphics queue",
    );
}

#[test]
fn a_chain_is_accepted_but_rules_out_moving() {
    let rig = Rig::discrete();
    let link = vk::ExternalMemoryBufferCreateInfo::default();
    let info = vk::BufferCreateInfo {
        p_next: std::ptr::from_ref(&link).cast(),
        size: 64,
        ..Default::default()
    };
    // SAFETY: the chain is valid, and outlives the call.
    let create = |placement| unsafe { Buffer::from_info(&rig.allocator, &info, placement) };
    assert_eq!(create(Placement::gpu_only()).unwrap().size(), 64);
    refused(create(Placement::gpu_only().movable()), "cannot be movable");
}
