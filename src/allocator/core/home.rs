//! Which shard each thread allocates from.

use super::shard::SHARD_COUNT;
use crate::util::lock;
use std::{cell::Cell, sync::Mutex};

const NO_HOME: usize = usize::MAX;

/// How many living threads each shard has, the same in every allocator.
static THREADS: Mutex<[usize; SHARD_COUNT]> = Mutex::new([0; SHARD_COUNT]);

/// Counts its thread until that ends, so that short-lived threads crowd no others together.
struct Counted(usize);

impl Counted {
    fn in_the_emptiest_shard() -> Self {
        let mut threads = lock(&THREADS);
        let shard = (0..SHARD_COUNT).min_by_key(|&shard| threads[shard]);
        let shard = shard.expect("there are shards");
        threads[shard] += 1;
        Self(shard)
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        lock(&THREADS)[self.0] -= 1;
    }
}

thread_local! {
    // It has no destructor, so it is quicker to read and lasts as long as the thread.
    static HOME: Cell<usize> = const { Cell::new(NO_HOME) };
    static COUNTED: Counted = Counted::in_the_emptiest_shard();
}

/// The shard that this thread allocates from.
#[inline]
pub(super) fn home_shard() -> usize {
    if HOME.get() == NO_HOME {
        choose_home();
    }
    HOME.get() % SHARD_COUNT
}

#[cold]
fn choose_home() {
    HOME.set(COUNTED.try_with(|counted| counted.0).unwrap_or(0));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn threads_that_have_ended_do_not_push_a_new_one_onto_a_living_ones_shard() {
        let own = home_shard();
        for _ in 0..3 * SHARD_COUNT {
            assert_ne!(std::thread::spawn(home_shard).join().unwrap(), own);
        }
    }
}
