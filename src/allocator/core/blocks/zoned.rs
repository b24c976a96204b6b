//! The general layout of a block: tight, and yet with no page shared between two tilings.
//!
//! The first tiling to need it becomes the block's own, and is packed with no regard to pages. The
//! other takes whole pages where that is cheap. Where it is not, it is packed just as tightly
//! inside *enclaves*: runs of whole pages that VMA divides up as blocks of their own.

use super::{
    footprint::{Footprint, Occupant, Range, NO_ENCLAVE},
    hole_index::{HoleIndex, Order, Search},
    ranges::{RangeId, Ranges, Strategy},
};
use crate::{
    allocator::{core::policy::ENCLAVE_RESOURCES, device::Tiling},
    util::align_up,
};
use std::iter;

struct Enclave {
    id: RangeId,
    offset: u64,
    ranges: Ranges,
    free_bytes: u64,
}

pub(super) struct Zoned {
    main: Ranges,
    page: u64,
    pads_from: u64,
    native: Option<Tiling>,
    enclaves: Vec<Option<Enclave>>,
    enclave_holes: HoleIndex,
    enclave_bytes: u64,
    /// Whether an enclave may hold whole pages that nothing uses.
    has_slack: bool,
}

impl Zoned {
    pub fn new(main: Ranges, page: u64, pads_from: u64) -> Self {
        Self {
            main,
            page,
            pads_from,
            native: None,
            enclaves: Vec::new(),
            enclave_holes: HoleIndex::default(),
            enclave_bytes: 0,
            has_slack: false,
        }
    }

    pub fn has_slack(&self, wanted: Option<Footprint>, free_bytes: u64) -> bool {
        wanted.map_or(self.has_slack, |wanted| {
            let is_foreign = wanted.tiling != Tiling::Unknown
                && self.native.is_some_and(|native| native != wanted.tiling);
            // A foreigner could also use the padding of a neighbour on either side.
            (self.has_slack || is_foreign) && wanted.size <= free_bytes + 2 * self.page
        })
    }

    /// How many ranges it has, with each enclave as one.
    pub fn count(&self) -> usize {
        self.main.count()
    }

    /// For a block that has become empty.
    #[inline]
    pub fn reset(&mut self) {
        (self.native, self.has_slack) = (None, false);
    }

    #[inline(always)]
    pub fn place(&mut self, footprint: Footprint, strategy: Strategy) -> Option<Range> {
        let Footprint {
            size,
            alignment,
            tiling,
        } = footprint;
        if self.native == Some(tiling) || (alignment | size) & (self.page - 1) == 0 {
            return Some(Range::new(
                self.main.allocate(size, alignment, strategy)?,
                size,
            ));
        }
        Range::out_of_line(move || self.place_apart(footprint, strategy))
    }

    fn place_apart(&mut self, footprint: Footprint, strategy: Strategy) -> Option<Range> {
        if footprint.tiling == Tiling::Unknown {
            return self.place_padded(footprint, strategy);
        }
        if self.native.is_none() {
            let placed = (self.main).allocate(footprint.size, footprint.alignment, strategy)?;
            self.native = Some(footprint.tiling);
            return Some(Range::new(placed, footprint.size));
        }
        if footprint.alignment >= self.page {
            return self.place_padded(footprint, strategy);
        }
        (self.place_in_enclave(footprint, strategy))
            .or_else(|| {
                let is_worth_one = footprint.size < self.pads_from;
                is_worth_one.then(|| self.add_enclave(footprint, strategy))??;
                self.place_in_enclave(footprint, strategy)
            })
            .or_else(|| self.place_padded(footprint, strategy))
    }

    fn is_cheap_to_pad(&self, footprint: Footprint) -> bool {
        footprint.alignment >= self.page || footprint.size >= self.pads_from
    }

    fn place_padded(&mut self, footprint: Footprint, strategy: Strategy) -> Option<Range> {
        let Footprint {
            size, alignment, ..
        } = footprint.padded(self.page);
        if let Some(placed) = self.main.allocate(size, alignment, strategy) {
            return Some(Range::new(placed, size));
        }
        // The block's last page may be a short one.
        let block_size = self.main.size();
        let short = size - (align_up(block_size, self.page) - block_size);
        if short == size || short < footprint.size {
            return None;
        }
        // VMA may offer other gaps of that size first, and cannot be told to pass them over.
        let offers = iter::from_fn(|| self.main.allocate(short, alignment, strategy));
        let (mut last, others): (Vec<_>, _) =
            offers.partition(|&(_, offset)| offset + short == block_size);
        for (id, offset) in others {
            // SAFETY: it was made just now.
            unsafe { self.main.free(id, offset) };
        }
        last.pop().map(|placed| Range::new(placed, short))
    }

    fn place_in_enclave(&mut self, footprint: Footprint, strategy: Strategy) -> Option<Range> {
        let (size, mut search) = (footprint.size, Search::new(footprint.size, Order::First));
        loop {
            let index = self.enclave_holes.next(&mut search)?;
            let enclave = self.enclaves[index].as_mut()?;
            let Some((id, offset)) = enclave.ranges.allocate(size, footprint.alignment, strategy)
            else {
                self.enclave_holes.lower(index, size - 1);
                continue;
            };
            enclave.free_bytes -= size;
            return Some(Range {
                enclave: index,
                ..Range::new((id, enclave.offset + offset), size)
            });
        }
    }

