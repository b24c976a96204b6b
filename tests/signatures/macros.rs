//! Claims about an API that fail to compile if they are false.

/// Each function coerces to a pointer of exactly this type, and so is not `unsafe`.
macro_rules! functions {
    ($owner:ty { $(fn $name:ident($($parameter:ty),*) $(-> $result:ty)?;)+ }) => {
        $(const _: fn($($parameter),*) $(-> $result)? = <$owner>::$name;)+
    };
}

/// Each struct can be spelt out in full, so it has these fields and no other.
macro_rules! fields {
    ($($name:ident { $($field:ident: $type:ty),+ $(,)? })+) => {$(
        #[allow(non_snake_case)]
        const _: fn($($type),+) = |$($field),+| {
            let value = $name { $($field),+ };
            $(let _: $type = value.$field;)+
        };
    )+};
}

macro_rules! implements {
    ($($($type:ty),+: [$($bounds:tt)+];)+) => {$(
        const _: () = {
            const fn check<T: $($bounds)+>() {}
            $(check::<$type>();)+
        };
    )+};
}

/// The value of each flag, and the traits and methods that bitflags 1 gave the type.
macro_rules! flags {
    ($($type:ident { $($flag:ident = $value:literal),+ $(,)? })+) => {$(
        $(const _: () = assert!($type::$flag.bits() == $value);)+
        const _: () = assert!($type::all().bits() == $($value)|+);
        const _: unsafe fn(u32) -> $type = $type::from_bits_unchecked;
        const _: () = {
            use std::{fmt::*, hash::Hash, ops::*};
            implements! {
                $type: [
                    Send + Sync + Debug + Copy + Ord + Hash + Binary + Octal + LowerHex + UpperHex
                    + Extend<T> + FromIterator<T> + Not<Output = T>
                    + BitOr<Output = T> + BitAnd<Output = T> + BitXor<Output = T> + Sub<Output = T>
                    + BitOrAssign + BitAndAssign + BitXorAssign + SubAssign
                ];
            }
        };
        functions!($type {
            fn empty() -> $type;
            fn bits(&$type) -> u32;
            fn from_bits(u32) -> Option<$type>;
            fn from_bits_truncate(u32) -> $type;
            fn is_empty(&$type) -> bool;
            fn is_all(&$type) -> bool;
            fn intersects(&$type, $type) -> bool;
            fn contains(&$type, $type) -> bool;
            fn insert(&mut $type, $type);
            fn remove(&mut $type, $type);
            fn toggle(&mut $type, $type);
            fn set(&mut $type, $type, bool);
            fn intersection($type, $type) -> $type;
            fn union($type, $type) -> $type;
            fn difference($type, $type) -> $type;
            fn symmetric_difference($type, $type) -> $type;
            fn complement($type) -> $type;
        });
    )+};
}
