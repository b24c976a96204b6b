//! Which memory each request gets, on each kind of GPU.

use erupt::vk;
use vma_erupt::{
    AllocationCreateFlags, AllocationCreateInfo, AllocatorCreateFlags as Flags,
    MemoryUsage::{self, *},
};

use super::rig::*;
use crate::support::{assert_same_bytes, pattern, Dedicated, Gpu, Layout, Resource, MIB};

/// In the order of [`Layout::picks`].
const USAGES: [MemoryUsage; 7] = [
    Unknown,
    GpuOnly,
    CpuOnly,
    CpuToGpu,
    GpuToCpu,
    CpuCopy,
    GpuLazilyAllocated,
];
const NOT_PRESENT: vk::Result = vk::Result::ERROR_FEATURE_NOT_PRESENT;

#[test]
fn each_usage_picks_the_type_that_vk_mem_erupt_did() {
    for layout in Layout::ALL {
        let rig = Rig::on(layout);
        for (usage, pick) in USAGES.into_iter().zip(layout.picks) {
            let info = for_usage(usage, NONE);
            let found = rig.find_memory_type_index(u32::MAX, &info);
            let allocated = rig.allocate_memory(&needs(256, 16), &info);
            let allocated = allocated.map(|(_, placed)| {
                let memory = rig.gpu.sim.memory(placed.get_device_memory());
                assert_eq!(placed.get_memory_type(), memory.memory_type);
                assert_eq!(placed.get_memory_properties(), memory.flags);
                memory.memory_type
            });
            assert_eq!((found.ok(), allocated.ok()), (pick, pick), "{usage:?}");
        }
    }
}

#[test]
fn bytes_survive_an_upload_and_a_readback_through_each_usage() {
    const SIZE: u64 = 10_240;
    for gpu in Gpu::all() {
        let rig = Rig::new(gpu, Flags::NONE);
        let (readback, results) = rig.buffer(SIZE, &for_usage(GpuToCpu, NONE));
        let routes = USAGES[..6]
            .iter()
            .zip([CpuOnly, CpuToGpu, GpuToCpu].repeat(2));
        for (seed, (&usage, source_usage)) in (0..).zip(routes) {
            let bytes = pattern(seed, SIZE as usize);
            let (source, staged) = rig.buffer(SIZE, &for_usage(source_usage, NONE));
            let (middle, placed) = rig.buffer(SIZE, &for_usage(usage, NONE));
            if let Some(layout) = rig.gpu.layout {
                let memory_type = rig.info(&placed).get_memory_type();
                assert_eq!(Some(memory_type), layout.picks[seed as usize]);
            }
            rig.write(&staged, &bytes);
            rig.flush_allocation(&staged, 0, WHOLE);
            rig.copy(source, middle, SIZE);
            rig.copy(middle, readback, SIZE);
            rig.invalidate_allocation(&results, 0, WHOLE);
            assert_same_bytes(&rig.read(&results), &bytes);
        }
    }
}

#[test]
fn flags_and_type_bits_narrow_the_choice() {
    use vk::MemoryPropertyFlags as Properties;
    let rig = Rig::on(Layout::DISCRETE_SMALL_BAR);
    let pick = |allowed, required_flags, preferred_flags, memory_type_bits| {
        let info = AllocationCreateInfo {
            usage: GpuOnly,
            flags: NONE,
            required_flags,
            preferred_flags,
            memory_type_bits,
            pool: None,
            user_data: None,
        };
        rig.find_memory_type_index(allowed, &info)
    };
    let (none, visible) = (Properties::empty(), Properties::HOST_VISIBLE);
    assert_eq!(pick(!0, none, none, 0).unwrap(), 1);
    assert_eq!(pick(!0, visible, none, 0).unwrap(), 4);
    assert_eq!(pick(!0, none, visible, 0).unwrap(), 4);
    assert_eq!(pick(!0, Properties::HOST_CACHED, none, 0).unwrap(), 3);
    assert_eq!(pick(0b0110, none, none, 0b1100).unwrap(), 2);
    assert_failed(pick(0b11, visible, none, 0), NOT_PRESENT, "HOST_VISIBLE");
    assert_failed(pick(0, none, none, 0), NOT_PRESENT, "0b0");
}

