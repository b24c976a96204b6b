//! A loader thread creates one batch while another thread takes in the last and destroys as many.
//!
//! Both follow the same plan and meet after each batch, so what is live does not depend on which
//! is faster. The wait there is not timed.

use std::sync::Mutex;

use super::{
    crew::{self, Member, Rendezvous},
    player::Player,
};
use crate::{
    patterns::Pattern, resources::Buffers, session::Session, Access, Contender, Gauge, Result,
    Stopwatch,
};

struct Handover<C: Contender> {
    batch_size: usize,
    /// The loader fills one while the other is emptied.
    batches: [Mutex<Vec<C::Buffer>>; 2],
    meeting: Rendezvous,
}

pub fn create_while_destroying<C: Contender>(contender: &C, session: &Session) -> Result<()> {
    let Pattern::Streaming { batch, .. } = session.row.pattern else {
        return Err("a loader needs a pattern with batches".into());
    };
    let handover = Handover {
        batch_size: session.settings.count(batch) as usize,
        batches: Default::default(),
        meeting: Rendezvous::new(2),
    };
    crew::serve(session, 2, |thread| match thread {
        0 => loader(contender, session, &handover),
        _ => destroyer(contender, session, &handover),
    })
}

fn loader<'a, C: Contender>(
    contender: &'a C,
    session: &Session,
    handover: &'a Handover<C>,
) -> Member<'a> {
    let mut planner = session.planner(0);
    Box::new(move |order| {
        planner.advance(order.operations);
        let requests: Vec<_> = (planner.steps().iter().filter_map(|step| step.request)).collect();
        let mut stopwatch = Stopwatch::new(order);
        handover.meeting.wait();
        for (index, requests) in requests.chunks(handover.batch_size).enumerate() {
            let mut batch = handover.batches[index % 2].lock().unwrap();
            stopwatch.time(|stopwatch| {
                batch.extend(requests.iter().map(|request| {
                    stopwatch.call(|| contender.create_buffer(request.bytes(), Access::GpuOnly))
                }));
            });
            drop(batch);
            handover.meeting.wait();
        }
        // The other thread counts the operations and the bytes.
        stopwatch.finish(0, Gauge::ZERO)
    })
}

fn destroyer<'a, C: Contender>(
    contender: &'a C,
    session: &Session,
    handover: &'a Handover<C>,
) -> Member<'a> {
    let mut player = Player::<C, Buffers>::open(contender, session.planner(0));
    Box::new(move |order| {
        let operations = player.plan(order.operations);
        let mut stopwatch = Stopwatch::new(order);
        handover.meeting.wait();
        for index in 0..operations as usize / handover.batch_size {
            handover.meeting.wait();
            let mut batch = handover.batches[index % 2].lock().unwrap();
            let mut loaded = batch.drain(..);
            player.play_steps(2 * handover.batch_size, &mut stopwatch, |_, _| {
                loaded.next().expect("the loader follows the same plan")
            });
        }
        stopwatch.finish(operations, player.asked())
    })
}
