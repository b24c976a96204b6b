//! No allocator: every resource is bound to the start of one memory object.

use ash::vk;
use vma_erupt_bench::{
    hand_bound::{BlockSource, HandBound, Purpose},
    worker, Gpu, Result, Session, MAX_SIZE,
};

struct OneBlock(vk::DeviceMemory);

impl BlockSource for OneBlock {
    type Block = ();

    fn new(gpu: &Gpu, session: &Session) -> Result<Self> {
        // Twice the largest leaves room for the driver's padding.
        let size = (2 * session.row.largest_size(&session.settings)).min(MAX_SIZE);
        let info = vk::MemoryAllocateInfo::default().allocation_size(size);
        // SAFETY: the size is not zero, and memory type 0 exists on every device.
        Ok(Self(unsafe { gpu.device.allocate_memory(&info, None) }?))
    }

    fn allocate(&self, _: vk::MemoryRequirements, _: Purpose) {}

    fn free(&self, (): ()) {}

    fn locate(&self, (): &()) -> (vk::DeviceMemory, u64) {
        (self.0, 0)
    }

    fn map(&self, (): &mut ()) -> *mut u8 {
        panic!("the driver alone does not run the rows that map memory")
    }
}

fn main() -> std::process::ExitCode {
    worker::main::<HandBound<OneBlock>>()
}
