//! The calls that move resources, among few and among many. Each checks that it does what its row says.

use std::{mem::ManuallyDrop, sync::Arc};

use vma_erupt::{
    erupt::vk, Allocator, Buffer, Defragmenter, Frames, Placement, Residency, Transfer,
};
use vma_erupt_bench::{Gauge, Gpu, Result, Session, Stopwatch};

const SIZE: u64 = 2048;
/// The buffers that a frame uses, and how many of them are new in each.
const IN_VIEW: usize = 1_000;
const SPEED: usize = 64;
const MOVES_A_PASS: u32 = 64;
const FEW_MOVABLE: usize = 1_000;

type Run = fn(&Gpu, &Session) -> Result<()>;

/// What runs the session's row, if it is one of these.
pub fn row(session: &Session) -> Option<Run> {
    Some(match session.row.name.trim_end_matches("-many") {
        "update-idle" => |gpu, session| update(gpu, session, Demand::Fits),
        "update-busy" => |gpu, session| update(gpu, session, Demand::Moves),
        "update-full" => |gpu, session| update(gpu, session, Demand::Exceeds),
        "pass-idle" => |gpu, session| begin_pass(gpu, session, usize::MAX, false),
        "pass-busy" => |gpu, session| begin_pass(gpu, session, usize::MAX, true),
        "pass-plain" => |gpu, session| begin_pass(gpu, session, FEW_MOVABLE, true),
        _ => return None,
    })
}

/// No scale applies: a smaller scene would have no work to do.
fn live(session: &Session) -> usize {
    match session.row.growth {
        Some(_) => 100_000,
        None => 10_000,
    }
}

fn buffer(allocator: &Arc<Allocator>, placement: Placement) -> Buffer {
    let usage = vk::BufferUsageFlags::VERTEX_BUFFER;
    Buffer::new(allocator, SIZE, usage, placement).unwrap()
}

fn queue_and_transfer(allocator: &Arc<Allocator>) -> Result<(vk::Queue, Transfer)> {
    // SAFETY: the device was created with this queue, and only this thread uses it.
    unsafe {
        let queue = allocator.device().get_device_queue(0, 0);
        Ok((queue, Transfer::new(allocator, queue, 0)?))
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Demand {
    /// All is in video memory.
    Fits,
    /// Half is, and the view keeps coming to what is not.
    Moves,
    /// Half is, and every frame uses all.
    Exceeds,
}

fn update(gpu: &Gpu, session: &Session, demand: Demand) -> Result<()> {
    let live = live(session);
    let budget = live as u64 * SIZE * if demand == Demand::Fits { 4 } else { 1 } / 2;
    let allocator = ManuallyDrop::new(crate::two_heaps::allocator(gpu, budget)?);
    let (queue, mut transfer) = queue_and_transfer(&allocator)?;
    let mut residency = Residency::new(&allocator)?;
    let info = vk::FenceCreateInfoBuilder::new().flags(vk::FenceCreateFlags::SIGNALED);
    // SAFETY: as for the transfer, and the info has no pointers.
    let (mut frames, fence) = unsafe {
        let fence = allocator.device().create_fence(&info, None).result()?;
        (Frames::new(&allocator, queue)?, fence)
    };
    let create = |key| buffer(&allocator, Placement::gpu_only().evictable(key as u64));
    let mut scene = ManuallyDrop::new(Vec::from_iter((0..live).map(create)));
    // The view starts in the half that has spilled, and neighbours in it do not share blocks.
    scene.reverse();
    let mut rng = fastrand::Rng::with_seed(session.settings.seed);
    (scene.chunks_mut(live / 2)).for_each(|half| rng.shuffle(half));

    let mut first = 0;
    let mut frame = |stopwatch: Option<&mut Stopwatch>| {
        // SAFETY: every frame is skipped, and the fence is never destroyed.
        unsafe { frames.begin_frame(fence) }.unwrap();
        let mut moves = 0;
        let mut update = || {
            moves = residency
                .update(&frames, &mut transfer)
                .unwrap()
                .moves
                .len()
        };
        match stopwatch {
            Some(stopwatch) => stopwatch.time(|_| update()),
            None => update(),
        }
        let in_view = if demand == Demand::Exceeds {
            live
        } else {
            IN_VIEW
        };
        (first..first + in_view).for_each(|at| frames.reads(&scene[at % live]).unwrap());
        first += SPEED;
        transfer.submit().unwrap().wait().unwrap();
        moves as u64
    };
    (0..300).for_each(|_| _ = frame(None));
    session.serve(|order| {
        let mut stopwatch = Stopwatch::new(order);
        let moves: u64 = (0..order.operations)
            .map(|_| frame(Some(&mut stopwatch)))
            .sum();
        let expected = 2 * SPEED as u64 * order.operations * u64::from(demand == Demand::Moves);
        assert!(moves.abs_diff(expected) <= expected / 4, "{moves} moves");
        stopwatch.finish(order.operations, Gauge::ZERO)
    })
}

/// Each pass is dropped, so that the next finds as much to do.
fn begin_pass(gpu: &Gpu, session: &Session, movable: usize, has_holes: bool) -> Result<()> {
    let live = live(session);
    let allocator = ManuallyDrop::new(crate::two_heaps::allocator(gpu, 2 << 30)?);
    let (_, mut transfer) = queue_and_transfer(&allocator)?;
    let create = |count, placement: Placement| {
        let copies = 1 + usize::from(has_holes);
        let all = (0..count * copies).map(|_| buffer(&allocator, placement.clone()));
        (Vec::from_iter(all), copies)
    };
    let movable = create(live.min(movable), Placement::gpu_only().movable());
    let unmovable = create(live - movable.0.len() / movable.1, Placement::gpu_only());
    let thin = |(all, copies): (Vec<_>, _)| Vec::from_iter(all.into_iter().step_by(copies));
    let _scene = ManuallyDrop::new([unmovable, movable].map(thin));

    let mut defragmenter = Defragmenter::new(&allocator).max_moves_per_pass(MOVES_A_PASS);
    while let Some(pass) = defragmenter
        .begin_pass(&mut transfer)?
        .filter(|_| !has_holes)
    {
        transfer.submit()?;
        drop(pass.finish()?);
    }
    session.serve(|order| {
        let mut stopwatch = Stopwatch::new(order);
        for _ in 0..order.operations {
            let mut pass = None;
            stopwatch.time(|_| pass = defragmenter.begin_pass(&mut transfer).unwrap());
            assert_eq!(pass.is_some(), has_holes);
        }
        stopwatch.finish(order.operations, Gauge::ZERO)
    })
}
