//! Batches, from their submission to a simulated queue until the driver gets them.

use std::sync::Arc;

use erupt::{vk, ExtendableFrom};

use super::super::objects::Object;
use super::super::{chain, list, Device, Resource};
use super::clock::Clock;
use super::ownership::Use;
use super::QueueState;

/// A wait or a signal. The value of a binary semaphore is the number of its signal.
#[derive(Clone, Copy)]
pub struct SemaphoreUse {
    pub semaphore: vk::Semaphore,
    pub value: u64,
    stages: vk::PipelineStageFlags2,
}

/// One `VkSubmitInfo` or `VkSubmitInfo2`.
#[derive(Default)]
pub struct Batch {
    pub(super) waits: Vec<SemaphoreUse>,
    pub(super) signals: Vec<SemaphoreUse>,
    pub(super) fence: vk::Fence,
    /// What the host had seen finish when it submitted this.
    pub(super) host: Clock,
    pub(super) uses: Vec<Arc<Vec<Use>>>,
    commands: Vec<vk::CommandBuffer>,
    is_synchronization2: bool,
    /// Whether it came with timeline values, which a device without the feature must not see.
    has_values: bool,
}

impl Batch {
    /// # Safety
    ///
    /// The pointers in `info` must be valid.
    pub unsafe fn read(info: &vk::SubmitInfo) -> Result<Self, String> {
        // SAFETY: the caller vouches for the pointers, and the type tag tells the structure.
        unsafe {
            let mut values = None;
            for (kind, link) in chain(info.p_next) {
                match kind {
                    vk::StructureType::TIMELINE_SEMAPHORE_SUBMIT_INFO => {
                        values = Some(*link.cast())
                    }
                    // There is one device in the group.
                    vk::StructureType::DEVICE_GROUP_SUBMIT_INFO => {}
                    _ => return Err(format!("{kind:?} is not simulated")),
                }
            }
            let has_values = values.is_some();
            let values: vk::TimelineSemaphoreSubmitInfo = values.unwrap_or_default();
            let uses = |semaphores: &[vk::Semaphore],
                        values: &[u64],
                        stages: &[vk::PipelineStageFlags]| {
                let describe = |(index, &semaphore)| SemaphoreUse {
                    semaphore,
                    value: values.get(index).copied().unwrap_or(0),
                    stages: stages
                        .get(index)
                        .copied()
                        .map_or_else(Default::default, widen),
                };
                semaphores.iter().enumerate().map(describe).collect()
            };
            Ok(Self {
                waits: uses(
                    list(info.p_wait_semaphores, info.wait_semaphore_count),
                    list(
                        values.p_wait_semaphore_values,
                        values.wait_semaphore_value_count,
                    ),
                    list(info.p_wait_dst_stage_mask, info.wait_semaphore_count),
                ),
                signals: uses(
                    list(info.p_signal_semaphores, info.signal_semaphore_count),
                    list(
                        values.p_signal_semaphore_values,
                        values.signal_semaphore_value_count,
                    ),
                    &[],
                ),
                commands: list(info.p_command_buffers, info.command_buffer_count).to_vec(),
                has_values,
                ..Self::default()
            })
        }
    }

    /// # Safety
    ///
    /// The pointers in `info` must be valid.
    pub unsafe fn read2(info: &vk::SubmitInfo2) -> Result<Self, String> {
        let describe = |info: &vk::SemaphoreSubmitInfo| SemaphoreUse {
            semaphore: info.semaphore,
            value: info.value,
            stages: info.stage_mask,
        };
        // SAFETY: the caller vouches for the pointers.
        unsafe {
            if let Some((kind, _)) = chain(info.p_next).next() {
                return Err(format!("{kind:?} is not simulated"));
            }
            let waits = list(info.p_wait_semaphore_infos, info.wait_semaphore_info_count);
            let signals = list(
                info.p_signal_semaphore_infos,
                info.signal_semaphore_info_count,
            );
            let commands = list(info.p_command_buffer_infos, info.command_buffer_info_count);
            Ok(Self {
                waits: waits.iter().map(describe).collect(),
                signals: signals.iter().map(describe).collect(),
                commands: commands.iter().map(|info| info.command_buffer).collect(),
                is_synchronization2: true,
                ..Self::default()
            })
        }
    }

