//! Which memory each usage pattern gets, and that bytes get there and back.

use erupt::vk::{self, ImageUsageFlags, MemoryPropertyFlags as Flags};
use vma_erupt::{Buffer, Image, ImageRegion, MemoryUsage, Placement};

use super::rig::{failed, refused, rgba, run, Rig};
use crate::support::{assert_same_bytes, pattern, Gpu, Heap, Layout, MemoryType, Resource, MIB};

const SIZE: usize = 100_000;
const LOCAL: Flags = Flags::DEVICE_LOCAL;
const HOST: Flags = Flags::HOST_VISIBLE.union(Flags::HOST_COHERENT);
const CACHED: Flags = HOST.union(Flags::HOST_CACHED);
const BAR: Flags = LOCAL.union(HOST);

/// Sends bytes each way, by every means that the buffer allows.
fn assert_delivers(rig: &Rig, buffer: &mut Buffer) {
    let mut transfer = rig.transfer();
    let [uploaded, from_device, written] = [1, 2, 3].map(|seed| pattern(seed, SIZE));
    transfer.upload(buffer, 0, &uploaded).unwrap();
    run(&mut transfer);
    assert_same_bytes(&rig.device_bytes(buffer)[..SIZE], &uploaded);

    rig.device_write(buffer, 0, &from_device);
    assert_same_bytes(
        &transfer.read_back(buffer, ..SIZE as u64).unwrap(),
        &from_device,
    );

    if buffer.is_mappable() {
        buffer.write(0, &written).unwrap();
        assert_same_bytes(&rig.device_bytes(buffer)[..SIZE], &written);
        rig.device_write(buffer, 0, &uploaded);
        assert_same_bytes(&buffer.read(..SIZE as u64).unwrap(), &uploaded);
    } else {
        refused(buffer.write(0, &written), "not mappable");
    }
}

#[test]
fn each_pattern_gets_its_memory_and_delivers_bytes_on_every_layout() {
    let (copied, read) = (
        vk::BufferUsageFlags::empty(),
        vk::BufferUsageFlags::UNIFORM_BUFFER,
    );
    let (none, tiler_cached) = (
        Flags::empty(),
        LOCAL | Flags::HOST_VISIBLE | Flags::HOST_CACHED,
    );
    // The columns are those of `Layout::ALL`. The flag says whether the host may map such memory.
    #[rustfmt::skip]
    let patterns = [
        (Placement::gpu_only(),               read,   false, [LOCAL,  LOCAL,  LOCAL,  BAR, BAR]),
        (Placement::gpu_only(),               copied, false, [LOCAL,  LOCAL,  LOCAL,  BAR, BAR]),
        (Placement::gpu_only().priority(1.0), read,   false, [LOCAL,  LOCAL,  LOCAL,  BAR, BAR]),
        (Placement::staging(),                copied, true,  [HOST,   HOST,   HOST,   BAR, BAR]),
        (Placement::readback(),               copied, true,  [CACHED, CACHED, CACHED, tiler_cached, BAR]),
        (Placement::dynamic(),                read,   true,  [LOCAL,  BAR,    BAR,    BAR, BAR]),
        (Placement::dynamic(),                copied, true,  [LOCAL,  BAR,    BAR,    BAR, BAR]),
        (Placement::mapped_on_device(),       read,   true,  [HOST,   BAR,    BAR,    BAR, BAR]),
        (Placement::mapped_on_device(),       copied, true,  [HOST,   BAR,    BAR,    BAR, BAR]),
        (Placement::mapped_on_host(),         read,   true,  [HOST,   HOST,   HOST,   BAR, BAR]),
        (Placement::swap_copy(),              copied, false, [none,   none,   HOST,   BAR, BAR]),
    ];
    for (column, layout) in Layout::ALL.into_iter().enumerate() {
        let rig = Rig::on(layout);
        for (row, (placement, usage, for_host, expected)) in patterns.iter().enumerate() {
            let mut buffer =
                Buffer::new(&rig.allocator, SIZE as u64, *usage, placement.clone()).unwrap();
            let flags = rig.memory_of(&buffer).flags;
            assert_eq!(flags, expected[column], "row {row}");
            assert_eq!(buffer.allocation_info().get_memory_properties(), flags);
            let mappable = *for_host && flags.contains(Flags::HOST_VISIBLE);
            assert_eq!(buffer.is_mappable(), mappable, "row {row}");
            assert_delivers(&rig, &mut buffer);
        }
    }
}

