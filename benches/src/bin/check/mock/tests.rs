//! Shows that each rule can be broken, and that each excuse ends where there is room.

use erupt::vk::{BufferUsageFlags, ImageUsageFlags};
use vma_erupt::{AllocationCreateFlags as Flags, MemoryUsage};

use super::{driver::base_address, *};
use crate::{
    layout::{Layout, KIB, MIB},
    request::Request,
};

const PAGE: u64 = 64 * KIB;
const DEVICE: u32 = 1;
const BAR: u32 = 4;
const BAR_BYTES: u64 = 256 * MIB;

fn driver(change: impl FnOnce(&mut Config)) -> Driver {
    let mut config = Config::new(Layout::LARGE_PAGES.into());
    change(&mut config);
    Driver::new(Rc::new(config))
}

fn in_bar(shape: Shape) -> Request {
    Request {
        type_bits: 1 << BAR,
        ..Request::new(shape, MemoryUsage::Unknown)
    }
}

fn buffer(size: u64) -> Request {
    in_bar(Shape::Buffer {
        size,
        usage: BufferUsageFlags::VERTEX_BUFFER,
    })
}

fn image(size: u64) -> Request {
    in_bar(Shape::image(
        size,
        Tiling::Optimal,
        ImageUsageFlags::SAMPLED,
    ))
}

fn with(flags: Flags, request: Request) -> Request {
    Request { flags, ..request }
}

fn place(driver: &mut Driver, memory: u64, offset: u64, request: Request) -> Spot {
    let (spot, demand) = (Spot { memory, offset }, request.demand(&driver.config));
    let resource = driver.create_resource(request.shape);
    driver.bind(resource, spot);
    driver.occupy(
        spot,
        &demand,
        Some(resource),
        base_address(memory) + offset as usize,
    );
    spot
}

fn excuse(driver: &Driver, request: Request) -> Option<Excuse> {
    match driver.judge_allocation(&request.demand(&driver.config)) {
        Verdict::Excused(excuse) => Some(excuse),
        Verdict::HadRoom { .. } => None,
    }
}

/// `act` gets a mapped MiB of the BAR, with a mapped buffer on its second page.
#[track_caller]
fn breaks<T>(rule: Rule, act: impl FnOnce(&mut Driver, u64) -> T) {
    let mut driver = driver(|config| {
        config.dedication = Dedication::Required;
        config.heap_limits = Some(vec![MIB, u64::MAX, u64::MAX]);
    });
    let memory = driver.allocate(BAR, MIB, None).unwrap();
    driver.map(memory).unwrap();
    place(
        &mut driver,
        memory,
        PAGE + KIB,
        with(Flags::MAPPED, buffer(KIB)),
    );
    assert!(driver.take_violations().is_empty());
    act(&mut driver, memory);
    let violations = driver.take_violations();
    assert!(
        violations.iter().any(|it| it.rule == rule),
        "{violations:?}"
    );
}

#[test]
fn bad_placements_are_violations() {
    breaks(Rule::Overlap, |it, memory| {
        place(it, memory, PAGE + 4, buffer(KIB))
    });
    breaks(Rule::Misaligned, |it, memory| {
        place(it, memory, 2, buffer(KIB))
    });
    breaks(Rule::OutOfBounds, |it, memory| {
        place(it, memory, MIB - 4, buffer(8))
    });
    breaks(Rule::SharedPage, |it, memory| {
        place(it, memory, PAGE, image(KIB))
    });
    breaks(Rule::SharedPage, |it, memory| {
        place(it, memory, 2 * PAGE - KIB, image(KIB))
    });
    breaks(Rule::WrongMemoryType, |it, _| {
        let memory = it.allocate(DEVICE, MIB, None).unwrap();
        place(it, memory, 0, buffer(KIB))
    });
    breaks(Rule::WrongPool, |it, _| {
        it.serving_pool = Some(1);
        let memory = it.allocate(BAR, MIB, None).unwrap();
        place(it, memory, 0, buffer(KIB))
    });
}

#[test]
fn bad_binds_are_violations() {
    breaks(Rule::DedicatedToAnother, |it, _| {
        let owner = it.create_resource(buffer(KIB).shape);
        let memory = it.allocate(BAR, KIB, Some(owner)).unwrap();
        place(it, memory, 0, buffer(KIB))
    });
    breaks(Rule::NotDedicated, |it, memory| {
        let shape = Shape::image(KIB, Tiling::Optimal, ImageUsageFlags::STORAGE);
        place(it, memory, 0, in_bar(shape))
    });
    breaks(Rule::BoundTwice, |it, memory| {
        let resource = it.create_resource(buffer(KIB).shape);
        [0, KIB].map(|offset| it.bind(resource, Spot { memory, offset }))
    });
    breaks(Rule::BoundElsewhere, |it, memory| {
        let unbound = it.create_resource(buffer(KIB).shape);
        it.house(
            Spot {
                memory,
                offset: PAGE + KIB,
            },
            unbound,
        )
    });
}

