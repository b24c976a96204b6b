//! Devices that can do less, and create-infos that ask for more.

use erupt::vk;
use vma_erupt::{Buffer, Placement};

use super::rig::{refused, Rig, NON_COHERENT, SMALL_RING};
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
