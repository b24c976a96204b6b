//! Which ranges of a pool's buffers are taken. It knows neither the driver nor locks.

use crate::{
    allocator::{
        core::{RangeId, Ranges, Strategy},
        slice_pools::SliceKey,
    },
    util::{self, prefetch},
    SliceReport,
};
use slab::Slab;
use std::{collections::HashMap, mem, sync::Arc};

/// A slice whose class has no freed region takes one from this many larger ones.
const BORROWED_CLASSES: usize = 3;
/// Larger slices are rare and take a place of exactly their size.
const LARGEST_CACHED: u64 = 256 << 10;

/// The index and the size of the smallest class that holds `units`.
#[inline]
fn size_class(units: u64) -> (usize, u64) {
    let (index, units) = util::size_class(units, 0);
    (index as usize, units)
}

/// What a slice asks for.
#[derive(Clone, Copy)]
pub(super) struct Request {
    pub size: u64,
    /// A multiple of the space's unit, but not always a power of two.
    pub alignment: u64,
}

/// Where a slice was put.
pub(super) struct Place<'a, B> {
    pub key: SliceKey,
    pub buffer: &'a Arc<B>,
    pub offset: u64,
}

/// A range that VMA has given out. It holds a slice, or waits in the cache for the next.
#[derive(Default)]
struct Region {
    range: RangeId,
    /// In units.
    start: u64,
    units: u64,
    /// The slice's, in bytes, or the last one's while it is cached.
    offset: u64,
    size: u64,
    chunk: u32,
}

struct Chunk<B> {
    buffer: Arc<B>,
    size: u64,
    ranges: Ranges,
    slices: usize,
    /// The units of the chunks that are filled before it.
    preceding: u64,
    /// It has had no room for this many units since it was last given any back.
    refused: u64,
}

pub(super) struct Space<B> {
    /// Every region starts and ends at a multiple of two to this power.
    unit_bits: u32,
    /// The usual size of a chunk, in bytes.
    chunk_size: u64,
    /// In units.
    largest_cached: u64,
    chunks: Slab<Chunk<B>>,
    /// The chunks from the oldest, which is filled first so that the newest can drain.
    order: Vec<usize>,
    /// Not a slab, which cannot tell an entry's address without reading it.
    regions: Vec<Region>,
    /// The entries of `regions` that stand for nothing.
    vacant: Vec<u32>,
    /// For each size class, a stack of the regions that were freed.
    cache: Vec<Vec<u32>>,
    cached_units: u64,
    live_units: u64,
    /// An empty chunk that is kept, so that a pool on the edge does not keep the driver busy.
    spare: Option<usize>,
    /// No more slices will be taken, so it keeps no spare.
    is_closed: bool,
    names: HashMap<u32, String>,
}

impl<B> Space<B> {
    pub fn new(unit: u64, chunk_size: u64) -> Self {
        let unit_bits = unit.trailing_zeros();
        // Down to a power of two, which is the size of a class.
        let largest_cached = match LARGEST_CACHED.min(chunk_size / 8) >> unit_bits {
            0 => 0,
            units => 1 << units.ilog2(),
        };
        Self {
            unit_bits,
            chunk_size,
            largest_cached,
            chunks: Slab::new(),
            order: Vec::new(),
            regions: Vec::new(),
            vacant: Vec::new(),
            cache: vec![Vec::new(); size_class(largest_cached.max(1)).0 + 1],
            cached_units: 0,
            live_units: 0,
            spare: None,
            is_closed: false,
            names: HashMap::new(),
        }
    }

    #[inline]
    fn units(&self, bytes: u64) -> u64 {
        ((bytes - 1) >> self.unit_bits) + 1
    }

    /// The units in which `request` fits wherever they start, and their class if they have one.
    #[inline]
    fn footprint(&self, request: Request) -> (u64, Option<usize>) {
        let units = self.units(request.size) + (request.alignment >> self.unit_bits) - 1;
        match units <= self.largest_cached {
            true => {
                let (class, units) = size_class(units);
                (units, Some(class))
            }
            false => (units, None),
        }
    }

