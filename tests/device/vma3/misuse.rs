//! Mistakes that abort vk-mem-3-erupt in a debug build, and corrupt it in a release build.

use std::fmt::Debug;

use erupt::vk;
use vma3_erupt::{
    AllocationCreateFlags as Flags, Allocator, AllocatorPoolCreateFlags, AllocatorPoolCreateInfo,
    DefragmentationFlags, DefragmentationMoveOperation as Operation, MemoryUsage, Result,
};

use super::rig::*;
use crate::support::Logs;

impl Rig {
    /// Runs a call that must count as one refusal, and change nothing.
    #[track_caller]
    fn refused<T>(&self, call: impl FnOnce() -> T) -> T {
        let state = || (self.build_stats_string(true).unwrap(), self.gpu.sim.live());
        let (before, count) = (state(), self.refusals());
        let outcome = call();
        assert_eq!((state(), self.refusals()), (before, count + 1));
        outcome
    }

    #[track_caller]
    fn refuses<T: Debug>(&self, text: &str, call: impl FnOnce() -> Result<T>) {
        assert_refused(self.refused(call), text);
    }

    #[track_caller]
    fn logs<T>(&self, text: &str, call: impl FnOnce() -> T) {
        let logs = Logs::capture();
        self.refused(call);
        let lines = logs.take_errors();
        assert!(lines.len() == 1 && lines[0].contains(text), "{lines:?}");
    }
}

#[test]
fn flags_that_contradict_each_other() {
    let rig = Rig::on(LARGE_DISCRETE);
    // SAFETY: calls refuse bits that they do not know.
    let unknown = [8, 1 << 31].map(|bit| unsafe { Flags::from_bits_unchecked(bit) });
    for (flags, text) in [
        (WRITE | RANDOM, "choose one"),
        (OR_TRANSFER, "ALLOW_TRANSFER_INSTEAD needs"),
        (Flags::MAPPED, "MAPPED with an Auto usage"),
        (Flags::DEDICATED_MEMORY | Flags::NEVER_ALLOCATE, "drop one"),
        (Flags::UPPER_ADDRESS, "linear pool"),
        (unknown[0], "does not know"),
        (unknown[1], "does not know"),
    ] {
        rig.refuses(text, || rig.create_buffer(&buffer_info(64), &auto(flags)));
        rig.refuses(text, || rig.create_image(&image_info(8), &auto(flags)));
    }
}

#[test]
fn an_auto_usage_without_a_create_info() {
    let rig = Rig::on(LARGE_DISCRETE);
    let (item, text) = (rig.item(&auto(Flags::NONE), 0), "needs the create-info");
    for usage in [MemoryUsage::Auto, MemoryUsage::AutoPreferHost] {
        let (wish, needs) = (wish(usage, WRITE), needs(64, 1));
        rig.refuses(text, || rig.find_memory_type_index(!0, &wish));
        rig.refuses(text, || rig.allocate_memory(&needs, &wish));
        rig.refuses(text, || rig.allocate_memory_pages(&needs, &wish, 2));
        rig.refuses(text, || rig.allocate_memory_for_buffer(item.buffer, &wish));
    }
    rig.check_and_destroy([item]);
}

#[test]
fn the_checks_of_the_main_crate_hold_here() {
    let rig = Rig::on(LARGE_DISCRETE);
    let [stale, live] = [0, 1].map(|seed| rig.item(&auto(Flags::NONE), seed));
    let (buffer, allocation) = (stale.buffer, stale.allocation);
    rig.check_and_destroy([stale]);
    rig.logs("freed", || rig.destroy_buffer(buffer, &allocation));
    rig.refuses("freed", || rig.get_allocation_info(&allocation));
    rig.refuses("HOST_ACCESS", || rig.map_memory(&live.allocation));
    let (plain, null) = (Default::default(), vk::Image::default());
    rig.refuses("size is 0", || rig.create_buffer(&buffer_info(0), &plain));
    rig.refuses("is null", || rig.allocate_memory_for_image(null, &plain));
    let odd = AllocatorPoolCreateInfo {
        min_allocation_alignment: 24,
        ..Default::default()
    };
    rig.refuses("power of two", || rig.create_pool(&odd));
    rig.check_and_destroy([live]);
}

