//! Which commands and which queue families can use a resource.

use super::recipe::Shape;

/// What barriers need to know of how a resource was created.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Audience {
    /// The bits of its buffer or image usage.
    pub usage: u32,
    /// A bit for each family that shares it concurrently, or 0 if it is exclusive.
    families: u32,
}

/// No device has as many families as there are bits.
fn bit(family: u32) -> u32 {
    1 << family.min(u32::BITS - 1)
}

impl Audience {
    pub const ANY: Self = Self {
        usage: u32::MAX,
        families: 0,
    };

    pub fn exclusive(usage: u32) -> Self {
        Self { usage, families: 0 }
    }

    /// An alias or a `p_next` chain can bring `other_usages` than the create-info's.
    #[inline]
    pub fn new(shape: Shape, families: &[u32], other_usages: bool) -> Self {
        Self {
            usage: match shape {
                _ if other_usages => Self::ANY.usage,
                Shape::Buffer(info) => info.usage.bits(),
                Shape::Image(info) => info.usage.bits(),
            },
            families: families.iter().fold(0, |bits, &one| bits | bit(one)),
        }
    }

    pub fn is_exclusive(self) -> bool {
        self.families == 0
    }

    #[inline]
    pub fn admits(self, family: u32) -> bool {
        self.is_exclusive() || self.families & bit(family) != 0
    }
}
