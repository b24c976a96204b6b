//! One lock for each queue, shared by the crate's submissions and the caller's.

use super::Allocator;
use crate::util::lock;
use erupt::vk;
use std::{
    fmt,
    marker::PhantomData,
    ops::Deref,
    sync::{Condvar, Mutex, PoisonError},
    thread::{self, ThreadId},
};

#[derive(Default)]
pub(super) struct QueueLocks {
    /// A queue's address and its holder, once for each guard.
    held: Mutex<Vec<(usize, ThreadId)>>,
    released: Condvar,
}

/// Keeps other threads' transfers off a queue, from [`Allocator::lock_queue`]. It dereferences to
/// the queue.
#[must_use = "dropping the guard unlocks the queue"]
pub struct QueueGuard<'a> {
    locks: &'a QueueLocks,
    queue: vk::Queue,
    /// The lock belongs to the thread that took it.
    _not_send: PhantomData<*const ()>,
}

impl Allocator {
    /// Waits until no other thread has locked `queue`, and locks it.
    ///
    /// Each [`Transfer`](crate::Transfer) and [`Loader`](crate::Loader) of this allocator takes
    /// this lock around `vkQueueSubmit`, as all of the crate does to wait for an idle queue. Take it
    /// around your own submits, presents and waits if one of them may use the same queue on another
    /// thread, as on a device that has only one. A thread may lock a queue that it has locked already.
    pub fn lock_queue(&self, queue: vk::Queue) -> QueueGuard<'_> {
        let locks = &self.queue_locks;
        let (address, thread) = (queue.0 as usize, thread::current().id());
        let is_taken = |held: &mut Vec<(usize, ThreadId)>| {
            held.iter()
                .any(|&(other, holder)| other == address && holder != thread)
        };
        let waited = locks.released.wait_while(lock(&locks.held), is_taken);
        waited
            .unwrap_or_else(PoisonError::into_inner)
            .push((address, thread));
        QueueGuard {
            locks,
            queue,
            _not_send: PhantomData,
        }
    }
}

impl Deref for QueueGuard<'_> {
    type Target = vk::Queue;

    fn deref(&self) -> &vk::Queue {
        &self.queue
    }
}

impl Drop for QueueGuard<'_> {
    fn drop(&mut self) {
        let mut held = lock(&self.locks.held);
        if let Some(index) = held.iter().position(|one| one.0 == self.queue.0 as usize) {
            held.swap_remove(index);
        }
        drop(held);
        self.locks.released.notify_all();
    }
}

impl fmt::Debug for QueueGuard<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("QueueGuard").field(&self.queue).finish()
    }
}
