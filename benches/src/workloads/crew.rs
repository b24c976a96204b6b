//! Threads that last as long as the session, as an engine's do, so that they keep their caches.

use std::{
    sync::{
        atomic::{AtomicU64, Ordering},
        mpsc,
    },
    thread,
};

use crate::{session::Session, Order, Result, Round};

/// One thread's part of each round.
pub type Member<'a> = Box<dyn FnMut(Order) -> Round + 'a>;

/// Calls `set_up` on each thread with its number, then gives every thread every order.
pub fn serve<'a>(
    session: &Session,
    threads: u64,
    set_up: impl Fn(u64) -> Member<'a> + Sync,
) -> Result<()> {
    thread::scope(|scope| {
        let (report, reports) = mpsc::channel();
        let spawn = |thread| {
            let (sender, orders) = mpsc::channel();
            let (report, set_up) = (report.clone(), &set_up);
            scope.spawn(move || {
                for part in orders.into_iter().map(set_up(thread)) {
                    report.send(part).expect("the round awaits each thread");
                }
            });
            sender
        };
        let senders: Vec<_> = (0..threads).map(spawn).collect();

        session.serve(|order| {
            for sender in &senders {
                sender.send(order).expect("threads outlive the session");
            }
            let parts = reports.iter().take(senders.len());
            parts.reduce(|a, b| a + b).expect("a row has a thread")
        })
    })
}

/// A barrier that does not sleep: waking takes so long that the threads would hardly overlap.
pub struct Rendezvous {
    threads: u64,
    arrivals: AtomicU64,
}

impl Rendezvous {
    pub fn new(threads: u64) -> Self {
        let arrivals = AtomicU64::new(0);
        Self { threads, arrivals }
    }

    pub fn wait(&self) {
        let arrival = self.arrivals.fetch_add(1, Ordering::AcqRel) + 1;
        let everyone = arrival.next_multiple_of(self.threads);
        while self.arrivals.load(Ordering::Acquire) < everyone {
            thread::yield_now();
        }
    }
}