#[test]
fn a_full_heap_gives_way_to_the_next_best_type() {
    let limited = Gpu::simulated(Layout::DISCRETE_SMALL_BAR);
    let rig = Rig::built(limited, |options| options.heap_limit(2, 4 * MIB));
    let types = [(); 6].map(|()| {
        let allocation = rig.raw(MIB, &for_usage(CpuToGpu, NONE));
        rig.info(&allocation).get_memory_type()
    });
    assert_eq!(types, [4, 4, 4, 4, 2, 2]);
}

#[test]
fn amd_coherent_types_need_their_flag() {
    let gpu = Gpu::simulated(Layout::DISCRETE_REBAR_AMD);
    let rig = Rig::new(gpu.clone(), Flags::NONE);
    let refused = rig.allocate_memory(&needs(64, 1), &in_type(4, NONE));
    assert_failed(refused, NOT_PRESENT, "0b10000");

    let gpu = gpu.extension(c"VK_AMD_device_coherent_memory");
    let rig = Rig::new(gpu, Flags::VMA_ALLOCATOR_CREATE_AMD_DEVICE_COHERENT_MEMORY);
    let types = [in_type(4, NONE), gpu_only()].map(|info| rig.info(&rig.raw(64, &info)));
    assert_eq!(types.map(|info| info.get_memory_type()), [4, 0]);
}

#[test]
fn lazy_memory_goes_to_transient_attachments_on_a_tiler_only() {
    let lazy = for_usage(GpuLazilyAllocated, NONE);
    let transient = vk::ImageCreateInfo {
        usage: vk::ImageUsageFlags::TRANSIENT_ATTACHMENT | vk::ImageUsageFlags::COLOR_ATTACHMENT,
        ..image_info(64)
    };
    for layout in Layout::ALL {
        let rig = Rig::built(Gpu::simulated(layout), |options| options);
        let ordinary = rig.create_image(&image_info(64), &lazy);
        assert_failed(ordinary, NOT_PRESENT, "TRANSIENT_ATTACHMENT");
        let created = rig.create_image(&transient, &lazy);
        if layout != Layout::MOBILE_TILER {
            assert_failed(created, NOT_PRESENT, "use GpuOnly");
            assert_eq!(rig.gpu.sim.live(), Default::default());
            continue;
        }
        let (image, _, placed) = created.unwrap();
        let memory = rig.gpu.sim.memory(placed.get_device_memory());
        assert_eq!(memory.memory_type, 2);
        assert_eq!(memory.dedicated_to, Some(Resource::Image(image)));
    }
}

/// A buffer and an image from each of the two ways to give them memory, and whether the allocate
/// call named each.
fn named_in_allocate_call(rig: &Rig, flags: AllocationCreateFlags) -> [bool; 4] {
    let info = for_usage(GpuOnly, flags);
    let (buffer, image) = (rig.unbound_buffer(1000), rig.unbound_image(8));
    let (allocation, _) = rig.allocate_memory_for_buffer(buffer, &info).unwrap();
    rig.bind_buffer_memory(buffer, &allocation).unwrap();
    let (allocation, _) = rig.allocate_memory_for_image(image, &info).unwrap();
    rig.bind_image_memory(image, &allocation).unwrap();
    let resources = [
        Resource::Buffer(buffer),
        Resource::Image(image),
        Resource::Buffer(rig.buffer(1000, &info).0),
        Resource::Image(rig.create_image(&image_info(8), &info).unwrap().0),
    ];
    let sim = &rig.gpu.sim;
    resources.map(|resource| {
        let memory = sim.memory(sim.binding(resource).unwrap().0);
        memory.dedicated_to == Some(resource) && memory.size == sim.requirements(resource).size
    })
}

