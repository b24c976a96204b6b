//! One thread's calls while another is held inside `vkAllocateMemory`, as a hardware driver may.
//!
//! Only a few calls are made in each stall. A thread that ran freely would make so many between
//! the stalls that the one call which waits out each would not reach the 99.9th percentile.

use std::{thread, time::Duration};

use super::{
    crew::{self, Member, Rendezvous},
    player::Player,
};
use crate::{
    meter, resources::Buffers, session::Session, Access, Contender, Gauge, Order, Result, Stopwatch,
};

const STALL: Duration = Duration::from_millis(20);
const OPERATIONS_A_STALL: u64 = 100;
/// Small enough to be placed in a shared block, and large enough to leave the holes alone.
const GROWER_BUFFER_SIZE: u64 = 4 << 20;

/// A round that does not time each call has no stalls, and serves to warm up.
pub fn play_during_stalls<C: Contender>(contender: &C, session: &Session) -> Result<()> {
    let meeting = &Rendezvous::new(2);
    crew::serve(session, 2, |thread| match thread {
        0 => grower(contender, session, meeting),
        _ => bystander(contender, session, meeting),
    })
}

fn stalls(order: Order) -> u64 {
    if order.time_each_call {
        order.operations.div_ceil(OPERATIONS_A_STALL)
    } else {
        0
    }
}

/// Creates buffers of the bystander's memory type until one needs a new block.
fn grower<'a, C: Contender>(
    contender: &'a C,
    session: &Session,
    meeting: &'a Rendezvous,
) -> Member<'a> {
    let size = session.settings.size(GROWER_BUFFER_SIZE);
    meter::stall_this_thread(STALL);
    Box::new(move |order| {
        for _ in 0..stalls(order) {
            let (mut buffers, begun) = (Vec::new(), meter::stalls_begun());
            meeting.wait();
            while meter::stalls_begun() == begun {
                buffers.push(contender.create_buffer(size, Access::GpuOnly));
            }
            meeting.wait();
            for buffer in buffers {
                contender.destroy_buffer(buffer);
            }
        }
        Stopwatch::new(order).finish(0, Gauge::ZERO)
    })
}

fn bystander<'a, C: Contender>(
    contender: &'a C,
    session: &Session,
    meeting: &'a Rendezvous,
) -> Member<'a> {
    let mut player = Player::<C, Buffers>::open(contender, session.planner(0));
    Box::new(move |order| {
        let (mut stopwatch, mut operations) = (Stopwatch::new(order), 0);
        if stalls(order) == 0 {
            operations = player.plan(order.operations);
            player.play(&mut stopwatch);
        }
        for _ in 0..stalls(order) {
            operations += player.plan(OPERATIONS_A_STALL);
            let begun = meter::stalls_begun();
            meeting.wait();
            while meter::stalls_begun() == begun {
                thread::yield_now();
            }
            player.play(&mut stopwatch);
            meeting.wait();
        }
        stopwatch.finish(operations, player.asked())
    })
}
