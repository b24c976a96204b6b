//! Finds VMA's header, compiles it through cmake and links the result.

#[path = "build/carrier.rs"]
mod carrier;
#[path = "build/compile.rs"]
mod compile;
#[path = "build/headers.rs"]
mod headers;

use std::{env, ffi::OsString, path::PathBuf};

/// A failure carries the whole message for the user: what is missing, and how to get it.
type Result<T> = std::result::Result<T, String>;

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    // rustdoc links nothing, and docs.rs has no network to fetch the header with.
    if setting("DOCS_RS").is_some() {
        return;
    }
    if let Err(message) = build() {
        // These lines fail the build. A panic would bury the message in the script's log.
        for line in message.lines() {
            println!("cargo::error={line}");
        }
    }
}

fn build() -> Result<()> {
    let toolchain = compile::Toolchain::find()?;
    let headers = headers::Headers::find()?;
    toolchain.compile_and_link(&headers);
    Ok(())
}

/// A variable that the user may set. Changing it reruns the build; empty counts as unset.
fn setting(name: &str) -> Option<OsString> {
    println!("cargo::rerun-if-env-changed={name}");
    env::var_os(name).filter(|value| !value.is_empty())
}

/// A variable that Cargo sets. Empty where it does not apply to this build.
fn cargo_text(name: &str) -> String {
    env::var(name).unwrap_or_default()
}

/// A path that Cargo gives to every build script.
fn cargo_path(name: &str) -> PathBuf {
    env::var_os(name)
        .unwrap_or_else(|| panic!("Cargo did not set {name}"))
        .into()
}
