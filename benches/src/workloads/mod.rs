//! The timed loops, and the threads that run them.

mod crew;
mod loader;
mod player;
mod stall;

use std::hint::black_box;

use crate::{
    resources::{Buffers, Kind},
    session::Session,
    Contender, Result, Stopwatch,
};

use crew::Rendezvous;
pub(crate) use loader::create_while_destroying;
use player::Player;
pub(crate) use stall::play_during_stalls;

/// Plays the row's pattern on `threads` threads at once, each with resources of its own.
///
/// The peak asked for is the sum of the threads' peaks, which does not depend on scheduling.
pub(crate) fn play<C: Contender, K: Kind<C>>(
    contender: &C,
    threads: u64,
    session: &Session,
) -> Result<()> {
    let start_line = &Rendezvous::new(threads);
    crew::serve(session, threads, |thread| {
        let mut player = Player::<C, K>::open(contender, session.planner(thread));
        Box::new(move |order| {
            let operations = player.plan(order.operations.div_ceil(threads));
            let mut stopwatch = Stopwatch::new(order);
            start_line.wait();
            player.play(&mut stopwatch);
            stopwatch.finish(operations, player.asked())
        })
    })
}

/// Times `query` among churned buffers, replacing some between calls as a frame would.
pub fn query_between_frames<C: Contender, T>(
    contender: &C,
    session: &Session,
    query: impl Fn() -> T,
) -> Result<()> {
    const OPERATIONS_BEFORE: u32 = 50_000;
    const OPERATIONS_A_FRAME: u64 = 100;

    let mut player = Player::<C, Buffers>::open(contender, session.planner(0));
    player.play_untimed(session.settings.count(OPERATIONS_BEFORE).into());
    session.serve(|order| {
        let mut stopwatch = Stopwatch::new(order);
        for _ in 0..order.operations {
            player.play_untimed(OPERATIONS_A_FRAME);
            stopwatch.time(|_| drop(black_box(query())));
        }
        stopwatch.finish(order.operations, player.asked())
    })
}