#[test]
fn each_memory_usage_gets_its_type_and_delivers_bytes_on_every_layout() {
    use MemoryUsage::*;
    for layout in Layout::ALL {
        let rig = Rig::on(layout);
        let usages = [Unknown, GpuOnly, CpuOnly, CpuToGpu, GpuToCpu, CpuCopy];
        for (usage, pick) in usages.into_iter().zip(layout.picks) {
            let mut buffer = rig.buffer(SIZE as u64, usage);
            assert_eq!(Some(rig.memory_of(&buffer).memory_type), pick, "{usage:?}");
            assert_eq!(
                buffer.is_mappable(),
                matches!(usage, CpuOnly | CpuToGpu | GpuToCpu)
            );
            assert_delivers(&rig, &mut buffer);
        }
        let lazy = Image::new(&rig.allocator, &transient_info(), GpuLazilyAllocated);
        match layout.picks[6] {
            Some(pick) => assert_eq!(rig.memory_of_image(&lazy.unwrap()).memory_type, pick),
            None => failed(
                lazy,
                vk::Result::ERROR_FEATURE_NOT_PRESENT,
                "LAZILY_ALLOCATED",
            ),
        }
    }
}

#[test]
fn a_transfer_only_image_stays_on_the_device_and_its_swap_copy_on_the_host() {
    let info = vk::ImageCreateInfo {
        usage: ImageUsageFlags::TRANSFER_SRC | ImageUsageFlags::TRANSFER_DST,
        ..rgba(64)
    };
    for layout in Layout::ALL {
        let rig = Rig::on(layout);
        let mut transfer = rig.transfer();
        let has_host_heap = layout.heaps.len() > 1;
        for (placement, local) in [
            (Placement::gpu_only(), true),
            (Placement::swap_copy(), !has_host_heap),
        ] {
            let mut image = Image::new(&rig.allocator, &info, placement).unwrap();
            assert_eq!(rig.memory_of_image(&image).flags.contains(LOCAL), local);
            let (texels, all) = (pattern(4, 64 * 64 * 4), ImageRegion::all);
            transfer
                .upload_image(&mut image, all(), &texels, vk::ImageLayout::GENERAL)
                .unwrap();
            assert_same_bytes(&transfer.read_back_image(&image, all()).unwrap(), &texels);
        }
    }
}

fn assert_dynamic_falls_back_to_device_memory(layout: Layout, mappable_heap: u32) {
    let rig = Rig::on(layout);
    let count = layout.heaps[mappable_heap as usize].size / (32 * MIB);
    let mut filling: Vec<_> = (0..count)
        .map(|_| rig.buffer(32 * MIB, Placement::dynamic()))
        .collect();
    assert!(filling
        .iter()
        .all(|buffer| rig.memory_of(buffer).flags == BAR));
    assert_eq!(rig.sim.heap_bytes(mappable_heap), count * 32 * MIB);
    assert_delivers(&rig, &mut filling[0]);

    let mut late = rig.buffer(SIZE as u64, Placement::dynamic());
    assert_eq!(rig.memory_of(&late).flags, LOCAL);
    assert!(!late.is_mappable());
    assert_delivers(&rig, &mut late);

    filling.pop();
    assert!(rig.buffer(32 * MIB, Placement::dynamic()).is_mappable());
}

#[test]
fn dynamic_data_is_staged_once_the_bar_heap_is_full() {
    assert_dynamic_falls_back_to_device_memory(Layout::DISCRETE_SMALL_BAR, 2);
}

#[test]
fn dynamic_data_stays_on_the_device_when_host_memory_is_listed_first() {
    const TYPES: &[MemoryType] = Layout::DISCRETE_SMALL_BAR.types;
    let layout = Layout {
        types: const { &[TYPES[2], TYPES[1], TYPES[4]] },
        ..Layout::DISCRETE_SMALL_BAR
    };
    assert_dynamic_falls_back_to_device_memory(layout, 2);
}

