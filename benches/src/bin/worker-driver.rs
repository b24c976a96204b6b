//! No allocator: every resource is bound to the start of one memory object.

use ash::vk;
use vma_erupt_bench::{
    hand_bound::{BlockSource, HandBound, Purpose},
    rows::ROWS,
    worker, Gpu, Result,
};

struct OneBlock(vk::DeviceMemory);

impl BlockSource for OneBlock {
    type Block = ();

    fn new(gpu: &Gpu) -> Result<Self> {
        let largest = ROWS.iter().map(|row| row.max_size).fold(0, u32::max);
        // Twice that leaves room for the driver's padding.
        let info = vk::MemoryAllocateInfo::default().allocation_size(2 * u64::from(largest));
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
