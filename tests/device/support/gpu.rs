//! A device for one test, which fails that test if anything went wrong on it.

use std::sync::Arc;

use erupt::{vk, DeviceLoader, InstanceLoader};
use vma_erupt::simulate::layer::Device;
use vma_erupt::AllocatorCreateInfo;

use super::turn::Turn;
use super::validation::{validation_enabled, Violations};
use super::{GpuBuilder, Layout, Live, Simulator};
use crate::common::Context;

/// An instance and a device whose calls go through a [`Simulator`], then the validation
/// layer, then the software driver.
///
/// Dropping it panics if a violation is unclaimed or an object is still alive, so declare it
/// before whatever is made from it.
pub struct Gpu {
    // Declared before `instance`: erupt panics if the instance's loader is dropped first.
    pub device: Arc<DeviceLoader>,
    pub instance: Arc<InstanceLoader>,
    pub physical_device: vk::PhysicalDevice,
    pub queue: vk::Queue,
    pub queue_family: u32,
    /// The layout's name, or the driver's name for its device.
    pub name: String,
    pub layout: Option<Layout>,
    pub sim: Arc<Simulator>,
    // Declared after `sim`, to include what the layer says as the device is destroyed.
    verdict: Verdict,
    _turn: Option<Turn>,
}

impl Gpu {
    /// The driver with its own memory layout. Counting and fault injection work here too.
    pub fn real() -> GpuBuilder {
        GpuBuilder::new(None)
    }

    pub fn simulated(layout: Layout) -> GpuBuilder {
        GpuBuilder::new(Some(layout))
    }

    /// The real layout, then the five simulated ones.
    pub fn all() -> impl Iterator<Item = GpuBuilder> {
        std::iter::once(Self::real()).chain(Layout::ALL.map(Self::simulated))
    }

    pub(super) fn new(
        mut real: Context,
        (device, instance, sim): (DeviceLoader, InstanceLoader, Arc<Device>),
        layout: Option<Layout>,
        queue_family: u32,
        turn: Option<Turn>,
    ) -> Self {
        let violations = Arc::new(Violations::default());
        real.messenger = validation_enabled().then(|| {
            let info = violations.messenger_info();
            // SAFETY: the extension is enabled, and the simulator drops `real` before the list.
            unsafe { real.instance.create_debug_utils_messenger_ext(&info, None) }.unwrap()
        });
        let name = layout.map_or(real.name.clone(), |layout| layout.name.to_owned());
        // Tells which GPU a test that loops over several had reached when it failed.
        println!("GPU: {name}");
        Self {
            physical_device: real.physical_device,
            queue: real.queue,
            queue_family,
            sim: Arc::new(Simulator {
                device: sim,
                real,
                _violations: violations.clone(),
            }),
            device: Arc::new(device),
            instance: Arc::new(instance),
            name,
            layout,
            verdict: Verdict(violations),
            _turn: turn,
        }
    }

    /// Describes an allocator on the simulator's loaders, with every option at its default.
    pub fn allocator_info(&self) -> AllocatorCreateInfo {
        AllocatorCreateInfo {
            device: self.device.clone(),
            instance: self.instance.clone(),
            ..self.sim.real.allocator_info()
        }
    }

    /// Records one command buffer, runs it and waits, releasing the queue if it is held.
    /// The calls that this takes are neither counted nor failed, and ownership is not followed.
    pub fn submit(&self, record: impl FnOnce(vk::CommandBuffer)) {
        self.sim.release_queue();
        self.sim.real.submit(record).unwrap();
    }

    /// Claims the validation errors and simulator violations so far.
    pub fn take_violations(&self) -> Vec<String> {
        self.collect_violations();
        self.verdict.0.take()
    }

    fn collect_violations(&self) {
        for violation in self.sim.take_violations() {
            self.verdict.0.push(format!("simulator: {violation}"));
        }
    }

    /// Claims the violations so far, which must be exactly one, containing `text`.
    #[track_caller]
    pub fn expect_violation(&self, text: &str) {
        let found = self.take_violations();
        assert!(
            matches!(&found[..], [only] if only.contains(text)),
            "expected one violation containing {text:?}, found {found:#?}"
        );
    }
}

impl Drop for Gpu {
    fn drop(&mut self) {
        self.sim.release_queue();
        let live = self.sim.live();
        if live == Live::default() {
            self.sim.close();
            self.sim.uninstall();
        } else {
            // The device is left open, since the objects' owner may yet use it.
            std::mem::forget(self.sim.clone());
            self.verdict.0.push(format!("leaked: {live:?}"));
        }
        self.collect_violations();
    }
}

/// Fails the test when it is dropped with unclaimed violations.
struct Verdict(Arc<Violations>);

impl Drop for Verdict {
    fn drop(&mut self) {
        let violations = self.0.take();
        if !violations.is_empty() && !std::thread::panicking() {
            panic!("the GPU was misused:\n{}", violations.join("\n"));
        }
    }
}
