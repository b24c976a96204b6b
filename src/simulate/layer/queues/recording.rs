//! Command pools and command buffers: their family, and what the recorded commands use.

use std::collections::HashMap;
use std::fmt::Display;
use std::ops::{Range, Sub};
use std::sync::Arc;

use erupt::vk;

use super::super::instance::CALL;
use super::super::objects::Object;
use super::super::{Device, Resource};
use super::accesses::Area;
use super::ownership::{Action, Tracked, Use};
use super::{QueueFamily, QueueState};

/// How many commands have been recorded. Subtract an earlier reading to count a stretch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CommandCounts {
    /// Pipeline barrier commands, however many barriers each holds.
    pub barriers: u64,
    /// Those of them that make all later commands wait for all earlier ones.
    pub full_barriers: u64,
    /// Copy commands, between buffers and images in any direction.
    pub copies: u64,
    pub blits: u64,
}

impl Sub for CommandCounts {
    type Output = Self;

    fn sub(self, earlier: Self) -> Self {
        Self {
            barriers: self.barriers - earlier.barriers,
            full_barriers: self.full_barriers - earlier.full_barriers,
            copies: self.copies - earlier.copies,
            blits: self.blits - earlier.blits,
        }
    }
}

pub struct Recording {
    pub pool: vk::CommandPool,
    pub family: u32,
    /// Shared with the batches that the command buffer is pending in.
    pub uses: Arc<Vec<Use>>,
}

#[derive(Default)]
pub struct Recordings {
    pool_families: HashMap<vk::CommandPool, u32>,
    pub buffers: HashMap<vk::CommandBuffer, Recording>,
    counts: CommandCounts,
}

impl Recordings {
    pub fn forget_pool(&mut self, pool: vk::CommandPool) {
        self.pool_families.remove(&pool);
        self.buffers.retain(|_, recording| recording.pool != pool);
    }
}

/// One command as it is recorded.
pub struct Recorder<'a> {
    sim: &'a Device,
    state: &'a mut QueueState,
    command: &'static str,
    uses: Vec<Use>,
    pub family_index: u32,
    pub family: QueueFamily,
}

impl Recorder<'_> {
    pub fn counts(&mut self) -> &mut CommandCounts {
        &mut self.state.recordings.counts
    }

    pub fn real_family(&self) -> u32 {
        self.sim.real.queue_family
    }

    pub fn tracked(&self, resource: Resource) -> Option<&Tracked> {
        self.state.resources.get(&resource)
    }

    pub fn note(&mut self, resource: Resource, parts: Vec<Range<u64>>, action: Action) {
        self.note_within(resource, parts, Area::WHOLE, action);
    }

    pub fn note_within(
        &mut self,
        resource: Resource,
        parts: Vec<Range<u64>>,
        area: Area,
        action: Action,
    ) {
        self.uses.push(Use {
            command: self.command,
            resource,
            parts,
            area,
            action,
        });
    }

    pub fn forget_uses(&mut self) {
        self.uses.clear();
    }

    pub fn violation(&self, problem: impl Display) {
        let (command, family) = (self.command, self.family_index);
        (self.sim).violation_by(command, format_args!("on family {family}, {problem}"));
    }

    pub fn require_stages(&self, stages: vk::PipelineStageFlags2) {
        let lacking = self.family.lacks(stages);
        if !lacking.is_empty() {
            self.violation(format_args!("the family lacks the stage {lacking:?}"));
        }
    }

    /// Reports a family that has none of `flags`.
    pub fn require(&self, flags: vk::QueueFlags, what: &str) {
        if !self.family.flags.intersects(flags) {
            self.violation(format_args!(
                "{what} needs one of {flags:?}, but the family has {:?}",
                self.family.flags
            ));
        }
    }
}

impl Device {
    pub fn commands(&self) -> CommandCounts {
        self.queues.lock().recordings.counts
    }

    pub(in super::super) fn pool_created(&self, pool: vk::CommandPool, family: u32) {
        let recordings = &mut self.queues.lock().recordings;
        recordings.pool_families.insert(pool, family);
    }

    pub(in super::super) fn pool_reset(&self, pool: vk::CommandPool) {
        self.withdraw(&mut self.queues.lock(), Object::CommandPool(pool), "reset");
    }

    pub(in super::super) fn commands_allocated(
        &self,
        pool: vk::CommandPool,
        buffers: &[vk::CommandBuffer],
    ) {
        let recordings = &mut self.queues.lock().recordings;
        if let Some(&family) = recordings.pool_families.get(&pool) {
            for &commands in buffers {
                let uses = Arc::default();
                (recordings.buffers).insert(commands, Recording { pool, family, uses });
            }
        }
    }

    /// Empties a command buffer that is begun or reset.
    pub(in super::super) fn commands_reset(&self, commands: vk::CommandBuffer) {
        let mut state = self.queues.lock();
        self.withdraw_commands(&mut state, commands, "reset");
        if let Some(recording) = state.recordings.buffers.get_mut(&commands) {
            recording.uses = Arc::default();
        }
    }

    pub(in super::super) fn commands_freed(&self, buffers: &[vk::CommandBuffer]) {
        let mut state = self.queues.lock();
        for commands in buffers {
            self.withdraw_commands(&mut state, *commands, "freed");
            state.recordings.buffers.remove(commands);
        }
    }

    /// Checks and notes one command. A command buffer that was allocated behind the simulator's
    /// back counts as of the first queue's family, and its uses are not followed.
    pub(super) fn record<T>(
        &self,
        commands: vk::CommandBuffer,
        describe: impl FnOnce(&mut Recorder<'_>) -> T,
    ) -> T {
        let mut state = self.queues.lock();
        let recording = state.recordings.buffers.get(&commands);
        let family_index = recording.map_or(self.queues.handles[0].family, |known| known.family);
        let mut recorder = Recorder {
            sim: self,
            state: &mut state,
            command: CALL.get(),
            uses: Vec::new(),
            family_index,
            family: self.queues.families[family_index as usize],
        };
        let result = describe(&mut recorder);
        let uses = recorder.uses;
        if let Some(recording) = state.recordings.buffers.get_mut(&commands) {
            Arc::make_mut(&mut recording.uses).extend(uses);
        }
        result
    }

    /// A command that is only checked against the family's flags.
    pub(in super::super) fn record_needing(
        &self,
        commands: vk::CommandBuffer,
        flags: vk::QueueFlags,
    ) {
        self.record(commands, |recorder| recorder.require(flags, "it"));
    }

    /// Like [`Self::record_needing`], for a command that names stages.
    pub(in super::super) fn record_at_stages(
        &self,
        commands: vk::CommandBuffer,
        flags: vk::QueueFlags,
        stages: vk::PipelineStageFlags2,
    ) {
        self.record(commands, |recorder| {
            recorder.require(flags, "it");
            recorder.require_stages(stages);
        });
    }

    pub(in super::super) fn record_secondaries(
        &self,
        commands: vk::CommandBuffer,
        secondaries: &[vk::CommandBuffer],
    ) {
        self.record(commands, |recorder| {
            let known = &recorder.state.recordings.buffers;
            let recordings = secondaries.iter().filter_map(|one| known.get(one));
            let mut families = recordings.clone().map(|one| one.family);
            if let Some(other) = families.find(|&other| other != recorder.family_index) {
                recorder.violation(format_args!("it runs a command buffer of family {other}"));
            }
            (recorder.uses).extend(recordings.flat_map(|one| one.uses.iter().cloned()));
        });
    }
}
