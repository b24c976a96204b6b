//! Numbering the submissions of one source of GPU work, and keeping things alive until they are done.

use super::garbage::Garbage;
use crate::{error::refuse, util::lock, Error, Result};
use erupt::vk;
use std::{
    collections::{BTreeMap, VecDeque},
    fmt, mem,
    sync::{
        atomic::{
            AtomicBool, AtomicU64, AtomicU8, AtomicUsize,
            Ordering::{Acquire, Relaxed, Release},
        },
        Arc, Mutex,
    },
    thread::{self, ThreadId},
    time::{Duration, Instant},
};

/// How long a request for memory waits for one submission. That may itself be waiting for the host.
const SUBMISSION_PATIENCE: Duration = Duration::from_secs(5);
/// How long it waits for another thread to end a frame. That thread may be waiting for this one.
const OPEN_FRAME_PATIENCE: Duration = Duration::from_secs(1);
const OPEN_FRAME_NAP: Duration = Duration::from_millis(1);
const SENDING_NAP: Duration = Duration::from_micros(50);
/// No device has this many queue families.
const UNKNOWN_FAMILY: u8 = u8::MAX;

/// Tells when a submission is done. Any thread may wait on it at any time.
pub(crate) trait Signal: Send + Sync {
    /// Returns false if the time ran out.
    fn wait_for(&self, nanoseconds: u64) -> Result<bool>;
}

/// What the submissions of a [`Timeline`] are.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Work {
    /// The batches of the transfer with this identity.
    Copies(u64),
    /// The caller's own work, up to each time that it calls `submit` on that transfer.
    Held(u64),
    /// What one loader uploads, up to the batches in which that transfer acquires it.
    Deliveries(u64),
    /// A renderer's frames.
    Frames,
}

/// Submissions are numbered from 1, and one counts as done only once all before it are.
pub(crate) struct Timeline {
    pub work: Work,
    /// The address of its queue.
    queue: AtomicUsize,
    family: AtomicU8,
    /// Its owner is in the middle of submitting uses that it has only just recorded.
    is_sending: AtomicBool,
    /// For frames: the last that has begun.
    begun: AtomicU64,
    submitted: AtomicU64,
    completed: AtomicU64,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// One for each number after `completed`, up to `submitted`.
    signals: VecDeque<Arc<dyn Signal>>,
    garbage: BTreeMap<u64, Vec<Garbage>>,
    /// Why the submissions that have no signal will not run.
    failure: Option<vk::Result>,
    /// The GPU runs nothing more of it.
    is_closed: bool,
    /// The thread that began the open frame, until a wait for its end has been in vain.
    recorder: Option<ThreadId>,
}

impl State {
    fn is_recorded_elsewhere(&self) -> bool {
        (self.recorder).is_some_and(|recorder| recorder != thread::current().id())
    }
}

impl Timeline {
    pub(super) fn new(work: Work, queue: vk::Queue) -> Self {
        Self {
            work,
            queue: AtomicUsize::new(queue.0.addr()),
            family: AtomicU8::new(UNKNOWN_FAMILY),
            is_sending: AtomicBool::new(false),
            begun: AtomicU64::new(0),
            submitted: AtomicU64::new(0),
            completed: AtomicU64::new(0),
            state: Mutex::default(),
        }
    }

    pub(super) fn set_queue(&self, queue: vk::Queue) {
        self.queue.store(queue.0.addr(), Relaxed);
    }

    pub(super) fn set_family(&self, family: Option<u8>) {
        self.family.store(family.unwrap_or(UNKNOWN_FAMILY), Relaxed);
    }

    /// That of its queue. Of frames it is known once there has been a transfer on their queue.
    #[inline]
    pub fn family(&self) -> Option<u8> {
        Some(self.family.load(Relaxed)).filter(|&family| family != UNKNOWN_FAMILY)
    }

    /// While this is set, whoever needs [`Self::next`] waits for it instead of being refused.
    pub fn set_sending(&self, is_sending: bool) {
        self.is_sending.store(is_sending, Release);
    }

    pub fn is_on(&self, queue: vk::Queue) -> bool {
        self.queue.load(Relaxed) == queue.0.addr()
    }

    pub fn shares_queue_with(&self, other: &Self) -> bool {
        self.queue.load(Relaxed) == other.queue.load(Relaxed)
    }

