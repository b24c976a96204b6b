//! Every number that the core's decisions rest on, and the rules that are only arithmetic.

use crate::util::align_up;
use std::{ops::RangeInclusive, time::Duration};

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;

// Growth.

/// The size of a memory type's first block.
pub const FIRST_BLOCK: u64 = 4 * MIB;
/// Each further block is larger by this fraction of what the type holds. That bounds the unused
/// end of the newest block, and still covers 8 GiB with under a hundred.
const GROWTH_DIVISOR: u64 = 16;
/// A step is larger by this many of the request, up to these bytes and to twice its size. Churn
/// leaves much unused in blocks that hold only one or two.
const REQUESTS_PER_STEP: u64 = 8;
const LARGEST_ADDITION: u64 = 16 * MIB;
/// A step is smaller by what lies in holes: down to a quarter with fewer blocks than this, and to
/// half with more.
const FEW_BLOCKS: usize = 64;
/// Where blocks stop growing, unless the caller says otherwise.
const LARGEST_BLOCK: u64 = 256 * MIB;
/// In a heap up to this size they stop at a fraction of it.
const SMALL_HEAP: u64 = 1024 * MIB;
const SMALL_HEAP_DIVISOR: u64 = 8;
/// A smaller block is not worth a memory object while another memory type may have room.
const SMALLEST_BLOCK: u64 = 256 * KIB;
/// Blocks for small requests are a multiple of this, which no driver rounds up by much.
const BLOCK_UNIT: u64 = 64 * KIB;
/// VMA keeps one bit for each size class in 32 bits, and loses track of larger free ranges.
pub const LARGEST_DIVISIBLE: u64 = 1 << 37;
/// A request above this fraction of the largest block is large.
const LARGE_DIVISOR: u64 = 4;
/// A request fits an empty block loosely if it leaves more than this fraction of it.
const LOOSE_FIT_DIVISOR: u64 = 4;
/// It takes such a block only after this many have been freed to make way for a smaller one, and
/// only one of at most this fraction of the heap: the next large request must find room beside it.
pub const DISPLACEMENTS_TO_SHARE: u32 = 2;
const PINNED_DIVISOR: u64 = 4;
/// Alignments up to this leave so little unusable that one index of holes serves them all.
pub const USUAL_ALIGNMENT: u64 = 256;
/// Once only this fraction of `maxMemoryAllocationCount` is left, blocks are as large as may be,
/// and a driver's mere preference for dedicated memory is passed over.
pub const SCARCE_OBJECTS_DIVISOR: u32 = 4;
/// Requests look for room in a full heap again once this fraction of it has been freed, or these
/// bytes. Until then the room may wait in bins and slabs while they go to slower memory.
const RETRY_DIVISOR: u64 = 256;
const LARGEST_RETRY_STEP: u64 = 16 * MIB;
/// How often a failing request starts over because other threads have changed its heaps, or the
/// mappings, meanwhile.
pub const MAX_RESTARTS: u32 = 16;

// Release.

/// Memory that lies unused for one whole period goes back to the driver.
pub const PERIOD: Duration = Duration::from_secs(5);
/// A period also ends after this many frames.
pub const FRAMES_PER_PERIOD: u32 = 300;
/// Reading the clock costs too much for every free.
pub const FREES_PER_CLOCK_READ: u64 = 32;
/// The empty blocks that a memory type keeps without evidence that it will need them: this many
/// bytes, or a fraction of those in use if that is more.
const KEPT_EMPTY: u64 = 32 * MIB;
const KEPT_EMPTY_DIVISOR: u64 = 4;
/// Each byte that had to be allocated again soon after its release lets this many more be kept.
/// It is over 1 since blocks do not come back in the same sizes.
pub const REGRET_FACTOR: u64 = 2;
/// A large block counts as unused if a period filled no more than this fraction of it.
const BARELY_USED_DIVISOR: u64 = 8;

// Bins, which serve a thread that frees and creates in turn.

