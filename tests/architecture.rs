//! Keeps the core's files free of import circles.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

/// Each module's name, and the text of its file. Names are unique within the core.
fn read_modules(folder: &Path, modules: &mut BTreeMap<String, String>) {
    for path in fs::read_dir(folder).unwrap().map(|one| one.unwrap().path()) {
        let name = path.file_stem().unwrap().to_str().unwrap().to_owned();
        if path.is_dir() {
            read_modules(&path, modules);
        } else if name != "mod" {
            let text = fs::read_to_string(&path).unwrap();
            assert!(modules.insert(name, text).is_none(), "{path:?}");
        }
    }
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    (text.split(|character: char| !character.is_alphanumeric() && character != '_'))
        .filter(|word| !word.is_empty())
}

/// The methods that a file adds to `Core`. Calling one needs no import, but is a dependency too.
fn core_methods(text: &str) -> impl Iterator<Item = &str> {
    let blocks = text.split("\nimpl Core {").skip(1);
    blocks.flat_map(|rest| {
        let block = rest.split("\n}").next().unwrap();
        block
            .split(" fn ")
            .skip(1)
            .filter_map(|after| words(after).next())
    })
}

fn dependencies<'a>(text: &str, modules: &'a BTreeMap<String, String>) -> BTreeSet<&'a str> {
    let imports = text.split("\nuse ").skip(1);
    let imported: BTreeSet<_> = imports
        .flat_map(|import| words(import.split(';').next().unwrap()))
        .collect();
    let code: String = text.split_whitespace().collect();
    let receivers: &[&str] = match text.contains("\nimpl Core {") {
        true => &["self.", "core.", "core)."],
        false => &["core.", "core)."],
    };
    let calls = |method| (receivers.iter()).any(|on| code.contains(&format!("{on}{method}(")));
    let used = modules.iter().filter(|&(name, other)| {
        other != text && (imported.contains(&**name) || core_methods(other).any(calls))
    });
    used.map(|(name, _)| &**name).collect()
}

/// The modules that are part of a circle, or depend on one.
fn tangled(modules: &BTreeMap<String, String>) -> BTreeMap<&str, BTreeSet<&str>> {
    let mut left: BTreeMap<_, _> = (modules.iter())
        .map(|(name, text)| (&**name, dependencies(text, modules)))
        .collect();
    while let Some((&free, _)) = left.iter().find(|(_, needs)| needs.is_empty()) {
        left.remove(free);
        left.values_mut().for_each(|needs| _ = needs.remove(free));
    }
    left
}

#[test]
fn the_cores_files_form_no_circle_and_one_would_be_seen() {
    let mut modules = BTreeMap::new();
    let core = Path::new(env!("CARGO_MANIFEST_DIR")).join("src/allocator/core");
    read_modules(&core, &mut modules);
    assert_eq!(tangled(&modules), BTreeMap::new());

    for addition in ["\nuse super::placement::Ladder;", "\ncore.trim();"] {
        let mut changed = modules.clone();
        changed.get_mut("heaps").unwrap().push_str(addition);
        assert!(tangled(&changed).contains_key("heaps"), "{addition}");
    }
}
