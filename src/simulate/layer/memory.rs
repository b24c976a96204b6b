//! Memory objects: the limits on allocating them, and a record of each.

use std::ffi::c_void;
use std::ptr;
use std::sync::atomic::{AtomicU64, Ordering};

use erupt::vk;

use super::chains::without;
use super::mapping::Mapping;
use super::objects::Object;
use super::{chain, Device, Resource, AMD_COHERENT, PRIORITY};

/// What `vkAllocateMemory` was asked for.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct MemoryRecord {
    pub handle: vk::DeviceMemory,
    /// Unique in the process, whereas a driver reuses handles.
    pub serial: u64,
    pub memory_type: u32,
    pub heap: u32,
    pub flags: vk::MemoryPropertyFlags,
    pub size: u64,
    /// The resource named in `VkMemoryDedicatedAllocateInfo`.
    pub dedicated_to: Option<Resource>,
    pub priority: Option<f32>,
    pub allocate_flags: vk::MemoryAllocateFlags,
    pub export_types: vk::ExternalMemoryHandleTypeFlags,
    pub imported: bool,
    /// Whether `pAllocator` was given.
    pub has_callbacks: bool,
}

pub struct Memory {
    pub record: MemoryRecord,
    pub mapping: Mapping,
    committed: u64,
}

/// What the simulator reads of the structures chained to an allocation.
#[derive(Default)]
struct Extensions {
    dedicated: Option<vk::MemoryDedicatedAllocateInfo>,
    flags: Option<vk::MemoryAllocateFlagsInfo>,
    export: Option<vk::ExportMemoryAllocateInfo>,
    import: Option<vk::ImportMemoryFdInfoKHR>,
    priority: Option<vk::MemoryPriorityAllocateInfoEXT>,
    /// Any of them could be an import.
    has_others: bool,
}

impl Extensions {
    /// # Safety
    ///
    /// `next` must be a valid chain.
    unsafe fn read(next: *const c_void) -> Result<Self, String> {
        use vk::StructureType as Type;
        let mut found = Self::default();
        // SAFETY: the caller vouches for the chain, and the type tag tells the structure.
        unsafe {
            for (kind, link) in chain(next) {
                let repeated = match kind {
                    Type::MEMORY_DEDICATED_ALLOCATE_INFO => {
                        found.dedicated.replace(*link.cast()).is_some()
                    }
                    Type::MEMORY_ALLOCATE_FLAGS_INFO => found.flags.replace(*link.cast()).is_some(),
                    Type::EXPORT_MEMORY_ALLOCATE_INFO => {
                        found.export.replace(*link.cast()).is_some()
                    }
                    Type::IMPORT_MEMORY_FD_INFO_KHR => found.import.replace(*link.cast()).is_some(),
                    Type::MEMORY_PRIORITY_ALLOCATE_INFO_EXT => {
                        found.priority.replace(*link.cast()).is_some()
                    }
                    _ => {
                        found.has_others = true;
                        false
                    }
                };
                if repeated {
                    return Err(format!("{kind:?} is chained twice"));
                }
            }
        }
        Ok(found)
    }

    fn dedicated_to(&self) -> Option<Resource> {
        self.dedicated
            .and_then(|info| match (info.buffer.0, info.image.0) {
                (0, 0) => None,
                (_, 0) => Some(Resource::Buffer(info.buffer)),
                _ => Some(Resource::Image(info.image)),
            })
    }
}

impl Device {
    /// The live memory objects, in no particular order.
    pub fn memories(&self) -> Vec<MemoryRecord> {
        self.state()
            .memories
            .values()
            .map(|memory| memory.record)
            .collect()
    }

    #[track_caller]
    pub fn memory(&self, handle: vk::DeviceMemory) -> MemoryRecord {
        self.state()
            .memories
            .get(&handle)
            .expect("the memory is alive")
            .record
    }

    /// Sets what `vkGetDeviceMemoryCommitment` reports for lazy memory, which starts at zero.
    pub fn set_commitment(&self, handle: vk::DeviceMemory, bytes: u64) {
        self.state()
            .memories
            .get_mut(&handle)
            .expect("the memory is alive")
            .committed = bytes;
    }

    pub(super) fn commitment(&self, handle: vk::DeviceMemory) -> u64 {
        let lazy = vk::MemoryPropertyFlags::LAZILY_ALLOCATED;
        match self.state().memories.get(&handle) {
            Some(memory) if memory.record.flags.contains(lazy) => memory.committed,
            _ => {
                self.violation("the memory is not lazily allocated");
                0
            }
        }
    }

