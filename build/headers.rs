//! Chooses where VMA's header and Vulkan's C headers come from.

use crate::{cargo_path, cargo_text, carrier::Carrier, setting, Result};
use std::{
    fs,
    path::{Path, PathBuf},
};

const VMA_DIR: &str = "VMA_ERUPT_VMA_DIR";
const VMA_HEADER: &str = "vk_mem_alloc.h";

/// The include folders of a build.
pub struct Headers {
    /// Holds `vk_mem_alloc.h`.
    pub vma: PathBuf,
    /// Holds `vulkan/vulkan.h`.
    pub vulkan: PathBuf,
}

impl Headers {
    /// Takes VMA from the folder the user names, else the submodule, else the carrier.
    pub fn find() -> Result<Self> {
        let headers = match checkout()? {
            Some(vma) => Self {
                vma,
                vulkan: installed_vulkan().map_or_else(carried_vulkan, Ok)?,
            },
            None => Self::carried()?,
        };
        rerun_if_changed(&headers.vma_header());
        Ok(headers)
    }

    /// The path of `vk_mem_alloc.h`.
    pub fn vma_header(&self) -> PathBuf {
        self.vma.join(VMA_HEADER)
    }

    fn carried() -> Result<Self> {
        let carrier = Carrier::find().map_err(|reason| {
            format!(
                "VMA's sources were not found: {reason}.\n\
                 Run `cargo fetch` while online, or `git submodule update --init --checkout`, \
                 or set {VMA_DIR} to a checkout of VMA 3.3."
            )
        })?;
        Ok(Self {
            vma: carrier.vma_include(),
            vulkan: carrier.vulkan_include(),
        })
    }
}

/// The include folder of the checkout that the user names, or of the submodule if it is filled.
fn checkout() -> Result<Option<PathBuf>> {
    let this_crate = cargo_path("CARGO_MANIFEST_DIR");
    if let Some(named) = setting(VMA_DIR) {
        let root = this_crate.join(named);
        return include_folder(&root).map(Some).ok_or_else(|| {
            format!(
                "{VMA_DIR} names {}, which has no include/{VMA_HEADER}.\n\
                 Set it to the absolute path of a checkout of VMA 3.3, or unset it.",
                root.display()
            )
        });
    }
    let submodule = this_crate.join("VulkanMemoryAllocator");
    // Watching a path that does not exist would rerun this script on every build.
    if submodule.exists() {
        rerun_if_changed(&submodule);
    }
    Ok(include_folder(&submodule))
}

fn include_folder(root: &Path) -> Option<PathBuf> {
    Some(root.join("include")).filter(|folder| folder.join(VMA_HEADER).is_file())
}

/// Vulkan's headers from the SDK or the system, if they declare Vulkan 1.3.
fn installed_vulkan() -> Option<PathBuf> {
    let mut folders = Vec::new();
    if let Some(sdk) = setting("VULKAN_SDK").map(PathBuf::from) {
        folders.extend([sdk.join("include"), sdk.join("Include")]);
    }
    // These also hold the host's C library, which a cross build must not see.
    if cargo_text("HOST") == cargo_text("TARGET") {
        folders.extend(["/usr/local/include", "/usr/include"].map(PathBuf::from));
    }
    folders.into_iter().find(|folder| {
        fs::read_to_string(folder.join("vulkan/vulkan_core.h"))
            .is_ok_and(|header| header.contains("#define VK_VERSION_1_3 1"))
    })
}

fn carried_vulkan() -> Result<PathBuf> {
    let carrier = Carrier::find().map_err(|reason| {
        format!(
            "Vulkan's C headers (1.3 or later) were not found: {reason}.\n\
             Install them (Debian: `apt install libvulkan-dev`), or set VULKAN_SDK, \
             or run `cargo fetch` while online."
        )
    })?;
    Ok(carrier.vulkan_include())
}

fn rerun_if_changed(path: &Path) {
    println!("cargo::rerun-if-changed={}", path.display());
}
