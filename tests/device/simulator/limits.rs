//! What a simulated GPU reports, and what it lets be allocated.

use std::ffi::{c_void, CStr};

use erupt::{vk, ExtendableFrom};

use super::{allocate_info, Plain};
use crate::support::{Fault, Gpu, Heap, Layout, MIB};

const SMALL_HEAPS: Layout = Layout {
    heaps: &[Heap::device(4 * MIB), Heap::host(8 * MIB)],
    ..Layout::DISCRETE_NO_BAR
};

#[test]
fn each_layout_is_reported() {
    for layout in Layout::ALL {
        let gpu = Gpu::simulated(layout).build();
        let mut properties = vk::PhysicalDeviceProperties2::default();
        // SAFETY: plain queries.
        let memory = unsafe {
            gpu.instance
                .get_physical_device_properties2(gpu.physical_device, &mut properties);
            gpu.instance
                .get_physical_device_memory_properties(gpu.physical_device)
        };
        let limits = properties.properties.limits;
        assert_eq!(properties.properties.device_type, layout.device_type);
        assert_eq!(limits.non_coherent_atom_size, layout.non_coherent_atom_size);
        assert_eq!(
            limits.buffer_image_granularity,
            layout.buffer_image_granularity
        );
        assert_eq!(memory.memory_type_count as usize, layout.types.len());
        assert_eq!(memory.memory_heap_count as usize, layout.heaps.len());
        for (reported, expected) in memory.memory_types.iter().zip(layout.types) {
            let heap = memory.memory_heaps[reported.heap_index as usize];
            assert_eq!(reported.property_flags, expected.flags);
            assert_eq!(heap.size, layout.heaps[expected.heap as usize].size);
            assert_eq!(
                heap.flags.contains(vk::MemoryHeapFlags::DEVICE_LOCAL),
                expected
                    .flags
                    .contains(vk::MemoryPropertyFlags::DEVICE_LOCAL)
            );
        }
    }
}

#[test]
fn a_heap_holds_exactly_its_size() {
    let gpu = Plain::on(SMALL_HEAPS);
    let full = Err(vk::Result::ERROR_OUT_OF_DEVICE_MEMORY);
    let first = gpu.allocate(0, 6 * MIB).unwrap();
    gpu.allocate(2, 2 * MIB).unwrap();
    assert_eq!(gpu.allocate(3, 1), full, "types 0, 2 and 3 share a heap");
    gpu.allocate(1, MIB).unwrap();
    gpu.free(first);
    gpu.allocate(3, MIB).unwrap();
    assert_eq!([0, 1].map(|heap| gpu.sim.heap_bytes(heap)), [MIB, 3 * MIB]);
    assert_eq!(gpu.sim.peak_heap_bytes(1), 8 * MIB);
    gpu.sim.reset_peaks();
    assert_eq!(gpu.sim.peak_heap_bytes(1), 3 * MIB);

    assert_eq!(gpu.allocate(1, 4 * MIB + 1), full);
    gpu.expect_violation("larger than heap 0");
}

#[test]
fn the_allocation_count_is_enforced() {
    let gpu = Plain::new(Gpu::real().max_memory_allocation_count(2));
    let [first, _] = [64, 64].map(|size| gpu.allocate(0, size).unwrap());
    assert_eq!(gpu.allocate(0, 64), Err(vk::Result::ERROR_TOO_MANY_OBJECTS));
    gpu.expect_violation("maxMemoryAllocationCount is 2");
    gpu.free(first);
    gpu.allocate(0, 64).unwrap();
}

fn supports(gpu: &Gpu, name: &CStr) -> bool {
    // SAFETY: a plain query, and Vulkan ends each name with a nul.
    unsafe {
        let all =
            gpu.instance
                .enumerate_device_extension_properties(gpu.physical_device, None, None);
        all.unwrap()
            .iter()
            .any(|extension| CStr::from_ptr(extension.extension_name.as_ptr()) == name)
    }
}

/// The budget and the usage of the first three heaps.
fn budgets(gpu: &Gpu) -> [(u64, u64); 3] {
    let mut budget = vk::PhysicalDeviceMemoryBudgetPropertiesEXT::default();
    let mut properties = vk::PhysicalDeviceMemoryProperties2Builder::new().extend_from(&mut budget);
    // SAFETY: a plain query.
    unsafe {
        gpu.instance
            .get_physical_device_memory_properties2(gpu.physical_device, &mut properties)
    };
    [0, 1, 2].map(|heap| (budget.heap_budget[heap], budget.heap_usage[heap]))
}

#[test]
fn a_budget_is_reported_on_demand() {
    let name = c"VK_EXT_memory_budget";
    let without = Plain::on(SMALL_HEAPS);
    assert!(!supports(&without, name));
    budgets(&without);
    without.expect_violation("VK_EXT_memory_budget");

    let gpu = Plain::new(Gpu::simulated(SMALL_HEAPS).extension(name));
    assert!(supports(&gpu, name) && supports(&gpu, c"VK_KHR_bind_memory2"));
    gpu.sim.set_budget(0, MIB);
    gpu.sim.set_outside_usage(0, 100);
    gpu.allocate(1, 2 * MIB).unwrap();
    assert_eq!(budgets(&gpu), [(MIB, 2 * MIB + 100), (8 * MIB, 0), (0, 0)]);
}

