//! One seeded program: it fills the heaps, and churns at levels from 80% to full.

use std::collections::VecDeque;

use erupt::vk;
use fastrand::Rng;
use vma_erupt::{AllocationCreateFlags as Flags, MemoryUsage};

use super::{
    pair::Pair,
    requests::{self, pick},
    setup::{FreeOrder, Setup},
};
use crate::{
    gpu::{Gpu, MAX_OBJECTS},
    layout::MIB,
    mock::{Pool, Shape, Tiling},
    request::{size_between, Request},
    tally::Tally,
};

const LEVELS: u32 = 24;
const MOVES_PER_LEVEL: u32 = 200;
const MAX_POOLS: usize = 3;
/// The part of a heap that the program churns in. Ballast takes the rest of a larger one.
const WORKING_BYTES: u64 = 2048 * MIB;
const BALLAST_PIECES: u64 = 8;

struct Live {
    id: u64,
    request: Request,
    level: u32,
    /// Of the second resources, which must agree so as not to share pages.
    guest_tiling: Option<Tiling>,
}

struct Program<'a> {
    rng: Rng,
    setup: Setup,
    pair: Pair<'a>,
    /// Oldest first.
    live: VecDeque<Live>,
    live_bytes: u64,
    working_bytes: u64,
    ballast: Vec<u64>,
    /// Has an entry for each `map_memory` that is not yet undone.
    mapped: Vec<u64>,
    pools: Vec<Pool>,
    last_id: u64,
    level: u32,
}

pub fn run(gpu: &Gpu, seed: u64, tally: &mut Tally) {
    // The name is mixed in so that each GPU adds programs of its own.
    let mix = |sum: u64, byte: u8| sum.wrapping_mul(31).wrapping_add(byte.into());
    let seed = seed.wrapping_add(gpu.name.bytes().fold(0, mix));
    let mut rng = Rng::with_seed(seed);
    let setup = Setup::new(gpu, seed, &mut rng);
    let mut program = Program {
        pair: Pair::new(&setup, tally),
        rng,
        setup,
        live: VecDeque::new(),
        live_bytes: 0,
        working_bytes: 0,
        ballast: Vec::new(),
        mapped: Vec::new(),
        pools: Vec::new(),
        last_id: 0,
        level: 0,
    };
    program.add_ballast();
    for level in 0..LEVELS {
        program.play_level(level);
    }
    program.finish();
}