    /// Leaves only the waits and the signals, so that whoever waits for the batch does not hang.
    pub(super) fn drop_commands(&mut self) {
        self.commands.clear();
        self.uses.clear();
    }

    /// # Safety
    ///
    /// The caller holds the lock of the real queue, and the batch's objects are alive.
    pub(super) unsafe fn send(&self, sim: &Device) -> vk::Result {
        let (device, queue) = (&sim.real.device, sim.real.queue);
        if self.is_synchronization2 {
            let describe = |used: &SemaphoreUse| {
                vk::SemaphoreSubmitInfoBuilder::new()
                    .semaphore(used.semaphore)
                    .value(used.value)
                    .stage_mask(used.stages)
            };
            let [waits, signals] =
                [&self.waits, &self.signals].map(|uses| Vec::from_iter(uses.iter().map(describe)));
            let describe = |&one| vk::CommandBufferSubmitInfoBuilder::new().command_buffer(one);
            let commands = Vec::from_iter(self.commands.iter().map(describe));
            let info = vk::SubmitInfo2Builder::new()
                .wait_semaphore_infos(&waits)
                .command_buffer_infos(&commands)
                .signal_semaphore_infos(&signals);
            let submit = device.queue_submit2_khr.or(device.queue_submit2);
            // SAFETY: the caller's contract. The batch came through this function.
            return unsafe { submit.unwrap()(queue, 1, &*info, self.fence) };
        }
        let [(waits, wait_values), (signals, signal_values)]: [(Vec<_>, Vec<_>); 2] =
            [&self.waits, &self.signals]
                .map(|uses| uses.iter().map(|used| (used.semaphore, used.value)).unzip());
        let narrow = |used: &SemaphoreUse| {
            vk::PipelineStageFlags::from_bits_truncate(used.stages.bits() as u32)
        };
        let stages = Vec::from_iter(self.waits.iter().map(narrow));
        let mut values = vk::TimelineSemaphoreSubmitInfoBuilder::new()
            .wait_semaphore_values(&wait_values)
            .signal_semaphore_values(&signal_values);
        let mut info = vk::SubmitInfoBuilder::new()
            .wait_semaphores(&waits)
            .wait_dst_stage_mask(&stages)
            .command_buffers(&self.commands)
            .signal_semaphores(&signals);
        if self.has_values {
            info = info.extend_from(&mut values);
        }
        // SAFETY: the caller's contract.
        unsafe { device.queue_submit(queue, &[info], self.fence) }.raw
    }
}

pub fn widen(stages: vk::PipelineStageFlags) -> vk::PipelineStageFlags2 {
    vk::PipelineStageFlags2::from_bits_truncate(stages.bits().into())
}

impl Device {
    /// `vkQueueSubmit` in either form. A submission that breaks a rule is refused whole.
    pub(in super::super) fn submit(
        &self,
        queue: vk::Queue,
        batches: Result<Vec<Batch>, String>,
        fence: vk::Fence,
    ) -> vk::Result {
        let index = self.queues.index_of(queue);
        let mut state = self.queues.lock();
        let checked = batches.and_then(|batches| {
            self.check_submission(&state, index, &batches, fence)?;
            Ok(batches)
        });
        let mut batches = match checked {
            Ok(batches) => batches,
            Err(problem) => return self.violation(problem),
        };
        if batches.is_empty() {
            batches.push(Batch::default());
        }
        batches.last_mut().expect("it is not empty").fence = fence;
        for mut batch in batches {
            state.number_binary_semaphores(&mut batch);
            let recordings =
                (batch.commands.iter()).filter_map(|one| state.recordings.buffers.get(one));
            batch.uses = recordings.map(|recording| recording.uses.clone()).collect();
            batch.host = state.host.clone();
            state.queues[index].pending.push_back(batch);
        }
        self.queues.changed.notify_all();
        self.run_unasked(&mut state)
    }

