//! Lists what VMA's header declares, to find what Rust lacks.

use std::collections::BTreeSet;

/// The names of the types, constants and functions of the C API in `header`.
pub fn declared_names(header: &str) -> BTreeSet<String> {
    let (api, _) = header
        .split_once("#ifdef VMA_IMPLEMENTATION")
        .expect("the header has an implementation section");
    let code = without_comments(api).replace('=', " = ");
    let words: Vec<_> = code
        .lines()
        .filter(|line| !line.trim_start().starts_with('#'))
        .flat_map(|line| line.split(|c: char| !(c.is_ascii_alphanumeric() || c == '_' || c == '=')))
        .filter(|word| !word.is_empty())
        .collect();
    words
        .iter()
        .enumerate()
        .filter(|&(index, word)| {
            // Macros start the same way as constants, but are not assigned to.
            let is_constant = word.starts_with("VMA_") && words.get(index + 1) == Some(&"=");
            is_constant
                || ["Vma", "vma", "PFN_vma"]
                    .iter()
                    .any(|start| word.starts_with(start))
        })
        .map(|(_, &word)| word.to_owned())
        .collect()
}

fn without_comments(mut text: &str) -> String {
    let mut code = String::new();
    while let Some((before, after)) = text.split_once('/') {
        code += before;
        code.push(' ');
        let end = match after.as_bytes().first() {
            Some(b'/') => "\n",
            Some(b'*') => "*/",
            _ => "",
        };
        text = after.split_once(end).map_or("", |(_, rest)| rest);
    }
    code + text
}
