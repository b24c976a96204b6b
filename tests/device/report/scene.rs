//! An allocator that is quick to fill with named allocations.

use erupt::vk;
use vma_erupt::{
    Allocation, AllocationCreateFlags, AllocationCreateInfo, Allocator, AllocatorPool,
    AllocatorPoolCreateInfo, MemoryUsage, Report,
};

use crate::support::{Gpu, KIB, MIB};

/// Names that could be taken for something other than text, and how the table and the picture
/// show them.
pub const AWKWARD_NAMES: [(&str, &str); 9] = [
    (
        "</title><script>a&amp;b</script>]]>",
        "</title><script>a&amp;b</script>]]>",
    ),
    (r#"it's "C:\maps\""#, r#"it's "C:\maps\""#),
    (
        "nul\0bell\x07del\x7fcsi\u{9b}",
        r"nul\0bell\u{7}del\u{7f}csi\u{9b}",
    ),
    ("\u{fffe}\u{ffff}\u{10ffff}", r"\u{fffe}\u{ffff}\u{10ffff}"),
    ("one\r\ntwo\tthree\u{2028}", r"one\r\ntwo\tthree\u{2028}"),
    ("\x1b[31mred", r"\u{1b}[31mred"),
    ("\u{202e}gnp.\u{2066}", r"\u{202e}gnp.\u{2066}"),
    ("地形 cafe\u{301} 🌋", "地形 cafe\u{301} 🌋"),
    ("{0} %s", "{0} %s"),
];

/// Checks that of the active characters in [`AWKWARD_NAMES`] at most line feeds are left.
#[track_caller]
pub fn assert_inert(text: &str) {
    let is_active = |character: &char| {
        (character.is_control() && *character != '\n')
            || "\u{2028}\u{202e}\u{2066}\u{fffe}\u{ffff}".contains(*character)
    };
    assert_eq!(text.chars().find(is_active), None);
}

pub fn placed(usage: MemoryUsage) -> AllocationCreateInfo {
    AllocationCreateInfo {
        usage,
        ..Default::default()
    }
}

pub fn gpu_only() -> AllocationCreateInfo {
    placed(MemoryUsage::GpuOnly)
}

pub fn dedicated() -> AllocationCreateInfo {
    AllocationCreateInfo {
        flags: AllocationCreateFlags::DEDICATED_MEMORY,
        ..gpu_only()
    }
}

pub fn in_pool(pool: &AllocatorPool) -> AllocationCreateInfo {
    AllocationCreateInfo {
        pool: Some(pool.clone()),
        ..Default::default()
    }
}

pub fn requirements(size: u64) -> vk::MemoryRequirements {
    vk::MemoryRequirements {
        size,
        alignment: 16,
        memory_type_bits: u32::MAX,
    }
}

pub fn buffer_info(size: u64) -> vk::BufferCreateInfo {
    *vk::BufferCreateInfoBuilder::new()
        .size(size)
        .usage(vk::BufferUsageFlags::VERTEX_BUFFER)
}

pub fn image_info(side: u32, tiling: vk::ImageTiling) -> vk::ImageCreateInfo {
    *vk::ImageCreateInfoBuilder::new()
        .image_type(vk::ImageType::_2D)
        .format(vk::Format::R8G8B8A8_UNORM)
        .extent(vk::Extent3D {
            width: side,
            height: side,
            depth: 1,
        })
        .mip_levels(1)
        .array_layers(1)
        .samples(vk::SampleCountFlagBits::_1)
        .tiling(tiling)
        .usage(vk::ImageUsageFlags::TRANSFER_DST)
}

/// Leaves its allocations and pools for the allocator to free.
pub struct Scene {
    pub allocator: Allocator,
}

impl Scene {
    pub fn new(gpu: &Gpu) -> Self {
        let builder = Allocator::builder(
            gpu.instance.clone(),
            gpu.device.clone(),
            gpu.physical_device,
        );
        Self {
            allocator: builder.build().unwrap(),
        }
    }

    /// Every kind of allocation and of block, in two heaps if the GPU has them.
    pub fn small(gpu: &Gpu) -> Self {
        let scene = Self::new(gpu);
        scene.buffer("terrain", 4 * MIB, &gpu_only());
        let hole = scene.buffer("unloaded", 2 * MIB, &gpu_only());
        scene.image("albedo", 1024, vk::ImageTiling::OPTIMAL, &gpu_only());
        scene.raw("scratch", MIB, &gpu_only());
        scene.image("shadow map", 1536, vk::ImageTiling::OPTIMAL, &dedicated());
        scene.image(
            "screenshot",
            512,
            vk::ImageTiling::LINEAR,
            &placed(MemoryUsage::GpuToCpu),
        );
        let staging = in_pool(&scene.pool(MemoryUsage::CpuOnly, 2 * MIB));
        scene.buffer("staging", 512 * KIB, &staging);
        scene.allocator.free_memory(&hole);
        scene
    }

    /// One allocation for each of [`AWKWARD_NAMES`], largest first.
    pub fn awkward(gpu: &Gpu) -> Self {
        let scene = Self::new(gpu);
        for (index, (name, _)) in (0..).zip(AWKWARD_NAMES) {
            scene.raw(name, MIB - index * 4 * KIB, &dedicated());
        }
        scene
    }

    pub fn report(&self) -> Report {
        self.allocator.report().unwrap()
    }

    pub fn pool(&self, usage: MemoryUsage, block_size: u64) -> AllocatorPool {
        let memory_type = self
            .allocator
            .find_memory_type_index(u32::MAX, &placed(usage));
        let info = AllocatorPoolCreateInfo {
            memory_type_index: memory_type.unwrap(),
            block_size: block_size as usize,
            ..Default::default()
        };
        self.allocator.create_pool(&info).unwrap()
    }

    fn named(&self, name: &str, allocation: Allocation) -> Allocation {
        self.allocator
            .set_allocation_name(&allocation, name)
            .unwrap();
        allocation
    }

    pub fn raw(&self, name: &str, size: u64, info: &AllocationCreateInfo) -> Allocation {
        let made = self.allocator.allocate_memory(&requirements(size), info);
        self.named(name, made.unwrap().0)
    }

    /// Memory for a buffer, which itself is not kept.
    pub fn buffer(&self, name: &str, size: u64, info: &AllocationCreateInfo) -> Allocation {
        let (buffer, allocation, _) = self
            .allocator
            .create_buffer(&buffer_info(size), info)
            .unwrap();
        // SAFETY: the buffer was never used, and is not named again.
        unsafe { self.allocator.device().destroy_buffer(buffer, None) };
        self.named(name, allocation)
    }

    /// Memory for a square image, which itself is not kept.
    pub fn image(
        &self,
        name: &str,
        side: u32,
        tiling: vk::ImageTiling,
        info: &AllocationCreateInfo,
    ) -> Allocation {
        let (image, allocation, _) = self
            .allocator
            .create_image(&image_info(side, tiling), info)
            .unwrap();
        // SAFETY: the image was never used, and is not named again.
        unsafe { self.allocator.device().destroy_image(image, None) };
        self.named(name, allocation)
    }
}
