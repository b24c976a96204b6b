//! What the compiled C++ library holds and needs.

#![cfg(target_os = "linux")]

use std::{fs, process::Command, ptr};
use vma_erupt::{erupt::vk, ffi};

const ARCHIVE: &str = concat!(env!("OUT_DIR"), "/lib/libvma_erupt.a");

/// The archive's external symbols that `nm` selects with `filter`, each with its kind.
fn symbols(filter: &str) -> Vec<(String, String)> {
    let output = Command::new("nm")
        .args(["--portability", "--extern-only", filter, ARCHIVE])
        .output()
        .expect("nm is installed");
    assert!(output.status.success(), "{output:?}");
    let listing = String::from_utf8(output.stdout).unwrap();
    let symbols: Vec<_> = listing
        .lines()
        .filter(|line| !line.ends_with(':'))
        .filter_map(|line| {
            let mut words = line.split_whitespace().map(String::from);
            words.next().zip(words.next())
        })
        .collect();
    assert!(!symbols.is_empty(), "nm listed nothing");
    symbols
}

/// Creates and destroys a virtual block, which needs no device.
///
/// # Safety
///
/// `size` may be 0 only where VMA's assertions are compiled in.
unsafe fn create_virtual_block(size: u64) {
    let info = ffi::VmaVirtualBlockCreateInfo {
        size,
        ..Default::default()
    };
    let mut block = ptr::null_mut();
    // SAFETY: both pointers are to locals, and the block is empty when it is destroyed.
    unsafe {
        assert_eq!(
            ffi::vmaCreateVirtualBlock(&info, &mut block),
            vk::Result::SUCCESS
        );
        ffi::vmaDestroyVirtualBlock(block);
    }
}

#[test]
fn every_vma_symbol_is_prefixed() {
    let mut defined = symbols("--defined-only");
    assert!(defined
        .iter()
        .any(|(name, _)| name == "vma_erupt_vmaCreateAllocator"));
    // What the compiler and the standard library's templates add is meant to be shared.
    defined.retain(|(name, kind)| {
        let shared = matches!(&**kind, "W" | "V" | "u") || name.starts_with("__");
        !name.contains("vma_erupt") && (!shared || name.to_lowercase().contains("vma"))
    });
    assert_eq!(defined, []);
}

#[test]
fn no_vulkan_function_is_imported() {
    let mut imported = symbols("--undefined-only");
    imported.retain(|(name, _)| name.starts_with("vk"));
    assert_eq!(imported, []);
}

#[test]
fn vma_runs_without_the_vulkan_loader() {
    // SAFETY: the size is not 0.
    unsafe { create_virtual_block(1024) };
    let mapped = fs::read_to_string("/proc/self/maps").unwrap();
    assert!(!mapped.contains("libvulkan"), "{mapped}");
}

#[test]
fn assertions_are_compiled_in_exactly_with_debug_assertions() {
    let archive = fs::read(ARCHIVE).unwrap();
    let has_message = String::from_utf8_lossy(&archive).contains("VMA assertion failed");
    assert_eq!(has_message, cfg!(debug_assertions));
}

#[cfg(debug_assertions)]
#[test]
fn a_failed_assertion_prints_its_expression_and_aborts() {
    use std::{env, os::unix::process::ExitStatusExt};
    const IN_CHILD: &str = "VMA_ERUPT_TRIP_ASSERTION";
    const SIGABRT: i32 = 6;

    if env::var_os(IN_CHILD).is_some() {
        // SAFETY: this is a debug build.
        return unsafe { create_virtual_block(0) };
    }
    let child = Command::new(env::current_exe().unwrap())
        .args([
            "--exact",
            "a_failed_assertion_prints_its_expression_and_aborts",
        ])
        .env(IN_CHILD, "1")
        .output()
        .unwrap();
    let log = String::from_utf8_lossy(&child.stderr);
    assert_eq!(child.status.signal(), Some(SIGABRT), "{log}");
    assert!(
        log.contains("VMA assertion failed: pCreateInfo->size > 0"),
        "{log}"
    );
}
