//! The JSON dump, against the one that VMA itself writes.

use std::ffi::{c_void, CStr};
use std::ptr;

use erupt::vk;
use serde_json::{json, Value};
use vma_erupt::{ffi, AllocationCreateInfo, Allocator, AllocatorPoolCreateInfo, MemoryUsage};

use super::scene::{
    assert_inert, buffer_info, dedicated, gpu_only, image_info, in_pool, Scene, AWKWARD_NAMES,
};
use crate::support::{plain_vma, Gpu, Layout, MIB};

fn dump(allocator: &Allocator, detailed: bool) -> Value {
    serde_json::from_str(&allocator.build_stats_string(detailed).unwrap()).unwrap()
}

/// Makes each allocation twice: through this crate, and through VMA's C API.
struct Twins<'a> {
    gpu: &'a Gpu,
    scene: Scene,
    vma: ffi::VmaAllocator,
    pools: Vec<ffi::VmaPool>,
    allocations: Vec<ffi::VmaAllocation>,
}

impl Twins<'_> {
    /// A buffer of 1 MiB, or an image of that size if there is a tiling.
    fn allocate(
        &mut self,
        name: &CStr,
        tiling: Option<vk::ImageTiling>,
        ours: &AllocationCreateInfo,
    ) {
        let theirs = ffi::VmaAllocationCreateInfo {
            usage: ffi::VMA_MEMORY_USAGE_GPU_ONLY,
            flags: ours.flags.bits(),
            pool: ours
                .pool
                .as_ref()
                .map_or(ptr::null_mut(), |_| self.pools[0]),
            pUserData: ours.user_data.unwrap_or(ptr::null_mut()),
            ..Default::default()
        };
        let (text, device) = (name.to_str().unwrap(), &self.gpu.device);
        let (mut made, no_info) = (ptr::null_mut(), ptr::null_mut());
        // SAFETY: the arguments are valid, and each resource is destroyed unused.
        unsafe {
            if let Some(tiling) = tiling {
                self.scene.image(text, 512, tiling, ours);
                let (info, mut image) = (image_info(512, tiling), vk::Image::default());
                let result =
                    ffi::vmaCreateImage(self.vma, &info, &theirs, &mut image, &mut made, no_info);
                assert_eq!(result, vk::Result::SUCCESS);
                device.destroy_image(image, None);
            } else {
                self.scene.buffer(text, MIB, ours);
                let (info, mut buffer) = (buffer_info(MIB), vk::Buffer::default());
                let result =
                    ffi::vmaCreateBuffer(self.vma, &info, &theirs, &mut buffer, &mut made, no_info);
                assert_eq!(result, vk::Result::SUCCESS);
                device.destroy_buffer(buffer, None);
            }
            ffi::vmaSetAllocationName(self.vma, made, name.as_ptr());
        }
        self.allocations.push(made);
    }

    fn pool(&mut self, block_size: u64) -> AllocationCreateInfo {
        let allocator = &self.scene.allocator;
        let memory_type_index = allocator
            .find_memory_type_index(u32::MAX, &gpu_only())
            .unwrap();
        let theirs = ffi::VmaPoolCreateInfo {
            memoryTypeIndex: memory_type_index,
            blockSize: block_size,
            ..Default::default()
        };
        let mut pool = ptr::null_mut();
        // SAFETY: the allocator is live and the memory type exists.
        let result = unsafe { ffi::vmaCreatePool(self.vma, &theirs, &mut pool) };
        assert_eq!(result, vk::Result::SUCCESS);
        self.pools.push(pool);
        let ours = AllocatorPoolCreateInfo {
            memory_type_index,
            block_size: block_size as usize,
            ..Default::default()
        };
        in_pool(&allocator.create_pool(&ours).unwrap())
    }

    #[track_caller]
    fn assert_same_dumps(&self) {
        for detailed in [false, true] {
            let mut text = ptr::null_mut();
            // SAFETY: the string is read before it is freed.
            let theirs: Value = unsafe {
                ffi::vmaBuildStatsString(self.vma, &mut text, detailed.into());
                let parsed = serde_json::from_slice(CStr::from_ptr(text).to_bytes());
                ffi::vmaFreeStatsString(self.vma, text);
                parsed.unwrap()
            };
            assert_same("", &dump(&self.scene.allocator, detailed), &theirs);
        }
    }
}

