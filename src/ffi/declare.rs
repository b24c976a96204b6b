//! The macros that declare the C API. In test builds each also lists what it declared, for
//! `abi` to compare with the header. A module can use each macro once.

/// Declares C enums and flag sets as `u32` aliases, each with its constants.
macro_rules! c_enums {
    ($(
        $(#[$doc:meta])* $vis:vis enum $name:ident $(of $bits:ident)? {
            $($(#[$constant_doc:meta])* $constant:ident = $value:expr,)*
        }
    )*) => {
        $(
            $(#[$doc])* $vis type $name = u32;
            $(
                #[doc = concat!("One bit of [`", stringify!($name), "`].")]
                pub type $bits = $name;
            )?
            $($(#[$constant_doc])* $vis const $constant: $name = $value;)*
        )*

        #[cfg(test)]
        pub(super) fn list_enums(api: &mut super::abi::Api) {$(
            api.aliases.extend([abi_type!($name) $(, abi_type!($bits))?]);
            api.constants.extend([$((stringify!($constant), $constant)),*]);
        )*}
    };
}

/// Declares pointers to C++ objects that Rust never looks into.
macro_rules! c_handles {
    ($($(#[$doc:meta])* $name:ident => $object:ident,)*) => {
        $(
            #[doc = concat!("What a [`", stringify!($name), "`] points to.")]
            #[repr(C)]
            #[derive(Debug)]
            pub struct $object {
                _opaque: [u8; 0],
                _foreign: std::marker::PhantomData<(*mut u8, std::marker::PhantomPinned)>,
            }

            $(#[$doc])* pub type $name = *mut $object;
        )*

        #[cfg(test)]
        pub(super) fn list_handles(api: &mut super::abi::Api) {
            api.aliases.extend([$(abi_type!($name)),*]);
        }
    };
}

/// Declares pointers to functions with Vulkan's calling convention.
macro_rules! c_callbacks {
    ($(
        $(#[$doc:meta])*
        pub type $name:ident = fn($($parameter:ident: $type:ty),* $(,)?) $(-> $result:ty)?;
    )*) => {
        $(
            $(#[$doc])*
            pub type $name = unsafe extern "system" fn($($parameter: $type),*) $(-> $result)?;
        )*

        #[cfg(test)]
        pub(super) fn list_callbacks(api: &mut super::abi::Api) {
            api.callbacks.extend([$(abi_function!($name($($type),*) $($result)?)),*]);
        }
    };
}

/// Declares C structs, whose default is all zeroes as it is in C.
macro_rules! c_structs {
    ($(
        $(#[$doc:meta])* pub struct $name:ident {
            $($(#[$field_doc:meta])* $field:ident: $type:ty,)*
        }
    )*) => {
        $(
            $(#[$doc])*
            #[repr(C)]
            #[derive(Clone, Copy, Debug)]
            pub struct $name {
                $($(#[$field_doc])* pub $field: $type,)*
            }

            impl Default for $name {
                fn default() -> Self {
                    // SAFETY: every field is a number, a raw pointer, an optional function
                    // pointer or an aggregate of those, and zero is a value of each.
                    unsafe { std::mem::zeroed() }
                }
            }

            #[cfg(test)]
            impl super::abi::Storage for $name {
                fn storage() -> String {
                    concat!("rust::", stringify!($name)).to_owned()
                }
            }
        )*

        #[cfg(test)]
        pub(super) fn list_structs(api: &mut super::abi::Api) {$(
            api.structs.push(super::abi::Struct {
                ty: abi_type!($name),
                fields: vec![$(super::abi::Field {
                    name: stringify!($field),
                    offset: std::mem::offset_of!($name, $field),
                    ty: abi_type!($type),
                }),*],
            });
        )*}
    };
}

/// Declares C functions, whose symbols carry the crate's prefix.
macro_rules! c_functions {
    ($(
        $(#[$doc:meta])*
        $vis:vis fn $name:ident($($parameter:ident: $type:ty),* $(,)?) $(-> $result:ty)?;
    )*) => {
        extern "C" {$(
            $(#[$doc])*
            ///
            /// # Safety
            ///
            /// Handles must be live, pointers valid, and VMA's rules for this function kept.
            #[link_name = concat!("vma_erupt_", stringify!($name))]
            $vis fn $name($($parameter: $type),*) $(-> $result)?;
        )*}

        #[cfg(test)]
        pub(super) fn list_functions(api: &mut super::abi::Api) {
            api.functions.extend([$(abi_function!($name($($type),*) $($result)?)),*]);
            // Makes the linker find every symbol, called or not.
            std::hint::black_box([$($name as *const ()),*]);
        }
    };
}

#[cfg(test)]
macro_rules! abi_type {
    ($type:ty) => {
        super::abi::Type::of::<$type>(stringify!($type))
    };
}

#[cfg(test)]
macro_rules! abi_function {
    ($name:ident($($type:ty),*) $($result:ty)?) => {
        super::abi::Function {
            name: stringify!($name),
            parameters: vec![$(abi_type!($type)),*],
            result: None$(.or(Some(abi_type!($result))))?,
        }
    };
}
