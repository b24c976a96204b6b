//! The tables of intercepted functions, and the way into the simulator that they share.

use std::cell::Cell;
use std::ffi::{c_char, CStr};
use std::panic::{catch_unwind, AssertUnwindSafe};
use std::sync::{Arc, LazyLock};

use erupt::{vk, DeviceLoader, InstanceLoader};

use super::faults::lets_call_through;
use super::instance::CALL;
use super::registry::{DEVICES, INSTANCES};
use super::{Device, Instance};

type Function = Option<vk::PFN_vkVoidFunction>;
type Callbacks = *const vk::AllocationCallbacks;

thread_local! {
    /// The injected result of this thread's call, if that is carried out all the same.
    static INJECTED: Cell<Option<vk::Result>> = const { Cell::new(None) };
}

/// One intercepted function of a loader of type `L`.
pub struct Hook<L> {
    /// The function's name, with a nul after it.
    symbol: &'static str,
    function: vk::PFN_vkVoidFunction,
    pub is_fallible: bool,
    /// Puts the hook in the loader's field, if that is loaded.
    install: fn(&mut L),
    /// Puts the driver's function of this name in the loader's field.
    pub load: unsafe fn(&mut L, Function),
}

impl<L> Hook<L> {
    pub fn name(&self) -> &'static str {
        self.symbol.trim_end_matches('\0')
    }

    pub fn symbol(&self) -> *const c_char {
        self.symbol.as_ptr().cast()
    }
}

/// What a Vulkan function returns.
trait Outcome: Sized {
    const IS_FALLIBLE: bool = false;
    /// For a call that the simulator cannot make.
    const REFUSAL: Self;

    /// Counts the call, and returns the injected failure if it is due.
    fn intercept(owner: &impl Owner, function: &'static str) -> Option<Self> {
        owner.instance().count_call(function);
        None
    }
}

impl Outcome for () {
    const REFUSAL: Self = ();
}

impl Outcome for vk::Bool32 {
    const REFUSAL: Self = vk::FALSE;
}

impl Outcome for vk::Result {
    const IS_FALLIBLE: bool = true;
    const REFUSAL: Self = Self::ERROR_UNKNOWN;

    fn intercept(owner: &impl Owner, function: &'static str) -> Option<Self> {
        let failure = owner.instance().count_fallible_call(function);
        if failure == Some(Self::ERROR_DEVICE_LOST) {
            owner.finish_real_work();
        }
        INJECTED.set(failure.filter(|&result| lets_call_through(function, result)));
        failure.filter(|_| INJECTED.get().is_none())
    }
}

/// What a dispatchable handle belongs to.
trait Owner {
    fn instance(&self) -> &Instance;

    /// A program may free everything once it hears of a lost device, so the driver must be done.
    fn finish_real_work(&self) {}
}

impl Owner for Instance {
    fn instance(&self) -> &Instance {
        self
    }
}

impl Owner for Device {
    fn instance(&self) -> &Instance {
        self
    }

    fn finish_real_work(&self) {
        if !self.is_queue_held() {
            // SAFETY: the queue is this thread's for now. If the wait fails, the loss is a real one.
            let _ =
                self.with_real_queue(|queue| unsafe { self.real.device.queue_wait_idle(queue) });
        }
    }
}

/// Runs the body of a hook. A panic must not unwind into the caller, so it becomes a violation.
fn enter<T: Owner, R: Outcome>(
    owner: Option<Arc<T>>,
    function: &'static str,
    body: &dyn Fn(&Arc<T>) -> R,
) -> R {
    let Some(owner) = owner else {
        // Destroying a null instance or device is allowed.
        if !["vkDestroyInstance", "vkDestroyDevice"].contains(&function) {
            log::error!("{function} is given a handle that is null, or of no simulated GPU");
        }
        return R::REFUSAL;
    };
    let (sim, outer) = (owner.instance(), CALL.replace(function));
    let run = || R::intercept(&*owner, function).unwrap_or_else(|| body(&owner));
    let outcome = catch_unwind(AssertUnwindSafe(run)).unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let text = text
            .or(panic.downcast_ref::<&str>().copied())
            .unwrap_or("a panic");
        sim.violation(format_args!(
            "the simulator cannot follow this call: {text}"
        ));
        R::REFUSAL
    });
    CALL.set(outer);
    outcome
}

/// A hook for each name of each row, which counts the call and evaluates the body.
macro_rules! hooks {
    ($registry:ident, |$sim:ident, $handle:ident| $(
        $($field:ident $name:literal)|+ => fn $parameters:tt -> $result:ty $body:block
    )*) => {
        vec![$($({
            /// # Safety
            ///
            /// That of the Vulkan function it stands in for.
            #[allow(clippy::unused_unit)]
            unsafe extern "system" fn hook $parameters -> $result {
                // SAFETY: Vulkan's rules for the caller make the handle live and each pointer
                // valid for its count.
                unsafe { super::enter(super::$registry.find($handle.0), $name, &|$sim| $body) }
            }
            Hook {
                symbol: concat!($name, "\0"),
                // SAFETY: it is called only as the function of this name, whose type `install` checks.
                function: unsafe {
                    std::mem::transmute::<*const (), vk::PFN_vkVoidFunction>(hook as *const ())
                },
                is_fallible: <$result as super::Outcome>::IS_FALLIBLE,
                install: |loader| {
                    if loader.$field.is_some() {
                        loader.$field = Some(hook);
                    }
                },
                load: |loader, function| {
                    // SAFETY: the caller looked the function up under the field's name.
                    loader.$field = unsafe { std::mem::transmute_copy(&function) };
                },
            }
        },)+)*]
    };
}

