//! Typed reads, writes and mappings.

use std::ops::Bound;

use bytemuck::{Pod, Zeroable};
use vma_erupt::Placement;

use super::rig::{out_of_memory, refused, Rig, NON_COHERENT};
use crate::support::{assert_same_bytes, pattern, Fault, Layout, Logs};

/// A type that is aligned more strictly than any mapping promises to be.
#[derive(Clone, Copy, Debug)]
#[repr(C, align(128))]
pub struct Wide([u8; 128]);

// SAFETY: it is 128 plain bytes.
unsafe impl Zeroable for Wide {}
// SAFETY: as above, and without padding.
unsafe impl Pod for Wide {}

#[test]
fn values_of_any_type_arrive_at_their_byte_offset() {
    for rig in Rig::all() {
        let mut buffer = rig.buffer(32, Placement::readback());
        buffer.map::<u64>(..).unwrap().fill(0);
        buffer.write(4, &[1.5_f32, -2.0]).unwrap();
        buffer.map::<[u16; 2]>(24..=27).unwrap()[0] = [7, 9];
        let seen: Vec<u32> = rig
            .device_bytes(&buffer)
            .chunks(4)
            .map(bytemuck::pod_read_unaligned)
            .collect();
        let pair = bytemuck::cast([7_u16, 9]);
        assert_eq!(
            seen,
            [0, 1.5_f32.to_bits(), (-2.0_f32).to_bits(), 0, 0, 0, pair, 0]
        );
        assert_eq!(buffer.read::<f32>(4..12).unwrap(), [1.5, -2.0]);
        assert_eq!(
            buffer
                .read::<u32>((Bound::Excluded(23), Bound::Unbounded))
                .unwrap(),
            [pair, 0]
        );
        assert!(buffer.read::<u32>(32..).unwrap().is_empty());
        assert!(buffer.map::<u32>(32..).unwrap().is_empty());
        buffer.write::<u32>(32, &[]).unwrap();
    }
}

#[test]
fn bad_ranges_and_types_are_refused_and_write_nothing() {
    let rig = Rig::discrete();
    let mut buffer = rig.buffer(100, Placement::staging());
    let data = pattern(1, 100);
    buffer.write(0, &data).unwrap();
    refused(buffer.write(96, &[0_u32; 2]), "100");
    refused(buffer.write(u64::MAX, &[0_u8]), "100");
    refused(buffer.write(2, &[0_u32]), "offset 2 is not a multiple of 4");
    refused(buffer.write(0, &[()]), "has no size");
    refused(buffer.read::<()>(..), "has no size");
    refused(buffer.read::<u8>(..=100), "100");
    refused(buffer.read::<u8>(..=u64::MAX), "100");
    refused(buffer.read::<u8>(101..), "100");
    refused(
        buffer.read::<u8>((Bound::Included(8), Bound::Excluded(4))),
        "ends before it starts",
    );
    refused(
        buffer.read::<[u32; 2]>(..),
        "not a whole number of [u32; 2]",
    );
    refused(buffer.map::<u32>(2..6), "not a multiple of 4");
    refused(buffer.map::<u32>(96..104), "100");
    assert_same_bytes(&rig.device_bytes(&buffer), &data);
    assert_eq!(rig.allocator.report().unwrap().refused_calls, 12);
}

#[test]
fn a_mapping_is_aligned_for_its_type_or_refused() {
    let rig = Rig::discrete();
    let mut buffers: Vec<_> = (0..16)
        .map(|_| rig.buffer(144, Placement::staging()))
        .collect();
    for buffer in &mut buffers {
        let is_aligned = buffer
            .allocation_info()
            .get_mapped_data()
            .cast::<Wide>()
            .is_aligned();
        match is_aligned {
            true => assert_eq!(buffer.map::<Wide>(..128).unwrap().len(), 1),
            false => refused(buffer.map::<Wide>(..128), "Placement::alignment"),
        }
        buffer.write(0, &[Wide([7; 128])]).unwrap();
        assert_eq!(buffer.read::<Wide>(..128).unwrap()[0].0, [7; 128]);
    }
}

#[test]
fn writing_part_of_an_atom_keeps_what_the_gpu_wrote_beside_it() {
    for layout in [Layout::MOBILE_TILER, NON_COHERENT] {
        let rig = Rig::on(layout);
        let mut transfer = rig.transfer();
        let [before, mut buffer, after] = [(); 3].map(|()| rig.buffer(1000, Placement::readback()));
        let mut seed = 0;
        for range in [3..7, 0..1, 250..520, 256..300, 100..256, 999..1000] {
            for way in ["write", "map", "upload"] {
                seed += 1;
                let mut expected = pattern(seed, 1000);
                for target in [&before, &buffer, &after] {
                    rig.device_write(target, 0, &expected);
                }
                let (start, new) = (range.start as u64, vec![seed as u8; range.len()]);
                match way {
                    "write" => buffer.write(start, &new).unwrap(),
                    "map" => buffer
                        .map(start..range.end as u64)
                        .unwrap()
                        .copy_from_slice(&new),
                    _ => transfer.upload(&mut buffer, start, &new).unwrap(),
                }
                assert_same_bytes(&rig.device_bytes(&before), &expected);
                assert_same_bytes(&rig.device_bytes(&after), &expected);
                expected[range.clone()].copy_from_slice(&new);
                assert_same_bytes(&rig.device_bytes(&buffer), &expected);
            }
        }
    }
}

#[test]
fn a_guard_invalidates_on_entry_and_flushes_only_if_written() {
    let rig = Rig::on(NON_COHERENT);
    let mut buffer = rig.buffer(1000, Placement::readback());
    let data = pattern(1, 1000);
    rig.device_write(&buffer, 0, &data);
    assert_same_bytes(&buffer.map(..).unwrap(), &data);
    assert_eq!(rig.sim.calls("vkFlushMappedMemoryRanges"), 0);

    let logs = Logs::capture();
    rig.sim
        .fail(Fault::nth(1).of("vkFlushMappedMemoryRanges").onward());
    let mut guard = buffer.map::<u8>(..).unwrap();
    guard.fill(1);
    out_of_memory(guard.finish(), "vkFlushMappedMemoryRanges");
    assert!(logs.take_errors().is_empty());
    buffer.map::<u8>(..).unwrap().fill(2);
    assert!(logs.take_errors()[0].contains("flushing a mapping"));
    rig.sim.clear_fault();
    buffer.map::<u8>(..).unwrap().fill(3);
    assert_eq!(rig.device_bytes(&buffer), [3; 1000]);
}

#[test]
fn a_guard_keeps_every_alias_away_from_its_bytes() {
    let rig = Rig::discrete();
    let mut transfer = rig.transfer();
    let mut first = rig.buffer(256, Placement::readback().aliasable());
    let (mut alias, mut other) = (
        rig.buffer(256, first.alias(0)),
        rig.buffer(256, Placement::readback()),
    );
    let mut guard = first.map::<u8>(..).unwrap();
    guard.fill(5);
    let reason = "mapped by a guard";
    refused(alias.map::<u8>(..), reason);
    refused(alias.read::<u8>(..), reason);
    refused(alias.write(0, &[1_u8]), reason);
    refused(transfer.upload(&mut alias, 0, &[1_u8]), reason);
    refused(transfer.read_back::<u8>(&alias, ..), reason);
    refused(transfer.copy(&alias, .., &mut other, 0), reason);
    refused(transfer.copy(&other, .., &mut alias, 0), reason);
    refused(transfer.hold(&alias), reason);
    drop(guard);
    assert_eq!(alias.read::<u8>(..).unwrap(), [5; 256]);
}
