//! What the driver has said of each kind of image. Some take longer to answer than to create one.

use erupt::vk;
use rustc_hash::FxBuildHasher;
use std::{hash::BuildHasher, sync::OnceLock};

const POSITIONS: usize = 512;
/// A kind that finds this many positions taken by others is asked about each time.
const MOST_PROBES: usize = 8;

/// The format and usage, the type and tiling, and the flags.
type Kind = (u64, u64, u32);

/// A hash table that is probed in order. Nothing leaves it, so reading takes no lock.
pub(super) struct ImageLimits(Box<[Position; POSITIONS]>);

type Position = OnceLock<(Kind, vk::ImageFormatProperties)>;

impl Default for ImageLimits {
    fn default() -> Self {
        Self(Box::new([const { OnceLock::new() }; POSITIONS]))
    }
}

#[inline(always)]
fn kind_of(info: &vk::ImageCreateInfo) -> Kind {
    let pair = |high: u32, low: u32| u64::from(high) << 32 | u64::from(low);
    (
        pair(info.format.0 as u32, info.usage.bits()),
        pair(info.image_type.0 as u32, info.tiling.0 as u32),
        info.flags.bits(),
    )
}

impl ImageLimits {
    #[inline(always)]
    fn positions(&self, kind: Kind) -> impl Iterator<Item = &Position> {
        let first = FxBuildHasher.hash_one(kind) as usize % POSITIONS;
        (first..first + MOST_PROBES).map(|position| &self.0[position % POSITIONS])
    }

    #[inline(always)]
    pub fn get(&self, info: &vk::ImageCreateInfo) -> Option<vk::ImageFormatProperties> {
        let kind = kind_of(info);
        let mut known = self.positions(kind).map_while(OnceLock::get);
        known.find(|entry| entry.0 == kind).map(|entry| entry.1)
    }

    pub fn remember(&self, info: &vk::ImageCreateInfo, limits: vk::ImageFormatProperties) {
        let kind = kind_of(info);
        for position in self.positions(kind) {
            if position.get_or_init(|| (kind, limits)).0 == kind {
                break;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hundreds_of_kinds_are_kept_and_none_ever_gets_the_limits_of_another() {
        let kind = |number: u32| vk::ImageCreateInfo {
            format: vk::Format((number / 24) as i32),
            usage: vk::ImageUsageFlags::from_bits_truncate(1 << (number % 3)),
            image_type: vk::ImageType((number / 3 % 2) as i32),
            tiling: vk::ImageTiling((number / 6 % 2) as i32),
            flags: vk::ImageCreateFlags::from_bits_truncate(number / 12 % 2),
            ..Default::default()
        };
        let (table, count) = (ImageLimits::default(), 4 * POSITIONS as u32);
        for number in 0..count {
            let limits = vk::ImageFormatProperties {
                max_array_layers: number,
                ..Default::default()
            };
            table.remember(&kind(number), limits);
        }
        for number in 0..count {
            match table.get(&kind(number)) {
                Some(limits) => assert_eq!(limits.max_array_layers, number),
                None => assert!(number >= 200, "kind {number} was not kept"),
            }
        }
    }
}
