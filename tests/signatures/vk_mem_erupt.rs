//! Pins the public API of vk-mem-erupt 0.2.4.

use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::os::raw::c_void;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::PathBuf;
use std::sync::Arc;

use erupt::{vk, DeviceLoader, InstanceLoader};
use vma_erupt::ffi::{VmaPoolStats, VmaStatInfo, VmaStats};
use vma_erupt::{
    Allocation, AllocationCreateFlags, AllocationCreateInfo, AllocationInfo, Allocator,
    AllocatorCreateFlags, AllocatorCreateInfo, AllocatorPool, AllocatorPoolCreateFlags,
    AllocatorPoolCreateInfo, DefragmentationContext, DefragmentationInfo, DefragmentationInfo2,
    DefragmentationStats, Error, ErrorKind, MemoryUsage, Result,
};

type Placed = (Allocation, AllocationInfo);
type Outcome = (DefragmentationStats, Vec<bool>);

functions!(Allocator {
    fn new(&AllocatorCreateInfo) -> Result<Allocator>;
    fn destroy(&mut Allocator);
    fn get_physical_device_properties(&Allocator) -> Result<vk::PhysicalDeviceProperties>;
    fn get_memory_properties(&Allocator) -> Result<vk::PhysicalDeviceMemoryProperties>;
    fn get_memory_type_properties(&Allocator, u32) -> Result<vk::MemoryPropertyFlags>;
    fn set_current_frame_index(&Allocator, u32);
    fn calculate_stats(&Allocator) -> Result<VmaStats>;
    fn build_stats_string(&Allocator, bool) -> Result<String>;
    fn find_memory_type_index(&Allocator, u32, &AllocationCreateInfo) -> Result<u32>;
    fn find_memory_type_index_for_buffer_info(
        &Allocator, &vk::BufferCreateInfo, &AllocationCreateInfo) -> Result<u32>;
    fn find_memory_type_index_for_image_info(
        &Allocator, &vk::ImageCreateInfo, &AllocationCreateInfo) -> Result<u32>;
    fn create_pool(&Allocator, &AllocatorPoolCreateInfo) -> Result<AllocatorPool>;
    fn destroy_pool(&Allocator, &AllocatorPool);
    fn get_pool_stats(&Allocator, &AllocatorPool) -> Result<VmaPoolStats>;
    fn make_pool_allocations_lost(&Allocator, &mut AllocatorPool) -> Result<usize>;
    fn check_pool_corruption(&Allocator, &AllocatorPool) -> Result<()>;
    fn allocate_memory(
        &Allocator, &vk::MemoryRequirements, &AllocationCreateInfo) -> Result<Placed>;
    fn allocate_memory_pages(
        &Allocator, &vk::MemoryRequirements, &AllocationCreateInfo, usize) -> Result<Vec<Placed>>;
    fn allocate_memory_for_buffer(&Allocator, vk::Buffer, &AllocationCreateInfo) -> Result<Placed>;
    fn allocate_memory_for_image(&Allocator, vk::Image, &AllocationCreateInfo) -> Result<Placed>;
    fn free_memory(&Allocator, &Allocation);
    fn free_memory_pages(&Allocator, &[Allocation]);
    fn get_allocation_info(&Allocator, &Allocation) -> Result<AllocationInfo>;
    fn touch_allocation(&Allocator, &Allocation) -> Result<bool>;
    fn create_lost_allocation(&Allocator) -> Result<Allocation>;
    fn map_memory(&Allocator, &Allocation) -> Result<*mut u8>;
    fn unmap_memory(&Allocator, &Allocation);
    fn flush_allocation(&Allocator, &Allocation, usize, usize);
    fn invalidate_allocation(&Allocator, &Allocation, usize, usize);
    fn check_corruption(&Allocator, vk::MemoryPropertyFlags) -> Result<()>;
    fn defragmentation_begin(&Allocator, &DefragmentationInfo2) -> Result<DefragmentationContext>;
    fn defragmentation_end(&Allocator, &mut DefragmentationContext) -> Result<Outcome>;
    fn defragment(&Allocator, &[Allocation], Option<&DefragmentationInfo>) -> Result<Outcome>;
    fn bind_buffer_memory(&Allocator, vk::Buffer, &Allocation) -> Result<()>;
    fn bind_image_memory(&Allocator, vk::Image, &Allocation) -> Result<()>;
    fn create_buffer(&Allocator, &vk::BufferCreateInfo, &AllocationCreateInfo)
        -> Result<(vk::Buffer, Allocation, AllocationInfo)>;
    fn destroy_buffer(&Allocator, vk::Buffer, &Allocation);
    fn create_image(&Allocator, &vk::ImageCreateInfo, &AllocationCreateInfo)
        -> Result<(vk::Image, Allocation, AllocationInfo)>;
    fn destroy_image(&Allocator, vk::Image, &Allocation);
});
const _: unsafe fn(&Allocator, &Allocation, *mut c_void) = Allocator::set_allocation_user_data;

