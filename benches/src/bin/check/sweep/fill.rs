//! Takes all the memory that one route leads to, frees a random part, and takes it all again.

use std::any::Any;

use fastrand::Rng;
use vma_erupt::{AllocationInfo, Allocator, Buffer, Image};

use super::route::{Preset, Route};
use crate::{
    api::Outcome,
    gpu::{each_type, MAX_OBJECTS},
    layout::{KIB, MIB},
    mock::{Shape, Spot, Verdict},
    request::{size_between, Request},
    session::Session,
    tally::Tally,
};

const SMALLEST: u64 = 4 * KIB;
const LARGEST_MIXED: u64 = 128 * MIB;
/// Sizes are handed out as `usize`, and some drivers report a heap of nearly 2^64 bytes.
const LARGEST: u64 = 1 << 60;
/// Large requests leave a sixth of a heap to smaller ones, but no more than this.
const MOST_LEFT_TO_MIX: u64 = 2048 * MIB;
const REQUESTS_PER_FRAME: u64 = 64;
/// Far more than any fill needs.
const MOST_REQUESTS: u64 = 1_000_000;

enum Held {
    ByHandle(u64),
    Owned(Spot, Box<dyn Any>),
}

struct Fill<'a> {
    session: &'a mut Session<Allocator>,
    route: Route,
    rng: &'a mut Rng,
    tally: &'a mut Tally,
    held: Vec<Held>,
    requests: u64,
}

pub fn run(session: &mut Session<Allocator>, route: Route, rng: &mut Rng, tally: &mut Tally) {
    tally.count("fills");
    let burst = route.gets_a_burst(&session.mock.config);
    let mut fill = Fill {
        session,
        route,
        rng,
        tally,
        held: Vec::new(),
        requests: 0,
    };
    fill.until_first_failure(burst);
    fill.top_up();
    let kept = fill.held.len() * fill.rng.usize(30..90) / 100;
    fill.free_down_to(kept);
    fill.until_first_failure(false);
    fill.top_up();
    fill.free_down_to(0);
}