/// VMA alone insists on host-visible memory on an integrated GPU.
#[test]
fn dynamic_data_falls_back_on_an_integrated_gpu_too() {
    const HEAPS: &[Heap] = &[Heap::device(1024 * MIB), Heap::device(64 * MIB)];
    let layout = Layout {
        heaps: HEAPS,
        types: &[
            MemoryType {
                heap: 0,
                flags: LOCAL,
            },
            MemoryType {
                heap: 1,
                flags: BAR,
            },
            MemoryType {
                heap: 0,
                flags: HOST,
            },
        ],
        ..Layout::UNCACHED_ONLY
    };
    assert_dynamic_falls_back_to_device_memory(layout, 1);

    let rig = Rig::on(layout);
    let only_unmappable = rig.buffer(256, Placement::dynamic().memory_types(0b1));
    assert_eq!(rig.memory_of(&only_unmappable).flags, LOCAL);
}

#[test]
fn properties_and_types_narrow_the_choice() {
    let rig = Rig::on(Layout::DISCRETE_SMALL_BAR);
    let mut required = rig.buffer(
        SIZE as u64,
        Placement::gpu_only().require(Flags::HOST_VISIBLE),
    );
    assert_eq!(rig.memory_of(&required).flags, BAR);
    assert!(required.is_mappable());
    assert_delivers(&rig, &mut required);

    let type_of = |placement| rig.memory_of(&rig.buffer(256, placement)).memory_type;
    assert_eq!(
        type_of(Placement::swap_copy().prefer(Flags::HOST_CACHED)),
        3
    );
    assert_eq!(type_of(Placement::gpu_only().memory_types(0b100)), 2);
    let impossible = rig.try_buffer(256, Placement::staging().memory_types(0b11));
    failed(
        impossible,
        vk::Result::ERROR_FEATURE_NOT_PRESENT,
        "HOST_VISIBLE",
    );
}

fn transient_info() -> vk::ImageCreateInfo {
    vk::ImageCreateInfo {
        usage: ImageUsageFlags::TRANSIENT_ATTACHMENT | ImageUsageFlags::COLOR_ATTACHMENT,
        ..rgba(256)
    }
}

#[test]
fn a_transient_attachment_moves_on_when_the_lazy_heap_is_full() {
    const LAZY_HEAP: Layout = Layout {
        heaps: &[Heap::device(64 * MIB), Heap::device(MIB)],
        types: &[
            MemoryType {
                heap: 0,
                flags: BAR,
            },
            MemoryType {
                heap: 1,
                flags: LOCAL.union(Flags::LAZILY_ALLOCATED),
            },
        ],
        ..Layout::MOBILE_TILER
    };
    let rig = Rig::on(LAZY_HEAP);
    let create = || Image::new(&rig.allocator, &transient_info(), Placement::transient()).unwrap();
    let images = [(); 6].map(|()| create());
    let heaps = images.each_ref().map(|one| rig.memory_of_image(one).heap);
    assert_eq!((heaps[0], heaps[5]), (1, 0));
}

#[test]
fn a_transient_attachment_is_lazy_where_it_can_be_and_tells_its_committed_size() {
    for layout in Layout::ALL {
        let rig = Rig::on(layout);
        let image = Image::new(&rig.allocator, &transient_info(), Placement::transient()).unwrap();
        let (memory, resource) = (rig.memory_of_image(&image), Resource::Image(image.handle()));
        assert!(memory.flags.contains(LOCAL));
        if layout == Layout::MOBILE_TILER {
            assert!(memory.flags.contains(Flags::LAZILY_ALLOCATED));
            assert_eq!(memory.dedicated_to, Some(resource));
            assert_eq!(image.committed_size().unwrap(), 0);
            rig.sim.set_commitment(memory.handle, 4096);
            assert_eq!(image.committed_size().unwrap(), 4096);
        } else {
            assert_eq!(
                image.committed_size().unwrap(),
                rig.sim.requirements(resource).size
            );
        }
        refused(
            Image::new(&rig.allocator, &rgba(16), Placement::transient()),
            "TRANSIENT_ATTACHMENT",
        );
    }
}

#[test]
fn dynamic_data_goes_to_the_host_only_when_the_device_is_full() {
    let gpu = Gpu::simulated(Layout::DISCRETE_NO_BAR).heap_size(8 * MIB);
    let rig = Rig::new(gpu);
    let buffers = [(); 2].map(|()| rig.buffer(8 * MIB, Placement::dynamic()));
    assert_eq!(
        buffers.map(|buffer| rig.memory_of(&buffer).flags),
        [LOCAL, HOST]
    );
}
