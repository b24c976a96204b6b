//! The rules of mapping, and the cache in front of non-coherent memory.

use erupt::vk;

use super::Plain;
use crate::support::{assert_same_bytes, pattern, Layout};

// Memory types of the mobile tiler, whose atom is 64 bytes.
const COHERENT: u32 = 0;
const NON_COHERENT: u32 = 1;

/// A mapped buffer on the mobile tiler.
struct Mapped {
    gpu: Plain,
    buffer: vk::Buffer,
    memory: vk::DeviceMemory,
    pointer: *mut u8,
}

impl Mapped {
    const LEN: usize = 256;

    fn new(memory_type: u32) -> Self {
        let gpu = Plain::on(Layout::MOBILE_TILER);
        let (buffer, memory) = gpu.bound_buffer(memory_type, Self::LEN as u64);
        let pointer = gpu.map(memory, 0, vk::WHOLE_SIZE).unwrap();
        Self {
            gpu,
            buffer,
            memory,
            pointer,
        }
    }

    fn host(&mut self) -> &mut [u8] {
        // SAFETY: the memory stays mapped, and the device is idle between calls.
        unsafe { std::slice::from_raw_parts_mut(self.pointer, Self::LEN) }
    }

    /// What a real copy command reads from the buffer.
    fn as_copied(&self) -> Vec<u8> {
        let (target, memory) = self.gpu.bound_buffer(COHERENT, Self::LEN as u64);
        let region = vk::BufferCopyBuilder::new().size(Self::LEN as u64);
        // SAFETY: both buffers are bound, and as long as the region.
        self.gpu.submit(|commands| unsafe {
            self.gpu
                .device
                .cmd_copy_buffer(commands, self.buffer, target, &[region]);
        });
        self.gpu.sim.read_memory(memory, 0, Self::LEN)
    }

    fn fill_on_device(&self, byte: u8) {
        let word = u32::from_ne_bytes([byte; 4]);
        // SAFETY: the buffer is bound.
        self.gpu.submit(|commands| unsafe {
            self.gpu
                .device
                .cmd_fill_buffer(commands, self.buffer, 0, vk::WHOLE_SIZE, word);
        });
    }
}

impl Plain {
    fn flush(&self, memory: vk::DeviceMemory, offset: u64, size: u64) -> vk::Result {
        let range = vk::MappedMemoryRangeBuilder::new()
            .memory(memory)
            .offset(offset)
            .size(size);
        // SAFETY: the simulator refuses an invalid range.
        unsafe { self.device.flush_mapped_memory_ranges(&[range]) }.raw
    }

    fn invalidate(&self, memory: vk::DeviceMemory, offset: u64, size: u64) -> vk::Result {
        let range = vk::MappedMemoryRangeBuilder::new()
            .memory(memory)
            .offset(offset)
            .size(size);
        // SAFETY: the simulator refuses an invalid range.
        unsafe { self.device.invalidate_mapped_memory_ranges(&[range]) }.raw
    }

    fn unmap(&self, memory: vk::DeviceMemory) {
        // SAFETY: the simulator refuses an invalid unmapping.
        unsafe { self.device.unmap_memory(memory) };
    }
}

#[test]
fn coherent_memory_needs_no_flush_or_invalidate() {
    let mut mapped = Mapped::new(COHERENT);
    let data = pattern(1, Mapped::LEN);
    mapped.host().copy_from_slice(&data);
    assert_same_bytes(&mapped.as_copied(), &data);
    mapped.fill_on_device(7);
    assert_same_bytes(mapped.host(), &[7; Mapped::LEN]);
}

#[test]
fn a_missing_flush_yields_wrong_bytes() {
    let mut mapped = Mapped::new(NON_COHERENT);
    let data = pattern(1, Mapped::LEN);
    mapped.fill_on_device(7);
    mapped.host().copy_from_slice(&data);
    assert_same_bytes(&mapped.as_copied(), &[7; Mapped::LEN]);

    mapped.gpu.flush(mapped.memory, 64, 64);
    assert_same_bytes(
        &mapped.as_copied(),
        &[&[7; 64], &data[64..128], &[7; 128]].concat(),
    );
    mapped.gpu.flush(mapped.memory, 0, vk::WHOLE_SIZE);
    assert_same_bytes(&mapped.as_copied(), &data);
}

