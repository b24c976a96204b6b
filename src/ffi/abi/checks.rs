//! Turns the Rust declarations into C++ that compiles only if the header agrees with them.

use super::{Api, Function, Struct, Type};

/// The library's own source, so the checks see the configuration that is really compiled.
const PRELUDE: &str = r#"#include <array>
#include <cstddef>
#include "vma_erupt.cpp"
using namespace vma_erupt;
"#;

/// C++ source, one `static_assert` to a line.
pub struct Checks(pub String);

impl Checks {
    /// Checks that hold on every target: types, constants, and the layouts that Rust's field
    /// widths and order give there.
    pub fn for_any_target(api: &Api) -> Self {
        let mut checks = Self(PRELUDE.to_owned());
        for (name, value) in &api.constants {
            checks.assert(&format!("{name} == {value}u"), &format!("value of {name}"));
        }
        for alias in &api.aliases {
            checks.same_width(alias, &alias.name);
        }
        for item in &api.structs {
            checks.same_struct(item);
        }
        for callback in &api.callbacks {
            checks.same_signature(callback, callback.name, "(VKAPI_PTR*)");
        }
        for function in &api.functions {
            checks.same_signature(function, &format!("decltype(&{})", function.name), "(*)");
        }
        checks
    }

    /// Adds the sizes, alignments and offsets that rustc chose for the target under test.
    pub fn for_this_target(api: &Api) -> Self {
        let mut checks = Self::for_any_target(api);
        for Struct { ty, fields } in &api.structs {
            checks.measured(ty, &ty.name);
            for field in fields {
                let path = format!("{}::{}", ty.name, field.name);
                let offset = format!("offsetof({}, {})", ty.name, field.name);
                checks.assert(
                    &format!("{offset} == {}", field.offset),
                    &format!("offset of {path}"),
                );
                checks.measured(&field.ty, &path);
            }
        }
        for function in api.callbacks.iter().chain(&api.functions) {
            for ty in function.parameters.iter().chain(&function.result) {
                checks.measured(ty, &format!("{} in {}", ty.name, function.name));
            }
        }
        checks
    }

    fn same_struct(&mut self, Struct { ty, fields }: &Struct) {
        let name = &ty.name;
        let members = list(fields, " ", |field| {
            format!("{} {};", field.ty.storage, field.name)
        });
        self.0 += &format!("namespace rust {{ struct {name} {{ {members} }}; }}\n");
        self.same_width(ty, name);

        // A binding must name every field, so this finds one that hides in Rust's padding.
        let names = list(fields, ", ", |field| field.name.to_owned());
        self.0 += &format!("void count_fields({name}& all) {{ auto& [{names}] = all; }}\n");

        for field in fields {
            let path = format!("{name}::{}", field.name);
            self.same_type(&format!("decltype({path})"), &field.ty.name, &path);
            self.same_width(&field.ty, &path);
            self.assert(
                &format!(
                    "offsetof({name}, {0}) == offsetof(rust::{name}, {0})",
                    field.name
                ),
                &format!("position of {path}"),
            );
        }
    }

    fn same_signature(&mut self, function: &Function, actual: &str, pointer: &str) {
        let result = function.result.as_ref().map_or("void", |ty| &ty.name);
        let parameters = list(&function.parameters, ", ", |ty| ty.name.clone());
        self.same_type(
            actual,
            &format!("{result} {pointer}({parameters})"),
            function.name,
        );
        for ty in function.parameters.iter().chain(&function.result) {
            self.same_width(ty, &format!("{} in {}", ty.name, function.name));
        }
    }

    fn same_type(&mut self, actual: &str, declared: &str, subject: &str) {
        self.assert(
            &format!("std::is_same_v<{actual}, {declared}>"),
            &format!("type of {subject}"),
        );
    }

    fn same_width(&mut self, Type { name, storage, .. }: &Type, subject: &str) {
        self.assert(
            &format!(
                "sizeof({name}) == sizeof({storage}) && alignof({name}) == alignof({storage})"
            ),
            &format!("width of {subject}"),
        );
    }

    fn measured(&mut self, ty: &Type, subject: &str) {
        self.assert(
            &format!("sizeof({}) == {}", ty.name, ty.size),
            &format!("size of {subject}"),
        );
        self.assert(
            &format!("alignof({}) == {}", ty.name, ty.alignment),
            &format!("alignment of {subject}"),
        );
    }

    fn assert(&mut self, condition: &str, subject: &str) {
        self.0 += &format!("static_assert({condition}, \"Rust differs in the {subject}\");\n");
    }
}

fn list<T>(items: &[T], separator: &str, text: impl Fn(&T) -> String) -> String {
    items.iter().map(text).collect::<Vec<_>>().join(separator)
}