    /// # Safety
    ///
    /// The pointers in `info` and `callbacks` must be valid.
    pub(super) unsafe fn allocate(
        &self,
        info: &vk::MemoryAllocateInfo,
        callbacks: Option<&vk::AllocationCallbacks>,
    ) -> Result<vk::DeviceMemory, vk::Result> {
        let invalid = |problem: String| self.violation(problem);
        // SAFETY: the caller vouches for the chain.
        let (extensions, next) = unsafe {
            let priority = [vk::StructureType::MEMORY_PRIORITY_ALLOCATE_INFO_EXT];
            (
                Extensions::read(info.p_next).map_err(invalid)?,
                without(info.p_next, &priority),
            )
        };
        let mut record = self.check_allocation(info, &extensions).map_err(invalid)?;
        record.has_callbacks = callbacks.is_some();
        self.reserve(&record)?;

        let (p_next, allocation_size) = match self.profile.hollow {
            true => (ptr::null(), 1),
            false => (next.head, info.allocation_size),
        };
        let real_info = vk::MemoryAllocateInfo {
            p_next,
            allocation_size,
            memory_type_index: self.backing.of(record.memory_type),
            ..*info
        };
        // SAFETY: this is the caller's request in the driver's own memory type.
        let handle = unsafe { self.allocate_in_driver(&record, &real_info, callbacks) };
        record.handle = handle.inspect_err(|_| self.unreserve(&record))?;

        self.created(Object::Memory(record.handle), callbacks);
        self.note_peak(record.heap);
        let mut memory = Memory {
            record,
            mapping: Mapping::default(),
            committed: 0,
        };
        if !record.imported && !extensions.has_others {
            self.wipe_unless_coherent(&mut memory);
        }
        self.state().memories.insert(record.handle, memory);
        Ok(record.handle)
    }

    /// A refusal is a violation, since it would otherwise pass for the simulated GPU's own.
    ///
    /// # Safety
    ///
    /// That of `vkAllocateMemory`, but for the size.
    unsafe fn allocate_in_driver(
        &self,
        record: &MemoryRecord,
        info: &vk::MemoryAllocateInfo,
        callbacks: Option<&vk::AllocationCallbacks>,
    ) -> Result<vk::DeviceMemory, vk::Result> {
        const FULL: vk::Result = vk::Result::ERROR_OUT_OF_DEVICE_MEMORY;
        let outcome = match info.allocation_size <= self.backing.heap_size(record.memory_type) {
            // SAFETY: the caller's contract, and the size is within the heap's.
            true => unsafe { self.real.device.allocate_memory(info, callbacks) }.result(),
            false => Err(FULL),
        };
        if outcome == Err(FULL) && self.profile.gpu.is_some() {
            self.violation(format_args!(
                "heap {} has room for {} bytes, but the real driver cannot allocate them; shrink \
                 the heap and what is put in it",
                record.heap, record.size
            ));
        }
        outcome
    }

    fn check_allocation(
        &self,
        info: &vk::MemoryAllocateInfo,
        extensions: &Extensions,
    ) -> Result<MemoryRecord, String> {
        let (index, size) = (info.memory_type_index, info.allocation_size);
        let Some(memory_type) = self.memory_types().get(index as usize) else {
            return Err(format!("there is no memory type {index}"));
        };
        let (heap, flags) = (memory_type.heap_index, memory_type.property_flags);
        let enabled = |extension| self.enabled.contains(&extension);
        if flags.contains(vk::MemoryPropertyFlags::DEVICE_COHERENT_AMD) && !enabled(AMD_COHERENT) {
            return Err(format!("memory type {index} needs {AMD_COHERENT:?}"));
        }
        if flags.contains(vk::MemoryPropertyFlags::PROTECTED) {
            return Err(format!(
                "memory type {index} needs the protectedMemory feature"
            ));
        }
        if size == 0 {
            return Err("the size is zero".to_owned());
        }
        let priority = extensions.priority.map(|info| info.priority);
        if priority.is_some() && !enabled(PRIORITY) {
            return Err(format!("a priority needs {PRIORITY:?}"));
        }
        if let Some(priority) = priority.filter(|priority| !(0.0..=1.0).contains(priority)) {
            return Err(format!("priority {priority} is not between 0 and 1"));
        }
        static NEXT_SERIAL: AtomicU64 = AtomicU64::new(0);
        Ok(MemoryRecord {
            serial: NEXT_SERIAL.fetch_add(1, Ordering::Relaxed),
            memory_type: index,
            heap,
            flags,
            size,
            priority,
            dedicated_to: extensions.dedicated_to(),
            allocate_flags: extensions.flags.unwrap_or_default().flags,
            export_types: extensions.export.unwrap_or_default().handle_types,
            imported: extensions.import.is_some(),
            ..MemoryRecord::default()
        })
    }

    /// Takes the room before the driver is called, so that racing threads cannot overfill a heap.
    ///
    /// A full heap is an ordinary failure. The two requests that Vulkan forbids outright fail
    /// the way drivers fail them, and are violations too.
    fn reserve(&self, &MemoryRecord { heap, size, .. }: &MemoryRecord) -> Result<(), vk::Result> {
        let mut state = self.state();
        let limit = self.properties.limits.max_memory_allocation_count;
        if state.memory_count >= limit {
            self.violation(format_args!("maxMemoryAllocationCount is {limit}"));
            return Err(vk::Result::ERROR_TOO_MANY_OBJECTS);
        }
        let capacity = self.memory_heaps()[heap as usize].size;
        if size > capacity {
            self.violation(format_args!(
                "{size} bytes is larger than heap {heap}, which has {capacity}"
            ));
        }
        if !self.take_bytes(heap, size, capacity) {
            return Err(vk::Result::ERROR_OUT_OF_DEVICE_MEMORY);
        }
        state.memory_count += 1;
        Ok(())
    }

    fn unreserve(&self, record: &MemoryRecord) {
        self.return_bytes(record.heap, record.size);
        self.state().memory_count -= 1;
    }

    pub(super) fn forget_memory(&self, handle: vk::DeviceMemory) {
        let memory = self.state().memories.remove(&handle);
        if let Some(memory) = memory {
            self.unreserve(&memory.record);
        }
    }
}
