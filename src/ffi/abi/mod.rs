//! Tests that the Rust declarations and the compiled library agree.

mod checks;
mod header;
mod model;

pub use model::{Api, Field, Function, Storage, Struct, Type};

use checks::Checks;
use std::{
    collections::BTreeSet,
    fs,
    path::{Path, PathBuf},
    process::Command,
};

/// In the header, but compiled only with volk or for Win32 handles.
const NOT_BOUND: [&str; 2] = [
    "vmaGetMemoryWin32Handle",
    "vmaImportVulkanFunctionsFromVolk",
];

fn save(checks: &Checks, name: &str) -> PathBuf {
    let path = Path::new(env!("OUT_DIR")).join(name);
    fs::write(&path, &checks.0).unwrap();
    path
}

/// Compiles the checks as the library was compiled. An error is the compiler's output.
fn compile(checks: &Checks, name: &str) -> Result<(), String> {
    let mut command = env!("VMA_ERUPT_CHECK_COMMAND").split('\t');
    let output = Command::new(command.next().unwrap())
        .args(command)
        .arg(save(checks, name))
        .output()
        .expect("the C++ compiler starts");
    if output.status.success() {
        return Ok(());
    }
    Err(String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned())
}

/// The names that only one of the header and Rust declares.
fn unmatched_names(header: &str) -> Vec<String> {
    let api = Api::public();
    let rust: BTreeSet<_> = api.names().chain(NOT_BOUND).map(String::from).collect();
    header::declared_names(header)
        .symmetric_difference(&rust)
        .cloned()
        .collect()
}

fn read_header() -> String {
    fs::read_to_string(env!("VMA_ERUPT_HEADER")).unwrap()
}

#[test]
fn layouts_constants_and_signatures_match_the_compilers() {
    let api = Api::public();
    // `scripts/portability` gives this file to compilers for other targets.
    save(&Checks::for_any_target(&api), "abi_any_target.cpp");
    if let Err(errors) = compile(&Checks::for_this_target(&api), "abi_this_target.cpp") {
        panic!("{errors}");
    }
}

#[test]
fn each_kind_of_wrong_declaration_is_caught() {
    fn fields<'a>(api: &'a mut Api, name: &str) -> &'a mut Vec<Field> {
        let found = api.structs.iter_mut().find(|item| item.ty.name == name);
        &mut found.unwrap().fields
    }

    let mut api = Api::public();
    api.constants.push(("VMA_MEMORY_USAGE_AUTO", 8));
    api.aliases.push(Type::of::<u32>("VmaVirtualAllocation"));
    fields(&mut api, "VmaStatistics").swap(0, 1);
    fields(&mut api, "VmaBudget")[1].offset += 4;
    fields(&mut api, "VmaAllocationCreateInfo")[7].ty = Type::of::<u32>("u32");
    api.functions[1].parameters.clear();
    let errors = compile(&Checks::for_this_target(&api), "abi_wrong.cpp").unwrap_err();
    for subject in [
        "value of VMA_MEMORY_USAGE_AUTO",
        "width of VmaVirtualAllocation",
        "position of VmaStatistics::blockCount",
        "offset of VmaBudget::usage",
        "type of VmaAllocationCreateInfo::priority",
        "type of vmaDestroyAllocator",
    ] {
        assert!(errors.contains(subject), "missed the {subject}:\n{errors}");
    }

    // Without this field, no size and no other offset changes on a 64-bit target.
    let mut api = Api::public();
    fields(&mut api, "VmaDefragmentationStats").pop();
    let errors = compile(&Checks::for_any_target(&api), "abi_short.cpp").unwrap_err();
    assert!(errors.contains("VmaDefragmentationStats"), "{errors}");
}

#[test]
fn everything_in_the_header_is_declared() {
    assert_eq!(unmatched_names(&read_header()), [""; 0]);
}

#[test]
fn additions_to_the_header_are_caught() {
    let additions = "typedef struct VmaNew { int a; } VmaNew; /* VmaComment */
        enum { VMA_NEW_BIT=1 }; // vmaComment
        void vmaNew(void);";
    let unmatched = unmatched_names(&(additions.to_owned() + &read_header()));
    assert_eq!(unmatched, ["VMA_NEW_BIT", "VmaNew", "vmaNew"]);
}
