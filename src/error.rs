//! The error type of every fallible call.

use erupt::vk;
use std::{fmt, path::PathBuf};

/// The result of a fallible call.
pub type Result<T> = std::result::Result<T, Error>;

/// A failed call. Its message names the cause; [`Error::kind`] is for matching.
#[derive(thiserror::Error)]
#[error(transparent)]
pub struct Error(Box<Details>);

/// The message, since this is what `unwrap` and `main` print.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Error({self})")
    }
}

#[derive(Debug, thiserror::Error)]
struct Details {
    kind: ErrorKind,
    context: Option<String>,
    /// The call was turned away, though the kind is not `Config`.
    is_refusal: bool,
    #[source]
    code: Option<vk::Result>,
}

impl fmt::Display for Details {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.context {
            Some(context) => write!(f, "{}: {context}", self.kind),
            None => self.kind.fmt(f),
        }
    }
}

/// The class of an [`Error`].
///
/// The crate itself returns [`Vulkan`](Self::Vulkan), [`Config`](Self::Config) and, when importing
/// memory, [`Io`](Self::Io). The other variants are for programs that build their own errors.
#[derive(Clone, Debug, Eq, PartialEq, thiserror::Error)]
#[allow(clippy::manual_non_exhaustive)] // Callers of vk-mem-erupt can name the hidden variant.
pub enum ErrorKind {
    /// The driver or VMA could not do what was asked: no memory left, no fitting memory type, a
    /// lost device.
    #[error("vulkan error: {0:?}")]
    Vulkan(vk::Result),
    /// A failure that concerns memory.
    #[error("memory error: {0}")]
    Memory(String),
    /// Text that could not be parsed.
    #[error("parse error: {0}")]
    Parse(String),
    /// A failure that concerns this file.
    #[error("{}", .0.display())]
    Path(PathBuf),
    /// A broken assumption.
    #[error("bug: {0}")]
    Bug(String),
    /// The call was a mistake and was refused. Nothing has changed.
    #[error("invalid call: {0}")]
    Config(String),
    /// Failed input or output.
    #[error("I/O error")]
    Io,
    /// A number that could not be parsed.
    #[error("not a valid number")]
    Number,
    #[doc(hidden)]
    #[error("unknown error")]
    __Nonexhaustive,
}

impl Error {
    /// The class of this error.
    pub fn kind(&self) -> &ErrorKind {
        &self.0.kind
    }

    /// An error of kind [`ErrorKind::Vulkan`].
    pub fn vulkan(result: vk::Result) -> Error {
        ErrorKind::Vulkan(result).into()
    }

    /// An error of kind [`ErrorKind::Memory`].
    pub fn memory<T: AsRef<str>>(msg: T) -> Error {
        ErrorKind::Memory(msg.as_ref().to_owned()).into()
    }

    /// An error of kind [`ErrorKind::Parse`].
    pub fn parse<T: AsRef<str>>(msg: T) -> Error {
        ErrorKind::Parse(msg.as_ref().to_owned()).into()
    }

    /// An error of kind [`ErrorKind::Bug`].
    pub fn bug<T: AsRef<str>>(msg: T) -> Error {
        ErrorKind::Bug(msg.as_ref().to_owned()).into()
    }

    /// An error of kind [`ErrorKind::Config`].
    pub fn config<T: AsRef<str>>(msg: T) -> Error {
        ErrorKind::Config(msg.as_ref().to_owned()).into()
    }

    /// An error of kind [`ErrorKind::Number`] that quotes `err`.
    #[cfg(feature = "failure")]
    pub fn number<E: fmt::Display>(err: E) -> Error {
        Error::from(ErrorKind::Number).context(err)
    }

    /// Says what was being done, without changing the kind.
    #[cold]
    pub(crate) fn context(mut self, context: impl fmt::Display) -> Error {
        self.0.context = Some(context.to_string());
        self
    }

    /// Like [`Self::context`], for a request that this device could never meet.
    #[cold]
    pub(crate) fn refusing(mut self, reason: impl fmt::Display) -> Error {
        self.0.is_refusal = true;
        self.context(reason)
    }

    /// Whether it counts in `Report::refused_calls`.
    pub(crate) fn is_refusal(&self) -> bool {
        self.0.is_refusal || matches!(self.kind(), ErrorKind::Config(_))
    }

    /// Adds a remark to the context.
    #[cold]
    pub(crate) fn note(self, remark: &str) -> Error {
        match self.0.context.clone() {
            Some(context) if context.contains(remark) => self,
            Some(context) => self.context(format_args!("{context}; {remark}")),
            None => self.context(remark),
        }
    }

    #[cold]
    pub(crate) fn refused(reason: fmt::Arguments<'_>) -> Error {
        ErrorKind::Config(reason.to_string()).into()
    }

    #[cold]
    fn failed(function: &str, code: vk::Result) -> Error {
        Error::vulkan(code).context(format_args!("{function} failed"))
    }
}

impl From<ErrorKind> for Error {
    #[cold]
    fn from(kind: ErrorKind) -> Error {
        let code = match kind {
            ErrorKind::Vulkan(code) => Some(code),
            _ => None,
        };
        Error(Box::new(Details {
            kind,
            context: None,
            is_refusal: false,
            code,
        }))
    }
}

/// Turns what a Vulkan or VMA function returned into a [`Result`] that names the function.
pub(crate) trait Outcome<T> {
    fn or_error(self, function: &str) -> Result<T>;
}

impl<T> Outcome<T> for erupt::utils::VulkanResult<T> {
    #[inline]
    fn or_error(self, function: &str) -> Result<T> {
        self.map_err(|code| Error::failed(function, code))
    }
}

impl Outcome<()> for vk::Result {
    #[inline]
    fn or_error(self, function: &str) -> Result<()> {
        erupt::utils::VulkanResult::new(self, ()).or_error(function)
    }
}

/// Returns an [`ErrorKind::Config`] error with the formatted reason.
macro_rules! refuse {
    ($($reason:tt)+) => {
        return Err($crate::Error::refused(format_args!($($reason)+)))
    };
}

/// Refuses the call unless the condition holds.
macro_rules! ensure {
    ($condition:expr, $($reason:tt)+) => {
        let holds: bool = $condition;
        if !holds {
            $crate::error::refuse!($($reason)+);
        }
    };
}

pub(crate) use {ensure, refuse};
