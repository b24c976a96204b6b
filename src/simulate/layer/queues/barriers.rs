//! Pipeline barriers: their stages, and the transfers of ownership that the driver must not see.

use std::ops::Range;

use erupt::vk::{self, ImageLayout as Layout, PipelineStageFlags2 as Stage};

use super::super::{Device, Resource};
use super::ownership::{Action, Handover, Tracked};
use super::recording::Recorder;

/// A command that takes barriers.
#[derive(Clone, Copy, PartialEq)]
pub enum Synchronization {
    Barrier,
    WaitEvents,
    /// Its barriers are repeated by the wait, and take effect there.
    SetEvent2,
    WaitEvents2,
}

/// The half of a transfer of ownership that a barrier is.
#[derive(Clone, Copy, PartialEq)]
enum Half {
    Release,
    Acquire,
}

/// A buffer or image barrier, in the form of Vulkan 1.0 or of synchronization2.
pub trait Barrier: Copy {
    fn resource(&self) -> Resource;
    fn parts(&self, tracked: &Tracked) -> Vec<Range<u64>>;
    fn families(&mut self) -> [&mut u32; 2];
    fn layouts(&mut self) -> Option<[&mut Layout; 2]>;
    /// Clears the source's access mask, or else the destination's.
    fn clear_access(&mut self, of_source: bool);
}

macro_rules! barriers {
    ($($name:ident),* => |$this:ident, $tracked:ident| $resource:expr, $parts:expr, $layouts:expr) => {$(
        impl Barrier for vk::$name {
            fn resource(&self) -> Resource {
                let $this = self;
                $resource
            }

            fn parts(&self, $tracked: &Tracked) -> Vec<Range<u64>> {
                let $this = self;
                $parts
            }

            fn families(&mut self) -> [&mut u32; 2] {
                [&mut self.src_queue_family_index, &mut self.dst_queue_family_index]
            }

            fn layouts(&mut self) -> Option<[&mut Layout; 2]> {
                #[allow(unused_variables)]
                let $this = self;
                $layouts
            }

            fn clear_access(&mut self, of_source: bool) {
                match of_source {
                    true => self.src_access_mask = Default::default(),
                    false => self.dst_access_mask = Default::default(),
                }
            }
        }
    )*};
}

barriers!(BufferMemoryBarrier, BufferMemoryBarrier2 => |this, tracked|
    Resource::Buffer(this.buffer),
    tracked.bytes(this.offset, this.size),
    None
);
barriers!(ImageMemoryBarrier, ImageMemoryBarrier2 => |this, tracked|
    Resource::Image(this.image),
    tracked.subresources(&this.subresource_range),
    Some([&mut this.old_layout, &mut this.new_layout])
);

impl Device {
    /// Checks and notes a barrier command with these pairs of source and destination stages, and
    /// returns its barriers as the driver is to see them.
    pub(in super::super) fn record_barrier<B: Barrier, I: Barrier>(
        &self,
        commands: vk::CommandBuffer,
        kind: Synchronization,
        stages: &[[Stage; 2]],
        buffers: &[B],
        images: &[I],
    ) -> (Vec<B>, Vec<I>) {
        self.record(commands, |recorder| {
            if kind != Synchronization::Barrier {
                recorder.require(vk::QueueFlags::GRAPHICS | vk::QueueFlags::COMPUTE, "it");
            }
            recorder.require_stages(stages.iter().flatten().copied().collect());
            // The validation layer never sees the families. Synchronization2 has a pair of stages
            // for each barrier.
            let differ = |[from, to]: [&mut u32; 2]| from != to;
            let changes_family = buffers.iter().any(|&one| differ({ one }.families()))
                || images.iter().any(|&one| differ({ one }.families()));
            let names_host =
                matches!(stages, [[earlier, later]] if (*earlier | *later).contains(Stage::HOST));
            if changes_family && kind == Synchronization::WaitEvents {
                recorder.violation("it cannot transfer ownership");
            } else if changes_family && names_host {
                recorder.violation("a transfer of ownership cannot name the host's stage");
            }
            let is_full = |[earlier, later]: &[Stage; 2]| {
                earlier.intersects(Stage::ALL_COMMANDS | Stage::BOTTOM_OF_PIPE)
                    && later.intersects(Stage::ALL_COMMANDS | Stage::TOP_OF_PIPE)
            };
            if kind == Synchronization::Barrier {
                recorder.counts().barriers += 1;
                recorder.counts().full_barriers += u64::from(stages.iter().any(is_full));
            }
            let count = self.queues.families.len() as u32;
            let buffers = Vec::from_iter(buffers.iter().map(|&one| recorder.barrier(one, count)));
            let images = Vec::from_iter(images.iter().map(|&one| recorder.barrier(one, count)));
            if kind == Synchronization::SetEvent2 {
                recorder.forget_uses();
            }
            (buffers, images)
        })
    }
}

impl Recorder<'_> {
    fn barrier<T: Barrier>(&mut self, mut barrier: T, family_count: u32) -> T {
        let resource = barrier.resource();
        let [from, to] = barrier.families().map(|family| *family);
        let layouts =
            (barrier.layouts()).map_or([Layout::UNDEFINED; 2], |both| both.map(|one| *one));
        let is_external =
            |family| [vk::QUEUE_FAMILY_EXTERNAL, vk::QUEUE_FAMILY_FOREIGN_EXT].contains(&family);
        let tracked = self.tracked(resource);
        let is_concurrent = tracked.is_some_and(|tracked| !tracked.sharers.is_empty());
        let parts = tracked.map_or(Vec::new(), |tracked| barrier.parts(tracked));

        if is_external(from) || is_external(to) {
            // Whatever lies outside is not followed, so an acquire from there is always good.
            for family in barrier
                .families()
                .into_iter()
                .filter(|family| **family < family_count)
            {
                *family = self.real_family();
            }
            let action = if is_external(from) {
                Action::Overwrite
            } else {
                Action::Modify
            };
            self.note(resource, parts, action);
            return barrier;
        }
        let half = match self.family_index {
            _ if from == to => None,
            _ if is_concurrent => {
                self.violation(format_args!(
                    "{resource:?} is shared concurrently, so it has no owner to change"
                ));
                None
            }
            own if own == from && to < family_count => Some(Half::Release),
            own if own == to && from < family_count => Some(Half::Acquire),
            _ => {
                self.violation(format_args!(
                    "it cannot pass {resource:?} from family {from} to family {to}"
                ));
                None
            }
        };
        let handover = Handover {
            from,
            to,
            layouts,
            parts: parts.clone(),
        };
        match half {
            Some(Half::Release) => self.note(resource, parts, Action::Release(handover)),
            Some(Half::Acquire) => self.note(resource, parts, Action::Acquire(handover)),
            // It touches nothing, but the resource must outlive it.
            None if layouts[0] == layouts[1] => self.note(resource, Vec::new(), Action::Read),
            None if layouts[0] == Layout::UNDEFINED => self.note(resource, parts, Action::Discard),
            None => self.note(resource, parts, Action::Modify),
        }

        for family in barrier.families() {
            *family = vk::QUEUE_FAMILY_IGNORED;
        }
        if let Some(half) = half {
            barrier.clear_access(half == Half::Acquire);
        }
        // The pair changes the layout once, and the driver has done so at the release.
        if let (Some(Half::Acquire), Some([old, new])) = (half, barrier.layouts()) {
            *old = *new;
        }
        barrier
    }
}
