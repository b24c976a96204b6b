//! Test data in which a shifted, swapped or stale byte shows.

/// `len` pseudo-random bytes. A longer pattern with the same seed starts with the shorter one.
pub fn pattern(seed: u64, len: usize) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut words = vec![0_u64; len.div_ceil(8)];
    words.fill_with(|| rng.u64(..));
    bytemuck::cast_slice(&words)[..len].to_vec()
}

/// Like `assert_eq!`, but names the first difference instead of printing megabytes.
#[track_caller]
pub fn assert_same_bytes(actual: &[u8], expected: &[u8]) {
    assert_eq!(actual.len(), expected.len(), "the lengths differ");
    if actual != expected {
        let wrong = || (0..actual.len()).filter(|&at| actual[at] != expected[at]);
        let first = wrong().next().unwrap();
        panic!(
            "{} of {} bytes differ; byte {first} is {:#04x}, not {:#04x}",
            wrong().count(),
            actual.len(),
            actual[first],
            expected[first],
        );
    }
}
