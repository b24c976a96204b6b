//! Which parts of each memory object the program holds.
//!
//! A driver sees neither raw allocations nor who uses a mapping, so the program tells it. What
//! it tells is checked against the binds and against all that is held already.

use erupt::vk::MemoryPropertyFlags as Properties;

use super::{driver::base_address, Demand, Driver, Rule, Tiling};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Spot {
    pub memory: u64,
    pub offset: u64,
}

pub(super) struct Occupant {
    pub size: u64,
    /// What the allocator knows of it.
    pub known_tiling: Option<Tiling>,
    /// The tiling of the resources that are bound here, and the size of the largest.
    bound: Option<(Tiling, u64)>,
    pub mappings: u32,
    /// Rises with each allocation.
    pub serial: u64,
}

impl Driver {
    /// Records an allocation. `address` is where the allocator says that it is mapped.
    pub fn occupy(&mut self, spot: Spot, demand: &Demand, resource: Option<u64>, address: usize) {
        let (needs, serial) = (demand.needs, self.next_serial());
        let Some(memory) = self.memories.get_mut(&spot.memory) else {
            return self.unknown("an allocation in memory", spot.memory);
        };
        let before_end = memory
            .occupants
            .range(..spot.offset + needs.size)
            .next_back();
        let rules = [
            (
                before_end.is_none_or(|(start, it)| start + it.size <= spot.offset),
                Rule::Overlap,
            ),
            (
                memory.pool == demand.pool.map(|pool| pool.id),
                Rule::WrongPool,
            ),
            (
                !demand.dedicated || memory.occupants.is_empty(),
                Rule::NotDedicated,
            ),
        ];
        let (fit, memory_type) = (memory.fit_rules(spot.offset, &needs), memory.memory_type);
        let occupant = Occupant {
            size: needs.size,
            known_tiling: demand.known_tiling,
            bound: None,
            mappings: 0,
            serial,
        };
        let replaced = memory.occupants.insert(spot.offset, occupant);
        let occupied = &mut self.occupied[self.config.gpu.heap_of(memory_type)];
        *occupied = *occupied - replaced.map_or(0, |it| it.size) + needs.size;

        let detail = || format!("an allocation of {needs:?} at {spot:?}");
        self.require(&rules, detail);
        self.require(&fit, detail);
        if let Some(resource) = resource {
            self.house(spot, resource);
        }
        if demand.mapped && self.config.gpu.has(memory_type, Properties::HOST_VISIBLE) {
            self.hold_mapping(spot, address);
        }
    }

    pub fn vacate(&mut self, spot: Spot) {
        if let Some(memory) = self.memories.get_mut(&spot.memory) {
            let size = memory
                .occupants
                .remove(&spot.offset)
                .map_or(0, |it| it.size);
            self.occupied[self.config.gpu.heap_of(memory.memory_type)] -= size;
        }
    }

    /// `None` only after a violation.
    fn occupant(&mut self, spot: Spot) -> Option<&mut Occupant> {
        self.memories
            .get_mut(&spot.memory)?
            .occupants
            .get_mut(&spot.offset)
    }

    /// Records that a resource should now be bound to the allocation at `spot`.
    pub fn house(&mut self, spot: Spot, handle: u64) {
        let Some(resource) = self.resources.get(&handle) else {
            return self.unknown("the use", handle);
        };
        let (needs, is_here) = (resource.needs, resource.bound == Some(spot));
        let (Some(tiling), Some(occupant)) = (needs.tiling, self.occupant(spot)) else {
            return;
        };
        let size = needs.size.max(occupant.bound.map_or(0, |(_, size)| size));
        occupant.bound = Some((tiling, size));
        let rules = [
            (is_here, Rule::BoundElsewhere),
            (!self.shares_a_page(spot, tiling, size), Rule::SharedPage),
        ];
        self.require(&rules, || format!("{needs:?} at {spot:?}"));
    }

    /// The nearest resource on each side is enough: it was checked against those beyond it.
    fn shares_a_page(&self, spot: Spot, tiling: Tiling, size: u64) -> bool {
        let page = |offset: u64| offset / self.config.gpu.granularity;
        let occupants = &self.memories[&spot.memory].occupants;
        let bound = |(&start, it): (&u64, &Occupant)| Some((start, it.bound?));
        let before = occupants.range(..spot.offset).rev().find_map(bound);
        let after = occupants.range(spot.offset + 1..).find_map(bound);
        before.is_some_and(|(start, (other, other_size))| {
            other != tiling && page(start + other_size - 1) == page(spot.offset)
        }) || after.is_some_and(|(start, (other, _))| {
            other != tiling && page(start) == page(spot.offset + size - 1)
        })
    }

    pub fn hold_mapping(&mut self, spot: Spot, address: usize) {
        let Some(occupant) = self.occupant(spot) else {
            return;
        };
        occupant.mappings += 1;
        let expected = base_address(spot.memory).wrapping_add(spot.offset as usize);
        let rules = [
            (self.memories[&spot.memory].mapped, Rule::NotMapped),
            (address == expected, Rule::WrongAddress),
        ];
        self.require(&rules, || format!("the pointer {address:#x} to {spot:?}"));
    }

    pub fn release_mapping(&mut self, spot: Spot) {
        if let Some(occupant) = self.occupant(spot) {
            occupant.mappings = occupant.mappings.saturating_sub(1);
        }
    }
}
