//! Fills every heap of a GPU in every way, and looks for requests that fail while there is room.

mod fill;
mod route;

use fastrand::Rng;
use vma_erupt::Allocator;

use crate::{
    gpu::Gpu,
    mock::{Config, Excuse, Mock},
    options::Options,
    session::Session,
    tally::Tally,
};

const EXCUSES: [Excuse; 2] = [Excuse::Full, Excuse::Fragmented];

pub fn run(gpus: &[Gpu], options: &Options) -> Tally {
    let mut tally = Tally::new(options.trace, &[], &EXCUSES);
    for gpu in gpus {
        for seed in options.seeds.clone() {
            tally.run(&gpu.name, seed, |tally| {
                let mut rng = Rng::with_seed(seed);
                for budget_percent in [None, Some(rng.u64(50..=95))] {
                    let config = Config {
                        budget_percent,
                        ..Config::new(gpu.clone())
                    };
                    sweep(Mock::new(config), &mut rng, tally);
                }
            });
        }
    }
    tally
}

/// One allocator makes all the fills, so each meets what the last one left behind.
fn sweep(mock: Mock, rng: &mut Rng, tally: &mut Tally) {
    let (instance, device) = mock.loaders();
    let allocator = Allocator::builder(instance, device, erupt::vk::PhysicalDevice(mock.handle()))
        .build()
        .expect("the allocator's options are valid");
    let mut session = Session::new(allocator, mock);
    for route in route::all(&session.mock.config) {
        fill::run(&mut session, route, rng, tally);
    }
    session.close_and_report(tally);
}