impl Fill<'_> {
    /// Sizes each request for the heap that the last one went to, and so follows the fallback.
    fn until_first_failure(&mut self, mut burst: bool) {
        let Some(mut heap) = self.request(SMALLEST, false) else {
            return;
        };
        loop {
            let capacity = self.session.mock.config.capacity(heap);
            let free = capacity.saturating_sub(self.session.mock.driver().occupied[heap]);
            let excess = free.saturating_sub((capacity / 6).min(MOST_LEFT_TO_MIX));
            let largest_mixed = (capacity / 8).min(LARGEST_MIXED);
            let size = if excess > SMALLEST {
                let share = excess / self.rng.u64(2..8);
                share
                    .clamp(largest_mixed.min(excess), LARGEST)
                    .max(SMALLEST)
            } else {
                // Here the heap is over its budget, and still has room.
                if std::mem::take(&mut burst) {
                    self.burst();
                }
                size_between(self.rng, SMALLEST, largest_mixed)
            };
            let as_image = size <= LARGEST_MIXED && self.rng.u8(..3) == 0;
            match self.request(size, as_image) {
                Some(next) => heap = next,
                // Images are allowed in fewer heaps, so theirs is not the last word.
                None if as_image => {}
                None => return,
            }
        }
    }

    fn burst(&mut self) {
        // Use up the blocks that there are, so that the small requests need new memory.
        let allocated = self.session.mock.driver().allocated.clone();
        while self.session.mock.driver().allocated == allocated {
            if self.request(256 * KIB, false).is_none() {
                break;
            }
        }
        for _ in 0..MAX_OBJECTS + 200 {
            if self.request(SMALLEST, false).is_none() {
                return;
            }
        }
    }

    /// Asks for each size until it fails, halving down to the smallest.
    fn top_up(&mut self) {
        let config = self.session.mock.config.clone();
        let demand = self.route.request(&config, SMALLEST, false).demand(&config);
        let heaps = each_type(demand.needs.type_bits).map(|it| config.gpu.heap_of(it));
        let free = heaps.map(|heap| {
            (config.capacity(heap)).saturating_sub(self.session.mock.driver().occupied[heap])
        });
        let first = free.max().unwrap_or(0).clamp(SMALLEST, LARGEST);
        for exponent in (SMALLEST.ilog2()..=first.ilog2()).rev() {
            self.request(1 << exponent, true);
            while self.request(1 << exponent, false).is_some() {}
        }
    }

    /// Gives the heap that served the request, or judges its failure.
    fn request(&mut self, size: u64, as_image: bool) -> Option<usize> {
        let (route, config) = (self.route, self.session.mock.config.clone());
        let request = route.request(&config, size, as_image);
        let demand = request.demand(&config);
        if demand.needs.type_bits == 0 {
            return None;
        }
        self.requests += 1;
        assert!(
            self.requests < MOST_REQUESTS,
            "{route:?} never runs out of memory"
        );
        if self.requests.is_multiple_of(REQUESTS_PER_FRAME) {
            let frame = self.requests / REQUESTS_PER_FRAME;
            self.session.allocator.set_current_frame_index(frame as u32);
        }
        let (shape, budget) = (request.shape, config.budget_percent);
        let what = (route, shape, "budget in %", budget);
        self.tally.step(format_args!("{what:?}"));
        self.tally.count("requests");
        let outcome = match route {
            Route::Placement(preset) => self.create_owned(preset, &request),
            _ => (self.session.allocate(self.requests, &request))
                .inspect(|_| self.held.push(Held::ByHandle(self.requests))),
        };
        self.session.report_violations(self.tally);
        let driver = self.session.mock.driver();
        let error = match outcome {
            Ok(spot) => return Some(config.gpu.heap_of(driver.type_of(spot.memory))),
            Err(error) => error,
        };
        match driver.judge_allocation(&demand) {
            Verdict::Excused(excuse) => self.tally.excuse(excuse),
            Verdict::HadRoom { kind, place } => self.tally.fault(
                format!("a request fails {kind}"),
                format!("{place}\n      {what:?}\n      {error}"),
            ),
        }
        None
    }

    fn create_owned(&mut self, preset: Preset, request: &Request) -> Outcome<Spot> {
        let (allocator, placement) = (&*self.session.allocator, preset.placement());
        let made: vma_erupt::Result<(AllocationInfo, u64, Box<dyn Any>)> = match request.shape {
            Shape::Buffer { size, usage } => Buffer::new(allocator, size, usage, placement)
                .map(|it| (it.allocation_info(), it.handle().0, Box::new(it) as _)),
            image => Image::new(allocator, &image.image_info(), placement)
                .map(|it| (it.allocation_info(), it.handle().0, Box::new(it) as _)),
        };
        let (info, resource, owner) = made.map_err(|error| error.to_string())?;
        let spot = Spot {
            memory: info.get_device_memory().0,
            offset: info.get_offset() as u64,
        };
        let (mock, address) = (&self.session.mock, info.get_mapped_data() as usize);
        (mock.driver()).occupy(spot, &request.demand(&mock.config), Some(resource), address);
        self.held.push(Held::Owned(spot, owner));
        Ok(spot)
    }

    fn free_down_to(&mut self, kept: usize) {
        self.tally.step(format_args!("free all but {kept}"));
        self.rng.shuffle(&mut self.held);
        for held in self.held.drain(kept..) {
            match held {
                Held::ByHandle(id) => self.session.free(id),
                Held::Owned(spot, owner) => {
                    self.session.mock.driver().vacate(spot);
                    drop(owner);
                }
            }
        }
        self.session.report_violations(self.tally);
    }
}

impl Drop for Fill<'_> {
    /// Only a panic leaves anything held, and a second one from a broken allocator would abort.
    fn drop(&mut self) {
        self.held.drain(..).for_each(std::mem::forget);
    }
}
