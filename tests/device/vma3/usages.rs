//! Which memory each usage gets, on each kind of GPU.

#![allow(deprecated)]

use erupt::vk::{self, BufferUsageFlags as Usage, MemoryPropertyFlags as Properties};
use vma3_erupt::{AllocationCreateFlags as Flags, AllocationCreateInfo, MemoryUsage::*};
use vma_erupt::ffi;

use super::rig::*;
use crate::support::{assert_same_bytes, pattern, plain_vma, Gpu, Layout, MIB};

fn buffer_for(usage: Usage) -> vk::BufferCreateInfo {
    vk::BufferCreateInfo {
        usage,
        ..buffer_info(256)
    }
}

/// VMA's own allocator, only to be asked for memory types.
struct Oracle(ffi::VmaAllocator);

impl Oracle {
    fn pick(&self, buffer: &vk::BufferCreateInfo, wish: &AllocationCreateInfo) -> Option<u32> {
        let info = ffi::VmaAllocationCreateInfo {
            flags: wish.flags.bits(),
            usage: wish.usage as u32,
            requiredFlags: wish.required_flags,
            preferredFlags: wish.preferred_flags,
            memoryTypeBits: wish.memory_type_bits,
            ..Default::default()
        };
        let mut index = 0;
        // SAFETY: both infos are valid.
        let result =
            unsafe { ffi::vmaFindMemoryTypeIndexForBufferInfo(self.0, buffer, &info, &mut index) };
        (result == vk::Result::SUCCESS).then_some(index)
    }
}

impl Drop for Oracle {
    fn drop(&mut self) {
        // SAFETY: it has allocated nothing.
        unsafe { ffi::vmaDestroyAllocator(self.0) };
    }
}

fn every_wish() -> Vec<AllocationCreateInfo> {
    let old = [Unknown, GpuOnly, CpuOnly, CpuToGpu, GpuToCpu, CpuCopy];
    let new = [GpuLazilyAllocated, Auto, AutoPreferDevice, AutoPreferHost];
    let accesses = [WRITE, WRITE | OR_TRANSFER, RANDOM, RANDOM | OR_TRANSFER];
    let mut all = Vec::new();
    for usage in old.into_iter().chain(new) {
        for flags in accesses.into_iter().chain([Flags::NONE]) {
            all.push(wish(usage, flags));
            for bit in [1, 2, 4, 8] {
                let mut variants = [(); 3].map(|()| wish(usage, flags));
                variants[0].required_flags = Properties::from_bits_truncate(bit);
                variants[1].preferred_flags = Properties::from_bits_truncate(bit);
                variants[2].memory_type_bits = !bit;
                all.extend(variants);
            }
        }
    }
    all
}

#[test]
fn every_usage_and_flag_picks_the_type_that_vma_does() {
    for layout in Layout::ALL.into_iter().chain([Layout::NVK]) {
        let rig = Rig::on(layout);
        let vma = Oracle(plain_vma(&rig.gpu));
        let is_integrated = layout.device_type == vk::PhysicalDeviceType::INTEGRATED_GPU;
        for usage in [Usage::TRANSFER_SRC, Usage::UNIFORM_BUFFER] {
            let buffer = buffer_for(usage);
            for wish in every_wish() {
                // The VMA of vk-mem-3-erupt required cached memory here. The pinned one prefers it.
                let may_stage = wish.flags.contains(OR_TRANSFER)
                    && usage == Usage::UNIFORM_BUFFER
                    && wish.usage != AutoPreferHost
                    && !is_integrated;
                let mut older = wish.clone();
                if wish.usage >= Auto && wish.flags.contains(RANDOM) && !may_stage {
                    older.required_flags |= Properties::HOST_CACHED;
                }
                let expected = (vma.pick(&buffer, &older)).or_else(|| vma.pick(&buffer, &wish));
                let found = rig.find_memory_type_index_for_buffer_info(&buffer, &wish);
                assert_eq!(found.ok(), expected, "{usage:?} {wish:?}");
            }
        }
    }
}

#[test]
fn a_query_answers_for_flags_that_an_allocation_would_refuse() {
    let rig = Rig::on(Layout::DISCRETE_SMALL_BAR);
    let vma = Oracle(plain_vma(&rig.gpu));
    let buffer = buffer_for(Usage::UNIFORM_BUFFER);
    for flags in [Flags::MAPPED, OR_TRANSFER, WRITE | RANDOM] {
        let found = rig.find_memory_type_index_for_buffer_info(&buffer, &auto(flags));
        assert_eq!(Some(found.unwrap()), vma.pick(&buffer, &auto(flags)));
    }
}

