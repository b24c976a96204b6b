//! One allocator on a mock driver of its own, which is told of all that the program holds.

use std::{collections::HashMap, mem::ManuallyDrop, sync::Arc};

use crate::{
    api::{Api, Outcome, Placed},
    mock::{Mock, Pool, Shape, Spot, Violation},
    request::Request,
    tally::Tally,
};

struct Held<A: Api> {
    allocation: A::Allocation,
    shape: Shape,
    placed: Placed,
    guests: Vec<u64>,
}

/// Allocations and pools go by numbers that the caller chooses.
pub struct Session<A: Api> {
    /// Only `close` drops it: after a panic it has live allocations, on which VMA 2 would abort.
    pub allocator: ManuallyDrop<Arc<A>>,
    pub mock: Mock,
    held: HashMap<u64, Held<A>>,
    pools: HashMap<u64, A::Pool>,
    /// The requests for more than any heap holds that were refused, as they may be.
    rightly_refused: u64,
}

impl<A: Api> Session<A> {
    pub fn new(allocator: A, mock: Mock) -> Self {
        Self {
            allocator: ManuallyDrop::new(Arc::new(allocator)),
            mock,
            held: HashMap::new(),
            pools: HashMap::new(),
            rightly_refused: 0,
        }
    }

    pub fn allocate(&mut self, id: u64, request: &Request) -> Outcome<Spot> {
        let (shape, config) = (request.shape, &self.mock.config);
        let demand = request.demand(config);
        let mut heaps = 0..config.gpu.heaps.len();
        let is_oversized = heaps.all(|heap| config.capacity(heap) < demand.needs.size);
        let refused_before = is_oversized
            .then(|| self.allocator.refused_calls())
            .flatten();
        let own = (request.binds_itself).then(|| self.mock.driver().create_resource(shape));
        let pool = request.pool.map(|pool| &self.pools[&pool.id]);
        self.mock.driver().serving_pool = request.pool.map(|pool| pool.id);
        let mut made = self.allocator.allocate(request, pool, own);
        self.mock.driver().serving_pool = None;
        if let Some(resource) = own {
            made = made.and_then(|(allocation, placed)| {
                let bound = self.allocator.bind(shape, resource, &allocation);
                bound.inspect_err(|_| self.allocator.free(shape, None, &allocation))?;
                Ok((allocation, placed))
            });
            if made.is_err() {
                self.mock.driver().destroy_resource(resource);
            }
        }
        if let Some(before) = refused_before {
            self.rightly_refused += u64::from(self.allocator.refused_calls() > Some(before));
        }
        let (allocation, placed) = made?;
        (self.mock.driver()).occupy(placed.spot, &demand, placed.resource, placed.address);
        let held = Held {
            allocation,
            shape,
            placed,
            guests: Vec::new(),
        };
        self.held.insert(id, held);
        Ok(placed.spot)
    }

    pub fn free(&mut self, id: u64) {
        let held = self.held.remove(&id).expect("the allocation is live");
        self.mock.driver().vacate(held.placed.spot);
        for guest in held.guests {
            self.mock.driver().destroy_resource(guest);
        }
        (self.allocator).free(held.shape, held.placed.resource, &held.allocation);
    }

    pub fn spot(&self, id: u64) -> Spot {
        self.held[&id].placed.spot
    }

    pub fn map(&mut self, id: u64) -> Outcome<()> {
        let address = self.allocator.map(&self.held[&id].allocation)?;
        self.mock.driver().hold_mapping(self.spot(id), address);
        Ok(())
    }

    pub fn unmap(&mut self, id: u64) {
        self.mock.driver().release_mapping(self.spot(id));
        self.allocator.unmap(&self.held[&id].allocation);
    }

    pub fn flush_and_invalidate(&self, id: u64, offset: u64, size: u64) {
        (self.allocator).flush_and_invalidate(&self.held[&id].allocation, offset, size);
    }

    /// Binds one more resource to an allocation, where it stays until that is freed.
    pub fn bind_guest(&mut self, id: u64, shape: Shape) -> Outcome<()> {
        let held = self.held.get_mut(&id).expect("the allocation is live");
        let guest = self.mock.driver().create_resource(shape);
        held.guests.push(guest);
        self.allocator.bind(shape, guest, &held.allocation)?;
        self.mock.driver().house(held.placed.spot, guest);
        Ok(())
    }

    pub fn create_pool(&mut self, pool: Pool) -> Outcome<()> {
        self.mock.driver().serving_pool = Some(pool.id);
        let made = self.allocator.add_pool(pool);
        self.mock.driver().serving_pool = None;
        self.pools.insert(pool.id, made?);
        Ok(())
    }

    pub fn destroy_pool(&mut self, id: u64) {
        let pool = self.pools.remove(&id).expect("the pool is live");
        self.allocator.remove_pool(&pool);
    }

    /// Destroys the allocator, and gives the violations not yet taken, with any leak.
    pub fn close(self) -> Vec<Violation> {
        drop(ManuallyDrop::into_inner(self.allocator));
        let mut driver = self.mock.driver();
        driver.check_for_leaks();
        driver.take_violations()
    }
}

impl Session<vma_erupt::Allocator> {
    pub fn report_violations(&self, tally: &mut Tally) {
        report(self.mock.driver().take_violations(), tally);
    }

    pub fn close_and_report(self, tally: &mut Tally) {
        // Frees, unmaps and flushes return nothing, so only this count shows that one failed.
        match self.allocator.report().map(|report| report.refused_calls) {
            Ok(count) if count == self.rightly_refused => {}
            Ok(count) => tally.fault("valid calls were refused", format!("{count} in this run")),
            Err(error) => tally.fault("the allocator gives no report", error),
        }
        tally.note_objects(self.mock.driver().most_objects);
        report(self.close(), tally);
    }
}

fn report(violations: Vec<Violation>, tally: &mut Tally) {
    for Violation { rule, detail } in violations {
        tally.fault(format!("violation: {rule:?}"), detail);
    }
}