/// Regions up to this size wait in bins.
pub const ALWAYS_BINNED: u64 = 256 * KIB;
/// So do those up to this size, once a thread's scene has settled.
pub const LARGEST_BINNED: u64 = 64 * MIB;
/// That takes a scene of this many times the largest region that it frees.
const REGIONS_PER_SCENE: u64 = 16;
/// Or of this many, if its mean allocation is over this fraction of that region. Few small ones are
/// then there to fill the holes that reuse leaves.
const REGIONS_PER_COARSE_SCENE: u64 = 256;
const COARSE_DIVISOR: u64 = 4;
/// A scene counts as at least this large, since what a smaller one can waste is a few MiB.
const SMALLEST_SCENE: u64 = 64 * MIB;
/// While larger regions come and go, only the blocks that hold the first so many eighths of a type's
/// bytes serve the bins. The holes in the others can then join, for the peaks to use.
const FRONT_EIGHTHS: RangeInclusive<u64> = 2..=6;
/// Within those bounds, a settled scene leaves behind the front as many whole eighths as this many
/// of its largest regions would fill.
const REGIONS_BEHIND: u64 = 40;
/// Regions up to this fraction of a thread's bytes in use split too little for that to matter.
const HARMLESS_DIVISOR: u64 = 2048;
/// A request whose bin is empty takes from one of this many larger ones.
pub const BORROWED_CLASSES: u32 = 4;
/// Beside large regions, one of at most this fraction of the mean size borrows from a whole
/// doubling. What it wastes counts for little, and fewer regions wait that could split a hole.
pub const SLIGHT_DIVISOR: u64 = 2;
/// A thread's bins hold as many bytes as it has in use, and this many more.
pub const KEPT_IN_BINS: u64 = 8 * MIB;
/// Near a heap's budget, a thread rounds nothing up while its bins and what it has rounded up by
/// are more than this fraction of the memory type, or of its own bytes in use. Empty blocks may
/// take as much again.
const TIGHT_SPARE_DIVISOR: u64 = 64;
/// The cache lines of a mapped region that are fetched as it enters a bin. They hold a small
/// uniform buffer, and the CPU fetches ahead of a longer write by itself.
pub const PREFETCHED_LINES: usize = 4;
/// A thread whose use has fallen from above `KEPT_IN_BINS` to this fraction is unloading, and keeps
/// nothing: each region could pin a block.
pub const UNLOADING_DIVISOR: u64 = 4;
/// Reused for ever, small regions would split the holes between large neighbours in every block.
/// So a thread empties its bins after one free of a larger region for each of these that it has in
/// use, within these bounds.
const BYTES_PER_LARGE_FREE: u64 = MIB;
const FEWEST_LARGE_FREES: u64 = 64;
const MOST_LARGE_FREES: u64 = 256;
/// After that many evictions with no request short of room, the regions up to this size have settled
/// in the first blocks. They would only be put back there, and so they stay.
pub const EVICTIONS_TO_SETTLE: u64 = 32;
pub const LARGEST_SETTLED: u64 = 32 * KIB;
/// A scene is no longer settled once it is short of room at this many times its size.
pub const GROWTH_TO_UNSETTLE: u64 = 2;
/// Nor once it has shrunk to so many fifths of its front's share: what is reused in place would keep
/// those blocks from draining.
const SHRUNK_FIFTHS: u64 = 4;
/// Nor once it frees this fraction and `KEPT_IN_BINS` in a row, which the bins would otherwise keep.
const SHED_DIVISOR: u64 = 16;

// Slabs, which serve a burst of creations.

/// The creations in a row, with no free, after which a thread is in a burst.
pub const SHORTEST_BURST: u64 = 16;
/// That number is multiplied by this when slabs have had to be broken up, and halved each period.
pub const BURST_BACK_OFF: u64 = 8;
/// A slab is this fraction of what the burst has asked for so far, within these bounds.
const SLAB_DIVISOR: u64 = 8;
const SMALLEST_SLAB: u64 = 64 * KIB;
const LARGEST_SLAB: u64 = 1024 * KIB;
/// Larger requests stay out of slabs, so that the holes they leave can join.
pub const LARGEST_PIECE: u64 = 64 * KIB;
/// A slab is opened only for a request of which it holds this many.
pub const PIECES_PER_SLAB: u64 = 4;
/// It is closed once a request does not fit and no more than this fraction is left.
pub const SLAB_REST_DIVISOR: u64 = 32;
/// Rather than grow, a memory type breaks up its slabs if the room in them that nothing lives in
/// exceeds this fraction of what it holds, and a slab or two.
const STRANDED_DIVISOR: u64 = 32;

