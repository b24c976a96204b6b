//! Mapping, flushing and invalidating.
//!
//! Non-coherent memory is mapped to a shadow, the worst cache that Vulkan allows: it starts as
//! zeros, and bytes pass between it and the device only when flushed or invalidated. A flush
//! writes every atom in its range whole, stale bytes included.

use std::ffi::c_void;
use std::ops::Range;

use erupt::vk;

use super::device::State;
use super::memory::Memory;
use super::Device;

#[derive(Clone, Copy, Debug)]
pub enum Direction {
    Flush,
    Invalidate,
}

#[derive(Default)]
pub struct Mapping {
    /// The range that the caller has mapped.
    range: Option<Range<u64>>,
    /// The driver's mapping of the whole object, made on first use and kept.
    device_bytes: Option<*mut u8>,
    /// Outlives an unmap, which neither flushes nor invalidates.
    shadow: Vec<u8>,
    /// Stands in for the driver's bytes on a hollow GPU.
    hollow_bytes: Vec<u8>,
}

pub const HOST_ALIGNMENT: usize = 4096;

/// The start of `size` bytes in `storage`, which is allocated on first use.
fn host_bytes(storage: &mut Vec<u8>, size: u64) -> *mut u8 {
    if storage.is_empty() {
        // Zeroed pages cost nothing until they are touched.
        *storage = vec![0; size as usize + HOST_ALIGNMENT];
    }
    let start = storage.as_mut_ptr();
    start.wrapping_add(start.align_offset(HOST_ALIGNMENT))
}

impl State {
    fn mapped_bytes(&self) -> u64 {
        (self.memories.values())
            .filter_map(|memory| memory.mapping.range.as_ref())
            .map(|range| range.end - range.start)
            .sum()
    }
}

impl Memory {
    /// The host's own copy of the bytes, unless the memory is coherent.
    fn shadow(&mut self) -> Option<*mut u8> {
        if self
            .record
            .flags
            .contains(vk::MemoryPropertyFlags::HOST_COHERENT)
        {
            return None;
        }
        Some(host_bytes(&mut self.mapping.shadow, self.record.size))
    }

    /// The bytes that a flush or an invalidation covers, or the rule that it breaks.
    fn atoms(&self, range: &vk::MappedMemoryRange, atom: u64) -> Result<Range<usize>, String> {
        let mapped = self
            .mapping
            .range
            .clone()
            .ok_or("the memory is not mapped")?;
        let asked = span(range.offset, range.size, mapped.end);
        if asked.start < mapped.start || asked.start > asked.end || asked.end > mapped.end {
            return Err(format!("{asked:?} is outside the mapped range {mapped:?}"));
        }
        if asked.start % atom != 0 || (asked.end % atom != 0 && asked.end != self.record.size) {
            return Err(format!(
                "{asked:?} is not aligned to nonCoherentAtomSize {atom}"
            ));
        }
        Ok(asked.start as usize..asked.end as usize)
    }
}

fn span(offset: u64, size: u64, whole_end: u64) -> Range<u64> {
    match size {
        vk::WHOLE_SIZE => offset..whole_end,
        _ => offset..offset.saturating_add(size),
    }
}

impl Device {
    /// What the device sees in memory of any type. It must not be writing there meanwhile.
    #[track_caller]
    pub fn read_memory(&self, handle: vk::DeviceMemory, offset: u64, len: usize) -> Vec<u8> {
        // SAFETY: the pointer is valid for `len` bytes.
        self.with_device_bytes(handle, offset, len, |bytes| unsafe {
            std::slice::from_raw_parts(bytes, len).to_vec()
        })
    }

    /// Writes to memory of any type as the device would: behind the back of the host's cache.
    #[track_caller]
    pub fn write_memory(&self, handle: vk::DeviceMemory, offset: u64, data: &[u8]) {
        // SAFETY: the pointer is valid for the length of `data`.
        self.with_device_bytes(handle, offset, data.len(), |bytes| unsafe {
            bytes.copy_from(data.as_ptr(), data.len());
        });
    }

    #[track_caller]
    pub fn is_mapped(&self, handle: vk::DeviceMemory) -> bool {
        self.state().memories[&handle].mapping.range.is_some()
    }

    /// Fails each `vkMapMemory` that would leave more than `bytes` mapped in all, as a process
    /// short of address space does.
    pub fn limit_mapped_bytes(&self, bytes: u64) {
        self.state().mapping_limit = Some(bytes);
    }

    pub fn mapped_bytes(&self) -> u64 {
        self.state().mapped_bytes()
    }

    #[track_caller]
    fn with_device_bytes<T>(
        &self,
        handle: vk::DeviceMemory,
        offset: u64,
        len: usize,
        access: impl FnOnce(*mut u8) -> T,
    ) -> T {
        let mut state = self.state();
        let memory = state
            .memories
            .get_mut(&handle)
            .expect("the memory is alive");
        let size = memory.record.size;
        assert!(
            offset.saturating_add(len as u64) <= size,
            "{len} bytes at {offset} are outside a memory object of {size}"
        );
        access(
            self.device_bytes(memory)
                .unwrap()
                .wrapping_add(offset as usize),
        )
    }

