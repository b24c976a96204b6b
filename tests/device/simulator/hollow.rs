//! Memory that the driver does not back.

use super::Plain;
use crate::support::{Gpu, Layout, Resource, MIB};

#[test]
fn hollow_memory_larger_than_the_drivers_heap_is_bound_mapped_and_checked() {
    const SIZE: u64 = 1024 * MIB;
    let gpu = Gpu::simulated(Layout::DISCRETE_NO_BAR);
    let gpu = Plain::new(gpu.heap_size(64 * SIZE).hollow());
    let memories: Vec<_> = (0..64).map(|_| gpu.allocate(2, SIZE).unwrap()).collect();
    assert!(gpu.allocate(2, 1).is_err());

    let (memory, buffer) = (memories[63], gpu.buffer(MIB));
    gpu.bind(buffer, memory, SIZE).unwrap_err();
    gpu.expect_violation("do not fit");
    gpu.bind(buffer, memory, SIZE - MIB).unwrap();
    let binding = gpu.sim.binding(Resource::Buffer(buffer));
    assert_eq!(binding, Some((memory, SIZE - MIB)));

    let last = gpu.map(memory, SIZE - 1, 1).unwrap();
    // SAFETY: that byte is mapped.
    unsafe { last.write(7) };
    assert_eq!(gpu.sim.read_memory(memory, SIZE - 2, 2), [0, 7]);
}
