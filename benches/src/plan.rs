//! Turns a pattern into steps, so that every random choice is made before the clock starts.

use fastrand::Rng;

use crate::{
    patterns::{Pattern, Period, Sizes},
    resources::{Request, Resource},
    Gauge, Settings,
};

/// Fills an empty slot, or without a request empties a full one.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Step {
    pub slot: u32,
    pub request: Option<Request>,
}

/// What a pattern writes its steps to. It refuses to fill a full slot or to empty an empty one.
pub(crate) struct Plan {
    pub rng: Rng,
    resource: Resource,
    settings: Settings,
    steps: Vec<Step>,
    slots: Vec<Option<Request>>,
    asked: Gauge,
}

impl Plan {
    pub fn create(&mut self, slot: u32, sizes: Sizes) {
        let size = match sizes {
            Sizes::Equal(size) => size,
            Sizes::LogUniform(least, bound) => {
                let floor = 1 << self.rng.u32(least.ilog2()..bound.ilog2());
                floor + self.rng.u64(..floor)
            }
        };
        let request = (self.resource).request(self.settings.size(size), &mut self.rng);
        if self.slots.len() <= slot as usize {
            self.slots.resize(slot as usize + 1, None);
        }
        let previous = self.slots[slot as usize].replace(request);
        assert!(previous.is_none(), "slot {slot} is full");
        self.asked.raise(request.bytes());
        let request = Some(request);
        self.steps.push(Step { slot, request });
    }

    pub fn destroy(&mut self, slot: u32) {
        let request = self.slots[slot as usize].take().expect("the slot is full");
        self.asked.lower(request.bytes());
        let request = None;
        self.steps.push(Step { slot, request });
    }
}

/// One thread's steps, a round at a time.
pub(crate) struct Planner {
    plan: Plan,
    period: Period,
}

impl Planner {
    /// Plans the opening. Planners with the same arguments give the same steps.
    pub fn new(pattern: &Pattern, resource: Resource, settings: &Settings, stream: u64) -> Self {
        let mut plan = Plan {
            // In the high bits, so that one seed's second stream is not the next seed's first.
            rng: Rng::with_seed(settings.seed ^ (stream << 48)),
            resource,
            settings: *settings,
            steps: Vec::new(),
            slots: Vec::new(),
            asked: Gauge::ZERO,
        };
        let period = pattern.open(settings, &mut plan);
        Self { plan, period }
    }

    /// Replaces the steps with whole periods of at least `operations`, and returns their number.
    pub fn advance(&mut self, operations: u64) -> u64 {
        self.plan.steps.clear();
        while (self.plan.steps.len() as u64) < 2 * operations {
            (self.period)(&mut self.plan);
        }
        self.plan.steps.len() as u64 / 2
    }

    pub fn steps(&self) -> &[Step] {
        &self.plan.steps
    }

    /// Every step so far names a slot below this.
    pub fn slot_count(&self) -> usize {
        self.plan.slots.len()
    }

    /// The bytes that are live once the steps are done.
    pub fn asked(&self) -> Gauge {
        self.plan.asked
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::{rows, trace::Trace};

    fn settings(seed: u64, count_scale: f64, size_scale: f64) -> Settings {
        Settings {
            seed,
            count_scale,
            size_scale,
            ..Settings::default()
        }
    }

    #[test]
    fn every_row_has_equal_and_balanced_periods() {
        for row in rows::built_in() {
            for scale in [0.01, 1.0, 2.5] {
                let settings = settings(3, scale, scale);
                let mut planner = Planner::new(&row.pattern, row.resource, &settings, 0);
                let period = planner.advance(1);
                assert_eq!(planner.advance(period + 1), 2 * period, "{}", row.name);
                let sizes = (planner.steps().iter()).filter_map(|step| step.request);
                let sizes: Vec<_> = sizes.map(Request::bytes).collect();
                assert_eq!(sizes.len() as u64, 2 * period, "{}", row.name);
                let largest = row.largest_size(&settings);
                assert!(sizes.iter().all(|&size| size <= largest), "{}", row.name);
            }
        }
    }

    #[test]
    fn the_seed_and_the_stream_decide_the_steps() {
        let row = &rows::built_in()[0];
        let steps = |seed, stream| {
            let settings = settings(seed, 1.0, 1.0);
            let planner = Planner::new(&row.pattern, row.resource, &settings, stream);
            planner.steps().to_vec()
        };
        assert_eq!(steps(0, 0), steps(0, 0));
        assert_ne!(steps(0, 0), steps(1, 0));
        assert_ne!(steps(0, 1), steps(0, 0));
        assert_ne!(steps(0, 1), steps(1, 0));
    }

    #[test]
    fn scales_multiply_a_trace() {
        let trace = Trace::parse("+ a 100\n+ b 60\n- a\n+ c 20").unwrap();
        let pattern = Pattern::Replay(Arc::new(trace));
        let mut planner = Planner::new(&pattern, Resource::Buffers, &settings(1, 3.0, 0.5), 0);
        assert_eq!(planner.advance(1), 9);
        assert_eq!(planner.asked(), Gauge { now: 0, peak: 240 });
    }
}