    /// Notes that [`Self::next`] is a frame that may use any resource from now on.
    pub fn begin(&self) {
        lock(&self.state).recorder = Some(thread::current().id());
        self.begun.store(self.next(), Release);
    }

    /// Takes back the last [`Self::submit`], of a frame that never went to the GPU. Returns false if
    /// it has been seen to be done.
    pub fn reopen(&self) -> bool {
        let mut state = lock(&self.state);
        let is_pending = state.signals.pop_back().is_some();
        if is_pending {
            self.submitted.fetch_sub(1, Release);
            state.recorder = Some(thread::current().id());
        }
        is_pending
    }

    #[inline]
    pub fn last_begun(&self) -> u64 {
        self.begun.load(Acquire)
    }

    /// Whether a frame has begun that has not been seen to be done.
    #[inline]
    pub fn is_busy(&self) -> bool {
        !self.has_completed(self.last_begun())
    }

    /// The number of the submission that is being put together.
    #[inline]
    pub fn next(&self) -> u64 {
        self.submitted.load(Acquire) + 1
    }

    /// Whether `number` has been seen to be done. It does not ask the driver.
    #[inline]
    pub fn has_completed(&self, number: u64) -> bool {
        number <= self.completed.load(Acquire)
    }

    /// Notes that [`Self::next`] has gone to the GPU.
    pub fn submit(&self, signal: Arc<dyn Signal>) {
        let mut state = lock(&self.state);
        state.signals.push_back(signal);
        (state.failure, state.recorder) = (None, None);
        self.submitted.fetch_add(1, Release);
    }

    /// Has whoever waits for [`Self::next`] fail with `code`, unless it is submitted after all.
    pub fn fail(&self, code: vk::Result) {
        lock(&self.state).failure = Some(code);
    }

    /// Notes that all that was submitted is done.
    pub fn complete_all(&self) {
        let mut state = lock(&self.state);
        self.completed.fetch_max(self.next() - 1, Release);
        let signals = mem::take(&mut state.signals);
        drop(state);
        drop(signals);
    }

    /// Ends it, once the GPU runs nothing more of it. With a `failure`, whoever waits for what was
    /// not seen to be done gets that error.
    pub(super) fn close(&self, failure: Option<vk::Result>) {
        let mut state = lock(&self.state);
        match failure {
            None => self.completed.store(u64::MAX, Release),
            // Only the loss of the device undoes what was submitted.
            Some(vk::Result::ERROR_DEVICE_LOST) => {}
            Some(_) => self.completed.store(self.next() - 1, Release),
        }
        (state.failure, state.is_closed) = (failure, true);
        let signals = mem::take(&mut state.signals);
        drop(state);
        drop(signals);
    }

    /// Whether it was closed without running all its work, on a device that still works.
    pub fn was_abandoned(&self) -> bool {
        let state = lock(&self.state);
        state.is_closed && state.failure != Some(vk::Result::ERROR_DEVICE_LOST)
    }

    /// Asks the driver whether `number` is done.
    pub fn is_done(&self, number: u64) -> Result<bool> {
        self.advance(number, 0)
    }

    /// Asks the driver how far it has come.
    pub fn poll(&self) -> Result<()> {
        self.is_done(self.next() - 1).map(drop)
    }

    /// Asks the driver about every submission, even behind one that is not done.
    pub(super) fn poll_each(&self) -> Result<()> {
        let signals = lock(&self.state).signals.clone();
        (signals.iter()).try_for_each(|signal| signal.wait_for(0).map(drop))
    }

    /// Waits for `number`, and first for its end if it is another thread's open frame. Returns false
    /// if either takes so long that it may never happen.
    pub fn wait_a_while(&self, number: u64) -> Result<bool> {
        let deadline = Instant::now() + OPEN_FRAME_PATIENCE;
        loop {
            let mut state = lock(&self.state);
            if number < self.next() || !state.is_recorded_elsewhere() {
                break;
            }
            if Instant::now() >= deadline {
                state.recorder = None;
                break;
            }
            drop(state);
            thread::sleep(OPEN_FRAME_NAP);
        }
        self.advance(number, SUBMISSION_PATIENCE.as_nanos() as u64)
    }