    fn add_enclave(&mut self, first: Footprint, strategy: Strategy) -> Option<()> {
        let stride = first.stride();
        let mut count = ENCLAVE_RESOURCES.max(self.enclave_bytes / ENCLAVE_RESOURCES / stride);
        while count > 0 {
            let size = align_up(count * stride, self.page);
            if let Some((id, offset)) = self.main.allocate(size, self.page, strategy) {
                let vacant = self.enclaves.iter().position(Option::is_none);
                let index = vacant.unwrap_or(self.enclaves.len());
                let ranges = self.main.sibling(size);
                self.has_slack = true;
                self.insert_enclave(index, id, offset, ranges, size);
                return Some(());
            }
            count /= 2;
        }
        None
    }

    fn insert_enclave(
        &mut self,
        index: usize,
        id: RangeId,
        offset: u64,
        ranges: Ranges,
        free: u64,
    ) {
        self.enclave_bytes += ranges.size();
        self.enclave_holes.set(index, free);
        if index == self.enclaves.len() {
            self.enclaves.push(None);
        }
        self.enclaves[index] = Some(Enclave {
            id,
            offset,
            ranges,
            free_bytes: free,
        });
    }

    /// Returns the size of the piece that has become free.
    ///
    /// # Safety
    ///
    /// `range` came from this layout, since its last rebuild.
    #[inline(always)]
    pub unsafe fn release(&mut self, range: Range) -> u64 {
        // SAFETY: the caller's contract.
        unsafe {
            if range.enclave != NO_ENCLAVE {
                return self.release_in_enclave(range.enclave, range.id, range.offset, range.size);
            }
            self.main.free(range.id, range.offset);
        }
        range.size
    }

    /// # Safety
    ///
    /// They are those of a range that came from that enclave.
    #[inline(never)]
    unsafe fn release_in_enclave(
        &mut self,
        index: usize,
        id: RangeId,
        offset: u64,
        size: u64,
    ) -> u64 {
        let entry = &mut self.enclaves[index];
        let enclave = entry.as_mut().expect("an enclave outlives its ranges");
        // SAFETY: the caller's contract.
        unsafe { enclave.ranges.free(id, offset - enclave.offset) };
        enclave.free_bytes += size;
        (self.enclave_holes).note_freed(index, size, enclave.free_bytes);
        self.has_slack = true;
        let Some(empty) = entry.take_if(|one| one.free_bytes == one.ranges.size()) else {
            return size;
        };
        self.enclave_holes.set(index, 0);
        self.enclave_bytes -= empty.free_bytes;
        // SAFETY: the enclave was the owner of its range.
        unsafe { self.main.free(empty.id, empty.offset) };
        empty.free_bytes
    }

    /// See [`Layout::rebuild`](super::layout::Layout::rebuild).
    pub fn rebuild(&mut self, occupants: &[Occupant], favoured: Option<Tiling>) -> Vec<Range> {
        let (page, block_size) = (self.page, self.main.size());
        let has_whole_pages = |one: &Occupant| (one.offset | one.end()) & (page - 1) == 0;
        let count = |tiling| {
            let matching = occupants
                .iter()
                .filter(|one| one.footprint.tiling == tiling);
            matching.filter(|one| !has_whole_pages(one)).count()
        };
        let counts = [Tiling::Optimal, Tiling::Linear].map(|tiling| (count(tiling), tiling));
        let most = counts.into_iter().max_by_key(|&(count, _)| count);
        let favoured = favoured.filter(|&tiling| tiling != Tiling::Unknown && page > 1);
        self.native = favoured.or(most
            .filter(|&(count, _)| count > 0)
            .map(|(_, tiling)| tiling));

        let native = self.native;
        let is_apart = |one: &Occupant| Some(one.footprint.tiling) != native;
        let runs: Vec<_> = occupants
            .chunk_by(|a, b| is_apart(a) && is_apart(b) && b.offset < align_up(a.end(), page))
            .map(|run| {
                let (start, end) = (run[0].offset, run[run.len() - 1].end());
                match is_apart(&run[0]) {
                    true => (
                        run,
                        start & !(page - 1),
                        align_up(end, page).min(block_size),
                    ),
                    false => (run, start, end),
                }
            })
            .collect();
        let ids = (self.main).refill(runs.iter().map(|&(_, start, end)| (start, end - start)));
        self.enclaves.clear();
        self.enclave_holes = HoleIndex::default();
        (self.enclave_bytes, self.has_slack) = (0, false);

        let mut ranges = Vec::with_capacity(occupants.len());
        for ((run, start, end), id) in runs.into_iter().zip(ids) {
            let first = run[0].footprint;
            let fills_it = end - start == first.size
                || first.tiling == Tiling::Unknown
                || self.is_cheap_to_pad(first);
            if run.len() == 1 && fills_it {
                ranges.push(Range::new((id, start), end - start));
                continue;
            }
            let (index, mut inner) = (self.enclaves.len(), self.main.sibling(end - start));
            let places = run
                .iter()
                .map(|one| (one.offset - start, one.footprint.size));
            let inner_ids = inner.refill(places);
            ranges.extend(run.iter().zip(inner_ids).map(|(one, id)| Range {
                enclave: index,
                ..Range::new((id, one.offset), one.footprint.size)
            }));
            let used: u64 = run.iter().map(|one| one.footprint.size).sum();
            self.insert_enclave(index, id, start, inner, end - start - used);
        }
        ranges
    }
}
