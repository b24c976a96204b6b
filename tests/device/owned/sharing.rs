//! Export and import by file descriptor.

use std::fs;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;

use erupt::vk;
use vma_erupt::{ExternalMemory, Image, ImageRegion, Placement, Pool};

use super::rig::{failed, refused, rgba, run, Rig};
use crate::support::{assert_same_bytes, pattern, Fault, Gpu, Layout, Live, Resource};

const SIZE: u64 = 8192;

fn rig(layout: Layout) -> Rig {
    Rig::new(Gpu::simulated(layout).extension(c"VK_KHR_external_memory_fd"))
}

fn import(memory: ExternalMemory) -> Placement {
    // SAFETY: each test imports on the exporter's driver, and uses one side at a time.
    unsafe { Placement::gpu_only().import(memory) }
}

/// How many descriptors of this process lead to the same file, whatever other tests have open.
fn descriptors(memory: &ExternalMemory) -> usize {
    let identity = |path| fs::metadata(path).ok().map(|file| (file.dev(), file.ino()));
    let file = identity(format!("/proc/self/fd/{}", memory.fd.as_raw_fd()).into());
    assert!(file.is_some(), "the descriptor was closed");
    let open = fs::read_dir("/proc/self/fd").unwrap().flatten();
    open.filter(|entry| identity(entry.path()) == file).count()
}

#[test]
fn a_buffer_is_shared_with_another_device_and_outlives_its_exporter() {
    for layout in [Layout::DISCRETE_NO_BAR, Layout::MOBILE_TILER] {
        let (here, there) = (rig(layout), rig(layout));
        let mut exported = here.buffer(SIZE, Placement::readback().exportable());
        let record = here.memory_of(&exported);
        assert_eq!(
            record.export_types,
            vk::ExternalMemoryHandleTypeFlags::OPAQUE_FD
        );
        assert_eq!(
            record.dedicated_to,
            Some(Resource::Buffer(exported.handle()))
        );
        let mut imported = there.buffer(SIZE, import(exported.export().unwrap()));
        assert!(there.memory_of(&imported).imported);

        let (sent, answer) = (pattern(1, SIZE as usize), pattern(2, SIZE as usize));
        let mut transfer = there.transfer();
        exported.write(0, &sent).unwrap();
        assert_same_bytes(&transfer.read_back(&imported, ..).unwrap(), &sent);
        transfer.upload(&mut imported, 0, &answer).unwrap();
        run(&mut transfer);
        assert_same_bytes(&exported.read(..).unwrap(), &answer);
        drop(exported);
        assert_eq!(here.sim.live(), Live::default());
        assert_same_bytes(&there.device_bytes(&imported), &answer);
    }
}

#[test]
fn an_image_is_shared_with_another_device() {
    let (here, there) = (rig(Layout::DISCRETE_NO_BAR), rig(Layout::DISCRETE_NO_BAR));
    let (texels, general) = (pattern(1, 64 * 64 * 4), vk::ImageLayout::GENERAL);
    let mut exported = Image::new(
        &here.allocator,
        &rgba(64),
        Placement::gpu_only().exportable(),
    )
    .unwrap();
    let mut imported = Image::new(
        &there.allocator,
        &rgba(64),
        import(exported.export().unwrap()),
    )
    .unwrap();
    let mut transfer = there.transfer();
    transfer
        .upload_image(
            &mut imported,
            ImageRegion::all(),
            &[0_u32; 64 * 64],
            general,
        )
        .unwrap();
    run(&mut transfer);
    here.transfer()
        .upload_image(&mut exported, ImageRegion::all(), &texels, general)
        .unwrap();
    assert_same_bytes(
        &transfer
            .read_back_image(&imported, ImageRegion::all())
            .unwrap(),
        &texels,
    );
}

#[test]
fn no_failure_of_an_import_leaks_a_descriptor_or_closes_one_twice() {
    let rig = rig(Layout::DISCRETE_NO_BAR);
    let exported = rig.buffer(SIZE, Placement::staging().exportable());
    let witness = exported.export().unwrap();
    let (open, live) = (descriptors(&witness), rig.sim.live());
    let mut failures = Vec::new();
    for nth in 1.. {
        // SAFETY: it was exported from such a buffer, and nothing accesses either.
        let placement = unsafe { Placement::staging().import(exported.export().unwrap()) };
        rig.sim.fail(Fault::nth(nth).onward());
        let outcome = rig.try_buffer(SIZE, placement.clone()).map(drop);
        let fired = rig.sim.clear_fault();
        assert_eq!(outcome.is_err(), fired.is_some());
        assert_eq!(descriptors(&witness), open + 1, "{fired:?}");
        drop(rig.buffer(SIZE, placement));
        assert_eq!(
            (descriptors(&witness), rig.sim.live()),
            (open, live),
            "{fired:?}"
        );
        let Some(function) = fired else { break };
        failures.push(function);
    }
    assert!(
        failures.contains(&"vkAllocateMemory") && failures.contains(&"vkMapMemory"),
        "{failures:?}"
    );
}