    /// Finds room in the chunks that it has.
    #[inline]
    pub fn take(&mut self, request: Request) -> Option<Place<'_, B>> {
        let (units, class) = self.footprint(request);
        let cached = class.and_then(|class| {
            let mut stacks = self.cache[class..].iter_mut().take(1 + BORROWED_CLASSES);
            stacks.find_map(Vec::pop)
        });
        let id = match cached {
            Some(id) => {
                self.cached_units -= self.regions[id as usize].units;
                id
            }
            None => self.cut(units, request)?,
        };
        Some(self.occupy(id, request))
    }

    #[inline]
    fn occupy(&mut self, id: u32, request: Request) -> Place<'_, B> {
        let region = &mut self.regions[id as usize];
        let start = region.start << self.unit_bits;
        region.offset = match request.alignment >> self.unit_bits {
            1 => start,
            _ => start.next_multiple_of(request.alignment),
        };
        region.size = request.size;
        self.live_units += region.units;
        self.spare.take_if(|spare| *spare == region.chunk as usize);
        let chunk = &mut self.chunks[region.chunk as usize];
        chunk.slices += 1;
        let is_class =
            region.units <= self.largest_cached && size_class(region.units).1 == region.units;
        Place {
            key: SliceKey {
                region: id,
                chunk: region.chunk,
                class_units: if is_class { region.units as u32 } else { 0 },
            },
            buffer: &chunk.buffer,
            offset: region.offset,
        }
    }

    /// A chunk that has more units than this before it is one that the others could do without.
    #[inline]
    fn needed_units(&self) -> u64 {
        self.live_units + self.live_units / 4
    }

    /// Has VMA place a region. The cache is emptied before an unneeded chunk is used, or one added.
    #[inline(never)]
    fn cut(&mut self, units: u64, request: Request) -> Option<u32> {
        self.first_fit(self.needed_units(), units, request)
            .or_else(|| {
                if self.cached_units > 0 {
                    self.uncache(|_| true);
                }
                self.first_fit(u64::MAX, units, request)
            })
    }

    fn first_fit(&mut self, most_preceding: u64, units: u64, request: Request) -> Option<u32> {
        let count =
            (self.order).partition_point(|&index| self.chunks[index].preceding <= most_preceding);
        (0..count).find_map(|position| self.cut_from(self.order[position], units, request))
    }

    fn cut_from(&mut self, index: usize, units: u64, request: Request) -> Option<u32> {
        let chunk = &mut self.chunks[index];
        if request.size > chunk.size {
            return None;
        }
        // Offset 0 suits any alignment, so all of a chunk holds whatever is no larger.
        let whole = chunk.ranges.size();
        let units = units.min(whole);
        // Small slices would pin a buffer that was made for one large one.
        if units >= chunk.refused || (chunk.size > self.chunk_size && units < whole) {
            return None;
        }
        let placed = chunk.ranges.allocate(units, 1, Strategy::Default);
        let Some((range, start)) = placed else {
            chunk.refused = units;
            return None;
        };
        let id = self.vacant.pop().unwrap_or_else(|| {
            self.regions.push(Region::default());
            u32::try_from(self.regions.len() - 1).expect("the host has no room for 2^32 slices")
        });
        self.regions[id as usize] = Region {
            range,
            start,
            units,
            offset: 0,
            size: 0,
            chunk: index as u32,
        };
        Some(id)
    }

    /// Adds a buffer of `size` bytes, which is a whole number of units, and puts `request` there.
    pub fn grow(&mut self, buffer: Arc<B>, size: u64, request: Request) -> Place<'_, B> {
        let index = self.chunks.insert(Chunk {
            buffer,
            size,
            ranges: Ranges::new(self.units(size), false, None),
            slices: 0,
            preceding: 0,
            refused: u64::MAX,
        });
        self.order.push(index);
        self.renumber();
        let id = self.cut_from(index, self.footprint(request).0, request);
        self.occupy(id.expect("the buffer was made for it"), request)
    }

    fn renumber(&mut self) {
        let mut preceding = 0;
        for &index in &self.order {
            self.chunks[index].preceding = preceding;
            preceding += self.chunks[index].ranges.size();
        }
    }

    /// Gives a slice's place back. Returns a buffer that is no longer needed.
    #[inline]
    pub fn free(&mut self, key: SliceKey) -> Option<Arc<B>> {
        if !self.names.is_empty() {
            self.names.remove(&key.region);
        }
        let (index, units) = (key.chunk as usize, u64::from(key.class_units));
        let needed_units = self.needed_units();
        let chunk = &mut self.chunks[index];
        chunk.slices -= 1;
        let is_empty = chunk.slices == 0;

        // Reusing places in a chunk that is not needed would keep it for ever.
        let is_needed = chunk.preceding <= needed_units;
        let has_room = self.cached_units <= self.live_units / 4 + 8 * self.largest_cached;
        if units > 0 && is_needed && has_room {
            // The next slice of its class reads it.
            let address = self
                .regions
                .as_ptr()
                .wrapping_add(key.region as usize)
                .addr();
            [address, address + size_of::<Region>() - 1]
                .into_iter()
                .for_each(prefetch);
            self.cache[size_class(units).0].push(key.region);
            self.cached_units += units;
            self.live_units -= units;
        } else {
            self.live_units -= self.dissolve(key.region);
        }
        is_empty.then(|| self.retire(index))?
    }

    /// Gives VMA a region back, and returns its units.
    #[inline(never)]
    fn dissolve(&mut self, id: u32) -> u64 {
        let region = mem::take(&mut self.regions[id as usize]);
        self.vacant.push(id);
        let chunk = &mut self.chunks[region.chunk as usize];
        chunk.refused = u64::MAX;
        // SAFETY: this chunk gave the range out, and the region was its one owner.
        unsafe { chunk.ranges.free(region.range, region.start) };
        region.units
    }

    /// Gives VMA back the cached regions of the chunks that are `chosen`.
    fn uncache(&mut self, chosen: impl Fn(usize) -> bool) {
        for class in 0..self.cache.len() {
            let mut stack = mem::take(&mut self.cache[class]);
            stack.retain(|&id| {
                let goes = chosen(self.regions[id as usize].chunk as usize);
                if goes {
                    self.cached_units -= self.dissolve(id);
                }
                !goes
            });
            self.cache[class] = stack;
        }
    }

    /// Keeps a chunk that has become empty as the spare, or the older spare, and removes the other.
    #[inline]
    fn retire(&mut self, index: usize) -> Option<Arc<B>> {
        if self.is_closed || self.chunks[index].size > self.chunk_size {
            return Some(self.remove(index));
        }
        let other = self.spare.replace(index)?;
        let mut pair = [index, other];
        pair.sort_by_key(|&index| self.chunks[index].preceding);
        self.spare = Some(pair[0]);
        Some(self.remove(pair[1]))
    }

    #[cold]
    fn remove(&mut self, index: usize) -> Arc<B> {
        self.uncache(|chunk| chunk == index);
        self.order.retain(|&other| other != index);
        self.renumber();
        self.chunks.remove(index).buffer
    }

    /// Removes the empty chunk, if there is one and its buffer is `chosen`.
    pub fn trim_if(&mut self, chosen: impl FnOnce(&B) -> bool) -> Option<Arc<B>> {
        let spare = (self.spare).take_if(|spare| chosen(&self.chunks[*spare].buffer));
        spare.map(|spare| self.remove(spare))
    }

    /// Removes the empty chunk, and keeps none from now on.
    pub fn close(&mut self) -> Option<Arc<B>> {
        self.is_closed = true;
        self.trim_if(|_| true)
    }

    pub fn set_name(&mut self, key: SliceKey, name: String) {
        self.names.insert(key.region, name);
    }

    pub fn buffers(&self) -> impl Iterator<Item = &Arc<B>> {
        self.order.iter().map(|&index| &self.chunks[index].buffer)
    }

    /// Each buffer with its slices, which are in no order.
    pub fn describe(&self) -> Vec<(Arc<B>, Vec<SliceReport>)> {
        let mut slices = vec![Vec::new(); self.chunks.capacity()];
        let mut is_live = vec![true; self.regions.len()];
        (self.cache.iter().flatten().chain(&self.vacant))
            .for_each(|&id| is_live[id as usize] = false);
        for (id, region) in self
            .regions
            .iter()
            .enumerate()
            .filter(|&(id, _)| is_live[id])
        {
            slices[region.chunk as usize].push(SliceReport {
                name: self.names.get(&(id as u32)).cloned(),
                offset: region.offset,
                size: region.size,
            });
        }
        let described = (self.order.iter()).map(|&index| {
            (
                self.chunks[index].buffer.clone(),
                mem::take(&mut slices[index]),
            )
        });
        described.collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CHUNK: u64 = 1 << 20;

    /// Grows as a pool does. A buffer is its size.
    fn take(space: &mut Space<u64>, size: u64, alignment: u64) -> SliceKey {
        let request = Request { size, alignment };
        let bytes = size.next_multiple_of(16).max(CHUNK);
        let (id, offset, limit) = match space.take(request) {
            Some(place) => (place.key, place.offset, **place.buffer),
            None => (space.grow(Arc::new(bytes), bytes, request).key, 0, bytes),
        };
        assert!(offset % alignment == 0 && offset + size <= limit);
        id
    }

    #[test]
    fn random_slices_never_overlap_and_leave_one_buffer() {
        let (mut space, mut live) = (Space::new(16, CHUNK), Vec::new());
        let mut random = fastrand::Rng::with_seed(1);
        for step in 0..40_000 {
            if live.is_empty() || random.usize(..40_000) > step {
                let bound = 2 << random.u32(..14) << (7 * u32::from(step % 500 == 0));
                let alignment = 16 * [1, 1, 3, 7, 64][random.usize(..5)];
                live.push(take(&mut space, random.u64(1..bound), alignment));
            } else {
                space.free(live.swap_remove(random.usize(..live.len())));
            }
            if step % 1000 == 0 {
                let mut count = 0;
                for (size, mut slices) in space.describe() {
                    slices.sort_by_key(|slice| slice.offset);
                    let end = slices.iter().fold(0, |end, slice| {
                        assert!(slice.offset >= end);
                        slice.offset + slice.size
                    });
                    assert!(end <= *size);
                    count += slices.len();
                }
                assert_eq!(count, live.len());
            }
        }
        live.into_iter().for_each(|id| drop(space.free(id)));
        assert_eq!(space.buffers().count(), 1);
        assert!(space.close().is_some());
        assert_eq!(
            (space.regions.len(), space.cached_units),
            (space.vacant.len(), 0)
        );
    }

    #[test]
    fn churn_wastes_little_and_drains_the_buffers_that_a_decline_leaves_sparse() {
        let (mut space, mut random) = (Space::new(16, CHUNK), fastrand::Rng::with_seed(2));
        let mut live = Vec::new();
        for count in [10_000, 1_000] {
            for _ in 0..20 * count {
                while live.len() >= count {
                    space.free(live.swap_remove(random.usize(..live.len())));
                }
                live.push(take(&mut space, random.u64(1..8192), 16));
            }
            let (held, asked) = (space.buffers().count() as u64 * CHUNK, count as u64 * 4096);
            // A quarter of slack and the rounding, a buffer that is partly needed, and the spare.
            assert!(held <= asked + asked / 3 + 2 * CHUNK, "{held} for {asked}");
        }
    }
}
