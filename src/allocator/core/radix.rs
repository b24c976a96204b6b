//! Sorting pairs by their first number, for statistics that programs ask for every frame.

/// Fewer pairs are quicker to compare.
const FEWEST: usize = 256;
/// More counters than this would not stay in the CPU's nearest cache.
const MOST_DIGIT_BITS: u32 = 12;

/// A radix sort over the bits that the keys use. The list has room for twice its length, or gets it.
pub(super) fn sort_by_first(pairs: &mut Vec<(u64, u64)>) -> &[(u64, u64)] {
    let count = pairs.len();
    let used_bits = pairs.iter().fold(0, |bits, pair| bits | pair.0);
    if count < FEWEST || used_bits == 0 {
        pairs.sort_unstable_by_key(|pair| pair.0);
        return pairs;
    }
    let lowest = used_bits.trailing_zeros();
    let width = used_bits.ilog2() + 1 - lowest;
    let passes = width.div_ceil(count.ilog2().min(MOST_DIGIT_BITS));
    let digit_bits = width.div_ceil(passes);

    pairs.resize(2 * count, (0, 0));
    let (mut from, mut to) = pairs.split_at_mut(count);
    let mut starts = vec![0_u32; 1 << digit_bits];
    let mask = starts.len() - 1;
    for shift in (lowest..lowest + width).step_by(digit_bits as usize) {
        let digit = |pair: &(u64, u64)| (pair.0 >> shift) as usize & mask;
        starts.fill(0);
        from.iter().for_each(|pair| starts[digit(pair)] += 1);
        (starts.iter_mut()).fold(0, |start, count| start + std::mem::replace(count, start));
        for pair in &*from {
            let start = &mut starts[digit(pair)];
            to[*start as usize] = *pair;
            *start += 1;
        }
        (from, to) = (to, from);
    }
    from
}

#[cfg(test)]
mod tests {
    use super::sort_by_first;

    #[test]
    fn it_agrees_with_the_standard_sort() {
        let mut random = fastrand::Rng::with_seed(1);
        for count in [0, 255, 256, 5000] {
            for mask in [0, 1, 0xfff0, 0xff_ffff_f000, 1 << 63, u64::MAX] {
                let keys = (0..count).map(|_| random.u64(..) & mask);
                let mut pairs = Vec::from_iter(keys.map(|key| (key, !key)));
                let sorted = sort_by_first(&mut pairs.clone()).to_vec();
                pairs.sort_unstable();
                assert_eq!(sorted, pairs, "{count} keys in {mask:#x}");
            }
        }
    }
}
