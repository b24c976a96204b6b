//! The large staged upload, and the hand-written copy that it is measured against.

use ash::vk;

use crate::{Gauge, Gpu, Result, Session, Stopwatch};

/// The size of each upload.
pub const BYTES: u64 = 256 << 20;

/// Times `upload`, which must return only once the GPU has all the data.
pub fn serve(session: &Session, mut upload: impl FnMut(&[u8])) -> Result<()> {
    let data: Vec<u8> = (0..BYTES).map(|index| (index % 251) as u8).collect();
    session.serve(|order| {
        let mut stopwatch = Stopwatch::new(order);
        stopwatch.time(|_| (0..order.operations).for_each(|_| upload(&data)));
        stopwatch.finish(order.operations, Gauge::ZERO)
    })
}

fn bound_buffer(
    device: &ash::Device,
    size: u64,
    usage: vk::BufferUsageFlags,
) -> Result<(vk::Buffer, vk::DeviceMemory)> {
    // SAFETY: the create-info is valid, and SwiftShader's one memory type suits every buffer.
    unsafe {
        let buffer = device.create_buffer(
            &vk::BufferCreateInfo::default().size(size).usage(usage),
            None,
        )?;
        let size = device.get_buffer_memory_requirements(buffer).size;
        let memory = device.allocate_memory(
            &vk::MemoryAllocateInfo::default().allocation_size(size),
            None,
        )?;
        device.bind_buffer_memory(buffer, memory, 0)?;
        Ok((buffer, memory))
    }
}

/// A staging buffer, and its first byte.
pub(crate) fn mapped_buffer(device: &ash::Device, size: u64) -> Result<(vk::Buffer, *mut u8)> {
    let (buffer, memory) = bound_buffer(device, size, vk::BufferUsageFlags::TRANSFER_SRC)?;
    // SAFETY: the memory is new, that large, and host-visible like all of SwiftShader's.
    let mapped = unsafe { device.map_memory(memory, 0, size, vk::MemoryMapFlags::empty()) }?;
    Ok((buffer, mapped.cast()))
}

/// One that can be recorded again and again.
pub(crate) fn command_buffer(device: &ash::Device) -> Result<vk::CommandBuffer> {
    let info = vk::CommandPoolCreateInfo::default()
        .flags(vk::CommandPoolCreateFlags::RESET_COMMAND_BUFFER);
    // SAFETY: the device has queue family 0, and the pool is new.
    unsafe {
        let pool = device.create_command_pool(&info, None)?;
        let info = vk::CommandBufferAllocateInfo::default()
            .command_pool(pool)
            .command_buffer_count(1);
        Ok(device.allocate_command_buffers(&info)?[0])
    }
}

/// Fills one mapped staging buffer that holds all the data, copies it and waits. Everything is
/// created and recorded beforehand, and SwiftShader's memory needs no flush.
pub fn by_hand(gpu: &Gpu, session: &Session) -> Result<()> {
    let device = &gpu.device;
    // SAFETY: each object is used as it was created, from this thread, and is never destroyed. The
    // queue is idle whenever the staging buffer is written.
    unsafe {
        let (staging, mapped) = mapped_buffer(device, BYTES)?;
        let (target, _) = bound_buffer(device, BYTES, vk::BufferUsageFlags::TRANSFER_DST)?;
        let commands = [command_buffer(device)?];
        device.begin_command_buffer(commands[0], &vk::CommandBufferBeginInfo::default())?;
        device.cmd_copy_buffer(
            commands[0],
            staging,
            target,
            &[vk::BufferCopy::default().size(BYTES)],
        );
        device.end_command_buffer(commands[0])?;

        let queue = device.get_device_queue(0, 0);
        let submit = [vk::SubmitInfo::default().command_buffers(&commands)];
        serve(session, |data| {
            mapped.copy_from_nonoverlapping(data.as_ptr(), data.len());
            device
                .queue_submit(queue, &submit, vk::Fence::null())
                .unwrap();
            device.queue_wait_idle(queue).unwrap();
        })
    }
}
