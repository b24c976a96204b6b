//! Virtual blocks, which need no device.

use std::collections::VecDeque;
use std::fmt::Debug;

use vma_erupt::{erupt::vk, ErrorKind, Result, VirtualAllocation, VirtualBlock};

const ALGORITHMS: [fn(u64) -> Result<VirtualBlock>; 2] = [VirtualBlock::new, VirtualBlock::linear];
const NO_ROOM: &str = "ERROR_OUT_OF_DEVICE_MEMORY: no room";

const _: () = {
    const fn shared<T: Send + Sync>() {}
    shared::<(VirtualBlock, VirtualAllocation)>();
};

#[track_caller]
fn assert_error<T: Debug>(result: Result<T>, text: &str) {
    let message = result.unwrap_err().to_string();
    assert!(message.contains(text), "no {text:?} in: {message}");
}

#[test]
fn bad_sizes_and_alignments_are_errors() {
    for create in ALGORITHMS {
        assert_error(create(0), "size is 0");
        assert_error(create((1 << 37) + 1), "from 1 to 137438953472");
        let mut block = create(100).unwrap();
        assert_error(block.allocate(0, 1), "size is 0");
        assert_error(block.allocate(1, 0), "power of two");
        assert_error(block.allocate(1, 12), "power of two");
        assert_error(block.allocate(101, 1), NO_ROOM);
        assert_error(block.allocate(u64::MAX, 1), NO_ROOM);
        assert!(block.is_empty());
        assert_eq!(block.allocate(1, 1 << 63).unwrap().offset(), 0);
        assert_error(block.allocate(1, 1 << 63), NO_ROOM);
    }
    assert_error(
        VirtualBlock::new(100).unwrap().allocate_upper(1, 1),
        "VirtualBlock::linear",
    );
}

#[test]
fn stale_and_foreign_handles_free_nothing() {
    for create in ALGORITHMS {
        let (mut block, mut other) = (create(100).unwrap(), create(100).unwrap());
        let freed = block.allocate(100, 1).unwrap();
        block.free(freed).unwrap();
        let cleared = block.allocate(100, 1).unwrap();
        block.clear();
        let live = block.allocate(100, 1).unwrap();
        for handle in [freed, cleared, other.allocate(100, 1).unwrap()] {
            assert_error(
                block.free(handle),
                "already freed, or belongs to another block",
            );
        }
        assert_error(block.allocate(1, 1), NO_ROOM);
        block.free(live).unwrap();
        assert!(block.is_empty());
    }
}

#[test]
fn blocks_from_the_smallest_to_the_largest_can_be_used_whole() {
    let sizes = (0..=37)
        .flat_map(|shift| [(1 << shift) - 1, 1 << shift])
        .skip(1);
    for size in sizes {
        for create in ALGORITHMS {
            let mut block = create(size).unwrap();
            let whole = block.allocate(size, 1).unwrap();
            assert_eq!((whole.offset(), whole.size()), (0, size));
            assert_error(block.allocate(1, 1), NO_ROOM);
            block.free(whole).unwrap();
            assert_eq!(block.statistics().largest_free_range, size);
        }
    }
}

#[test]
fn a_huge_freed_range_is_found_again() {
    let mut block = VirtualBlock::new(1 << 37).unwrap();
    let huge = block.allocate((1 << 37) - 1, 1).unwrap();
    block.allocate(1, 1).unwrap();
    block.free(huge).unwrap();
    assert_eq!(block.allocate(1 << 36, 1).unwrap().offset(), 0);
}

#[test]
fn a_linear_block_is_a_ring_or_a_double_stack_but_not_both_at_once() {
    let mut block = VirtualBlock::linear(100).unwrap();
    let mut ring: VecDeque<_> = (0..3).map(|_| block.allocate(30, 1).unwrap()).collect();
    block.free(ring.pop_front().unwrap()).unwrap();
    let wrapped = block.allocate(30, 1).unwrap();
    assert_eq!(wrapped.offset(), 0);
    assert_error(block.allocate_upper(5, 1), "wrapped around as a ring");

    for allocation in ring {
        block.free(allocation).unwrap();
    }
    assert_eq!(block.allocate_upper(5, 8).unwrap().offset(), 88);
    assert_eq!(block.allocate_upper(8, 1).unwrap().offset(), 80);
    assert_error(block.allocate(51, 1), NO_ROOM);
    assert_eq!(block.allocate(50, 1).unwrap().offset(), 30);
    assert_error(block.allocate_upper(1, 1), NO_ROOM);
}

