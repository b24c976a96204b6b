//! The macros that declare the C API.

/// Declares C enums and flag sets as `u32` aliases, each with its constants.
macro_rules! c_enums {
    ($(
        $(#[$doc:meta])* $vis:vis enum $name:ident {
            $($(#[$constant_doc:meta])* $constant:ident = $value:expr,)*
        }
    )*) => {$(
        $(#[$doc])* $vis type $name = u32;
        $($(#[$constant_doc])* $vis const $constant: $name = $value;)*
    )*};
}

/// Declares C structs, whose default is all zeroes as it is in C.
macro_rules! c_structs {
    ($(
        $(#[$doc:meta])* pub struct $name:ident {
            $($(#[$field_doc:meta])* $field:ident: $type:ty,)*
        }
    )*) => {$(
        $(#[$doc])*
        #[repr(C)]
        #[derive(Clone, Copy, Debug)]
        pub struct $name {
            $($(#[$field_doc])* pub $field: $type,)*
        }

        impl Default for $name {
            fn default() -> Self {
                // SAFETY: every field is a number, a raw pointer, an optional function pointer
                // or an aggregate of those, and zero is a value of each.
                unsafe { std::mem::zeroed() }
            }
        }
    )*};
}

/// Declares C functions, whose symbols are their names after `prefix`.
macro_rules! c_functions {
    (prefix = $prefix:literal; $(
        $(#[$doc:meta])*
        $vis:vis fn $name:ident($($parameter:ident: $type:ty),* $(,)?) $(-> $result:ty)?;
    )*) => {
        extern "C" {$(
            $(#[$doc])*
            ///
            /// # Safety
            ///
            /// Handles must be live, pointers valid, and VMA's rules for this function kept.
            #[link_name = concat!($prefix, stringify!($name))]
            $vis fn $name($($parameter: $type),*) $(-> $result)?;
        )*}
    };
}
