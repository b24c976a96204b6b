//! Which family owns each part of a resource, and whether its uses on different queues are ordered.

use std::ops::Range;

use erupt::vk;

use super::super::{Device, Resource};
use super::accesses::{Access, Accesses, Area};
use super::clock::{Clock, Stamp};
use super::spans::Spans;

/// What a release and its acquire must agree on.
#[derive(Clone, Debug, PartialEq)]
pub struct Handover {
    pub from: u32,
    pub to: u32,
    pub layouts: [vk::ImageLayout; 2],
    pub parts: Vec<Range<u64>>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    Read,
    /// Changes some of the contents, and relies on the rest.
    Modify,
    /// Replaces all of the contents, which any family may do without acquiring them.
    Overwrite,
    /// Leaves no contents, and so nothing that a change of family could lose.
    Discard,
    Release(Handover),
    Acquire(Handover),
}

/// What one command does to one resource.
#[derive(Clone, Debug)]
pub struct Use {
    pub command: &'static str,
    pub resource: Resource,
    /// Bytes of a buffer, or subresources of an image as [`Tracked::subresources`] numbers them.
    pub parts: Vec<Range<u64>>,
    /// Within each of those parts.
    pub area: Area,
    pub action: Action,
}

#[derive(Clone, Default, PartialEq)]
enum Owner {
    #[default]
    Nobody,
    Family(u32),
    InTransit(Handover),
}

#[derive(Clone, Default, PartialEq)]
struct Part {
    owner: Owner,
    accesses: Accesses,
}

/// A buffer or an image, as the queues see it.
#[derive(Default)]
pub struct Tracked {
    /// Empty for an exclusive resource.
    pub(super) sharers: Vec<u32>,
    pub(super) format: vk::Format,
    extent: [u32; 3],
    levels: u32,
    layers: u32,
    size: u64,
    parts: Spans<Part>,
}

/// The batch that a use belongs to.
#[derive(Clone, Copy)]
pub struct Runner<'a> {
    pub family: u32,
    pub stamp: Stamp,
    pub clock: &'a Clock,
}

impl Tracked {
    pub fn buffer(info: &vk::BufferCreateInfo, sharers: Vec<u32>) -> Self {
        Self {
            sharers,
            size: info.size,
            ..Self::default()
        }
    }

    pub fn image(info: &vk::ImageCreateInfo, sharers: Vec<u32>) -> Self {
        Self {
            sharers,
            format: info.format,
            extent: [info.extent.width, info.extent.height, info.extent.depth],
            levels: info.mip_levels,
            layers: info.array_layers,
            ..Self::default()
        }
    }

    pub(super) fn level_extent(&self, level: u32) -> [u32; 3] {
        (self.extent).map(|side| side.checked_shr(level).unwrap_or(0).max(1))
    }

    pub(super) fn bytes(&self, offset: u64, size: u64) -> Vec<Range<u64>> {
        std::iter::once(offset..offset.saturating_add(size).min(self.size)).collect()
    }

    /// Numbers subresources layer by layer within each level. Aspects are not told apart.
    pub(super) fn subresources(&self, range: &vk::ImageSubresourceRange) -> Vec<Range<u64>> {
        let within = |first: u32, count: u32, all: u32| {
            u64::from(first)..u64::from(first.saturating_add(count).min(all))
        };
        let layers = within(range.base_array_layer, range.layer_count, self.layers);
        within(range.base_mip_level, range.level_count, self.levels)
            .map(|level| level * u64::from(self.layers))
            .map(|first| first + layers.start..first + layers.end)
            .collect()
    }

    /// Applies a use, and returns the first rule that it breaks.
    pub(super) fn apply(&mut self, used: &Use, runner: Runner<'_>) -> Option<String> {
        let is_exclusive = self.sharers.is_empty();
        let mut problem = (!is_exclusive && !self.sharers.contains(&runner.family))
            .then(|| format!("it is shared only by the families {:?}", self.sharers));
        for range in &used.parts {
            self.parts.update(range.clone(), |part| {
                let owned = is_exclusive.then(|| part.take(&used.action, runner.family));
                let ordered = part.access(used, runner);
                problem = problem.take().or(owned.flatten()).or(ordered);
            });
        }
        problem
    }
}

impl Part {
    fn take(&mut self, action: &Action, family: u32) -> Option<String> {
        let next = match action {
            Action::Release(handover) => Owner::InTransit(handover.clone()),
            Action::Discard => Owner::Nobody,
            _ => Owner::Family(family),
        };
        match (std::mem::replace(&mut self.owner, next), action) {
            (Owner::InTransit(release), Action::Acquire(acquire)) => (release != *acquire)
                .then(|| format!("the acquire {acquire:?} does not match the release {release:?}")),
            (_, Action::Acquire(acquire)) => Some(format!(
                "it is acquired, but family {} has not released it",
                acquire.from
            )),
            (_, Action::Overwrite | Action::Discard) | (Owner::Nobody, _) => None,
            (_, Action::Release(release)) if release.discards() => None,
            (Owner::Family(owner), _) => (owner != family)
                .then(|| format!("family {owner} owns it, and has not released it")),
            (Owner::InTransit(release), _) => Some(format!(
                "family {} released it to family {}, which has not acquired it",
                release.from, release.to
            )),
        }
    }

    fn access(&mut self, used: &Use, runner: Runner<'_>) -> Option<String> {
        let access = Access {
            stamp: runner.stamp,
            area: used.area,
            writes: used.action != Action::Read,
        };
        (!self.accesses.add(access, runner.clock))
            .then(|| "no semaphore or host wait orders this with its use on another queue".into())
    }
}

impl Handover {
    fn discards(&self) -> bool {
        self.layouts[0] == vk::ImageLayout::UNDEFINED && self.layouts[1] != self.layouts[0]
    }
}

impl Device {
    pub(in super::super) fn track_in_queues(&self, resource: Resource, tracked: Tracked) {
        self.queues.lock().resources.insert(resource, tracked);
    }
}
