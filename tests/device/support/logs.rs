//! Captures `log` records for each thread apart, so that parallel tests see only their own.

use std::cell::{Cell, RefCell};
use std::marker::PhantomData;
use std::sync::Once;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LogRecord {
    pub level: log::Level,
    pub message: String,
}

thread_local! {
    static CAPTURED: RefCell<Option<Vec<LogRecord>>> = const { RefCell::new(None) };
    static PANICS: Cell<bool> = const { Cell::new(false) };
}

/// Collects what this thread logs, until it is dropped.
pub struct Logs(PhantomData<*const ()>);

/// Without a logger, the crate would print each mistake that a test makes on purpose.
pub fn install_logger() {
    static INSTALL: Once = Once::new();
    INSTALL.call_once(|| {
        log::set_logger(&ThreadLogger).expect("no other logger is installed");
        log::set_max_level(log::LevelFilter::Trace);
    });
}

impl Logs {
    pub fn capture() -> Self {
        install_logger();
        let earlier = CAPTURED.replace(Some(Vec::new()));
        assert!(earlier.is_none(), "this thread is already capturing");
        Self(PhantomData)
    }

    /// Makes the logger panic at this thread's next record.
    pub fn panic_once(&self) {
        PANICS.set(true);
    }

    /// The records since the last call.
    pub fn take(&self) -> Vec<LogRecord> {
        CAPTURED.replace(Some(Vec::new())).unwrap_or_default()
    }

    /// Takes all records, and returns the messages of those at the error level.
    pub fn take_errors(&self) -> Vec<String> {
        let records = self.take().into_iter();
        let errors = records.filter(|record| record.level == log::Level::Error);
        errors.map(|record| record.message).collect()
    }
}

impl Drop for Logs {
    fn drop(&mut self) {
        CAPTURED.set(None);
        PANICS.set(false);
    }
}

struct ThreadLogger;

impl log::Log for ThreadLogger {
    fn enabled(&self, _: &log::Metadata<'_>) -> bool {
        true
    }

    fn log(&self, record: &log::Record<'_>) {
        assert!(!PANICS.take(), "the logger panics");
        let (level, message) = (record.level(), record.args().to_string());
        CAPTURED.with_borrow_mut(|captured| {
            if let Some(records) = captured {
                records.push(LogRecord { level, message });
            }
        });
    }

    fn flush(&self) {}
}
