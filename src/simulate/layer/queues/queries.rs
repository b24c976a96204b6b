//! Which families can run the queries of a pool.

use erupt::vk::{self, QueryPipelineStatisticFlags as Statistics, QueueFlags as Flags};

use super::super::Device;

fn flags_needed(info: &vk::QueryPoolCreateInfo) -> Flags {
    match info.query_type {
        vk::QueryType::OCCLUSION | vk::QueryType::TRANSFORM_FEEDBACK_STREAM_EXT => Flags::GRAPHICS,
        vk::QueryType::PIPELINE_STATISTICS => {
            let (counted, of_compute) = (
                info.pipeline_statistics,
                Statistics::COMPUTE_SHADER_INVOCATIONS,
            );
            let mut needed = Flags::empty();
            needed.set(Flags::COMPUTE, counted.contains(of_compute));
            needed.set(Flags::GRAPHICS, !(counted - of_compute).is_empty());
            needed
        }
        _ => Flags::empty(),
    }
}

impl Device {
    pub(in super::super) fn query_pool_created(
        &self,
        pool: vk::QueryPool,
        info: &vk::QueryPoolCreateInfo,
    ) {
        self.queues
            .lock()
            .query_pools
            .insert(pool, flags_needed(info));
    }

    pub(in super::super) fn query_pool_destroyed(&self, pool: vk::QueryPool) {
        self.queues.lock().query_pools.remove(&pool);
    }

    pub(in super::super) fn record_query(&self, commands: vk::CommandBuffer, pool: vk::QueryPool) {
        let needed = self.queues.lock().query_pools.get(&pool).copied();
        self.record(commands, |recorder| {
            let lacking = needed.unwrap_or_default() - recorder.family.flags;
            match lacking.is_empty() {
                true => recorder.require(Flags::GRAPHICS | Flags::COMPUTE, "it"),
                false => recorder.violation(format_args!("a query of this pool needs {lacking:?}")),
            }
        });
    }
}
