//! Runs the CMake project in `src/ffi/cpp`, and tells Cargo what to link.

use crate::{cargo_path, cargo_text, headers::Headers, setting, Result};
use std::{env, ffi::OsString, fs, path::Path, process::Command};

const PROJECT: &str = "src/ffi/cpp";

/// Proof that cmake and a C++ compiler are installed.
pub struct Toolchain {
    compiler: cc::Tool,
}

impl Toolchain {
    /// Looks for the tools where the `cmake` crate will, which panics at length without them.
    pub fn find() -> Result<Self> {
        let cmake = target_setting("CMAKE").unwrap_or_else(|| "cmake".into());
        // For MSVC, the `cmake` crate can also find the copy inside Visual Studio.
        let bundled = || cc::windows_registry::find_tool(&cargo_text("TARGET"), "devenv").is_some();
        if !starts(Command::new(&cmake).arg("--version")) && !bundled() {
            return Err(format!(
                "cmake was not found (tried {cmake:?}).\n\
                 Install it (Debian: `apt install cmake`, macOS: `brew install cmake`, \
                 Windows: `winget install Kitware.CMake`), or set CMAKE to its path."
            ));
        }

        let missing_compiler = |detail: String| {
            format!(
                "no C++17 compiler was found ({detail}).\n\
                 Install one (Debian: `apt install g++ make`, macOS: `xcode-select --install`, \
                 Windows: Visual Studio's C++ build tools), or set CXX to its path."
            )
        };
        // `cc` reads these; reading them here reruns the build when they change.
        target_setting("CXX");
        target_setting("CXXFLAGS");
        let compiler = cc::Build::new()
            .cpp(true)
            .cargo_metadata(false)
            .cargo_warnings(false)
            .warnings(false)
            .try_get_compiler()
            .map_err(|error| missing_compiler(error.to_string()))?;
        // A toolchain file names its own compiler.
        if target_setting("CMAKE_TOOLCHAIN_FILE").is_none()
            && !starts(Command::new(compiler.path()).arg("--version"))
        {
            return Err(missing_compiler(format!("tried {:?}", compiler.path())));
        }
        Ok(Self { compiler })
    }

    /// Builds the static library and links it, with the C++ runtime it needs.
    pub fn compile_and_link(&self, headers: &Headers) {
        println!("cargo::rerun-if-changed={PROJECT}");
        let switch = |on| if on { "ON" } else { "OFF" };
        // When the compiler changes, cmake clears an old cache and our definitions with it.
        let cmake_build = cargo_path("OUT_DIR").join("build");
        let _ = fs::remove_dir_all(&cmake_build);
        let prefix = cmake::Config::new(PROJECT)
            // Also in debug builds: MSVC's Debug configuration wants a C runtime that Rust
            // does not link, and unoptimised VMA is slow.
            .profile("Release")
            .define("VMA_INCLUDE_DIR", &headers.vma)
            .define("VULKAN_INCLUDE_DIR", &headers.vulkan)
            .define("VMA_ERUPT_ASSERTIONS", switch(debug_assertions()))
            .define("VMA_ERUPT_STATIC_CRT", switch(static_crt()))
            .define("VMA_ERUPT_SANITIZE", cargo_text("CARGO_CFG_SANITIZE"))
            .build();

        // Installing puts the library in one place, whichever generator built it.
        println!(
            "cargo::rustc-link-search=native={}",
            prefix.join("lib").display()
        );
        println!("cargo::rustc-link-lib=static=vma_erupt");
        if let Some(runtime) = cpp_runtime() {
            println!("cargo::rustc-link-lib={runtime}");
        }

        self.export_check_command(headers, &cmake_build);
    }

    /// Tells the ABI test how to compile against the same headers: one argument per tab.
    fn export_check_command(&self, headers: &Headers, cmake_build: &Path) {
        let syntax_only = if self.compiler.is_like_msvc() {
            ["/std:c++17", "/Zs"]
        } else {
            ["-std=c++17", "-fsyntax-only"]
        };
        let project = cargo_path("CARGO_MANIFEST_DIR").join(PROJECT);
        let includes = [&project, cmake_build, &headers.vma, &headers.vulkan];

        let mut command = vec![self.compiler.path().display().to_string()];
        command.extend(
            self.compiler
                .args()
                .iter()
                .map(|flag| flag.to_string_lossy().into_owned()),
        );
        command.extend(syntax_only.map(String::from));
        command.extend(includes.map(|folder| format!("-I{}", folder.display())));
        println!(
            "cargo::rustc-env=VMA_ERUPT_CHECK_COMMAND={}",
            command.join("\t")
        );
        println!(
            "cargo::rustc-env=VMA_ERUPT_HEADER={}",
            headers.vma_header().display()
        );
    }
}

fn starts(command: &mut Command) -> bool {
    command.output().is_ok()
}

/// Older Cargos do not set the variable, but give this script the crate's own setting.
fn debug_assertions() -> bool {
    env::var_os("CARGO_CFG_DEBUG_ASSERTIONS").is_some() || cfg!(debug_assertions)
}

fn static_crt() -> bool {
    cargo_text("CARGO_CFG_TARGET_FEATURE")
        .split(',')
        .any(|feature| feature == "crt-static")
}

/// The target's C++ standard library, or `None` where the object files name it themselves.
fn cpp_runtime() -> Option<String> {
    if let Some(chosen) = target_setting("CXXSTDLIB") {
        return Some(chosen.to_string_lossy().into_owned());
    }
    let [vendor, os, environment, abi] =
        ["VENDOR", "OS", "ENV", "ABI"].map(|part| cargo_text(&format!("CARGO_CFG_TARGET_{part}")));
    let runtime = match (&*vendor, &*os, &*environment, &*abi) {
        (_, _, "msvc", _) => return None,
        (_, "android", _, _) => "c++_shared",
        ("apple", ..) | (_, "freebsd" | "openbsd", ..) | (_, "windows", _, "llvm") => "c++",
        _ => "stdc++",
    };
    Some(runtime.to_owned())
}

/// A variable under each spelling that the `cc` and `cmake` crates accept, most specific first.
fn target_setting(name: &str) -> Option<OsString> {
    let target = cargo_text("TARGET");
    let kind = if target == cargo_text("HOST") {
        "HOST"
    } else {
        "TARGET"
    };
    [
        format!("{name}_{target}"),
        format!("{name}_{}", target.replace('-', "_")),
        format!("{kind}_{name}"),
        name.to_owned(),
    ]
    .iter()
    .find_map(|spelling| setting(spelling))
}