/// The driver's function, under its KHR name if that extension is enabled, or else its core one.
macro_rules! real {
    ($loader:expr, $core:ident $(| $khr:ident)?) => {
        None$(.or($loader.$khr))?.or($loader.$core).expect("the driver lacks the function")
    };
}

// Declared after the macros, which they use.
mod barriers;
mod commands;
mod instance;
mod memory;
mod presentation;
mod queues;
mod tools;
mod transfers;
mod work;

pub static INSTANCE_HOOKS: LazyLock<Vec<Hook<InstanceLoader>>> = LazyLock::new(|| {
    [instance::queries(), presentation::surfaces()]
        .into_iter()
        .flatten()
        .collect()
});

pub static DEVICE_HOOKS: LazyLock<Vec<Hook<DeviceLoader>>> = LazyLock::new(|| {
    let tables = [
        memory::memory(),
        memory::resources(),
        commands::pools(),
        barriers::barriers(),
        barriers::events(),
        transfers::copies(),
        transfers::copies2(),
        transfers::clears(),
        work::passes(),
        work::queries(),
        queues::queues(),
        presentation::swapchains(),
        tools::tools(),
    ];
    tables.into_iter().flatten().collect()
});

/// Points the loader at the simulator, and with it every device loader that is made from it.
pub fn redirect(loader: &mut InstanceLoader) {
    INSTANCE_HOOKS
        .iter()
        .for_each(|hook| (hook.install)(loader));
    loader.get_instance_proc_addr = Some(get_instance_proc_addr);
    loader.get_device_proc_addr = get_device_proc_addr;
}

/// The simulator's function of this name, if it has one.
fn hook_named(name: &CStr) -> Function {
    let of_instance = INSTANCE_HOOKS
        .iter()
        .map(|hook| (hook.symbol, hook.function));
    let of_device = DEVICE_HOOKS.iter().map(|hook| (hook.symbol, hook.function));
    let function = match name.to_bytes() {
        b"vkGetInstanceProcAddr" => get_instance_proc_addr as *const (),
        b"vkGetDeviceProcAddr" => get_device_proc_addr as *const (),
        _ => {
            let mut hooks = of_instance.chain(of_device);
            return hooks
                .find(|hook| hook.0.as_bytes() == name.to_bytes_with_nul())
                .map(|hook| hook.1);
        }
    };
    // SAFETY: it is called only as the function of this name.
    Some(unsafe { std::mem::transmute::<*const (), vk::PFN_vkVoidFunction>(function) })
}

/// # Safety
///
/// That of `vkGetInstanceProcAddr`.
unsafe extern "system" fn get_instance_proc_addr(
    handle: vk::Instance,
    name: *const c_char,
) -> Function {
    // SAFETY: the caller vouches for the handle and the name.
    unsafe {
        let sim = INSTANCES.find(handle.0);
        let hook = sim.as_ref().and_then(|_| hook_named(CStr::from_ptr(name)));
        // Any instance's function answers for the global ones, which are asked for with a null.
        let real = sim
            .or_else(|| INSTANCES.any())?
            .driver
            .get_instance_proc_addr?(handle, name)?;
        hook.or(Some(real))
    }
}

/// # Safety
///
/// That of `vkGetDeviceProcAddr`.
unsafe extern "system" fn get_device_proc_addr(
    handle: vk::Device,
    name: *const c_char,
) -> Function {
    // SAFETY: the caller vouches for the handle and the name.
    unsafe {
        let Some(sim) = DEVICES.find(handle.0) else {
            // A device that was created behind the simulator's back is left to the driver.
            return (INSTANCES.any()?.driver.get_device_proc_addr)(handle, name);
        };
        let real = (sim.driver.get_device_proc_addr)(handle, name)?;
        hook_named(CStr::from_ptr(name)).or(Some(real))
    }
}

/// What the program hears of a call that the driver has answered with `real`.
fn or_injected(real: vk::Result) -> vk::Result {
    let has_worked = [vk::Result::SUCCESS, vk::Result::SUBOPTIMAL_KHR].contains(&real);
    INJECTED.get().filter(|_| has_worked).unwrap_or(real)
}

/// Hands a result back the way Vulkan does.
///
/// # Safety
///
/// `out` must be valid for writes.
unsafe fn deliver<T>(result: Result<T, vk::Result>, out: *mut T) -> vk::Result {
    // SAFETY: the caller vouches for `out`.
    let written = result.map(|value| unsafe { out.write(value) });
    written.err().unwrap_or(vk::Result::SUCCESS)
}