functions!(Allocation {
    fn null() -> Allocation;
});

functions!(AllocationInfo {
    fn get_memory_type(&AllocationInfo) -> u32;
    fn get_device_memory(&AllocationInfo) -> vk::DeviceMemory;
    fn get_offset(&AllocationInfo) -> usize;
    fn get_size(&AllocationInfo) -> usize;
    fn get_mapped_data(&AllocationInfo) -> *mut u8;
    fn get_user_data(&AllocationInfo) -> *mut c_void;
});

functions!(vma_erupt::error::Error {
    fn kind(&Error) -> &vma_erupt::error::ErrorKind;
    fn vulkan(vk::Result) -> Error;
    fn memory(String) -> Error;
    fn parse(&'static str) -> Error;
    fn bug(Box<str>) -> Error;
    fn config(String) -> Error;
});
const _: fn(vma_erupt::error::Result<u8>) -> std::result::Result<u8, Error> = |same| same;
#[cfg(feature = "failure")]
const _: fn(std::num::ParseIntError) -> Error = Error::number;

fields! {
    AllocatorCreateInfo {
        physical_device: vk::PhysicalDevice,
        device: Arc<DeviceLoader>,
        instance: Arc<InstanceLoader>,
        flags: AllocatorCreateFlags,
        preferred_large_heap_block_size: usize,
        frame_in_use_count: u32,
        heap_size_limits: Option<Vec<u64>>,
    }
    AllocationCreateInfo {
        usage: MemoryUsage,
        flags: AllocationCreateFlags,
        required_flags: vk::MemoryPropertyFlags,
        preferred_flags: vk::MemoryPropertyFlags,
        memory_type_bits: u32,
        pool: Option<AllocatorPool>,
        user_data: Option<*mut c_void>,
    }
    AllocatorPoolCreateInfo {
        memory_type_index: u32,
        flags: AllocatorPoolCreateFlags,
        block_size: usize,
        min_block_count: usize,
        max_block_count: usize,
        frame_in_use_count: u32,
    }
    DefragmentationInfo { max_bytes_to_move: usize, max_allocations_to_move: u32 }
    DefragmentationInfo2 {
        allocations: &[Allocation],
        pools: Option<&[AllocatorPool]>,
        max_cpu_bytes_to_move: u64,
        max_cpu_allocations_to_move: u32,
        max_gpu_bytes_to_move: u64,
        max_gpu_allocations_to_move: u32,
        command_buffer: Option<vk::CommandBuffer>,
    }
    DefragmentationStats {
        bytes_moved: usize,
        bytes_freed: usize,
        allocations_moved: u32,
        device_memory_blocks_freed: u32,
    }
    VmaStats { memoryType: [VmaStatInfo; 32], memoryHeap: [VmaStatInfo; 16], total: VmaStatInfo }
    VmaStatInfo {
        blockCount: u32,
        allocationCount: u32,
        unusedRangeCount: u32,
        usedBytes: u64,
        unusedBytes: u64,
        allocationSizeMin: u64,
        allocationSizeAvg: u64,
        allocationSizeMax: u64,
        unusedRangeSizeMin: u64,
        unusedRangeSizeAvg: u64,
        unusedRangeSizeMax: u64,
    }
    VmaPoolStats {
        size: u64,
        unusedSize: u64,
        allocationCount: usize,
        unusedRangeCount: usize,
        unusedRangeSizeMax: u64,
        blockCount: usize,
    }
}

implements! {
    Allocator, Allocation, AllocationInfo, AllocatorCreateInfo, AllocatorPoolCreateInfo,
    MemoryUsage, DefragmentationInfo, DefragmentationStats, VmaStats, VmaPoolStats, Error,
    ErrorKind: [Send + Sync];

    Allocator, AllocatorPool, Allocation, AllocationInfo, AllocatorCreateInfo,
    AllocationCreateInfo, AllocatorPoolCreateInfo, MemoryUsage, DefragmentationContext,
    DefragmentationInfo, DefragmentationInfo2, DefragmentationStats, Error, ErrorKind:
        [Unpin + UnwindSafe + RefUnwindSafe];

    AllocatorPool, AllocationCreateInfo, AllocatorPoolCreateInfo: [Debug + Clone + Default];
    Allocation, DefragmentationStats, VmaStats, VmaStatInfo, VmaPoolStats: [Debug + Copy];
    AllocationInfo, DefragmentationInfo2: [Debug + Clone];
    DefragmentationInfo: [Debug + Copy + Default];
    DefragmentationContext: [Debug];
    MemoryUsage: [Debug + Copy + Ord + Hash];
    AllocatorCreateFlags: [Default];
    Error: [std::error::Error + From<ErrorKind> + 'static];
    ErrorKind: [Debug + Display + Clone + Eq];
}

flags! {
    AllocatorCreateFlags {
        NONE = 0,
        EXTERNALLY_SYNCHRONIZED = 0x01,
        KHR_DEDICATED_ALLOCATION = 0x02,
        VMA_ALLOCATOR_CREATE_KHR_BIND_MEMORY2 = 0x04,
        VMA_ALLOCATOR_CREATE_EXT_MEMORY_BUDGET = 0x08,
        VMA_ALLOCATOR_CREATE_AMD_DEVICE_COHERENT_MEMORY = 0x10,
        VMA_ALLOCATOR_CREATE_BUFFER_DEVICE_ADDRESS = 0x20,
        VMA_ALLOCATOR_CREATE_EXT_MEMORY_PRIORITY = 0x40,
    }
    AllocatorPoolCreateFlags {
        NONE = 0,
        IGNORE_BUFFER_IMAGE_GRANULARITY = 0x02,
        LINEAR_ALGORITHM = 0x04,
        BUDDY_ALGORITHM = 0x08,
        ALGORITHM_MASK = 0x0c,
    }
    AllocationCreateFlags {
        NONE = 0,
        DEDICATED_MEMORY = 0x01,
        NEVER_ALLOCATE = 0x02,
        MAPPED = 0x04,
        CAN_BECOME_LOST = 0x08,
        CAN_MAKE_OTHER_LOST = 0x10,
        USER_DATA_COPY_STRING = 0x20,
        UPPER_ADDRESS = 0x40,
        CREATE_DONT_BIND = 0x80,
        STRATEGY_BEST_FIT = 0x1_0000,
        STRATEGY_WORST_FIT = 0x2_0000,
        STRATEGY_FIRST_FIT = 0x4_0000,
        STRATEGY_MIN_MEMORY = 0x1_0000,
        STRATEGY_MIN_TIME = 0x4_0000,
        STRATEGY_MIN_FRAGMENTATION = 0x2_0000,
        STRATEGY_MASK = 0x7_0000,
    }
}

const _: fn(ErrorKind) = |kind| match kind {
    ErrorKind::Vulkan(code) => _ = code as vk::Result,
    ErrorKind::Memory(text)
    | ErrorKind::Parse(text)
    | ErrorKind::Bug(text)
    | ErrorKind::Config(text) => drop::<String>(text),
    ErrorKind::Path(path) => drop::<PathBuf>(path),
    ErrorKind::Io | ErrorKind::Number | ErrorKind::__Nonexhaustive => {}
};

#[test]
fn memory_usage_has_seven_variants_in_order() {
    use MemoryUsage::*;
    let all = [
        Unknown,
        GpuOnly,
        CpuOnly,
        CpuToGpu,
        GpuToCpu,
        CpuCopy,
        GpuLazilyAllocated,
    ];
    let values = all.map(|usage| match usage {
        Unknown | GpuOnly | CpuOnly | CpuToGpu | GpuToCpu | CpuCopy | GpuLazilyAllocated => {
            usage as u32
        }
    });
    assert_eq!(values, [0, 1, 2, 3, 4, 5, 6]);
}

#[test]
fn defaults_ask_for_nothing() {
    assert!(AllocatorCreateFlags::default().is_empty());

    let info = AllocationCreateInfo::default();
    assert_eq!(
        (info.usage, info.memory_type_bits),
        (MemoryUsage::Unknown, 0)
    );
    assert!(info.flags.is_empty() && (info.required_flags | info.preferred_flags).is_empty());
    assert!(info.pool.is_none() && info.user_data.is_none());

    let pool = AllocatorPoolCreateInfo::default();
    assert_eq!(
        [
            pool.memory_type_index,
            pool.flags.bits(),
            pool.frame_in_use_count
        ],
        [0; 3]
    );
    assert_eq!(
        [pool.block_size, pool.min_block_count, pool.max_block_count],
        [0; 3]
    );

    let limits = DefragmentationInfo::default();
    assert_eq!(
        (limits.max_bytes_to_move, limits.max_allocations_to_move),
        (usize::MAX, u32::MAX)
    );
}

#[test]
fn errors_keep_their_kind_and_source() {
    use std::error::Error as _;
    let text = || "why".to_owned();
    let made = [
        Error::memory("why"),
        Error::parse("why"),
        Error::bug("why"),
        Error::config("why"),
    ];
    let kinds = [
        ErrorKind::Memory,
        ErrorKind::Parse,
        ErrorKind::Bug,
        ErrorKind::Config,
    ];
    for (error, kind) in made.into_iter().zip(kinds) {
        assert_eq!(*error.kind(), kind(text()));
        assert!(error.to_string().ends_with(": why") && error.source().is_none());
    }
    let code = vk::Result::ERROR_DEVICE_LOST;
    let error = Error::vulkan(code);
    assert_eq!(error.to_string(), "vulkan error: ERROR_DEVICE_LOST");
    assert_eq!(error.source().unwrap().downcast_ref(), Some(&code));
}
