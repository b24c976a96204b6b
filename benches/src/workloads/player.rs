//! Carries out a planner's steps on a contender.

use std::mem::MaybeUninit;

use crate::{
    plan::Planner,
    resources::{Kind, Request},
    Contender, Gauge, Order, Stopwatch,
};

/// One thread's live resources. Those left at the end are not destroyed: the process ends instead.
pub struct Player<'a, C: Contender, K: Kind<C>> {
    contender: &'a C,
    planner: Planner,
    steps_done: usize,
    // The planner knows which are full. An `Option` would make some contenders' larger.
    slots: Vec<MaybeUninit<K::Item>>,
}

impl<'a, C: Contender, K: Kind<C>> Player<'a, C, K> {
    /// Plays the opening of a new planner.
    pub fn open(contender: &'a C, planner: Planner) -> Self {
        let mut player = Self {
            contender,
            planner,
            steps_done: 0,
            slots: Vec::new(),
        };
        player.add_slots();
        player.play(&mut ignored_stopwatch());
        player
    }

    /// Plans at least `operations`, and returns their number.
    pub fn plan(&mut self, operations: u64) -> u64 {
        let steps_left = self.planner.steps().len() - self.steps_done;
        assert_eq!(steps_left, 0, "the last plan is unfinished");
        self.steps_done = 0;
        let operations = self.planner.advance(operations);
        self.add_slots();
        operations
    }

    /// Plays the rest of the plan.
    pub fn play(&mut self, stopwatch: &mut Stopwatch) {
        let (contender, steps) = (self.contender, self.planner.steps().len() - self.steps_done);
        self.play_steps(steps, stopwatch, |stopwatch, request| {
            stopwatch.call(|| K::create(contender, request))
        });
    }

    pub fn play_untimed(&mut self, operations: u64) {
        self.plan(operations);
        self.play(&mut ignored_stopwatch());
    }

    /// Plays the next `count` steps, and takes the new resources from `create`.
    // Not inlined, so that a profile tells the timed loop from the planning.
    #[inline(never)]
    pub fn play_steps(
        &mut self,
        count: usize,
        stopwatch: &mut Stopwatch,
        mut create: impl FnMut(&mut Stopwatch, Request) -> K::Item,
    ) {
        let steps = &self.planner.steps()[self.steps_done..][..count];
        let (contender, slots) = (self.contender, &mut self.slots[..]);
        self.steps_done += count;
        stopwatch.time(|stopwatch| {
            for step in steps {
                let slot = &mut slots[step.slot as usize];
                if let Some(request) = step.request {
                    slot.write(create(stopwatch, request));
                } else {
                    // SAFETY: a planner empties only full slots, and its steps are played once
                    // each and in order, since a panic ends the worker.
                    let item = unsafe { slot.assume_init_read() };
                    stopwatch.call(|| K::destroy(contender, item));
                }
            }
        });
    }

    /// The bytes that are live once the plan is played.
    pub fn asked(&self) -> Gauge {
        self.planner.asked()
    }

    fn add_slots(&mut self) {
        (self.slots).resize_with(self.planner.slot_count(), MaybeUninit::uninit);
    }
}

fn ignored_stopwatch() -> Stopwatch {
    Stopwatch::new(Order {
        operations: 0,
        time_each_call: false,
    })
}
