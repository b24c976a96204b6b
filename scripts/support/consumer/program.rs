//! Sends bytes to the GPU and reads them back, with or without two common mistakes.

use anyhow::{ensure, Result};
use erupt::{vk, InstanceLoader};
use vma_erupt::{AllocationCreateInfo, Allocator, MemoryUsage};

use crate::common::driver::Driver;
use crate::common::{open_instance, plain_device, plain_instance, Context};

const BYTES: [u8; 1000] = [7; 1000];

#[derive(Clone, Copy, PartialEq)]
pub enum Mistake {
    NoFlush,
    MapsGpuOnly,
}

pub fn create_instance() -> InstanceLoader {
    let driver = Driver::from_env().unwrap().or(Some(Driver::SwiftShader));
    // SAFETY: the create-info is valid.
    unsafe { open_instance(driver, &plain_instance()) }
        .unwrap()
        .0
}

pub fn run(instance: InstanceLoader) -> Result<()> {
    run_with(instance, &[Mistake::NoFlush, Mistake::MapsGpuOnly])
}

pub fn run_with(instance: InstanceLoader, mistakes: &[Mistake]) -> Result<()> {
    // SAFETY: the device is the instance's, and the create-info is valid.
    let gpu = unsafe {
        let first = instance.enumerate_physical_devices(None).result()?[0];
        Context::on_device(instance, first, plain_device())?
    };
    let allocator = Allocator::new(&gpu.allocator_info())?;
    let buffer_info = vk::BufferCreateInfoBuilder::new()
        .size(BYTES.len() as u64)
        .usage(vk::BufferUsageFlags::TRANSFER_SRC | vk::BufferUsageFlags::TRANSFER_DST);
    let create = |usage| {
        let memory_info = AllocationCreateInfo {
            usage,
            ..Default::default()
        };
        allocator.create_buffer(&buffer_info, &memory_info)
    };
    let (source, source_memory, _) = create(MemoryUsage::CpuToGpu)?;
    let (target, target_memory, _) = create(match mistakes.contains(&Mistake::MapsGpuOnly) {
        true => MemoryUsage::GpuOnly,
        false => MemoryUsage::GpuToCpu,
    })?;
    let round_trip = || {
        let mapped = allocator.map_memory(&source_memory)?;
        // SAFETY: the mapping is as long as the bytes.
        unsafe { mapped.cast::<[u8; BYTES.len()]>().write(BYTES) };
        if !mistakes.contains(&Mistake::NoFlush) {
            allocator.flush_allocation(&source_memory, 0, BYTES.len());
        }
        allocator.unmap_memory(&source_memory);

        let all = [vk::BufferCopyBuilder::new().size(BYTES.len() as u64)];
        // SAFETY: both buffers are bound, and outlive the commands.
        gpu.submit(|commands| unsafe {
            gpu.device.cmd_copy_buffer(commands, source, target, &all)
        })?;

        let mapped = allocator.map_memory(&target_memory)?;
        allocator.invalidate_allocation(&target_memory, 0, BYTES.len());
        // SAFETY: the mapping is as long as the bytes, and the copy has finished.
        let arrived = unsafe { mapped.cast::<[u8; BYTES.len()]>().read() };
        allocator.unmap_memory(&target_memory);
        ensure!(arrived == BYTES, "wrong bytes came back");
        Ok(())
    };
    let outcome = round_trip();
    allocator.destroy_buffer(source, &source_memory);
    allocator.destroy_buffer(target, &target_memory);
    outcome
}