impl Program<'_> {
    fn next_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    fn fill(&self) -> f64 {
        self.live_bytes as f64 / self.working_bytes.max(1) as f64
    }

    fn add_ballast(&mut self) {
        for heap in 0..self.setup.config.gpu.heaps.len() {
            let config = &self.setup.config;
            let type_bits = config.gpu.types_in(heap) & config.gpu.ordinary_types();
            let capacity = if type_bits == 0 {
                0
            } else {
                config.capacity(heap)
            };
            self.working_bytes += capacity.min(WORKING_BYTES);
            let size = capacity.saturating_sub(WORKING_BYTES) / BALLAST_PIECES;
            let shape = Shape::Raw {
                size,
                alignment: 1,
                type_bits,
            };
            let mut request = Request::new(shape, MemoryUsage::Unknown);
            request.flags = Flags::DEDICATED_MEMORY;
            for _ in (0..BALLAST_PIECES).filter(|_| size > 0) {
                let id = self.next_id();
                if self.pair.allocate(id, &request) {
                    self.ballast.push(id);
                }
            }
        }
    }

    fn play_level(&mut self, level: u32) {
        self.level = level;
        let target = pick(&mut self.rng, &[0.8, 0.85, 0.9, 0.95, 0.98, 1.0, 1.0]);
        for turn in 0..MOVES_PER_LEVEL {
            self.pair.note_fill(self.fill());
            match self.rng.u8(..100) {
                0..55 => self.move_toward(target),
                55..75 => self.use_pool(),
                75..83 => self.map_and_flush(),
                83..86 => self.unmap(),
                86..92 => self.bind_guest(),
                92..96 => self.pick_type(),
                96..99 => self.pair.start_frame(level * MOVES_PER_LEVEL + turn),
                _ => self.replace_pool(),
            }
        }
        if self.rng.u32(..2 * LEVELS) == 0 {
            self.burst();
        }
    }

    fn allocate(&mut self, request: Request) {
        let id = self.next_id();
        if self.pair.allocate(id, &request) {
            self.live_bytes += self.setup.config.needs(request.shape).size;
            let level = self.level;
            self.live.push_back(Live {
                id,
                request,
                level,
                guest_tiling: None,
            });
        }
    }

    fn free(&mut self, index: usize) {
        let Some(Live { id, request, .. }) = self.live.remove(index) else {
            return;
        };
        for _ in self.mapped.iter().filter(|&&mapped| mapped == id) {
            self.pair.unmap(id);
        }
        self.mapped.retain(|&mapped| mapped != id);
        self.pair.free(id);
        self.live_bytes -= self.setup.config.needs(request.shape).size;
    }

    fn free_all(&mut self, test: impl Fn(&Live) -> bool) {
        for index in (0..self.live.len()).rev() {
            if test(&self.live[index]) {
                self.free(index);
            }
        }
    }

    fn any_index(&mut self) -> Option<usize> {
        self.rng.choice(0..self.live.len())
    }

    fn move_toward(&mut self, target: f64) {
        // A target of 1 is never reached, so a few frees come regardless.
        if self.fill() < target && self.rng.u8(..8) != 0 {
            let size = if self.fill() < 0.75 && self.rng.bool() {
                size_between(&mut self.rng, 4 * MIB, 160 * MIB)
            } else {
                requests::any_size(&mut self.rng)
            };
            let request = requests::any_request(&mut self.rng, &self.setup.config, size);
            return self.allocate(request);
        }
        let Some(index) = self.any_index() else {
            return;
        };
        match self.setup.free_order {
            FreeOrder::Random => self.free(index),
            FreeOrder::OldestFirst => self.free(0),
            // A level is many frees, so it comes that much less often.
            FreeOrder::ByLevel if self.rng.u8(..48) == 0 => {
                let level = self.live[index].level;
                self.free_all(|it| it.level == level);
            }
            FreeOrder::ByLevel => {}
        }
    }

    /// More tiny resources than there can be memory objects, for a while.
    fn burst(&mut self) {
        let (request, older) = (requests::tiny_request(&mut self.rng), self.live.len());
        for _ in 0..MAX_OBJECTS + 500 {
            let before = self.live.len();
            self.allocate(request);
            // Asking again would only count the same failure thousands of times.
            if self.live.len() == before {
                break;
            }
        }
        while self.live.len() > older {
            self.free(self.live.len() - 1);
        }
    }

    fn use_pool(&mut self) {
        let Some(&pool) = self.rng.choice(&self.pools) else {
            return self.replace_pool();
        };
        if self.rng.u8(..4) == 0 {
            if let Some(oldest) = self.live.iter().position(|it| it.is_in(pool)) {
                self.free(oldest);
            }
        } else if let Some(request) =
            requests::pool_request(&mut self.rng, &self.setup.config, pool)
        {
            self.allocate(request);
        }
    }

    fn replace_pool(&mut self) {
        if self.pools.len() == MAX_POOLS {
            // Most pools should live long enough to fill up.
            if self.rng.u8(..3) != 0 {
                return;
            }
            let pool = self.pools.remove(0);
            self.free_all(|it| it.is_in(pool));
            self.pair.destroy_pool(pool.id);
        }
        let id = self.next_id();
        let pool = requests::any_pool(&mut self.rng, &self.setup.config, id);
        self.pools
            .extend(pool.filter(|&pool| self.pair.create_pool(pool)));
    }

    fn map_and_flush(&mut self) {
        let Some(index) = self.any_index() else {
            return;
        };
        let Live { id, request, .. } = self.live[index];
        if !self.pair.is_mappable(id) || !self.pair.map(id) {
            return;
        }
        let whole = self.setup.config.needs(request.shape).size;
        let offset = self.rng.u64(..whole);
        let sizes = [self.rng.u64(1..=whole - offset), vk::WHOLE_SIZE];
        (self.pair).flush_and_invalidate(id, offset, pick(&mut self.rng, &sizes));
        if self.rng.u8(..3) == 0 {
            self.mapped.push(id);
        } else {
            self.pair.unmap(id);
        }
    }

    fn unmap(&mut self) {
        if let Some(index) = self.rng.choice(0..self.mapped.len()) {
            self.pair.unmap(self.mapped.swap_remove(index));
        }
    }

    fn bind_guest(&mut self) {
        let Some(index) = self.any_index() else {
            return;
        };
        let (host, config) = (&mut self.live[index], &self.setup.config);
        // The flag lets an allocator tie any resource's memory to that resource.
        if self.setup.dedicated_flag && !matches!(host.request.shape, Shape::Raw { .. }) {
            return;
        }
        let Some(guest) = requests::guest(&mut self.rng, config, &host.request) else {
            return;
        };
        let tiling = config.needs(guest).tiling;
        if host.guest_tiling.is_none() || host.guest_tiling == tiling {
            host.guest_tiling = tiling;
            self.pair.bind_guest(host.id, &host.request, guest);
        }
    }

    fn pick_type(&mut self) {
        let size = requests::any_size(&mut self.rng);
        let request = requests::any_request(&mut self.rng, &self.setup.config, size);
        let may_be_sparse = request.usage != MemoryUsage::GpuLazilyAllocated
            && !matches!(
                request.shape,
                Shape::Image {
                    tiling: Tiling::Linear,
                    ..
                }
            );
        (self.pair).pick_type(&request, may_be_sparse && self.rng.u8(..10) == 0);
    }

    fn finish(mut self) {
        self.free_all(|_| true);
        for id in self.ballast {
            self.pair.free(id);
        }
        for pool in self.pools {
            self.pair.destroy_pool(pool.id);
        }
        self.pair.close();
    }
}

impl Live {
    fn is_in(&self, pool: Pool) -> bool {
        self.request.pool.is_some_and(|own| own.id == pool.id)
    }
}