// Granularity.

/// A resource takes whole pages of `bufferImageGranularity` if it is at least this many long.
const CHEAP_PADDING_PAGES: u64 = 32;
/// In a pool that can grow, one page is enough if it is no larger than this: the holes that
/// enclaves leave would cost more.
const SMALL_PAGE: u64 = 4 * KIB;
/// Otherwise it goes into an enclave, made for this many like it, or for this fraction of what the
/// block's enclaves hold if that is more.
pub const ENCLAVE_RESOURCES: u64 = 8;

// Defragmentation.

/// To move an allocation within its block, VMA walks over all the others there. The balanced
/// algorithm leaves such moves out of a pass in which they could take more steps than this.
pub const MAX_BALANCED_STEPS: usize = 1 << 18;
/// The share of padding and gaps that is expected in a compacted block.
pub const PACKING_SLACK_DIVISOR: u64 = 8;

// Locks.

/// A thread that finds a lock taken spins this often, then yields for the length of a nap, and then
/// claims the next turn and naps. On a busy machine one yield can take milliseconds.
pub const LOCK_SPINS: u32 = 64;
pub const LOCK_NAP: Duration = Duration::from_micros(50);

/// The sizes that the blocks of one list may have.
#[derive(Debug, Clone, Copy)]
pub struct Sizing {
    first: u64,
    /// What blocks grow to.
    pub largest: u64,
    /// A request above `largest` gets a block of its own size; above this, dedicated memory.
    pub limit: u64,
    /// The largest empty block that a much smaller request may take.
    pub largest_to_pin: u64,
    pub is_fixed: bool,
}

/// The size of a pool's blocks where it must have one size and the caller names none.
pub fn preferred_block_size(heap_size: u64, chosen: Option<u64>) -> u64 {
    let size = match heap_size <= SMALL_HEAP {
        true => heap_size / SMALL_HEAP_DIVISOR,
        false => chosen.unwrap_or(LARGEST_BLOCK),
    };
    align_up(size.clamp(1, LARGEST_DIVISIBLE), 32)
}

impl Sizing {
    pub fn growing(heap_size: u64, chosen: Option<u64>) -> Self {
        let largest = preferred_block_size(heap_size, chosen).min(chosen.unwrap_or(u64::MAX));
        Self {
            first: FIRST_BLOCK.min(largest),
            largest,
            limit: chosen.unwrap_or(u64::MAX).min(LARGEST_DIVISIBLE),
            largest_to_pin: heap_size / PINNED_DIVISOR,
            is_fixed: false,
        }
    }

    /// With no block above what the device can allocate.
    pub fn capped(self, most: u64) -> Self {
        let most = most.max(1);
        Self {
            first: self.first.min(most),
            largest: self.largest.min(most),
            limit: self.limit.min(most),
            ..self
        }
    }

    pub fn fixed(size: u64) -> Self {
        Self {
            first: size,
            largest: size,
            limit: size,
            largest_to_pin: size,
            is_fixed: true,
        }
    }

    /// What a list that holds `held` bytes grows by.
    pub fn step(&self, held: u64) -> u64 {
        (self.first + held / GROWTH_DIVISOR).min(self.largest)
    }

