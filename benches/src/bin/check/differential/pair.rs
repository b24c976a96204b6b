//! Makes each call on both allocators, and judges a difference while it is there to be seen.
//!
//! What succeeds on one side alone is undone, so both always hold the same things.

use std::fmt::Debug;

use erupt::vk::MemoryPropertyFlags as Properties;

use super::setup::Setup;
use crate::{
    api::{Api, Outcome},
    mock::{Driver, Excuse, Mock, Pool, Rule, Shape, Verdict},
    request::Request,
    session::Session,
    tally::Tally,
};

const BOTH: &str = "calls succeed on both";
const NEITHER: &str = "calls fail on both";
const ONLY_THERE: &str = "calls succeed on 0.2.4 and fail here";
const ONLY_HERE: &str = "calls succeed here and fail on 0.2.4";
pub const OUTCOMES: [&str; 4] = [BOTH, NEITHER, ONLY_THERE, ONLY_HERE];

/// Makes the same call on both sessions, whose types differ.
macro_rules! on_both {
    ($pair:ident . $($call:tt)+) => {
        ($pair.ours.$($call)+, $pair.reference.$($call)+)
    };
}

/// Gives whether the call succeeded on both sides, and otherwise undoes it where it did.
macro_rules! keep_or_undo {
    ($pair:ident, $outcomes:ident, $($undo:tt)+) => {{
        match &$outcomes {
            (Ok(_), Err(_)) => $pair.ours.$($undo)+,
            (Err(_), Ok(_)) => $pair.reference.$($undo)+,
            _ => {}
        }
        $outcomes.0.is_ok() && $outcomes.1.is_ok()
    }};
}

pub struct Pair<'a> {
    ours: Session<vma_erupt::Allocator>,
    reference: Session<vk_mem_erupt::Allocator>,
    tally: &'a mut Tally,
}

impl<'a> Pair<'a> {
    pub fn new(setup: &Setup, tally: &'a mut Tally) -> Self {
        fn open<A: Api>(mock: Mock, setup: &Setup) -> Session<A> {
            let allocator = A::open(&mock, setup.dedicated_flag, setup.block_size);
            Session::new(allocator.expect("the allocator's options are valid"), mock)
        }
        tally.step(format_args!("{setup}"));
        Self {
            ours: open(Mock::new(setup.config.clone()), setup),
            reference: open(Mock::new(setup.reference_config()), setup),
            tally,
        }
    }

    /// Charges the last step with its violations, and starts the next.
    fn step(&mut self, call: &str, subject: &dyn Debug) {
        self.check_violations();
        self.tally.step(format_args!("{call} {subject:?}"));
    }

    fn check_violations(&mut self) {
        self.ours.report_violations(self.tally);
        for violation in self.reference.mock.driver().take_violations() {
            // 0.2.4 does ask small heaps for too much. Anything else casts doubt on the program.
            if violation.rule != Rule::LargerThanHeap {
                let kind = format!("0.2.4 has the violation {:?}", violation.rule);
                self.tally.fault(kind, violation.detail);
            }
        }
    }

    /// Counts the outcomes. `judge` may excuse a failure that is ours alone.
    fn compare<T>(
        &mut self,
        call: &str,
        subject: &dyn Debug,
        outcomes: &(Outcome<T>, Outcome<T>),
        judge: impl FnOnce(&Driver) -> Option<Verdict>,
    ) {
        self.tally.count(match outcomes {
            (Ok(_), Ok(_)) => BOTH,
            (Err(_), Err(_)) => NEITHER,
            (Err(_), Ok(_)) => ONLY_THERE,
            (Ok(_), Err(_)) => ONLY_HERE,
        });
        let (Err(error), Ok(_)) = outcomes else {
            return;
        };
        match judge(&self.ours.mock.driver()) {
            Some(Verdict::Excused(excuse)) => self.tally.excuse(excuse),
            Some(Verdict::HadRoom { kind, place }) => self.tally.fault(
                format!("{call} fails {kind}"),
                format!("{place}\n      {subject:?}\n      {error}"),
            ),
            None => (self.tally).fault(
                format!("{call} fails"),
                format!("{subject:?}\n      {error}"),
            ),
        }
    }

    pub fn allocate(&mut self, id: u64, request: &Request) -> bool {
        self.step("allocate", &(id, request));
        let outcomes = on_both!(self.allocate(id, request));
        let demand = request.demand(&self.ours.mock.config);
        self.compare("an allocation", request, &outcomes, |driver| {
            Some(driver.judge_allocation(&demand))
        });
        keep_or_undo!(self, outcomes, free(id))
    }