#[test]
fn a_missing_invalidate_yields_wrong_bytes() {
    let mut mapped = Mapped::new(NON_COHERENT);
    mapped.fill_on_device(7);
    assert_same_bytes(mapped.host(), &[0; Mapped::LEN]);

    mapped.gpu.invalidate(mapped.memory, 128, vk::WHOLE_SIZE);
    assert_same_bytes(mapped.host(), &[[0; 128], [7; 128]].concat());
}

#[test]
fn a_flush_clobbers_stale_bytes_in_its_atom() {
    let mut mapped = Mapped::new(NON_COHERENT);
    mapped.fill_on_device(7);
    mapped.host()[0] = 1;
    mapped.gpu.flush(mapped.memory, 0, 64);
    assert_same_bytes(
        &mapped.as_copied(),
        &[&[1][..], &[0; 63], &[7; 192]].concat(),
    );
}

#[test]
fn unmapping_neither_flushes_nor_invalidates() {
    let mut mapped = Mapped::new(NON_COHERENT);
    mapped.fill_on_device(7);
    mapped.host().fill(1);
    mapped.gpu.unmap(mapped.memory);
    mapped.pointer = mapped.gpu.map(mapped.memory, 0, vk::WHOLE_SIZE).unwrap();
    assert_same_bytes(&mapped.as_copied(), &[7; Mapped::LEN]);
    assert_same_bytes(mapped.host(), &[1; Mapped::LEN]);
}

#[test]
fn ranges_must_be_mapped_whole_atoms() {
    let gpu = Plain::on(Layout::MOBILE_TILER);
    for memory_type in [COHERENT, NON_COHERENT] {
        for call in [Plain::flush, Plain::invalidate] {
            let memory = gpu.allocate(memory_type, 1000).unwrap();
            let refused = |offset, size, reason| {
                assert_ne!(call(&gpu, memory, offset, size), vk::Result::SUCCESS);
                gpu.expect_violation(reason);
            };
            refused(0, 64, "not mapped");
            gpu.map(memory, 64, vk::WHOLE_SIZE).unwrap();
            refused(96, 32, "nonCoherentAtomSize 64");
            refused(64, 65, "nonCoherentAtomSize 64");
            refused(0, 128, "outside the mapped range");
            refused(960, 64, "outside the mapped range");
            // Only the end of the memory object may cut an atom short.
            assert_eq!(call(&gpu, memory, 960, 40), vk::Result::SUCCESS);
        }
    }
}

#[test]
fn only_host_visible_memory_maps_and_only_once() {
    let gpu = Plain::on(Layout::DISCRETE_NO_BAR);
    let [hidden, visible] = [1, 2].map(|memory_type| gpu.allocate(memory_type, 256).unwrap());
    let refused = |memory, offset, size, reason| {
        assert_eq!(
            gpu.map(memory, offset, size),
            Err(vk::Result::ERROR_MEMORY_MAP_FAILED)
        );
        gpu.expect_violation(reason);
    };
    refused(hidden, 0, 256, "not host-visible");
    refused(visible, 128, 129, "does not have the bytes");

    gpu.sim.write_memory(visible, 128, &[9]);
    // SAFETY: the mapping is 64 bytes long.
    assert_eq!(unsafe { *gpu.map(visible, 128, 64).unwrap() }, 9);
    assert!(gpu.sim.is_mapped(visible));
    refused(visible, 0, 64, "already mapped");
    gpu.unmap(visible);
    assert!(!gpu.sim.is_mapped(visible));
    gpu.unmap(visible);
    gpu.expect_violation("is not mapped");
}

#[test]
fn a_map_beyond_the_limit_fails_until_memory_is_unmapped_or_freed() {
    let gpu = Plain::on(Layout::DISCRETE_NO_BAR);
    let [first, second, third] = [(); 3].map(|()| gpu.allocate(2, 1024).unwrap());
    gpu.sim.limit_mapped_bytes(1536);
    gpu.map(first, 0, vk::WHOLE_SIZE).unwrap();
    let failure = Err(vk::Result::ERROR_MEMORY_MAP_FAILED);
    assert_eq!(gpu.map(second, 0, 513), failure);
    gpu.map(second, 0, 512).unwrap();
    assert_eq!(gpu.sim.mapped_bytes(), 1536);

    // SAFETY: the memory is mapped.
    unsafe { gpu.device.unmap_memory(second) };
    assert_eq!(gpu.map(third, 0, 1024), failure);
    gpu.free(first);
    gpu.map(third, 0, 1024).unwrap();
}