#[test]
fn misuse_of_memory_objects_is_a_violation() {
    breaks(Rule::LargerThanHeap, |it, _| {
        it.allocate(BAR, BAR_BYTES + 1, None)
    });
    breaks(Rule::OverHeapLimit, |it, _| {
        it.allocate(DEVICE, MIB + 1, None)
    });
    breaks(Rule::MappedTwice, |it, memory| it.map(memory));
    breaks(Rule::UnmappedInUse, |it, memory| it.unmap(memory));
    breaks(Rule::NotMapped, |it, memory| {
        [(); 2].map(|()| it.unmap(memory))
    });
    breaks(Rule::WrongAddress, |it, memory| {
        it.hold_mapping(
            Spot {
                memory,
                offset: PAGE + KIB,
            },
            0,
        )
    });
    breaks(Rule::BadFlushRange, |it, memory| it.flush(memory, 0, 63));
    breaks(Rule::FreedInUse, |it, memory| it.free(memory));
    breaks(Rule::UnknownHandle, |it, memory| it.free(memory + 100));
    breaks(Rule::Leak, |it, _| it.check_for_leaks());
}

#[test]
fn a_remainder_or_an_empty_block_is_room() {
    let mut driver = driver(|_| {});
    let memory = driver.allocate(BAR, BAR_BYTES - MIB, None).unwrap();
    assert_eq!(
        excuse(&driver, with(Flags::DEDICATED_MEMORY, buffer(BAR_BYTES))),
        None
    );
    place(&mut driver, memory, 0, buffer(BAR_BYTES - MIB));
    assert_eq!(excuse(&driver, buffer(MIB)), None);
    assert_eq!(excuse(&driver, buffer(MIB + 4)), Some(Excuse::Full));
    let never = with(Flags::NEVER_ALLOCATE, buffer(KIB));
    assert_eq!(excuse(&driver, never), Some(Excuse::NeverAllocate));
}

#[test]
fn a_gap_is_room_for_what_may_share_its_pages() {
    let mut driver = driver(|_| {});
    let memory = driver.allocate(BAR, BAR_BYTES, None).unwrap();
    place(&mut driver, memory, 0, image(8 * KIB));
    place(&mut driver, memory, PAGE, buffer(BAR_BYTES - PAGE));
    assert_eq!(excuse(&driver, image(56 * KIB)), None);
    assert_eq!(
        excuse(&driver, with(Flags::NEVER_ALLOCATE, image(KIB))),
        None
    );
    assert_eq!(excuse(&driver, image(57 * KIB)), Some(Excuse::Full));
    assert_eq!(excuse(&driver, buffer(4)), Some(Excuse::Fragmented));
}

#[test]
fn a_linear_pool_has_room_only_in_its_order() {
    for linear in [false, true] {
        let pool = Pool {
            id: 1,
            memory_type: BAR,
            block_size: 3 * KIB,
            min_blocks: 1,
            max_blocks: 1,
            linear,
        };
        let request = Request {
            pool: Some(pool),
            ..buffer(KIB)
        };
        let mut driver = driver(|_| {});
        driver.serving_pool = Some(pool.id);
        let memory = driver.allocate(BAR, pool.block_size, None).unwrap();
        let spots = [0, KIB, 2 * KIB].map(|offset| place(&mut driver, memory, offset, request));
        assert_eq!(excuse(&driver, request), Some(Excuse::PoolFull));
        driver.vacate(spots[1]);
        assert_eq!(excuse(&driver, request), linear.then_some(Excuse::PoolFull));
        driver.vacate(spots[0]);
        assert_eq!(excuse(&driver, request), None);
    }
}

#[test]
fn only_mappings_in_use_count_against_the_limit() {
    let mut driver = driver(|config| config.max_mapped_bytes = Some(MIB));
    let [first, second] = [(); 2].map(|()| driver.allocate(BAR, MIB, None).unwrap());
    let mapped = with(Flags::MAPPED, buffer(MIB));
    driver.map(first).unwrap();
    assert!(driver.map(second).is_err());
    let spot = place(&mut driver, first, 0, mapped);
    assert_eq!(excuse(&driver, mapped), Some(Excuse::MappingLimit));
    assert_eq!(
        driver.judge_mapping(second),
        Verdict::Excused(Excuse::MappingLimit)
    );
    driver.release_mapping(spot);
    assert_eq!(excuse(&driver, mapped), None);
    assert!(matches!(
        driver.judge_mapping(second),
        Verdict::HadRoom { .. }
    ));
}
