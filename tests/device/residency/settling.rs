//! Random scenes, budgets and uses, each of which must come to rest within its budget.

use erupt::vk;

use super::engine::{
    evictable, gpu, mixed_sizes, moved, rig_with, share_on_device, Engine, DISCRETE,
};
use crate::support::{KIB, MIB};

const QUIET_FRAMES: usize = 80;
const MOST_FRAMES: usize = 600;

fn run(seed: u64) {
    let mut rng = fastrand::Rng::with_seed(seed);
    let rig = rig_with(gpu(DISCRETE[seed as usize % DISCRETE.len()]), 32 * MIB);
    let limit = MIB << rng.u32(0..5);
    let mut engine = Engine::with(&rig, |residency| residency.max_bytes_per_frame(limit));
    let (largest, levels) = ((256 * KIB) << rng.u32(0..5), [1, 1, 3][rng.usize(..3)]);
    let has_odd_ones = rng.bool();
    for phase in 0..4 {
        engine.load(&mixed_sizes(rng.u64(8..32) * MIB, largest), |key| {
            let placement = evictable(key).eviction_priority((key % levels) as i8);
            match key % 61 {
                1 if has_odd_ones => placement.dedicated(),
                2 if has_odd_ones && largest < MIB => {
                    placement.require(vk::MemoryPropertyFlags::DEVICE_LOCAL)
                }
                _ => placement,
            }
        });
        let (kept, used, period) = (
            rng.u32(40..120),
            rng.u32(5..100),
            [1, 1, 3, 10][rng.usize(..4)],
        );
        engine.assets.retain(|_, _| rng.u32(..100) < kept);
        let in_use = Vec::from_iter(
            engine
                .assets
                .keys()
                .copied()
                .filter(|_| rng.u32(..100) < used),
        );
        let working_set: u64 = in_use.iter().map(|key| engine.assets[key].0.size).sum();
        let budget = rng.u64(12..64) * MIB;
        engine.set_budget(budget);

        let mut frames = Vec::new();
        while frames.len() < QUIET_FRAMES || moved(&frames[frames.len() - QUIET_FRAMES..]) > 0 {
            let turn = frames.len() as u64 % period;
            frames.push(engine.frame(in_use.iter().copied().filter(|key| key % period == turn)));
            assert!(
                frames.len() < MOST_FRAMES,
                "seed {seed}, phase {phase} does not come to rest"
            );
        }
        let share = share_on_device(&frames[frames.len() - 30..]);
        let outcome = format!(
            "seed {seed}, phase {phase}: {} of {budget} taken and {share:.2} of {working_set} on the \
             device, after {} frames that moved {}",
            engine.usage(),
            frames.len() - QUIET_FRAMES,
            moved(&frames),
        );
        println!("{outcome}");
        assert!(engine.usage() <= budget - budget / 16, "{outcome}");
        let must_fit = levels == 1
            && period <= 3
            && largest <= budget / 8
            && (1..budget * 3 / 5).contains(&working_set);
        assert!(!must_fit || share == 1.0, "{outcome}");
    }
    engine.verify();
}

#[test]
fn random_scenes_come_to_rest_within_their_budgets() {
    let seed = std::env::var("VMA_ERUPT_SEED").map(|text| text.parse().expect("it is a number"));
    let first: u64 = seed.unwrap_or(0);
    (first..first + 20).for_each(run);
}