/// The ranges between `live`, which must not overlap.
fn gaps(live: &[VirtualAllocation], size: u64) -> Vec<(u64, u64)> {
    let mut ranges: Vec<_> = live
        .iter()
        .map(|range| (range.offset(), range.offset() + range.size()))
        .collect();
    ranges.extend([(0, 0), (size, size)]);
    ranges.sort_unstable();
    let gaps = ranges.windows(2).map(|pair| (pair[0].1, pair[1].0));
    gaps.inspect(|(start, end)| assert!(start <= end, "{start} overlaps {end}"))
        .filter(|(start, end)| start < end)
        .collect()
}

fn assert_matches_model(block: &VirtualBlock, live: &[VirtualAllocation], gaps: &[(u64, u64)]) {
    let bytes: u64 = live.iter().map(VirtualAllocation::size).sum();
    let statistics = block.statistics();
    assert_eq!(
        (statistics.allocation_count, statistics.allocation_bytes),
        (live.len(), bytes)
    );
    assert_eq!(statistics.free_range_count, gaps.len());
    let largest = gaps.iter().map(|(start, end)| end - start).max();
    assert_eq!(statistics.largest_free_range, largest.unwrap_or(0));

    let dump: serde_json::Value = serde_json::from_str(&block.build_stats_string(true)).unwrap();
    assert_eq!(dump["Stats"]["AllocationCount"], live.len());
    assert_eq!(dump["Stats"]["AllocationBytes"], bytes);
    let listed = dump["Details"]["Suballocations"].as_array().unwrap().iter();
    assert_eq!(
        listed.filter(|range| range["Type"] != "FREE").count(),
        live.len()
    );
}

#[test]
fn random_operations_agree_with_a_model() {
    const SIZE: u64 = 10_000;
    for seed in 0..40 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (is_linear, uses_upper) = (seed % 2 == 1, seed % 4 == 3);
        let mut block = ALGORITHMS[usize::from(is_linear)](SIZE).unwrap();
        let (mut live, mut allocated) = (Vec::new(), 0);
        for step in 0..3000 {
            let free = gaps(&live, SIZE);
            if step % 50 == 0 {
                assert_matches_model(&block, &live, &free);
            }
            if random.u32(..1000) == 0 {
                block.clear();
                live.clear();
            } else if !live.is_empty() && random.u8(..100) < 47 {
                let position =
                    [0, 0, live.len() - 1, random.usize(..live.len())][random.usize(..4)];
                block.free(live.remove(position)).unwrap();
            } else {
                let (size, alignment) = (random.u64(1..400), 1 << random.u32(..8));
                let outcome = match uses_upper && random.u8(..8) == 0 {
                    true => block.allocate_upper(size, alignment),
                    false => block.allocate(size, alignment),
                };
                match outcome {
                    Ok(range) => {
                        assert_eq!((range.offset() % alignment, range.size()), (0, size));
                        live.push(range);
                        allocated += 1;
                    }
                    Err(_) if is_linear => assert!(!live.is_empty(), "seed {seed}"),
                    Err(error) => {
                        assert_eq!(
                            *error.kind(),
                            ErrorKind::Vulkan(vk::Result::ERROR_OUT_OF_DEVICE_MEMORY)
                        );
                        let fits = |&(start, end): &(u64, u64)| {
                            start.next_multiple_of(alignment) + size <= end
                        };
                        assert!(!free.iter().any(fits), "seed {seed}: {error}");
                    }
                }
            }
        }
        assert!(
            allocated > 1000,
            "seed {seed} allocated only {allocated} times"
        );
    }
}
