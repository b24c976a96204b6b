//! The orders in which programs create and destroy resources.

use std::{ops::Range, sync::Arc};

use crate::{
    plan::Plan,
    trace::{Event, Trace},
    Settings,
};

/// The sizes of a row's resources, before scaling.
#[derive(Clone, Copy)]
pub enum Sizes {
    /// All the same.
    Equal(u64),
    /// From one power of two to below another: a random octave, then a random size in it.
    LogUniform(u64, u64),
}

impl Sizes {
    fn largest(self) -> u64 {
        let (Self::Equal(size) | Self::LogUniform(_, size)) = self;
        size
    }
}

/// An opening that is not timed, then a period that repeats with new random choices. Every period
/// creates the same number of resources, and destroys as many.
#[derive(Clone)]
pub enum Pattern {
    /// Destroys a random resource and creates another.
    Churn {
        /// How many there are to choose from.
        live: u32,
        /// Their sizes.
        sizes: Sizes,
        /// The size of a resource that is created after each of the first ones and never
        /// destroyed, which spreads them over more blocks.
        ballast: Option<u64>,
    },
    /// Each frame destroys an earlier frame's resources, oldest first, and creates its own.
    Bursts {
        /// How many a frame creates.
        count: u32,
        /// How many frames later they are destroyed.
        frames: u32,
        /// Their sizes.
        sizes: Sizes,
    },
    /// Loads each count of resources in turn, then unloads the level before in random order.
    Levels(&'static [(u32, Sizes)]),
    /// Creates a batch, then destroys as many random resources.
    Streaming {
        /// How many stay.
        live: u32,
        /// How many come and go at a time.
        batch: u32,
        /// Their sizes.
        sizes: Sizes,
    },
    /// Replays a trace from start to end.
    Replay(Arc<Trace>),
}

/// Adds one period to a plan.
pub(crate) type Period = Box<dyn FnMut(&mut Plan)>;

impl Pattern {
    /// No resource is larger than this before scaling.
    pub fn largest_size(&self) -> u64 {
        match self {
            Self::Churn { sizes, ballast, .. } => sizes.largest().max(ballast.unwrap_or(0)),
            Self::Bursts { sizes, .. } | Self::Streaming { sizes, .. } => sizes.largest(),
            Self::Levels(levels) => {
                (levels.iter().map(|level| level.1.largest())).fold(0, u64::max)
            }
            Self::Replay(trace) => trace.largest_size,
        }
    }

    /// Adds the opening to `plan`.
    pub(crate) fn open(&self, settings: &Settings, plan: &mut Plan) -> Period {
        let scaled = |count| settings.count(count);
        match *self {
            Self::Churn {
                live,
                sizes,
                ballast,
            } => churn(plan, scaled(live), sizes, ballast),
            Self::Bursts {
                count,
                frames,
                sizes,
            } => bursts(plan, scaled(count), frames, sizes),
            Self::Levels(unscaled) => {
                let scale = |&(count, sizes)| (scaled(count), sizes);
                levels(plan, unscaled.iter().map(scale).collect())
            }
            Self::Streaming { live, batch, sizes } => {
                streaming(plan, scaled(live), scaled(batch), sizes)
            }
            Self::Replay(ref trace) => replay(plan, trace, settings.count_scale),
        }
    }
}

fn create_all(plan: &mut Plan, slots: Range<u32>, sizes: Sizes) {
    slots.for_each(|slot| plan.create(slot, sizes));
}

fn churn(plan: &mut Plan, live: u32, sizes: Sizes, ballast: Option<u64>) -> Period {
    for slot in 0..live {
        plan.create(slot, sizes);
        if let Some(size) = ballast {
            plan.create(live + slot, Sizes::Equal(size));
        }
    }
    Box::new(move |plan| {
        let slot = plan.rng.u32(..live);
        plan.destroy(slot);
        plan.create(slot, sizes);
    })
}

fn bursts(plan: &mut Plan, count: u32, frames: u32, sizes: Sizes) -> Period {
    create_all(plan, 0..count * frames, sizes);
    let mut oldest = 0;
    Box::new(move |plan| {
        let slots = oldest * count..(oldest + 1) * count;
        slots.clone().for_each(|slot| plan.destroy(slot));
        create_all(plan, slots, sizes);
        oldest = (oldest + 1) % frames;
    })
}

fn levels(plan: &mut Plan, levels: Vec<(u32, Sizes)>) -> Period {
    let most = levels.iter().map(|level| level.0).fold(0, u32::max);
    let &(count, sizes) = levels.last().expect("there is a level");
    let mut loaded = 0..count;
    create_all(plan, loaded.clone(), sizes);
    Box::new(move |plan| {
        for &(count, sizes) in &levels {
            let first = if loaded.start == 0 { most } else { 0 };
            let mut old: Vec<_> = std::mem::replace(&mut loaded, first..first + count).collect();
            create_all(plan, loaded.clone(), sizes);
            plan.rng.shuffle(&mut old);
            old.into_iter().for_each(|slot| plan.destroy(slot));
        }
    })
}

fn streaming(plan: &mut Plan, live: u32, batch: u32, sizes: Sizes) -> Period {
    create_all(plan, 0..live, sizes);
    let mut full: Vec<_> = (0..live).collect();
    let mut empty: Vec<_> = (live..live + batch).collect();
    Box::new(move |plan| {
        empty.iter().for_each(|&slot| plan.create(slot, sizes));
        full.append(&mut empty);
        for _ in 0..batch {
            let slot = full.swap_remove(plan.rng.usize(..full.len()));
            plan.destroy(slot);
            empty.push(slot);
        }
    })
}

/// Makes `count_scale` copies of each resource: a fraction is the chance of one more.
fn replay(plan: &mut Plan, trace: &Trace, count_scale: f64) -> Period {
    let stride = count_scale.ceil() as u32;
    let mut copies_in_slot = vec![0; trace.creations as usize];
    let mut events = Vec::new();
    for &event in &trace.events {
        let (Event::Create { slot, .. } | Event::Destroy { slot }) = event;
        let copies = &mut copies_in_slot[slot as usize];
        if let Event::Create { .. } = event {
            *copies = count_scale as u32 + u32::from(plan.rng.f64() < count_scale.fract());
            // A period must not be empty.
            *copies = (*copies).max(u32::from(events.is_empty()));
        }
        events.extend((0..*copies).map(|copy| (slot * stride + copy, event)));
    }
    Box::new(move |plan| {
        for &(slot, event) in &events {
            match event {
                Event::Create { size, .. } => plan.create(slot, Sizes::Equal(size)),
                Event::Destroy { .. } => plan.destroy(slot),
            }
        }
    })
}
