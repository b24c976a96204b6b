//! Summaries that a few disturbed rounds or calls do not move.

/// The middle value, or the mean of the two middle ones. Panics if there are none.
pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    (values[(values.len() - 1) / 2] + values[values.len() / 2]) / 2.0
}

/// The median distance from the median, as a fraction of it.
pub fn spread(values: &[f64]) -> f64 {
    let middle = median(values.iter().copied());
    median(values.iter().map(|value| (value / middle - 1.0).abs()))
}

/// The median of the ratios of the rounds that both ran. A shared machine changes pace every few
/// seconds, which two separate medians would not cancel.
pub fn median_ratio(numerators: &[f64], denominators: &[f64]) -> f64 {
    median(numerators.iter().zip(denominators).map(|(a, b)| a / b))
}

/// The smallest value that at least `thousandths` of the values do not exceed.
pub fn quantile(values: &mut [u64], thousandths: usize) -> Option<u64> {
    let index = (values.len() * thousandths).div_ceil(1000).checked_sub(1)?;
    Some(*values.select_nth_unstable(index).1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn median_of_odd_and_even_counts() {
        assert_eq!(median([7.0]), 7.0);
        assert_eq!(median([900.0, 1.0, 2.0]), 2.0);
        assert_eq!(median([4.0, 900.0, 1.0, 2.0]), 3.0);
    }

    #[test]
    fn spread_ignores_an_outlier() {
        assert_eq!(spread(&[75.0, 100.0, 100.0, 125.0, 9000.0]), 0.25);
    }

    #[test]
    fn ratios_pair_the_rounds() {
        // The medians' ratio would be 2.
        assert_eq!(median_ratio(&[1.0, 4.0, 4.0], &[2.0, 8.0, 2.0]), 0.5);
        assert_eq!(median_ratio(&[1.0, 9.0, 9.0], &[4.0]), 0.25);
    }

    #[test]
    fn quantile_is_the_nearest_rank() {
        let descending = |count| (1..=count).rev().collect::<Vec<u64>>();
        assert_eq!(quantile(&mut descending(1000), 999), Some(999));
        assert_eq!(quantile(&mut descending(1001), 999), Some(1000));
        assert_eq!(quantile(&mut descending(10), 999), Some(10));
        assert_eq!(quantile(&mut descending(10), 1000), Some(10));
        assert_eq!(quantile(&mut [], 999), None);
    }
}