    pub fn free(&mut self, id: u64) {
        self.step("free", &id);
        on_both!(self.free(id));
    }

    pub fn is_mappable(&self, id: u64) -> bool {
        fn is_visible<A: Api>(session: &Session<A>, id: u64) -> bool {
            let memory_type = session.mock.driver().type_of(session.spot(id).memory);
            (session.mock.config.gpu).has(memory_type, Properties::HOST_VISIBLE)
        }
        is_visible(&self.ours, id) && is_visible(&self.reference, id)
    }

    pub fn map(&mut self, id: u64) -> bool {
        self.step("map", &id);
        let (outcomes, spot) = (on_both!(self.map(id)), self.ours.spot(id));
        self.compare("map_memory", &spot, &outcomes, |driver| {
            Some(driver.judge_mapping(spot.memory))
        });
        keep_or_undo!(self, outcomes, unmap(id))
    }

    pub fn unmap(&mut self, id: u64) {
        self.step("unmap", &id);
        on_both!(self.unmap(id));
    }

    pub fn flush_and_invalidate(&mut self, id: u64, offset: u64, size: u64) {
        self.step("flush and invalidate", &(id, offset, size));
        on_both!(self.flush_and_invalidate(id, offset, size));
    }

    pub fn bind_guest(&mut self, id: u64, host: &Request, guest: Shape) {
        self.step("bind a second resource", &(id, guest));
        let outcomes = on_both!(self.bind_guest(id, guest));
        self.compare(
            "binding a second resource",
            &(guest, host),
            &outcomes,
            |_| None,
        );
    }

    pub fn create_pool(&mut self, pool: Pool) -> bool {
        self.step("create", &pool);
        let outcomes = on_both!(self.create_pool(pool));
        self.compare("create_pool", &pool, &outcomes, |driver| {
            Some(driver.judge_pool_creation(&pool))
        });
        keep_or_undo!(self, outcomes, destroy_pool(pool.id))
    }

    pub fn destroy_pool(&mut self, id: u64) {
        self.step("destroy pool", &id);
        on_both!(self.destroy_pool(id));
    }

    pub fn start_frame(&mut self, index: u32) {
        self.step("start frame", &index);
        on_both!(self.allocator.start_frame(index));
    }

    pub fn pick_type(&mut self, request: &Request, sparse: bool) {
        self.step("find a memory type", &(request, sparse));
        let outcomes = on_both!(self.allocator.pick_type(request, sparse));
        let config = self.ours.mock.config.clone();
        let (gpu, ours) = (&config.gpu, outcomes.0.as_ref().ok().copied());
        let theirs = outcomes.1.as_ref().ok().copied();
        let pick_without = |unwanted: u32| {
            let type_bits = request.demand(&config).needs.type_bits & !unwanted;
            let narrowed = Request {
                type_bits,
                ..*request
            };
            let pick = self.reference.allocator.pick_type(&narrowed, sparse);
            pick.ok().filter(|_| type_bits != 0)
        };
        // A heap of size 0 must be passed over if another will do. One limited to 0 may be.
        let empty = gpu.types_where(|it| gpu.heaps[it.heap as usize].size == 0);
        let closed = gpu.types_where(|it| config.capacity(it.heap as usize) == 0);
        let expected = pick_without(empty).or(theirs);
        let excused = ours != theirs && (ours == expected || ours == pick_without(closed));
        // Where no type has any room, one is as good as another.
        let matters = pick_without(closed).is_some();

        self.compare("a memory type query", &(request, sparse), &outcomes, |_| {
            excused.then_some(Verdict::Excused(Excuse::EmptyHeap))
        });
        match ours {
            Some(_) if excused => self.tally.excuse(Excuse::EmptyHeap),
            Some(_) if ours != expected && (matters || ours != theirs) => self.tally.fault(
                "a memory type query picks another type",
                format!("{ours:?} instead of {expected:?}\n      {request:?}"),
            ),
            _ => {}
        }
    }

    pub fn note_fill(&mut self, fill: f64) {
        self.tally.count(match fill {
            ..0.8 => "moves with the heaps 0 to 80% full",
            ..0.95 => "moves with the heaps 80 to 95% full",
            _ => "moves with the heaps 95 to 100% full",
        });
    }

    pub fn close(mut self) {
        self.step("destroy", &"the allocators");
        self.ours.close_and_report(self.tally);
        for violation in self.reference.close() {
            (self.tally).fault("0.2.4 does not close cleanly", violation.detail);
        }
    }
}
