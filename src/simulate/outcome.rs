//! What the simulator tells its user: a refused request, or a rule that the program broke.

use std::fmt;

/// A request that the simulator refuses. Its text gives the reason.
#[derive(Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Error(pub(super) String);

/// The text itself, since that is what `unwrap` and a failing `main` print.
impl fmt::Debug for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0)
    }
}

/// A rule of Vulkan that the program broke on the simulated GPU, or a call that is not simulated.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Violation {
    /// The function at fault, such as `"vkMapMemory"`. For a mistake that shows only when a command
    /// runs, it is the `vkCmd` function that recorded it.
    pub call: &'static str,
    /// What was wrong, in words that may be improved in any release.
    pub cause: String,
}

impl fmt::Display for Violation {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}: {}", self.call, self.cause)
    }
}
