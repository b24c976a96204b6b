use vma_erupt::simulate::{Gpu, Simulator};

#[test]
fn runs_on_every_gpu() {
    for gpu in Gpu::all() {
        let mut instance = program::create_instance();
        // SAFETY: the instance is new, and the program uses it through this loader alone.
        let simulator = unsafe { Simulator::install(&mut instance, &gpu) }.unwrap();
        let outcome = program::run(instance);
        assert_eq!(simulator.take_violations(), [], "on {}", gpu.name);
        assert!(outcome.is_ok(), "on {}: {outcome:?}", gpu.name);
    }
}
