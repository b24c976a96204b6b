//! Which blocks of a list are its front: the first ones, which hold a given share of its bytes.

use crate::allocator::core::policy::FrontShare;

/// By share, the first entry that is behind the front.
#[derive(Default)]
pub(super) struct Fronts([u32; FrontShare::COUNT]);

impl Fronts {
    /// For the entries and sizes of blocks that add up to `held`. One is in front if its middle is.
    pub fn new(held: u64, blocks: impl Iterator<Item = (u32, u64)>) -> Self {
        let mut end = 0;
        let middle = |(entry, size): (u32, u64)| {
            end += size;
            (entry, end - size / 2)
        };
        let mut middles = blocks.map(middle).peekable();
        Self(FrontShare::all().map(|share| {
            let is_in_front = |&(_, middle): &(u32, u64)| middle < share.of(held);
            while middles.next_if(is_in_front).is_some() {}
            middles.peek().map_or(u32::MAX, |&(entry, _)| entry)
        }))
    }

    #[inline(always)]
    pub fn first_behind(&self, share: FrontShare) -> u32 {
        self.0[share.index()]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_share_ends_at_the_first_block_whose_middle_it_does_not_reach() {
        let fronts = Fronts::new(80, [(0, 10), (2, 30), (3, 16), (7, 24)].into_iter());
        let ends = FrontShare::all().map(|share| fronts.first_behind(share));
        assert_eq!(ends, [2, 3, 3, 7, 7]);
        let lone = Fronts::new(80, [(0, 80)].into_iter());
        assert_eq!(lone.first_behind(FrontShare::LARGEST), u32::MAX);
    }
}
