//! Random requests, each valid wherever an allocator puts it.

use erupt::vk::{
    BufferUsageFlags as BufferUsage, ImageUsageFlags as ImageUsage,
    MemoryPropertyFlags as Properties,
};
use fastrand::Rng;
use vma_erupt::{AllocationCreateFlags as Flags, MemoryUsage};

use crate::{
    gpu::each_type,
    layout::{KIB, MIB},
    mock::{Config, Dedication, Pool, Shape, Tiling},
    request::{size_between, Request, USAGES},
};

pub fn pick<T: Copy>(rng: &mut Rng, items: &[T]) -> T {
    items[rng.usize(..items.len())]
}

pub fn any_size(rng: &mut Rng) -> u64 {
    match rng.u8(..100) {
        0..30 => size_between(rng, 1, 4 * KIB),
        30..60 => size_between(rng, 4 * KIB, 256 * KIB),
        60..82 => size_between(rng, 256 * KIB, 8 * MIB),
        82..96 => size_between(rng, 8 * MIB, 64 * MIB),
        _ => size_between(rng, 64 * MIB, 160 * MIB),
    }
}

fn buffer(rng: &mut Rng, size: u64) -> Shape {
    let usages = [
        BufferUsage::UNIFORM_BUFFER,
        BufferUsage::STORAGE_BUFFER,
        BufferUsage::VERTEX_BUFFER,
        BufferUsage::TRANSFER_SRC,
    ];
    let usage = pick(rng, &usages);
    Shape::Buffer { size, usage }
}

fn any_shape(rng: &mut Rng, config: &Config, size: u64) -> Shape {
    match rng.u8(..20) {
        0..9 => buffer(rng, size),
        9..13 => Shape::image(size, Tiling::Optimal, ImageUsage::SAMPLED),
        13 => Shape::image(size, Tiling::Optimal, ImageUsage::COLOR_ATTACHMENT),
        14 => Shape::image(size, Tiling::Optimal, ImageUsage::STORAGE),
        15..17 => Shape::image(size, Tiling::Linear, ImageUsage::SAMPLED),
        _ => Shape::Raw {
            size,
            alignment: 1 << rng.u8(..=16),
            type_bits: config.gpu.ordinary_types(),
        },
    }
}

/// Nothing may fit it, as with lazily allocated memory on a card.
pub fn any_request(rng: &mut Rng, config: &Config, size: u64) -> Request {
    let mut request = Request::new(any_shape(rng, config, size), pick(rng, &USAGES));
    if request.usage == MemoryUsage::GpuLazilyAllocated {
        if rng.u8(..4) == 0 {
            let usage = ImageUsage::TRANSIENT_ATTACHMENT | ImageUsage::COLOR_ATTACHMENT;
            return Request::new(Shape::image(size, Tiling::Optimal, usage), request.usage);
        }
        request.usage = MemoryUsage::GpuOnly;
    }
    let properties = [
        Properties::DEVICE_LOCAL,
        Properties::HOST_VISIBLE,
        Properties::HOST_CACHED,
        Properties::HOST_VISIBLE | Properties::HOST_COHERENT,
    ];
    match rng.u8(..12) {
        0 => request.required = pick(rng, &properties),
        1 => request.preferred = pick(rng, &properties),
        2 => request.type_bits = rng.u32(..),
        _ => {}
    }
    let must_be_dedicated = config.needs(request.shape).dedication == Dedication::Required;
    match rng.u8(..24) {
        0 => request.flags |= Flags::DEDICATED_MEMORY,
        1 if !must_be_dedicated => request.flags |= Flags::NEVER_ALLOCATE,
        2 => request.flags |= Flags::STRATEGY_MIN_MEMORY,
        3 => request.flags |= Flags::STRATEGY_MIN_TIME,
        _ => {}
    }
    request.flags.set(Flags::MAPPED, rng.u8(..6) == 0);
    request.binds_itself = !matches!(request.shape, Shape::Raw { .. }) && rng.u8(..8) == 0;
    request
}

/// One of which a program makes thousands.
pub fn tiny_request(rng: &mut Rng) -> Request {
    if rng.u8(..3) == 0 {
        let icon = Shape::image(4 * KIB, Tiling::Optimal, ImageUsage::SAMPLED);
        return Request::new(icon, MemoryUsage::GpuOnly);
    }
    let usages = [
        MemoryUsage::GpuOnly,
        MemoryUsage::CpuOnly,
        MemoryUsage::CpuToGpu,
    ];
    let size = pick(rng, &[4 * KIB, 16 * KIB]);
    Request::new(buffer(rng, size), pick(rng, &usages))
}

pub fn any_pool(rng: &mut Rng, config: &Config, id: u64) -> Option<Pool> {
    let block_size = size_between(rng, 16, 512) * 64 * KIB;
    let roomy = each_type(config.gpu.ordinary_types())
        .filter(|&it| config.capacity(config.gpu.heap_of(it)) >= 4 * block_size);
    let memory_type = rng.choice(roomy.collect::<Vec<_>>())?;
    let (block_size, min_blocks, max_blocks, linear) = match rng.u8(..6) {
        0 => (block_size, 1, 1, false),
        1 => (block_size, 2, 2, false),
        2 => (block_size, 0, pick(rng, &[0, 3]), false),
        3 => (0, 0, 0, false),
        _ => (block_size, rng.usize(..=1), 1, true),
    };
    Some(Pool {
        id,
        memory_type,
        block_size,
        min_blocks,
        max_blocks,
        linear,
    })
}

pub fn pool_request(rng: &mut Rng, config: &Config, pool: Pool) -> Option<Request> {
    let largest = match pool.block_size {
        0 => 4 * MIB,
        block_size => block_size / 3,
    };
    let least = pick(rng, &[16, largest / 16]);
    let size = size_between(rng, least, largest);
    let mut request = Request::new(any_shape(rng, config, size), MemoryUsage::Unknown);
    request.pool = Some(pool);
    request.flags.set(Flags::MAPPED, rng.u8(..6) == 0);
    let demand = request.demand(config);
    (demand.needs.type_bits != 0 && !demand.dedicated).then_some(request)
}

/// A second resource that fits any allocation that satisfies `host`.
pub fn guest(rng: &mut Rng, config: &Config, host: &Request) -> Option<Shape> {
    let room = host.demand(config).needs;
    let size = rng.u64(1..=room.size);
    let shape = any_shape(rng, config, size);
    let needs = config.needs(shape);
    let fits = needs.tiling.is_some()
        && room
            .tiling
            .is_none_or(|tiling| needs.tiling == Some(tiling))
        && needs.size <= room.size
        && needs.alignment <= room.alignment
        && room.type_bits & !needs.type_bits == 0
        && needs.dedication.max(room.dedication) != Dedication::Required;
    fits.then_some(shape)
}