    /// The same for one whose `count` blocks have `free` bytes in holes too small for `size`. It
    /// needs little more, but many small blocks would use up the memory objects.
    pub fn step_past_holes(&self, held: u64, free: u64, count: usize, size: u64) -> u64 {
        let full = self.first + held / GROWTH_DIVISOR;
        let least = full / if count < FEW_BLOCKS { 4 } else { 2 };
        let most = (held / GROWTH_DIVISOR).min(LARGEST_ADDITION);
        let addition = size.saturating_mul(REQUESTS_PER_STEP).min(most);
        (full + addition)
            .saturating_sub(free)
            .max(least)
            .min(self.largest)
    }

    /// The block to try for `size` bytes, of about `step`, in a heap with `room` left.
    pub fn block_for(&self, size: u64, alignment: u64, step: u64, room: u64) -> u64 {
        if self.is_fixed {
            return self.largest;
        }
        // The heap's other memory types and larger requests need some of the last room too.
        let step = step.min((room / 2).max(self.first)).min(room);
        // A run of equal requests then leaves no unusable end.
        let stride = size.checked_next_multiple_of(alignment).unwrap_or(u64::MAX);
        let unit = stride.max(BLOCK_UNIT.min(step));
        (step / unit * unit).max(size)
    }

    /// The smallest block worth making for `size` bytes while there are other places to try.
    pub fn worthwhile(&self, size: u64) -> u64 {
        size.max(SMALLEST_BLOCK.min(self.first))
    }

    pub fn tolerated_stranding(&self, held: u64) -> u64 {
        held / STRANDED_DIVISOR + (2 * LARGEST_SLAB).min(self.first / 2)
    }

    /// The bytes of empty blocks that a list keeps on no evidence.
    pub fn kept_empty(&self, bytes_in_use: u64) -> u64 {
        match self.is_fixed {
            true => self.largest,
            false => (KEPT_EMPTY.max(bytes_in_use / KEPT_EMPTY_DIVISOR)).min(self.largest),
        }
    }

    /// The most that a list of `held` bytes keeps over budget, whatever the evidence. A step alone is
    /// too little for the ups and downs of a large scene in small blocks.
    pub fn kept_over_budget(&self, held: u64) -> u64 {
        self.step(held).max(held / TIGHT_SPARE_DIVISOR)
    }

    /// The size from which a resource is rounded out to whole pages, rather than put in an enclave.
    pub fn pads_from(&self, page: u64) -> u64 {
        match page <= SMALL_PAGE && !self.is_fixed {
            true => page,
            false => page.saturating_mul(CHEAP_PADDING_PAGES),
        }
    }

    /// Whether such a request is likely to need a block to itself.
    #[inline]
    pub fn is_large(&self, size: u64) -> bool {
        !self.is_fixed && size > self.largest / LARGE_DIVISOR
    }

    /// Whether a block is not much larger than a new one for `size` bytes would be.
    #[inline]
    pub fn is_in_proportion(&self, block_size: u64, size: u64, held: u64) -> bool {
        block_size / 2 <= self.step(held) || block_size - size <= block_size / LOOSE_FIT_DIVISOR
    }

    /// Whether a block of which a period used `peak` bytes at most is not worth its size.
    pub fn is_unused(&self, block_size: u64, peak: u64, held: u64) -> bool {
        peak == 0 || (block_size / 2 > self.step(held) && peak <= block_size / BARELY_USED_DIVISOR)
    }
}

/// The bytes to be freed in a heap before the requests that found it full try it again.
pub fn freed_before_retry(heap_size: u64) -> u64 {
    (heap_size / RETRY_DIVISOR).min(LARGEST_RETRY_STEP)
}

/// The size of the next slab in a burst that has asked for `bytes`.
pub fn slab_size(bytes: u64) -> u64 {
    1 << (bytes / SLAB_DIVISOR)
        .clamp(SMALLEST_SLAB, LARGEST_SLAB)
        .ilog2()
}

/// How much of a list's bytes lie in its front blocks.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct FrontShare {
    eighths: u64,
}

impl FrontShare {
    pub const COUNT: usize = Self::LARGEST.index() + 1;
    pub const LARGEST: Self = Self {
        eighths: *FRONT_EIGHTHS.end(),
    };

