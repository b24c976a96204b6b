//! The timed loops. Every random choice of a round is made before its clock starts.

use std::{
    hint::black_box,
    mem::ManuallyDrop,
    sync::{mpsc, Barrier},
    thread,
    time::{Duration, Instant},
};

use fastrand::Rng;

use crate::{
    resources::{Buffers, Kind, Request},
    rows::Row,
    worker::{Round, Session},
    Contender, Gauge, Result,
};

const SEED: u64 = 0x5EED;

/// One thread's live resources. They are never destroyed: the process ends instead.
struct Population<'a, C: Contender, K: Kind<C>> {
    contender: &'a C,
    // Every slot is full between operations. An `Option` would make some contenders' larger.
    items: Vec<ManuallyDrop<K::Item>>,
    sizes: Vec<u64>,
    asked: Gauge,
    max_size: u32,
    rng: Rng,
}

impl<'a, C: Contender, K: Kind<C>> Population<'a, C, K> {
    fn fill(contender: &'a C, row: &Row, seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let mut asked = Gauge::ZERO;
        let (items, sizes) = (0..row.live)
            .map(|_| {
                let request = K::request(&mut rng, row.max_size);
                asked.raise(request.bytes());
                let item = ManuallyDrop::new(K::create(contender, request));
                (item, request.bytes())
            })
            .unzip();
        Self {
            contender,
            items,
            sizes,
            asked,
            max_size: row.max_size,
            rng,
        }
    }

    /// Picks the next `pairs` replacements, and counts their bytes as asked for.
    fn plan(&mut self, pairs: u64) -> Vec<(u32, Request)> {
        (0..pairs)
            .map(|_| {
                let slot = self.rng.u32(..self.items.len() as u32);
                let request = K::request(&mut self.rng, self.max_size);
                let size = &mut self.sizes[slot as usize];
                self.asked.lower(std::mem::replace(size, request.bytes()));
                self.asked.raise(request.bytes());
                (slot, request)
            })
            .collect()
    }

    // Not inlined, so that a profile tells the timed loop from the planning.
    #[inline(never)]
    fn replace(&mut self, plan: &[(u32, Request)]) {
        let contender = self.contender;
        for &(slot, request) in plan {
            let slot = &mut self.items[slot as usize];
            // SAFETY: the slot is full, and the next line refills it or panics out of the worker.
            K::destroy(contender, unsafe { ManuallyDrop::take(slot) });
            *slot = ManuallyDrop::new(K::create(contender, request));
        }
    }

    fn churn(&mut self, pairs: u64) {
        let plan = self.plan(pairs);
        self.replace(&plan);
    }
}

/// Replaces random resources from `threads` threads, which live as long as the session.
///
/// The time runs from the first thread's start to the last one's end. The peak asked for is the
/// sum of the threads' peaks, which does not depend on how they were scheduled.
pub(crate) fn churn<C: Contender, K: Kind<C>>(
    contender: &C,
    threads: usize,
    session: Session,
) -> Result<()> {
    let row = session.row;
    let start_line = &Barrier::new(threads);
    thread::scope(|scope| {
        let (report, reports) = mpsc::channel();
        let spawn = |index: u64| {
            let (order, orders) = mpsc::channel();
            let report = report.clone();
            scope.spawn(move || {
                let mut population = Population::<C, K>::fill(contender, row, SEED + index);
                for pairs in orders {
                    let plan = population.plan(pairs);
                    start_line.wait();
                    let start = Instant::now();
                    population.replace(&plan);
                    let outcome = (start, Instant::now(), population.asked);
                    report.send(outcome).expect("the round awaits each thread");
                }
            });
            order
        };
        let orders: Vec<_> = (0..threads as u64).map(spawn).collect();

        session.serve(|pairs| {
            let share = pairs.div_ceil(threads as u64);
            for order in &orders {
                order.send(share).expect("threads outlive the session");
            }
            let (start, end, asked) = (reports.iter().take(threads))
                .reduce(|(start, end, asked), other| {
                    (start.min(other.0), end.max(other.1), asked + other.2)
                })
                .expect("a row has at least one thread");
            Round {
                operations: share * threads as u64,
                elapsed: end - start,
                asked,
            }
        })
    })
}

/// Creates `row.live` buffers and destroys them in random order, with new sizes each time.
pub(crate) fn scenes<C: Contender>(contender: &C, session: Session) -> Result<()> {
    let row = session.row;
    let mut rng = Rng::with_seed(SEED);
    let mut asked = Gauge::ZERO;
    let mut loaded = Vec::with_capacity(row.live);
    session.serve(|pairs| {
        let pairs = pairs.next_multiple_of(row.live as u64);
        // An entry is the buffer to create at that step of a load, and the slot to destroy at
        // that step of the unload.
        let mut plan = Vec::with_capacity(pairs as usize);
        while plan.len() < pairs as usize {
            let mut slots: Vec<u32> = (0..row.live as u32).collect();
            rng.shuffle(&mut slots);
            for slot in slots {
                let request = <Buffers as Kind<C>>::request(&mut rng, row.max_size);
                asked.raise(request.bytes());
                plan.push((request, slot));
            }
            asked.lower(asked.now);
        }

        let start = Instant::now();
        for scene in plan.chunks_exact(row.live) {
            for &(request, _) in scene {
                loaded.push(ManuallyDrop::new(Buffers::create(contender, request)));
            }
            for &(_, slot) in scene {
                // SAFETY: a scene's slots are a permutation, so each is taken once.
                let buffer = unsafe { ManuallyDrop::take(&mut loaded[slot as usize]) };
                contender.destroy_buffer(buffer);
            }
            loaded.clear();
        }
        Round {
            operations: pairs,
            elapsed: start.elapsed(),
            asked,
        }
    })
}

/// Times `query` among churned buffers, replacing some between calls as a frame would.
pub fn query_between_frames<C: Contender, T>(
    contender: &C,
    session: Session,
    query: impl Fn() -> T,
) -> Result<()> {
    const PAIRS_A_FRAME: u64 = 100;

    let mut population = Population::<C, Buffers>::fill(contender, session.row, SEED);
    population.churn(5 * session.row.live as u64);
    session.serve(|calls| {
        let mut elapsed = Duration::ZERO;
        for _ in 0..calls {
            population.churn(PAIRS_A_FRAME);
            let start = Instant::now();
            black_box(query());
            elapsed += start.elapsed();
        }
        Round {
            operations: calls,
            elapsed,
            asked: population.asked,
        }
    })
}