    /// Blocks until `number` is done, or refuses if it has not been submitted.
    pub fn wait(&self, number: u64) -> Result<()> {
        // The sender may need a queue that this thread has locked, so not for ever.
        let mut deadline = None;
        while self.is_sending.load(Acquire) && number >= self.next() {
            let now = Instant::now();
            if now >= *deadline.get_or_insert(now + SUBMISSION_PATIENCE) {
                break;
            }
            thread::sleep(SENDING_NAP);
        }
        // In this order, since it may be submitted meanwhile.
        let was_submitted = number < self.next();
        if self.advance(number, if was_submitted { u64::MAX } else { 0 })? {
            return Ok(());
        }
        match self.work {
            Work::Copies(_) | Work::Held(_) => refuse!(
                "this waits for copies that a Transfer has not submitted yet; call Transfer::submit \
                 first"
            ),
            Work::Deliveries(_) => refuse!(
                "this waits for an upload by a Loader; call Loader::submit, and then acquire and \
                 submit on its Transfer, first"
            ),
            Work::Frames => refuse!(
                "this waits for a frame that has not ended; do it before the frame declares its \
                 use, or submit the frame and call Frames::end_frame first"
            ),
        }
    }

    fn advance(&self, number: u64, nanoseconds: u64) -> Result<bool> {
        while !self.has_completed(number) {
            let state = lock(&self.state);
            let oldest = self.completed.load(Acquire).saturating_add(1);
            if self.has_completed(number) {
                break;
            }
            if number - oldest >= state.signals.len() as u64 {
                return state.failure.map_or(Ok(false), |code| {
                    Err(Error::vulkan(code)
                        .context("the GPU did not run the work that this waits for"))
                });
            }
            let signal = state.signals[0].clone();
            drop(state);
            if signal.wait_for(nanoseconds)? {
                let mut state = lock(&self.state);
                if !self.has_completed(oldest) && state.signals.pop_front().is_some() {
                    self.completed.store(oldest, Release);
                }
            } else if nanoseconds != u64::MAX {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Keeps `garbage` until `number` is done.
    pub fn keep(&self, number: u64, garbage: Garbage) {
        let mut state = lock(&self.state);
        if state.is_closed || self.has_completed(number) {
            // This may free it, which calls the driver.
            drop(state);
            return drop(garbage);
        }
        state.garbage.entry(number).or_default().push(garbage);
    }

    pub(super) fn has_garbage(&self) -> bool {
        !lock(&self.state).garbage.is_empty()
    }

    /// The submissions that garbage waits for, of those that have gone to the GPU or are another
    /// thread's open frame.
    pub(super) fn awaited(&self) -> Vec<u64> {
        let state = lock(&self.state);
        let end = self.next() + u64::from(state.is_recorded_elsewhere());
        let awaited = state.garbage.range(..end);
        awaited.map(|(&number, _)| number).collect()
    }

    pub(super) fn has_due_garbage(&self) -> bool {
        let state = lock(&self.state);
        let first = state.garbage.keys().next();
        first.is_some_and(|&first| state.is_closed || self.has_completed(first))
    }

    /// Takes the oldest garbage whose submission has been seen to be done.
    pub(super) fn take_garbage(&self) -> Option<Vec<Garbage>> {
        let mut state = lock(&self.state);
        let is_closed = state.is_closed;
        let first = state.garbage.first_entry()?;
        (is_closed || self.has_completed(*first.key())).then(|| first.remove())
    }
}

/// One submission.
#[derive(Debug, Clone)]
pub(crate) struct Point {
    pub timeline: Arc<Timeline>,
    pub number: u64,
}

impl Point {
    /// The submission that `timeline` is putting together.
    pub fn next_of(timeline: &Arc<Timeline>) -> Self {
        Self {
            timeline: timeline.clone(),
            number: timeline.next(),
        }
    }

    pub fn is_done(&self) -> Result<bool> {
        self.timeline.is_done(self.number)
    }

    pub fn wait(&self) -> Result<()> {
        self.timeline.wait(self.number)
    }

    pub fn wait_a_while(&self) -> Result<bool> {
        self.timeline.wait_a_while(self.number)
    }

    pub fn is_submitted(&self) -> bool {
        self.number < self.timeline.next()
    }
}

impl fmt::Debug for Timeline {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Timeline")
            .field("work", &self.work)
            .field("submitted", &self.submitted)
            .field("completed", &self.completed)
            .finish_non_exhaustive()
    }
}
