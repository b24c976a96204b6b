//! Recording a batch.

use super::{
    barrier::{Barrier, Families, KEPT},
    scope::Scope,
    Batch, Handover,
};
use crate::{allocator::device::Device, transfer::family::Family};
use erupt::vk;
use std::mem;

impl Batch {
    /// Records the commands, ordered with whatever else can use their resources on the queue. A
    /// loader's are ordered only with its other copies, and its images are left to [`Self::hand_over`].
    ///
    /// # Safety
    ///
    /// `commands` is recording, outside a render pass, in a pool of `family`.
    pub(in crate::transfer) unsafe fn record(
        &self,
        device: &Device,
        family: &Family,
        commands: vk::CommandBuffer,
    ) {
        // SAFETY: the caller's contract; each command was checked when it was added, and its
        // recorded uses keep its handles live.
        unsafe {
            let barrier =
                |barrier: &Barrier, scopes| barrier.record(device, commands, family.index, scopes);
            if let Some(acquires) = &self.acquires {
                let mut usages = acquires.usages;
                // Vulkan forbids the host's stage in a command that transfers ownership.
                let host_follows = acquires.barrier.changes_family() && mem::take(&mut usages.host);
                let later = usages.scope(device, family.flags);
                barrier(&acquires.barrier, [Scope::COPIES, later]);
                if host_follows {
                    barrier(&Barrier::default(), [Scope::COPIES, Scope::HOST]);
                }
            }
            let mut earlier = match self.is_for_loader {
                true => Scope::COPIES,
                false => self.neighbours.earlier.scope(device, family.flags),
            };
            for phase in &self.phases {
                barrier(&phase.barrier, [earlier, Scope::COPIES]);
                earlier = Scope::COPIES;
                for command in &phase.commands {
                    command.record(device, commands);
                }
            }
            if !self.phases.is_empty() && !self.is_for_loader {
                let mut last = Barrier::default();
                for image in self.activities.images() {
                    image.finish(true, KEPT, &mut last);
                    image.finish(false, KEPT, &mut last);
                }
                barrier(
                    &last,
                    [
                        Scope::COPIES,
                        self.neighbours.later.scope(device, family.flags),
                    ],
                );
            }
        }
    }

    /// How a loader's images reach their final layouts and the second of `families`: the barrier
    /// that ends its own commands, and what the renderer then records.
    pub(in crate::transfer) fn hand_over(&self, families: Families) -> (Barrier, Handover) {
        let (mut release, mut acquire) = (Barrier::default(), Barrier::default());
        for image in self.activities.images() {
            // What has no contents needs no owner, and can be filled later while the rest is in use.
            image.finish(false, KEPT, &mut release);
            if families != KEPT && image.audience.is_exclusive() {
                image.finish(true, families, &mut release);
                image.finish(true, families, &mut acquire);
            } else {
                image.finish(true, KEPT, &mut acquire);
            }
        }
        let handover = Handover {
            barrier: acquire,
            usages: self.neighbours.later,
        };
        (release, handover)
    }
}
