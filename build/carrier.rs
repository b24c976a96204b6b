//! Locates the carrier: the package that ships the pinned VMA header and Vulkan's C headers.
//!
//! It is a dependency under `cfg(any())`, so Cargo locks and vendors it, but neither compiles
//! it nor tells this script where it is.

use crate::{cargo_path, Result};
use std::{
    env, fs,
    path::{Path, PathBuf},
    process::Command,
};

const NAME: &str = "vk-mem";
/// Must match the requirement in `Cargo.toml`.
const VERSION: &str = "0.5.0";

/// The unpacked package.
pub struct Carrier(PathBuf);

impl Carrier {
    /// Looks beside this crate, then asks Cargo, which downloads the package if it has to.
    pub fn find() -> Result<Self> {
        Self::beside_this_crate().map_or_else(Self::through_cargo, Ok)
    }

    /// The folder that holds `vk_mem_alloc.h`.
    pub fn vma_include(&self) -> PathBuf {
        self.0.join("vendor/VulkanMemoryAllocator/include")
    }

    /// The folder that holds `vulkan/vulkan.h`.
    pub fn vulkan_include(&self) -> PathBuf {
        self.0.join("vendor/Vulkan-Headers/include")
    }

    fn at(folder: PathBuf) -> Option<Self> {
        let manifest = fs::read_to_string(folder.join("Cargo.toml")).ok()?;
        let declares = |key, value| manifest.lines().any(|l| l == format!("{key} = {value:?}"));
        (declares("name", NAME) && declares("version", VERSION)).then_some(Self(folder))
    }

    /// Vendored packages and those of one registry are siblings, whatever Cargo's configuration.
    fn beside_this_crate() -> Option<Self> {
        let this_crate = cargo_path("CARGO_MANIFEST_DIR");
        let parent = this_crate.parent()?;
        [format!("{NAME}-{VERSION}"), NAME.to_owned()]
            .into_iter()
            .map(|name| parent.join(name))
            // A working copy that happens to be next door may hold any header.
            .filter(|folder| {
                [".cargo-checksum.json", ".cargo-ok"]
                    .iter()
                    .any(|marker| folder.join(marker).exists())
            })
            .find_map(Self::at)
    }

    fn through_cargo() -> Result<Self> {
        let manifest = write_scratch_manifest()?;
        let folders = configuration_folders();
        let mut failure = String::new();
        for offline in [true, false] {
            for folder in &folders {
                match Self::ask_cargo(&manifest, folder, offline) {
                    Ok(carrier) => return Ok(carrier),
                    Err(reason) => failure = reason,
                }
                // The network fails slowly, and would fail from the other folders too.
                if !offline {
                    break;
                }
            }
        }
        Err(format!(
            "Cargo could not supply {NAME} {VERSION}, which carries them ({failure})"
        ))
    }

    fn ask_cargo(manifest: &Path, working_folder: &Path, offline: bool) -> Result<Self> {
        // An earlier attempt may have locked versions that this folder's sources lack.
        let _ = fs::remove_file(manifest.with_extension("lock"));
        let output = Command::new(cargo_path("CARGO"))
            .args(["metadata", "--format-version=1", "--color=never"])
            .args(offline.then_some("--offline"))
            .arg("--manifest-path")
            .arg(manifest)
            .current_dir(working_folder)
            .output()
            .map_err(|error| error.to_string())?;
        if !output.status.success() {
            let log = String::from_utf8_lossy(&output.stderr);
            let error = log.lines().find_map(|line| line.strip_prefix("error: "));
            return Err(error.unwrap_or(log.trim()).to_owned());
        }
        String::from_utf8_lossy(&output.stdout)
            .split("\"manifest_path\":\"")
            .skip(1)
            .find_map(|rest| Self::at(Path::new(&json_path(rest)).parent()?.to_owned()))
            .ok_or_else(|| "`cargo metadata` does not list it".to_owned())
    }
}

/// Writes a package that depends on the carrier alone, and returns its manifest's path.
fn write_scratch_manifest() -> Result<PathBuf> {
    let folder = cargo_path("OUT_DIR").join("find-carrier");
    let path = folder.join("Cargo.toml");
    let manifest = format!(
        r#"[workspace]

[package]
name = "find-carrier"
version = "0.0.0"
edition = "2021"

[lib]
path = "never-compiled.rs"

[dependencies]
{NAME} = {{ version = "={VERSION}", default-features = false }}
"#
    );
    fs::create_dir_all(&folder)
        .and_then(|()| fs::write(&path, manifest))
        .map_err(|error| format!("cannot write {}: {error}", path.display()))?;
    Ok(path)
}

/// Folders that may be inside the user's project, likeliest first.
///
/// Cargo reads vendoring and mirrors from the configuration above its working folder, and a
/// build script is not told where the outer Cargo ran. The shell's `PWD` usually says; failing
/// that, the target folder or this crate is usually inside the project.
fn configuration_folders() -> Vec<PathBuf> {
    let shell = env::var_os("PWD").map(PathBuf::from);
    shell
        .into_iter()
        .chain([cargo_path("OUT_DIR"), cargo_path("CARGO_MANIFEST_DIR")])
        .filter(|folder| folder.is_dir())
        .collect()
}

/// Reads a JSON string up to its closing quote. Paths need no escapes but `\\` and `\"`.
fn json_path(text: &str) -> String {
    let mut characters = text.chars();
    let mut path = String::new();
    while let Some(character) = characters.next() {
        match character {
            '"' => break,
            '\\' => path.extend(characters.next()),
            _ => path.push(character),
        }
    }
    path
}
