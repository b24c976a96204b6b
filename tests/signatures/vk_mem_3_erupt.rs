//! Pins the public API of vk-mem-3-erupt 0.6. `scripts/check-distribution` runs this file on that
//! crate too.

use std::ffi::{c_void, CStr};
use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

use erupt::{vk, DeviceLoader, InstanceLoader};
use vma3_erupt::ffi::{
    self, VmaDetailedStatistics, VmaDeviceMemoryCallbacks, VmaStatistics, VmaTotalStatistics,
};
use vma3_erupt::*;

type Placed = (Allocation, AllocationInfo);
type Wish = AllocationCreateInfo;

functions!(Allocator {
    fn new(&AllocatorCreateInfo) -> Result<Allocator>;
    fn destroy(&mut Allocator);
    fn set_current_frame_index(&Allocator, u32);

    fn create_buffer(&Allocator, &vk::BufferCreateInfo, &Wish)
        -> Result<(vk::Buffer, Allocation, AllocationInfo)>;
    fn create_image(&Allocator, &vk::ImageCreateInfo, &Wish)
        -> Result<(vk::Image, Allocation, AllocationInfo)>;
    fn allocate_memory(&Allocator, &vk::MemoryRequirements, &Wish) -> Result<Placed>;
    fn allocate_memory_pages(&Allocator, &vk::MemoryRequirements, &Wish, usize)
        -> Result<Vec<Placed>>;
    fn allocate_memory_for_buffer(&Allocator, vk::Buffer, &Wish) -> Result<Placed>;
    fn allocate_memory_for_image(&Allocator, vk::Image, &Wish) -> Result<Placed>;
    fn bind_buffer_memory(&Allocator, vk::Buffer, &Allocation) -> Result<()>;
    fn bind_image_memory(&Allocator, vk::Image, &Allocation) -> Result<()>;
    fn destroy_buffer(&Allocator, vk::Buffer, &Allocation);
    fn destroy_image(&Allocator, vk::Image, &Allocation);
    fn free_memory(&Allocator, &Allocation);
    fn free_memory_pages(&Allocator, &[Allocation]);

    fn find_memory_type_index(&Allocator, u32, &Wish) -> Result<u32>;
    fn find_memory_type_index_for_buffer_info(&Allocator, &vk::BufferCreateInfo, &Wish)
        -> Result<u32>;
    fn find_memory_type_index_for_image_info(&Allocator, &vk::ImageCreateInfo, &Wish)
        -> Result<u32>;
    fn get_allocation_info(&Allocator, &Allocation) -> Result<AllocationInfo>;
    fn get_memory_properties(&Allocator) -> Result<vk::PhysicalDeviceMemoryProperties>;
    fn get_memory_type_properties(&Allocator, u32) -> Result<vk::MemoryPropertyFlags>;
    fn get_physical_device_properties(&Allocator) -> Result<vk::PhysicalDeviceProperties>;
    fn calculate_statistics(&Allocator) -> Result<VmaTotalStatistics>;
    fn build_stats_string(&Allocator, bool) -> Result<String>;

    fn map_memory(&Allocator, &Allocation) -> Result<*mut u8>;
    fn unmap_memory(&Allocator, &Allocation);
    fn flush_allocation(&Allocator, &Allocation, usize, usize);
    fn invalidate_allocation(&Allocator, &Allocation, usize, usize);
    fn check_corruption(&Allocator, vk::MemoryPropertyFlags) -> Result<()>;

    fn create_pool(&Allocator, &AllocatorPoolCreateInfo) -> Result<AllocatorPool>;
    fn get_pool_stats(&Allocator, &AllocatorPool) -> Result<VmaStatistics>;
    fn check_pool_corruption(&Allocator, &AllocatorPool) -> Result<()>;
    fn destroy_pool(&Allocator, &AllocatorPool);

    fn begin_defragmentation(&Allocator, &DefragmentationInfo) -> Result<DefragmentationContext>;
    fn begin_defragmentation_pass(&Allocator, &mut DefragmentationContext)
        -> Result<DefragmentationPassResult>;
    fn end_defragmentation_pass(
        &Allocator, &mut DefragmentationContext, &mut DefragmentationPassMoveInfo) -> Result<bool>;
    fn end_defragmentation(&Allocator, &mut DefragmentationContext) -> DefragmentationStats;
});
const _: unsafe fn(&Allocator, &Allocation, *mut c_void) = Allocator::set_allocation_user_data;
const _: fn() -> Allocation = Allocation::null;