    /// From the smallest up.
    pub fn all() -> [Self; Self::COUNT] {
        std::array::from_fn(|index| Self {
            eighths: FRONT_EIGHTHS.start() + index as u64,
        })
    }

    /// Its position in [`Self::all`].
    #[inline(always)]
    pub const fn index(self) -> usize {
        (self.eighths - *FRONT_EIGHTHS.start()) as usize
    }

    pub fn of(self, bytes: u64) -> u64 {
        bytes / 8 * self.eighths
    }
}

/// What a thread with `bytes` in use may spend on reuse in a type of `held` bytes near its budget.
#[inline]
pub fn spare_when_tight(bytes: u64, held: u64) -> u64 {
    bytes.min(held) / TIGHT_SPARE_DIVISOR
}

/// The largest region that a thread with `bytes` in use may keep for reuse in any block.
pub fn largest_harmless(bytes: u64) -> u64 {
    (bytes / HARMLESS_DIVISOR).max(LARGEST_SETTLED)
}

/// The largest region for the bins of a settled scene of `bytes` in `count` allocations, which frees
/// up to `largest_freed`, and the front that serves them.
pub fn settled_reuse(bytes: u64, count: u64, largest_freed: u64) -> (u64, FrontShare) {
    let scene = bytes.max(SMALLEST_SCENE);
    let is_coarse = bytes > SMALLEST_SCENE && bytes / count.max(1) > largest_freed / COARSE_DIVISOR;
    let regions = match is_coarse {
        true => REGIONS_PER_COARSE_SCENE,
        false => REGIONS_PER_SCENE,
    };
    let most = (scene / regions).min(LARGEST_BINNED);
    if largest_freed > most {
        let most = largest_harmless(bytes).clamp(ALWAYS_BINNED, LARGEST_BINNED);
        return (most, FrontShare::LARGEST);
    }
    let behind = largest_freed * REGIONS_BEHIND / (scene / 8);
    let eighths = (8u64.saturating_sub(behind)).clamp(*FRONT_EIGHTHS.start(), *FRONT_EIGHTHS.end());
    // Much larger regions must go back to their blocks, or no eviction would notice them.
    (most.min(2 * largest_freed), FrontShare { eighths })
}

/// Whether a settled scene that had `most` bytes in use is a smaller one at `bytes`.
pub fn has_shrunk(most: u64, front: FrontShare, bytes: u64) -> bool {
    bytes < front.of(most) / 5 * SHRUNK_FIFTHS
}

/// Whether frees in a row, from `before` bytes in use down to `bytes`, unload a part of a scene.
pub fn is_shedding(before: u64, bytes: u64) -> bool {
    before.saturating_sub(bytes) > before / SHED_DIVISOR + KEPT_IN_BINS
}

/// After how many frees of large regions a thread with `bytes` in use empties its bins.
#[inline]
pub fn large_frees_per_eviction(bytes: u64) -> u64 {
    (bytes / BYTES_PER_LARGE_FREE).clamp(FEWEST_LARGE_FREES, MOST_LARGE_FREES)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn equal_requests_of_any_size_fill_8_gib_tightly_in_under_200_blocks() {
        let sizing = Sizing::growing(24 << 30, None);
        for size in (8..29).flat_map(|bits| [1 << bits, (1 << bits) + 256, 3 << bits]) {
            let (mut held, mut asked, mut count) = (0, 0, 0);
            while asked < 8 << 30 {
                let block = sizing.block_for(size, 256, sizing.step(held), u64::MAX);
                held += block;
                assert!(
                    asked < 64 * MIB || held * 100 <= (asked + size) * 115,
                    "{size}"
                );
                asked += block / align_up(size, 256) * size;
                count += 1;
            }
            assert!(count < 200, "{count} blocks for requests of {size}");
        }
    }

    #[test]
    fn a_chosen_size_is_the_largest_block_in_any_heap() {
        for heap in [256 * MIB, 8 << 30] {
            let sizing = Sizing::growing(heap, Some(10 * MIB));
            assert_eq!((sizing.step(1 << 40), sizing.limit), (10 * MIB, 10 * MIB));
        }
    }
}