#[test]
fn sharing_that_cannot_work_is_refused() {
    let exportable = || Placement::gpu_only().exportable();
    refused(
        Rig::discrete().try_buffer(SIZE, exportable()),
        "VK_KHR_external_memory_fd",
    );

    let rig = rig(Layout::DISCRETE_NO_BAR);
    let pool = Pool::for_buffers(&rig.allocator, Default::default(), Placement::gpu_only())
        .build()
        .unwrap();
    refused(
        rig.buffer(SIZE, Placement::gpu_only()).export(),
        "Placement::exportable",
    );
    refused(
        rig.try_buffer(SIZE, exportable().pool(&pool)),
        "neither in a pool nor aliasable",
    );
    refused(
        rig.try_buffer(SIZE, exportable().aliasable()),
        "neither in a pool nor aliasable",
    );

    let exported = rig.buffer(SIZE, exportable());
    let witness = exported.export().unwrap();
    let open = descriptors(&witness);
    refused(
        rig.try_buffer(2 * SIZE, import(exported.export().unwrap())),
        "create it as the exporter did",
    );
    let right = exported.export().unwrap();
    let wrong_type = ExternalMemory::new(right.fd, right.size, 40);
    refused(rig.try_buffer(SIZE, import(wrong_type)), "40");
    rig.sim.fail(Fault::nth(1).of("vkGetMemoryFdKHR"));
    failed(
        exported.export(),
        vk::Result::ERROR_TOO_MANY_OBJECTS,
        "vkGetMemoryFdKHR",
    );
    assert_eq!(descriptors(&witness), open);
}

#[test]
fn an_alias_cannot_be_made_exportable() {
    let rig = rig(Layout::DISCRETE_NO_BAR);
    let shared = rig.buffer(SIZE, Placement::gpu_only().aliasable());
    refused(
        rig.try_buffer(16, shared.alias(0).exportable()),
        "no placement options",
    );
}

#[test]
fn a_rejected_import_keeps_the_drivers_code() {
    let rig = rig(Layout::DISCRETE_NO_BAR);
    let exported = rig.buffer(SIZE, Placement::gpu_only().exportable());
    let placement = import(exported.export().unwrap());
    let code = vk::Result::ERROR_INVALID_EXTERNAL_HANDLE;
    rig.sim
        .fail(Fault::nth(1).of("vkAllocateMemory").onward().with(code));
    failed(rig.try_buffer(SIZE, placement), code, "vkAllocateMemory");
    rig.sim.clear_fault();
}

#[test]
fn a_shared_image_cannot_be_preinitialized() {
    let rig = rig(Layout::DISCRETE_NO_BAR);
    let exportable = Placement::gpu_only().exportable();
    let exported = Image::new(&rig.allocator, &rgba(8), exportable.clone()).unwrap();
    let info = vk::ImageCreateInfo {
        initial_layout: vk::ImageLayout::PREINITIALIZED,
        ..rgba(8)
    };
    for placement in [exportable, import(exported.export().unwrap())] {
        refused(
            Image::new(&rig.allocator, &info, placement),
            "initial_layout UNDEFINED",
        );
    }
    assert_eq!(rig.sim.calls("vkCreateImage"), 1);
}

#[test]
fn movable_adds_no_usage_to_a_shared_image_on_either_side() {
    let rig = rig(Layout::DISCRETE_NO_BAR);
    let usage = vk::ImageUsageFlags::SAMPLED;
    let info = vk::ImageCreateInfo { usage, ..rgba(8) };
    let create = |placement: Placement| Image::new(&rig.allocator, &info, placement).unwrap();
    let exported = create(Placement::gpu_only().exportable().movable());
    let imported = create(import(exported.export().unwrap()).movable());
    let blocks = rig.allocator.report().unwrap().blocks;
    let usages = blocks.iter().map(|block| block.allocations[0].usage);
    assert_eq!(Vec::from_iter(usages), [usage.bits(); 2]);
    let read = rig
        .transfer()
        .read_back_image::<u8>(&imported, ImageRegion::all());
    refused(read, "lacks TRANSFER_SRC");
}
