//! The build script of a release's tests. They name `OUT_DIR` and VMA's header, which the library's
//! own script gives only to its package. They are compiled and not run, so any text will do.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    let package = env!("CARGO_MANIFEST_DIR");
    println!("cargo::rustc-env=VMA_ERUPT_HEADER={package}/README.md");
}
