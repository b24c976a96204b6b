//! The Rust declarations as data.

use crate::ffi::{constants, functions, handles, structs, VmaVirtualAllocation};
use erupt::vk;

/// Everything that a set of modules declares.
#[derive(Default)]
pub struct Api {
    pub aliases: Vec<Type>,
    pub constants: Vec<(&'static str, u32)>,
    pub structs: Vec<Struct>,
    pub callbacks: Vec<Function>,
    pub functions: Vec<Function>,
}

pub struct Struct {
    pub ty: Type,
    pub fields: Vec<Field>,
}

pub struct Field {
    pub name: &'static str,
    pub offset: usize,
    pub ty: Type,
}

pub struct Function {
    pub name: &'static str,
    pub parameters: Vec<Type>,
    pub result: Option<Type>,
}

pub struct Type {
    /// The C type that the Rust declaration claims to be.
    pub name: String,
    /// See [`Storage`].
    pub storage: String,
    pub size: usize,
    pub alignment: usize,
}

impl Api {
    /// What `ffi` exports of VMA's header.
    pub fn public() -> Self {
        let mut api = Self::default();
        api.aliases
            .push(Type::of::<VmaVirtualAllocation>("VmaVirtualAllocation"));
        constants::list_enums(&mut api);
        handles::list_handles(&mut api);
        handles::list_callbacks(&mut api);
        structs::list_structs(&mut api);
        functions::list_functions(&mut api);
        api
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        let types = self
            .aliases
            .iter()
            .chain(self.structs.iter().map(|item| &item.ty));
        let functions = self.callbacks.iter().chain(&self.functions);
        types
            .map(|ty| ty.name.as_str())
            .chain(self.constants.iter().map(|&(name, _)| name))
            .chain(functions.map(|function| function.name))
    }
}

impl Type {
    pub fn of<T: Storage>(spelling: &str) -> Self {
        Self {
            name: c_spelling(&spelling.split_whitespace().collect::<String>()),
            storage: T::storage(),
            size: size_of::<T>(),
            alignment: align_of::<T>(),
        }
    }
}

/// Translates a Rust type, written without spaces, to C.
fn c_spelling(rust: &str) -> String {
    let inside = |start, end| rust.strip_prefix(start)?.strip_suffix(end);
    if let Some(pointee) = inside("*const", "") {
        format!("{} const*", c_spelling(pointee))
    } else if let Some(pointee) = inside("*mut", "") {
        format!("{}*", c_spelling(pointee))
    } else if let Some(function) = inside("Option<", ">") {
        function.trim_start_matches("vk::").to_owned()
    } else if let Some(array) = inside("[", "asusize]") {
        array.replace(";vk::", "[VK_") + "]"
    } else {
        match rust {
            "u32" => "uint32_t".to_owned(),
            "usize" => "size_t".to_owned(),
            "f32" => "float".to_owned(),
            _ => rust.trim_start_matches("c_").replace("vk::", "Vk"),
        }
    }
}

/// A C++ type laid out as `Self` is on every target, which lets a compiler for another target
/// work out Rust's layouts there.
pub trait Storage {
    fn storage() -> String;
}

macro_rules! storage {
    ($($(for<$generic:ident>)? [$type:ty] => $storage:expr,)*) => {$(
        impl$(<$generic>)? Storage for $type {
            fn storage() -> String {
                $storage.into()
            }
        }
    )*};
}

storage! {
    [i32] => "int32_t",
    [u32] => "uint32_t",
    [u64] => "uint64_t",
    [usize] => "size_t",
    [f32] => "float",
    for<T> [*const T] => "void*",
    for<T> [*mut T] => "void*",
    // Only function pointers are optional.
    for<T> [Option<T>] => "void*",
    [vk::Result] => storage_of(Self::SUCCESS.0),
    [vk::MemoryPropertyFlags] => storage_of(Self::empty().bits()),
    [vk::Instance] => storage_of(Self::default().0),
    [vk::PhysicalDevice] => storage_of(Self::default().0),
    [vk::Device] => storage_of(Self::default().0),
    [vk::DeviceMemory] => storage_of(Self::default().0),
    [vk::Buffer] => storage_of(Self::default().0),
    [vk::Image] => storage_of(Self::default().0),
}

impl<T: Storage, const N: usize> Storage for [T; N] {
    fn storage() -> String {
        format!("std::array<{}, {N}>", T::storage())
    }
}

fn storage_of<T: Storage>(_: T) -> String {
    T::storage()
}