#[test]
fn the_drivers_wish_for_dedicated_memory_is_honoured() {
    let gpu = |version| Gpu::simulated(LARGE_DISCRETE).api_version(version);
    let extended = gpu(vk::API_VERSION_1_0).khr_dedicated_allocation();
    let rigs: [&dyn Fn() -> Rig; 2] = [
        &|| Rig::built(gpu(vk::API_VERSION_1_1), |options| options),
        &|| Rig::new(extended.clone(), Flags::KHR_DEDICATED_ALLOCATION),
    ];
    for rig in rigs.iter().map(|create| create()) {
        assert_eq!(named_in_allocate_call(&rig, NONE), [false; 4]);
        assert_eq!(named_in_allocate_call(&rig, DEDICATED), [true; 4]);
        for wish in [Dedicated::Preferred, Dedicated::Required] {
            rig.gpu.sim.set_dedicated(wish);
            assert_eq!(named_in_allocate_call(&rig, NONE), [true; 4], "{wish:?}");
        }
    }
}

#[test]
fn plain_vulkan_1_0_dedicates_memory_without_naming_the_resource() {
    let gpu = Gpu::simulated(LARGE_DISCRETE).api_version(vk::API_VERSION_1_0);
    let rig = Rig::new(gpu, Flags::NONE);
    assert_eq!(named_in_allocate_call(&rig, DEDICATED), [false; 4]);
    assert_eq!(rig.memory_count(), 4);
}

#[test]
fn a_preference_yields_before_memory_objects_run_out() {
    let scarce = Gpu::simulated(LARGE_DISCRETE).max_memory_allocation_count(8);
    let rig = Rig::new(scarce, Flags::KHR_DEDICATED_ALLOCATION);
    rig.gpu.sim.set_dedicated(Dedicated::Preferred);
    let buffers = [(); 20].map(|()| rig.buffer(256, &gpu_only()));
    let dedicated = buffers
        .iter()
        .filter(|(_, one)| rig.info(one).is_dedicated());
    assert_eq!((dedicated.count(), rig.memory_count()), (7, 8));

    rig.gpu.sim.set_dedicated(Dedicated::Required);
    let required = rig.create_buffer(&buffer_info(256), &gpu_only());
    assert_failed(required, OUT_OF_MEMORY, "maxMemoryAllocationCount (8)");
}

#[test]
fn buffers_and_optimal_images_never_share_a_page() {
    let rig = Rig::on(LARGE_DISCRETE);
    let page = LARGE_DISCRETE.buffer_image_granularity;
    let mut rng = fastrand::Rng::with_seed(517);
    let mut live = Vec::new();
    for _ in 0..3000 {
        let is_image = rng.bool();
        let info = match rng.bool() {
            true => gpu_only(),
            false => for_usage(GpuOnly, AllocationCreateFlags::STRATEGY_BEST_FIT),
        };
        let allocation = match is_image {
            true => {
                rig.create_image(&image_info(rng.u32(1..12)), &info)
                    .unwrap()
                    .1
            }
            false => rig.buffer(rng.u64(1..1500), &info).1,
        };
        let (memory, offset) = rig.place(&allocation);
        let last = offset + rig.info(&allocation).get_size() as u64 - 1;
        let (first, last) = (offset / page, last / page);
        for &(_, other_is_image, other_memory, other_first, other_last) in &live {
            let meets = memory == other_memory && first <= other_last && other_first <= last;
            assert!(!meets || is_image == other_is_image, "page {first}");
        }
        live.push((allocation, is_image, memory, first, last));
        if live.len() > 100 {
            rig.free_memory(&live.swap_remove(rng.usize(..live.len())).0);
        }
    }
}

/// Requests that start and end on pages spare VMA its linear search for a page without conflict.
#[test]
fn raw_memory_takes_whole_pages() {
    let rig = Rig::on(LARGE_TILER);
    let offsets = [(); 8].map(|()| rig.place(&rig.raw(100, &gpu_only())).1);
    assert!(
        offsets.iter().all(|offset| offset % 4096 == 0),
        "{offsets:?}"
    );
    assert_eq!(rig.calculate_stats().unwrap().total.usedBytes, 800);
}