#[test]
fn a_defragmentation_that_cannot_begin() {
    let rig = Rig::on(LARGE_DISCRETE);
    let mut two = unlimited(None);
    two.flags = DefragmentationFlags::ALGORITHM_FAST | DefragmentationFlags::ALGORITHM_FULL;
    rig.refuses("not one algorithm", || rig.begin_defragmentation(&two));

    let linear = AllocatorPoolCreateInfo {
        flags: AllocatorPoolCreateFlags::LINEAR_ALGORITHM,
        ..Default::default()
    };
    let pool = rig.create_pool(&linear).unwrap();
    let begin = || rig.begin_defragmentation(&unlimited(Some(&pool)));
    let not_present = vk::Result::ERROR_FEATURE_NOT_PRESENT;
    assert_failed(rig.refused(begin), not_present, "linear pool");
    rig.destroy_pool(&pool);
    rig.refuses("already destroyed", begin);

    let pool = rig.create_pool(&Default::default()).unwrap();
    let mut context = rig.begin_defragmentation(&unlimited(Some(&pool))).unwrap();
    rig.destroy_pool(&pool);
    rig.refuses("already destroyed", || {
        rig.begin_defragmentation_pass(&mut context)
    });
}

#[test]
fn calls_out_of_turn_leave_the_pass_as_it_was() {
    let rig = Rig::on(LARGE_DISCRETE);
    let items = rig.scattered(&auto(Flags::NONE));
    let mut info = unlimited(None);
    info.max_allocations_per_pass = 2;
    let context = &mut rig.begin_defragmentation(&info).unwrap();
    let mut pass = rig.next_pass(context).unwrap();
    (pass.moves_mut().iter_mut()).for_each(|one| one.operation = Operation::Ignore);
    let first = pass.moves()[0].clone();

    rig.logs("being moved", || rig.free_memory(&first.src_allocation));
    rig.logs("being moved", || rig.free_memory(&first.dst_tmp_allocation));
    rig.refuses("has not ended", || rig.begin_defragmentation_pass(context));
    let mut edited = pass.clone();
    edited.moves_mut()[1] = first.clone();
    rig.refuses("not the moves", || {
        rig.end_defragmentation_pass(context, &mut edited)
    });
    let other = Allocator::new(&allocator_info(&rig.gpu)).unwrap();
    let elsewhere = other.end_defragmentation_pass(context, &mut pass);
    assert_refused(elsewhere, "another allocator");

    // A second defragmentation leaves both ends of these moves alone.
    let rival = &mut rig.begin_defragmentation(&unlimited(None)).unwrap();
    let mut rivals = rig.next_pass(rival).unwrap();
    for one in rivals.moves_mut() {
        assert!(![first.src_allocation, first.dst_tmp_allocation].contains(&one.src_allocation));
        one.operation = Operation::Ignore;
    }
    rig.end_defragmentation_pass(rival, &mut rivals).unwrap();

    rig.end_defragmentation_pass(context, &mut pass).unwrap();
    rig.refuses("freed", || rig.map_memory(&first.dst_tmp_allocation));
    rig.refuses("already ended", || {
        rig.end_defragmentation_pass(context, &mut pass)
    });
    let mut next = rig.next_pass(context).unwrap();
    rig.refuses("not the moves", || {
        rig.end_defragmentation_pass(context, &mut pass)
    });
    (next.moves_mut().iter_mut()).for_each(|one| one.operation = Operation::Ignore);
    rig.end_defragmentation_pass(context, &mut next).unwrap();
    rig.end_defragmentation(context);
    rig.logs("already ended", || rig.end_defragmentation(context));
    rig.refuses("already ended", || rig.begin_defragmentation_pass(context));
    rig.check_and_destroy(items);
}

#[test]
fn a_pass_that_is_abandoned_is_called_off() {
    let (rig, logs) = (Rig::on(LARGE_DISCRETE), Logs::capture());
    let items = rig.scattered(&auto(Flags::NONE));
    for is_ended in [true, false] {
        let mut context = rig.begin_defragmentation(&unlimited(None)).unwrap();
        let moves = rig.next_pass(&mut context).unwrap().moves().len() as u32;
        assert_eq!(rig.totals().allocationCount, 16 + moves);
        if is_ended {
            assert_eq!(rig.end_defragmentation(&mut context).allocations_moved, 0);
        }
        drop(context);
        assert!(matches!(&logs.take_errors()[..], [line] if line.contains("had not ended")));
        assert_eq!(rig.totals().allocationCount, 16);
    }
    rig.check_and_destroy(items);
    assert_eq!(rig.refusals(), 2);
}