#[test]
fn amd_coherent_types_need_their_extension_enabled() {
    let name = c"VK_AMD_device_coherent_memory";
    let amd = Gpu::simulated(Layout::DISCRETE_REBAR_AMD);
    let advertised = Plain::new(amd.clone().advertise(name));
    assert!(supports(&advertised, name));
    advertised.allocate(4, 64).unwrap_err();
    advertised.expect_violation("VK_AMD_device_coherent_memory");
    Plain::new(amd.extension(name)).allocate(4, 64).unwrap();
}

#[test]
fn priority_and_flags_are_recorded() {
    let allocate = |gpu: &Plain, priority| {
        let mut priority = vk::MemoryPriorityAllocateInfoEXTBuilder::new().priority(priority);
        let mut flags = vk::MemoryAllocateFlagsInfoBuilder::new()
            .flags(vk::MemoryAllocateFlags::DEVICE_ADDRESS);
        gpu.allocate_with(
            &allocate_info(1, 640)
                .extend_from(&mut flags)
                .extend_from(&mut priority),
        )
    };
    let builder = Gpu::simulated(SMALL_HEAPS).buffer_device_address();
    let gpu = Plain::new(builder.clone().extension(c"VK_EXT_memory_priority"));
    let record = gpu.sim.memory(allocate(&gpu, 0.75).unwrap());
    assert_eq!((record.memory_type, record.heap, record.size), (1, 0, 640));
    assert_eq!(record.priority, Some(0.75));
    assert_eq!(
        record.allocate_flags,
        vk::MemoryAllocateFlags::DEVICE_ADDRESS
    );
    assert_eq!(gpu.sim.memories(), [record]);
    allocate(&gpu, 1.5).unwrap_err();
    gpu.expect_violation("not between 0 and 1");

    let without = Plain::new(builder);
    allocate(&without, 0.75).unwrap_err();
    without.expect_violation("VK_EXT_memory_priority");
}

#[test]
#[cfg(unix)]
fn exported_memory_can_be_imported() {
    let gpu = Plain::new(Gpu::simulated(SMALL_HEAPS).extension(c"VK_KHR_external_memory_fd"));
    let kind = vk::ExternalMemoryHandleTypeFlagBits::OPAQUE_FD;
    let mut export = vk::ExportMemoryAllocateInfoBuilder::new().handle_types(kind.bitmask());
    let exported = gpu
        .allocate_with(&allocate_info(1, 4096).extend_from(&mut export))
        .unwrap();
    let request = vk::MemoryGetFdInfoKHRBuilder::new()
        .memory(exported)
        .handle_type(kind);
    // SAFETY: the memory was allocated for this handle type.
    let get_fd = || unsafe { gpu.device.get_memory_fd_khr(&request) }.result();
    gpu.sim.fail(Fault::nth(1).of("vkGetMemoryFdKHR"));
    assert_eq!(get_fd(), Err(vk::Result::ERROR_TOO_MANY_OBJECTS));

    let mut import = vk::ImportMemoryFdInfoKHRBuilder::new()
        .handle_type(kind)
        .fd(get_fd().unwrap());
    let imported = gpu
        .allocate_with(&allocate_info(1, 4096).extend_from(&mut import))
        .unwrap();
    gpu.sim.write_memory(exported, 7, b"shared");
    assert_eq!(gpu.sim.read_memory(imported, 7, 6), b"shared");
    assert_eq!(gpu.sim.memory(exported).export_types, kind.bitmask());
    assert!(gpu.sim.memory(imported).imported);
}

#[cfg(unix)]
mod host_callbacks {
    use super::*;

    extern "C" {
        fn aligned_alloc(alignment: usize, size: usize) -> *mut c_void;
        fn free(pointer: *mut c_void);
    }

    extern "system" fn allocate(
        _: *mut c_void,
        size: usize,
        alignment: usize,
        _: vk::SystemAllocationScope,
    ) -> *mut c_void {
        // SAFETY: Vulkan's alignments are powers of two, and the size is made a multiple.
        unsafe { aligned_alloc(alignment, size.next_multiple_of(alignment)) }
    }

    extern "system" fn refuse_to_grow(
        _: *mut c_void,
        _: *mut c_void,
        _: usize,
        _: usize,
        _: vk::SystemAllocationScope,
    ) -> *mut c_void {
        std::ptr::null_mut()
    }

    /// # Safety
    ///
    /// `pointer` must be null or come from `allocate`.
    unsafe extern "system" fn release(_: *mut c_void, pointer: *mut c_void) {
        // SAFETY: the caller vouches for the pointer.
        unsafe { free(pointer) };
    }

    #[test]
    fn must_be_the_same_at_both_ends() {
        let gpu = Plain::new(Gpu::real());
        let ours = vk::AllocationCallbacks {
            pfn_allocation: Some(allocate),
            pfn_reallocation: Some(refuse_to_grow),
            pfn_free: Some(release),
            ..Default::default()
        };
        let theirs = vk::AllocationCallbacks {
            p_user_data: std::ptr::dangling_mut(),
            ..ours
        };
        for (created, destroyed, violations) in [
            (Some(ours), Some(ours), 0),
            (Some(ours), Some(theirs), 1),
            (Some(ours), None, 1),
            (None, Some(ours), 1),
        ] {
            // SAFETY: the simulator hands the driver the callbacks that created the object.
            unsafe {
                let memory = gpu
                    .device
                    .allocate_memory(&allocate_info(0, 64), created.as_ref())
                    .unwrap();
                assert_eq!(gpu.sim.memory(memory).has_callbacks, created.is_some());
                gpu.device.free_memory(memory, destroyed.as_ref());
            }
            assert_eq!(gpu.take_violations().len(), violations);
        }
    }
}