functions!(AllocationInfo {
    fn get_name(&AllocationInfo) -> &CStr;
    fn get_offset(&AllocationInfo) -> u64;
    fn get_size(&AllocationInfo) -> u64;
    fn get_memory_type(&AllocationInfo) -> u32;
    fn get_device_memory(&AllocationInfo) -> vk::DeviceMemory;
    fn get_mapped_data(&AllocationInfo) -> *mut u8;
    fn get_user_data(&AllocationInfo) -> *mut c_void;
});

functions!(DefragmentationPassMoveInfo {
    fn moves(&DefragmentationPassMoveInfo) -> &[DefragmentationMove];
    fn moves_mut(&mut DefragmentationPassMoveInfo) -> &mut [DefragmentationMove];
});

functions!(error::Error {
    fn kind(&Error) -> &error::ErrorKind;
    fn bug(String) -> Error;
    fn config(&'static str) -> Error;
    fn memory(Box<str>) -> Error;
    fn parse(String) -> Error;
    fn vulkan(vk::Result) -> Error;
});
const _: fn(error::Result<u8>) -> std::result::Result<u8, Error> = |same| same;

type Observer =
    Option<unsafe extern "C" fn(ffi::VmaAllocator, u32, ffi::VkDeviceMemory, u64, *mut c_void)>;
const _: fn(ffi::PFN_vmaAllocateDeviceMemoryFunction) -> Observer = |same| same;
const _: fn(ffi::PFN_vmaFreeDeviceMemoryFunction) -> Observer = |same| same;
const _: fn(ffi::VkDeviceMemory) -> *mut ffi::VkDeviceMemory_T = |same| same;
const _: fn(ffi::VkDeviceSize) -> u64 = |same| same;

fields! {
    AllocatorCreateInfo {
        instance: Arc<InstanceLoader>,
        physical_device: vk::PhysicalDevice,
        device: Arc<DeviceLoader>,
        vulkan_api_version: u32,
        flags: AllocatorCreateFlags,
        preferred_large_heap_block_size: usize,
        allocation_callbacks: Option<vk::AllocationCallbacks>,
        device_memory_callbacks: Option<VmaDeviceMemoryCallbacks>,
        heap_size_limits: Option<Vec<u64>>,
    }
    AllocationCreateInfo {
        flags: AllocationCreateFlags,
        usage: MemoryUsage,
        required_flags: vk::MemoryPropertyFlags,
        preferred_flags: vk::MemoryPropertyFlags,
        memory_type_bits: u32,
        priority: f32,
        pool: Option<AllocatorPool>,
        user_data: Option<*mut c_void>,
    }
    AllocatorPoolCreateInfo {
        memory_type_index: u32,
        flags: AllocatorPoolCreateFlags,
        priority: f32,
        block_size: usize,
        min_block_count: usize,
        max_block_count: usize,
        min_allocation_alignment: u64,
    }
    DefragmentationInfo {
        flags: DefragmentationFlags,
        pool: Option<AllocatorPool>,
        max_bytes_per_pass: u64,
        max_allocations_per_pass: u32,
    }
    DefragmentationMove {
        operation: DefragmentationMoveOperation,
        src_allocation: Allocation,
        dst_tmp_allocation: Allocation,
    }
    DefragmentationStats {
        allocations_moved: u32,
        bytes_moved: usize,
        bytes_freed: usize,
        device_memory_blocks_freed: u32,
    }
    VmaDeviceMemoryCallbacks { pfnAllocate: Observer, pfnFree: Observer, pUserData: *mut c_void }
    VmaStatistics { blockCount: u32, allocationCount: u32, blockBytes: u64, allocationBytes: u64 }
    VmaDetailedStatistics {
        statistics: VmaStatistics,
        unusedRangeCount: u32,
        allocationSizeMin: u64,
        allocationSizeMax: u64,
        unusedRangeSizeMin: u64,
        unusedRangeSizeMax: u64,
    }
    VmaTotalStatistics {
        memoryType: [VmaDetailedStatistics; 32],
        memoryHeap: [VmaDetailedStatistics; 16],
        total: VmaDetailedStatistics,
    }
}

implements! {
    Allocator, Allocation, AllocationInfo, AllocatorPoolCreateInfo, MemoryUsage,
    DefragmentationMove, DefragmentationMoveOperation, DefragmentationStats, VmaTotalStatistics,
    Error, ErrorKind: [Send + Sync];

    Allocator, AllocatorPool, Allocation, AllocationInfo, AllocatorCreateInfo,
    AllocationCreateInfo, AllocatorPoolCreateInfo, DefragmentationContext, DefragmentationInfo,
    DefragmentationMove, DefragmentationPassMoveInfo, DefragmentationPassResult,
    DefragmentationStats, Error: [Unpin + UnwindSafe + RefUnwindSafe + 'static];

    AllocatorPool, AllocationInfo, AllocationCreateInfo, AllocatorPoolCreateInfo:
        [Debug + Clone + Default];
    Allocation, VmaDeviceMemoryCallbacks, VmaStatistics, VmaDetailedStatistics, VmaTotalStatistics,
    AllocatorCreateFlags, AllocatorPoolCreateFlags, AllocationCreateFlags, DefragmentationFlags:
        [Debug + Copy + Default];
    MemoryUsage, DefragmentationMoveOperation: [Debug + Copy + Ord + Hash + Default];
    DefragmentationMoveOperation: [TryFrom<u32, Error = u32>];
    DefragmentationInfo, DefragmentationMove, DefragmentationPassMoveInfo: [Debug + Clone];
    DefragmentationStats: [Debug + Copy];
    DefragmentationContext: [Debug];
    Error: [std::error::Error + From<ErrorKind>];
    ErrorKind: [Debug + Display + Clone + Eq];
}

flags! {
    AllocatorCreateFlags {
        NONE = 0,
        KHR_DEDICATED_ALLOCATION = 0x02,
        KHR_BIND_MEMORY2 = 0x04,
        EXT_MEMORY_BUDGET = 0x08,
        AMD_DEVICE_COHERENT_MEMORY = 0x10,
        BUFFER_DEVICE_ADDRESS = 0x20,
        EXT_MEMORY_PRIORITY = 0x40,
    }
    AllocatorPoolCreateFlags {
        NONE = 0,
        IGNORE_BUFFER_IMAGE_GRANULARITY = 0x02,
        LINEAR_ALGORITHM = 0x04,
        ALGORITHM_MASK = 0x04,
    }
    AllocationCreateFlags {
        NONE = 0,
        DEDICATED_MEMORY = 0x01,
        NEVER_ALLOCATE = 0x02,
        MAPPED = 0x04,
        USER_DATA_COPY_STRING = 0x20,
        UPPER_ADDRESS = 0x40,
        DONT_BIND = 0x80,
        WITHIN_BUDGET = 0x100,
        CAN_ALIAS = 0x200,
        HOST_ACCESS_SEQUENTIAL_WRITE = 0x400,
        HOST_ACCESS_RANDOM = 0x800,
        HOST_ACCESS_ALLOW_TRANSFER_INSTEAD = 0x1000,
        STRATEGY_BEST_FIT = 0x1_0000,
        STRATEGY_MIN_MEMORY = 0x1_0000,
        STRATEGY_FIRST_FIT = 0x2_0000,
        STRATEGY_MIN_TIME = 0x2_0000,
        STRATEGY_MIN_OFFSET = 0x4_0000,
        STRATEGY_MASK = 0x7_0000,
    }
    DefragmentationFlags {
        NONE = 0,
        ALGORITHM_FAST = 1,
        ALGORITHM_BALANCED = 2,
        ALGORITHM_FULL = 4,
        ALGORITHM_EXTENSIVE = 8,
        ALGORITHM_MASK = 15,
    }
}

/// The enum has these variants and no other, with these values, in 32 bits.
macro_rules! variants {
    ($($type:ident { $($variant:ident = $value:literal),+ $(,)? })+) => {$(
        $(const _: () = assert!($type::$variant as u32 == $value && size_of::<$type>() == 4);)+
        const _: fn($type) = |any| match any { $($type::$variant)|+ => {} };
    )+};
}

variants! {
    MemoryUsage {
        Unknown = 0,
        GpuOnly = 1,
        CpuOnly = 2,
        CpuToGpu = 3,
        GpuToCpu = 4,
        CpuCopy = 5,
        GpuLazilyAllocated = 6,
        Auto = 7,
        AutoPreferDevice = 8,
        AutoPreferHost = 9,
    }
    DefragmentationMoveOperation { Copy = 0, Ignore = 1, Destroy = 2 }
}

const _: fn(DefragmentationPassResult) -> Option<DefragmentationPassMoveInfo> = |pass| match pass {
    DefragmentationPassResult::Success => None,
    DefragmentationPassResult::Incomplete(moves) => Some(moves),
};

const _: fn(ErrorKind) -> Option<String> = |kind| match kind {
    ErrorKind::Bug(text) | ErrorKind::Config(text) => Some(text),
    ErrorKind::Memory(text) | ErrorKind::Parse(text) => Some(text),
    ErrorKind::Path(path) => path.into_os_string().into_string().ok(),
    ErrorKind::Vulkan(vk::Result(code)) => Some(code.to_string()),
    ErrorKind::Io | ErrorKind::Number | ErrorKind::__Nonexhaustive => None,
};

#[test]
fn defaults_are_all_zeroes() {
    let wish = Wish::default();
    let properties = (wish.required_flags | wish.preferred_flags).bits();
    let numbers = [wish.usage as u32, wish.flags.bits(), wish.memory_type_bits];
    assert_eq!((numbers, properties, wish.priority), ([0; 3], 0, 0.0));
    assert!(wish.pool.is_none() && wish.user_data.is_none());

    let pool = AllocatorPoolCreateInfo::default();
    let counts = [pool.block_size, pool.min_block_count, pool.max_block_count];
    assert_eq!((counts, pool.min_allocation_alignment), ([0; 3], 0));
    assert_eq!((pool.memory_type_index, pool.priority), (0, 0.0));
    assert!(pool.flags.is_empty());

    let info = AllocationInfo::default();
    let place = [info.get_device_memory().0, info.get_offset()];
    assert_eq!((place, info.get_size()), ([0; 2], 0));
    assert_eq!((info.get_memory_type(), info.get_name()), (0, c""));
    assert!(info.get_mapped_data().is_null() && info.get_user_data().is_null());

    let observers = VmaDeviceMemoryCallbacks::default();
    assert!(observers.pfnAllocate.or(observers.pfnFree).is_none() && observers.pUserData.is_null());
    assert!(AllocatorCreateFlags::default().is_empty());
    assert!(DefragmentationFlags::default().is_empty());
    let [default, null] = [Allocation::default(), Allocation::null()].map(|one| format!("{one:?}"));
    assert_eq!(default, null);
}

#[test]
fn a_move_operation_comes_from_its_number_and_defaults_to_ignore() {
    use DefragmentationMoveOperation::{self as Operation, *};
    let converted = [0, 1, 2, 3].map(Operation::try_from);
    assert_eq!(converted, [Ok(Copy), Ok(Ignore), Ok(Destroy), Err(3)]);
    assert_eq!(Operation::default(), Ignore);
}