impl Drop for Twins<'_> {
    fn drop(&mut self) {
        // SAFETY: each is live, unused, and freed before its parent.
        unsafe {
            ffi::vmaFreeMemoryPages(self.vma, self.allocations.len(), self.allocations.as_ptr());
            self.pools
                .iter()
                .for_each(|&pool| ffi::vmaDestroyPool(self.vma, pool));
            ffi::vmaDestroyAllocator(self.vma);
        }
    }
}

/// Like `assert_eq!`, but names the member that differs.
#[track_caller]
fn assert_same(path: &str, ours: &Value, theirs: &Value) {
    for (key, value) in theirs.as_object().into_iter().flatten() {
        assert_same(&format!("{path}/{key}"), &ours[key], value);
    }
    assert_eq!(ours, theirs, "at {path}");
}

#[test]
fn equals_the_dump_of_vma_for_the_same_scene() {
    for gpu in Gpu::all() {
        // In a heap of this size VMA's first block is as large as the crate's.
        let gpu = gpu.heap_size(256 * MIB).build();
        let mut twins = Twins {
            gpu: &gpu,
            scene: Scene::new(&gpu),
            vma: plain_vma(&gpu),
            pools: Vec::new(),
            allocations: Vec::new(),
        };
        twins.assert_same_dumps();

        let pool = twins.pool(8 * MIB);
        twins.pool(MIB);
        let tagged = AllocationCreateInfo {
            user_data: Some(0xbeef as *mut c_void),
            ..dedicated()
        };
        twins.allocate(c"dedicated", None, &tagged);
        twins.allocate(c"linear", Some(vk::ImageTiling::LINEAR), &dedicated());
        // Guards shift the crate's offsets.
        if !cfg!(feature = "detect-corruption") {
            twins.allocate(c"pooled", None, &pool);
            twins.allocate(c"say \"hello\"\n", None, &gpu_only());
            twins.allocate(c"optimal", Some(vk::ImageTiling::OPTIMAL), &gpu_only());
        }
        twins.assert_same_dumps();
    }
}

#[test]
fn has_pools_for_device_coherent_memory_once_it_is_enabled() {
    let gpu = Gpu::simulated(Layout::DISCRETE_REBAR_AMD)
        .extension(c"VK_AMD_device_coherent_memory")
        .build();
    let builder = Allocator::builder(
        gpu.instance.clone(),
        gpu.device.clone(),
        gpu.physical_device,
    );
    let dump = dump(&builder.device_coherent_memory().build().unwrap(), true);
    assert_eq!(dump["DefaultPools"].as_object().unwrap().len(), 8);
    assert_eq!(
        dump["MemoryInfo"]["Heap 1"]["MemoryPools"]["Type 4"]["Flags"],
        json!(["DEVICE_LOCAL", "DEVICE_COHERENT_AMD", "DEVICE_UNCACHED_AMD"])
    );
}

#[test]
fn lists_the_gaps_between_allocations() {
    let gpu = Gpu::simulated(Layout::UNCACHED_ONLY).build();
    let scene = Scene::new(&gpu);
    let pool = in_pool(&scene.pool(MemoryUsage::GpuOnly, 8 * MIB));
    let [first, _] = ["first", "second"].map(|name| scene.raw(name, MIB, &pool));
    scene.allocator.free_memory(&first);
    let start = scene.report().blocks[0].allocations[0].offset;
    assert_eq!(
        dump(&scene.allocator, true)["CustomPools"]["Type 0"][0]["Blocks"]["0"]["Suballocations"],
        json!([
            { "Offset": 0, "Type": "FREE", "Size": start },
            { "Offset": start, "Type": "UNKNOWN", "Size": MIB, "Usage": 0, "Name": "second" },
            { "Offset": start + MIB, "Type": "FREE", "Size": 7 * MIB - start },
        ])
    );
}

#[test]
fn names_stay_text_and_come_back_unchanged() {
    let gpu = Gpu::simulated(Layout::UNCACHED_ONLY).build();
    let scene = Scene::awkward(&gpu);
    assert_inert(&scene.allocator.build_stats_string(true).unwrap());
    let dump = dump(&scene.allocator, true);
    let listed = dump["DefaultPools"]["Type 0"]["DedicatedAllocations"].as_array();
    let names: Vec<_> = listed
        .unwrap()
        .iter()
        .map(|one| one["Name"].as_str().unwrap())
        .collect();
    assert_eq!(names, AWKWARD_NAMES.map(|(name, _)| name));
}