    fn check_submission(
        &self,
        state: &QueueState,
        queue: usize,
        batches: &[Batch],
        fence: vk::Fence,
    ) -> Result<(), String> {
        if state.pending_with(fence).is_some() {
            return Err(format!("{fence:?} is pending already"));
        }
        let family = self.queues.handles[queue].family;
        // The binary semaphores that earlier batches of this call have signalled or waited on.
        let mut unclaimed = std::collections::HashMap::new();
        for batch in batches {
            let recordings =
                (batch.commands.iter()).filter_map(|one| state.recordings.buffers.get(one));
            if let Some(other) = recordings
                .map(|one| one.family)
                .find(|&other| other != family)
            {
                return Err(format!(
                    "a command buffer of family {other} is given to family {family}"
                ));
            }
            let waits = batch.waits.iter().map(|used| (used, false));
            for (used, is_signal) in waits.chain(batch.signals.iter().map(|used| (used, true))) {
                let lacking = self.queues.families[family as usize].lacks(used.stages);
                if !lacking.is_empty() {
                    return Err(format!("family {family} lacks the stage {lacking:?}"));
                }
                let handle = used.semaphore;
                let Some(binary) = state.semaphores.get(&handle).filter(|one| !one.is_timeline)
                else {
                    continue;
                };
                match (
                    unclaimed
                        .insert(handle, is_signal)
                        .unwrap_or(binary.is_unclaimed),
                    is_signal,
                ) {
                    (true, true) => {
                        return Err(format!(
                            "{handle:?} is signalled twice with no wait between"
                        ))
                    }
                    (false, false) => {
                        return Err(format!(
                            "{handle:?} is waited on, but no signal has been submitted"
                        ))
                    }
                    _ => {}
                }
            }
        }
        Ok(())
    }

    /// Reports pending batches that need `object`, and cuts them loose from it.
    pub(super) fn withdraw(&self, state: &mut QueueState, object: Object, verb: &str) {
        let is_affected = |resource: Resource| match object {
            Object::Resource(own) => own == resource,
            Object::Memory(memory) => (self.state().resources.get(&resource))
                .and_then(|known| known.binding)
                .is_some_and(|binding| binding.0 == memory),
            _ => false,
        };
        let mut was_pending = false;
        for batch in state.queues.iter_mut().flat_map(|queue| &mut queue.pending) {
            let needs_it = match object {
                Object::Fence(fence) => batch.fence == fence,
                Object::Semaphore(semaphore) => (batch.waits.iter().chain(&batch.signals))
                    .any(|used| used.semaphore == semaphore),
                Object::CommandPool(pool) => (batch.commands.iter())
                    .filter_map(|commands| state.recordings.buffers.get(commands))
                    .any(|recording| recording.pool == pool),
                Object::Memory(_) | Object::Resource(_) => {
                    (batch.uses.iter().flat_map(|uses| uses.iter()))
                        .any(|used| is_affected(used.resource))
                }
            };
            was_pending |= needs_it;
            match object {
                _ if !needs_it => {}
                Object::Fence(_) => batch.fence = vk::Fence::default(),
                Object::Semaphore(semaphore) => {
                    batch.waits.retain(|used| used.semaphore != semaphore);
                    batch.signals.retain(|used| used.semaphore != semaphore);
                }
                _ => batch.drop_commands(),
            }
        }
        if was_pending {
            self.violation(format_args!(
                "{object:?} is {verb} while a pending batch uses it"
            ));
        }
    }

    /// Like [`Self::withdraw`], for a command buffer.
    pub(super) fn withdraw_commands(
        &self,
        state: &mut QueueState,
        commands: vk::CommandBuffer,
        verb: &str,
    ) {
        let batches = state.queues.iter_mut().flat_map(|queue| &mut queue.pending);
        for batch in batches.filter(|batch| batch.commands.contains(&commands)) {
            batch.drop_commands();
            self.violation(format_args!("{commands:?} is {verb} while it is pending"));
        }
    }
}

impl QueueState {
    /// Pairs each wait on a binary semaphore with the signal that was submitted last.
    fn number_binary_semaphores(&mut self, batch: &mut Batch) {
        for (uses, is_signal) in [(&mut batch.waits, false), (&mut batch.signals, true)] {
            for used in uses {
                let known = self.semaphores.get_mut(&used.semaphore);
                if let Some(binary) = known.filter(|one| !one.is_timeline) {
                    binary.submitted += u64::from(is_signal);
                    binary.is_unclaimed = is_signal;
                    used.value = binary.submitted;
                }
            }
        }
    }

    /// The queue of the pending batch that signals `fence`.
    pub(super) fn pending_with(&self, fence: vk::Fence) -> Option<usize> {
        let signals_it = |batch: &Batch| fence != vk::Fence::default() && batch.fence == fence;
        (self.queues.iter()).position(|queue| queue.pending.iter().any(signals_it))
    }
}