#[test]
fn a_graphics_card_gives_each_use_the_memory_that_suits_it() {
    let (on_host, vram, upload, cached, bar) = (0, 1, 2, 3, 4);
    let rig = Rig::on(Layout::DISCRETE_SMALL_BAR);
    for (usage, wish, expected) in [
        (Usage::VERTEX_BUFFER, auto(Flags::NONE), vram),
        (
            Usage::TRANSFER_DST,
            wish(AutoPreferHost, Flags::NONE),
            on_host,
        ),
        (Usage::TRANSFER_SRC, auto(WRITE), upload),
        (Usage::TRANSFER_SRC, wish(AutoPreferDevice, WRITE), bar),
        (Usage::UNIFORM_BUFFER, auto(WRITE), bar),
        (Usage::UNIFORM_BUFFER, wish(AutoPreferHost, WRITE), upload),
        (Usage::TRANSFER_DST, auto(RANDOM), cached),
        (Usage::STORAGE_BUFFER, auto(RANDOM | OR_TRANSFER), vram),
    ] {
        let (buffer, allocation, info) = rig.create_buffer(&buffer_for(usage), &wish).unwrap();
        let memory = rig.gpu.sim.memory(info.get_device_memory());
        assert_eq!(memory.memory_type, expected, "{usage:?} {wish:?}");
        rig.destroy_buffer(buffer, &allocation);
    }

    // An image that is only copied from is a staging image.
    for (usage, expected) in [
        (vk::ImageUsageFlags::SAMPLED, bar),
        (vk::ImageUsageFlags::TRANSFER_SRC, upload),
    ] {
        let info = vk::ImageCreateInfo {
            usage,
            tiling: vk::ImageTiling::LINEAR,
            ..image_info(8)
        };
        let found = rig.find_memory_type_index_for_image_info(&info, &auto(WRITE));
        let (image, allocation, placed) = rig.create_image(&info, &auto(WRITE)).unwrap();
        assert_eq!([found.unwrap(), placed.get_memory_type()], [expected; 2]);
        rig.destroy_image(image, &allocation);
    }
}

#[test]
fn a_full_bar_gives_way_to_unmappable_memory_only_if_a_transfer_is_allowed() {
    let rig = Rig::new(Gpu::simulated(Layout::DISCRETE_SMALL_BAR), |info| {
        info.heap_size_limits = Some(vec![vk::WHOLE_SIZE, vk::WHOLE_SIZE, MIB]);
    });
    let info = vk::BufferCreateInfo {
        size: MIB,
        ..buffer_for(Usage::UNIFORM_BUFFER)
    };
    let made = [WRITE | OR_TRANSFER, WRITE | OR_TRANSFER, WRITE]
        .map(|flags| rig.create_buffer(&info, &auto(flags | Flags::MAPPED)));
    let outcomes = made.map(|one| {
        let (buffer, allocation, info) = one.unwrap();
        rig.destroy_buffer(buffer, &allocation);
        (info.get_memory_type(), !info.get_mapped_data().is_null())
    });
    assert_eq!(outcomes, [(4, true), (1, false), (2, true)]);
}

#[test]
fn bytes_survive_an_upload_and_a_readback_through_each_auto_usage() {
    for gpu in Gpu::all() {
        let rig = Rig::new(gpu, |_| {});
        for (seed, usage) in (0..).zip([Auto, AutoPreferDevice, AutoPreferHost]) {
            let bytes = pattern(seed, 5000);
            let [source, middle, target] = [WRITE | Flags::MAPPED, Flags::NONE, RANDOM]
                .map(|flags| rig.create_buffer(&buffer_info(5000), &wish(usage, flags)))
                .map(Result::unwrap);
            // SAFETY: it is mapped, and as long as the bytes.
            unsafe { source.2.get_mapped_data().copy_from(bytes.as_ptr(), 5000) };
            rig.flush_allocation(&source.1, 0, WHOLE);
            rig.copy(&[(source.0, middle.0)], 5000);
            rig.copy(&[(middle.0, target.0)], 5000);
            let mapped = rig.map_memory(&target.1).unwrap();
            rig.invalidate_allocation(&target.1, 0, WHOLE);
            // SAFETY: as above.
            assert_same_bytes(unsafe { std::slice::from_raw_parts(mapped, 5000) }, &bytes);
            rig.unmap_memory(&target.1);
            for (buffer, allocation, _) in [source, middle, target] {
                rig.destroy_buffer(buffer, &allocation);
            }
        }
        assert_eq!(rig.refusals(), 0);
    }
}