    fn device_bytes(&self, memory: &mut Memory) -> Result<*mut u8, vk::Result> {
        if let Some(bytes) = memory.mapping.device_bytes {
            return Ok(bytes);
        }
        if self.profile.hollow {
            let bytes = host_bytes(&mut memory.mapping.hollow_bytes, memory.record.size);
            return Ok(*memory.mapping.device_bytes.insert(bytes));
        }
        let (handle, flags) = (memory.record.handle, vk::MemoryMapFlags::empty());
        // SAFETY: the driver's memory is host-visible if the simulated one is, and on the software
        // drivers that the tests reach into. Only this function maps it.
        let bytes = unsafe {
            self.real
                .device
                .map_memory(handle, 0, vk::WHOLE_SIZE, flags)
        };
        Ok(*memory.mapping.device_bytes.insert(bytes.result()?.cast()))
    }

    /// For new memory. A driver may hand out freed bytes again, and those of an earlier run of the
    /// same program would hide a missing flush.
    pub(super) fn wipe_unless_coherent(&self, memory: &mut Memory) {
        use vk::MemoryPropertyFlags as Flags;
        static ZEROS: [u8; HOST_ALIGNMENT] = [0; HOST_ALIGNMENT];
        let access = memory.record.flags & (Flags::HOST_VISIBLE | Flags::HOST_COHERENT);
        if access != Flags::HOST_VISIBLE || self.profile.hollow {
            return;
        }
        if let Ok(start) = self.device_bytes(memory) {
            // SAFETY: all of it is mapped, and nothing else has its handle yet.
            let bytes = unsafe { std::slice::from_raw_parts_mut(start, memory.record.size as _) };
            // Pages that are only read take no host memory.
            (bytes.chunks_mut(ZEROS.len()))
                .filter(|page| !ZEROS.starts_with(page))
                .for_each(|page| page.fill(0));
        }
    }

    pub(super) fn map(
        &self,
        handle: vk::DeviceMemory,
        offset: u64,
        size: u64,
    ) -> Result<*mut c_void, vk::Result> {
        let refuse = |problem: &str| {
            self.violation(format_args!("{handle:?} {problem}"));
            vk::Result::ERROR_MEMORY_MAP_FAILED
        };
        let mut state = self.state();
        let room = (state.mapping_limit).map(|limit| limit.saturating_sub(state.mapped_bytes()));
        let memory = state
            .memories
            .get_mut(&handle)
            .ok_or_else(|| refuse("is not alive"))?;
        let range = span(offset, size, memory.record.size);
        if !memory
            .record
            .flags
            .contains(vk::MemoryPropertyFlags::HOST_VISIBLE)
        {
            return Err(refuse(&format!(
                "is not host-visible: memory type {} is {:?}",
                memory.record.memory_type, memory.record.flags
            )));
        }
        if memory.mapping.range.is_some() {
            return Err(refuse("is already mapped"));
        }
        if range.is_empty() || range.end > memory.record.size {
            return Err(refuse(&format!("does not have the bytes {range:?}")));
        }
        if room.is_some_and(|room| range.end - range.start > room) {
            return Err(vk::Result::ERROR_MEMORY_MAP_FAILED);
        }
        let device_bytes = self.device_bytes(memory)?;
        memory.mapping.range = Some(range);
        let start = memory.shadow().unwrap_or(device_bytes);
        Ok(start.wrapping_add(offset as usize).cast())
    }

    pub(super) fn unmap(&self, handle: vk::DeviceMemory) {
        let mut state = self.state();
        let memory = state.memories.get_mut(&handle);
        if memory
            .and_then(|memory| memory.mapping.range.take())
            .is_none()
        {
            self.violation(format_args!("{handle:?} is not mapped"));
        }
    }

    /// The driver is not told: its memory is coherent, and its atom may be a larger one.
    pub(super) fn synchronize(
        &self,
        direction: Direction,
        ranges: &[vk::MappedMemoryRange],
    ) -> vk::Result {
        let refuse = |problem: &str| self.violation(problem);
        if ranges.is_empty() {
            return refuse("there are no ranges");
        }
        let mut state = self.state();
        for range in ranges {
            let Some(memory) = state.memories.get_mut(&range.memory) else {
                return refuse("the memory is not alive");
            };
            let atoms = match memory.atoms(range, self.properties.limits.non_coherent_atom_size) {
                Ok(atoms) => atoms,
                Err(problem) => return refuse(&problem),
            };
            let (from, to) = match (memory.shadow(), memory.mapping.device_bytes, direction) {
                (Some(host), Some(device), Direction::Flush) => (host, device),
                (Some(host), Some(device), Direction::Invalidate) => (device, host),
                _ => continue,
            };
            // SAFETY: both are as long as the memory object, and `atoms` lies within it.
            unsafe {
                to.add(atoms.start)
                    .copy_from(from.add(atoms.start), atoms.len())
            };
        }
        vk::Result::SUCCESS
    }
}
