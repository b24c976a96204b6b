//! Choosing a Vulkan driver, and making the loader see it.

use std::env;
use std::path::{Path, PathBuf};

use anyhow::{bail, Context as _, Result};
use erupt::EntryLoader;
use once_cell::sync::OnceCell;

/// A Vulkan driver that runs on the CPU.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Driver {
    SwiftShader,
    Lavapipe,
}

impl Driver {
    /// The driver that `VMA_ERUPT_DRIVER` asks for, if it is set.
    pub fn from_env() -> Result<Option<Self>> {
        let name = env::var_os("VMA_ERUPT_DRIVER").unwrap_or_default();
        match name.to_str() {
            Some("") => Ok(None),
            Some("swiftshader") => Ok(Some(Self::SwiftShader)),
            Some("lavapipe") => Ok(Some(Self::Lavapipe)),
            _ => bail!("VMA_ERUPT_DRIVER is {name:?}: set it to swiftshader or lavapipe"),
        }
    }

    /// Whether the device with this name belongs to the driver.
    pub fn provides(self, device_name: &str) -> bool {
        device_name.starts_with(match self {
            Self::SwiftShader => "SwiftShader",
            Self::Lavapipe => "llvmpipe",
        })
    }

    /// The Debian package that ships the driver.
    pub fn package(self) -> &'static str {
        match self {
            Self::SwiftShader => "chromium-common",
            Self::Lavapipe => "mesa-vulkan-drivers",
        }
    }

    fn manifest(self) -> Option<PathBuf> {
        let files = match self {
            Self::SwiftShader => vec!["vk_swiftshader_icd.json".to_owned()],
            Self::Lavapipe => vec![
                format!("lvp_icd.{}.json", env::consts::ARCH),
                "lvp_icd.json".to_owned(),
            ],
        };
        let folders = [
            "/usr/share/vulkan/icd.d",
            "/usr/lib/chromium",
            "/usr/lib64/chromium-browser",
            "/opt/google/chrome",
        ];
        folders
            .iter()
            .flat_map(|folder| files.iter().map(move |file| Path::new(folder).join(file)))
            .find(|path| path.is_file())
    }
}

/// Loads Vulkan with only `driver`, or else with the system's drivers and SwiftShader.
///
/// The first call decides for the whole process.
pub fn load_vulkan(driver: Option<Driver>) -> Result<&'static EntryLoader> {
    static ENTRY: OnceCell<EntryLoader> = OnceCell::new();
    ENTRY.get_or_try_init(|| {
        // Browsers ship SwiftShader without registering it, so the loader has to be told.
        // The loader and the drivers read the environment without Rust's lock. They cannot
        // race with this write, since every thread waits here before it first calls them.
        let variable = match driver {
            Some(_) => "VK_ICD_FILENAMES",
            None => "VK_ADD_DRIVER_FILES",
        };
        let manifest = driver.unwrap_or(Driver::SwiftShader).manifest();
        if let (Some(manifest), None) = (manifest, env::var_os(variable)) {
            env::set_var(variable, manifest);
        }
        EntryLoader::new().context("cannot load Vulkan (on Debian, install libvulkan1)")
    })
}
