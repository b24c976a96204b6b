//! Compares Vulkan allocators on the same seeded work. Run it with `scripts/bench`.
//!
//! vk-mem and vk-mem-erupt export the same C symbols, so each contender is a program of its own
//! (`src/bin/worker-*.rs`), and the `bench` program gives them turns. This library is what they
//! share, and names no contender's crate.
//!
//! To add a row, list it in [`rows::built_in`]. If it needs more than the common methods of
//! [`Contender`], make it [`rows::Work::Custom`] and answer it in [`Contender::run_custom`].

pub mod batches;
mod contender;
mod gpu;
pub mod hand_bound;
mod meter;
pub mod patterns;
mod plan;
mod protocol;
mod resources;
pub mod rows;
mod session;
mod settings;
pub mod statistics;
mod stopwatch;
pub mod trace;
pub mod upload;
pub mod worker;
pub mod workloads;

pub use contender::{buffer_info, image_info, Access, Contender};
pub use gpu::Gpu;
pub use meter::Gauge;
pub use protocol::{Order, Sample};
pub use resources::{Resource, MAX_SIZE};
pub use session::Session;
pub use settings::Settings;
pub use stopwatch::{Round, Stopwatch};

/// The result of a step whose failure ends the program with a message.
pub type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

/// Turns the outcome of `main` into a message and an exit code.
pub fn exit_code(outcome: Result<()>) -> std::process::ExitCode {
    match outcome {
        Ok(()) => std::process::ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            std::process::ExitCode::FAILURE
        }
    }
}
