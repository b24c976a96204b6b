//! How the texels of each format are laid out in a buffer.

use erupt::vk::{Format, ImageAspectFlags as Aspect};

/// The smallest piece of an image that can be copied: one texel, unless it is compressed.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct TexelBlock {
    pub width: u32,
    pub height: u32,
    /// Of the colour or depth aspect; a stencil value is always one byte.
    pub bytes: u32,
}

/// Runs of formats that are numbered consecutively: the last of each, and its block's side and bytes.
const RUNS: &[(Format, u32, u32)] = &[
    (Format::R4G4_UNORM_PACK8, 1, 1),
    (Format::A1R5G5B5_UNORM_PACK16, 1, 2),
    (Format::R8_SRGB, 1, 1),
    (Format::R8G8_SRGB, 1, 2),
    (Format::B8G8R8_SRGB, 1, 3),
    (Format::A2B10G10R10_SINT_PACK32, 1, 4),
    (Format::R16_SFLOAT, 1, 2),
    (Format::R16G16_SFLOAT, 1, 4),
    (Format::R16G16B16_SFLOAT, 1, 6),
    (Format::R16G16B16A16_SFLOAT, 1, 8),
    (Format::R32_SFLOAT, 1, 4),
    (Format::R32G32_SFLOAT, 1, 8),
    (Format::R32G32B32_SFLOAT, 1, 12),
    (Format::R32G32B32A32_SFLOAT, 1, 16),
    (Format::R64_SFLOAT, 1, 8),
    (Format::R64G64_SFLOAT, 1, 16),
    (Format::R64G64B64_SFLOAT, 1, 24),
    (Format::R64G64B64A64_SFLOAT, 1, 32),
    (Format::E5B9G9R9_UFLOAT_PACK32, 1, 4),
    (Format::D16_UNORM, 1, 2),
    (Format::D32_SFLOAT, 1, 4),
    (Format::S8_UINT, 1, 1),
    (Format::D16_UNORM_S8_UINT, 1, 2),
    (Format::D32_SFLOAT_S8_UINT, 1, 4),
    (Format::BC1_RGBA_SRGB_BLOCK, 4, 8),
    (Format::BC3_SRGB_BLOCK, 4, 16),
    (Format::BC4_SNORM_BLOCK, 4, 8),
    (Format::BC7_SRGB_BLOCK, 4, 16),
    (Format::ETC2_R8G8B8A1_SRGB_BLOCK, 4, 8),
    (Format::ETC2_R8G8B8A8_SRGB_BLOCK, 4, 16),
    (Format::EAC_R11_SNORM_BLOCK, 4, 8),
    (Format::EAC_R11G11_SNORM_BLOCK, 4, 16),
];

#[rustfmt::skip]
const ASTC_SIZES: [(u32, u32); 14] = [
    (4, 4), (5, 4), (5, 5), (6, 5), (6, 6), (8, 5), (8, 6),
    (8, 8), (10, 5), (10, 6), (10, 8), (10, 10), (12, 10), (12, 12),
];

/// `None` for multi-planar formats, and those of extensions that the crate does not know.
pub(crate) fn texel_block(format: Format) -> Option<TexelBlock> {
    let position_in = |first: Format, last: Format| {
        (first.0..=last.0)
            .contains(&format.0)
            .then(|| (format.0 - first.0) as usize)
    };
    let astc = position_in(Format::ASTC_4X4_UNORM_BLOCK, Format::ASTC_12X12_SRGB_BLOCK)
        .map(|position| position / 2)
        .or(position_in(
            Format::ASTC_4X4_SFLOAT_BLOCK,
            Format::ASTC_12X12_SFLOAT_BLOCK,
        ));
    if let Some(position) = astc {
        let (width, height) = ASTC_SIZES[position];
        return Some(TexelBlock {
            width,
            height,
            bytes: 16,
        });
    }
    let (side, bytes) = match format {
        Format::A4R4G4B4_UNORM_PACK16 | Format::A4B4G4R4_UNORM_PACK16 => (1, 2),
        _ if format.0 <= Format::UNDEFINED.0 => return None,
        _ => RUNS
            .iter()
            .find(|(last, ..)| format.0 <= last.0)
            .map(|&(_, side, bytes)| (side, bytes))?,
    };
    Some(TexelBlock {
        width: side,
        height: side,
        bytes,
    })
}

/// Every aspect that a single-plane format has.
pub(crate) fn aspects(format: Format) -> Aspect {
    match format {
        Format::D16_UNORM | Format::X8_D24_UNORM_PACK32 | Format::D32_SFLOAT => Aspect::DEPTH,
        Format::S8_UINT => Aspect::STENCIL,
        Format::D16_UNORM_S8_UINT | Format::D24_UNORM_S8_UINT | Format::D32_SFLOAT_S8_UINT => {
            Aspect::DEPTH | Aspect::STENCIL
        }
        _ => Aspect::COLOR,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn numbers(text: &str) -> Vec<u32> {
        text.split(|c: char| !c.is_ascii_digit())
            .filter_map(|digits| digits.parse().ok())
            .collect()
    }

    /// What the format's name says of its block, where the name says enough.
    fn block_by_name(name: &str) -> Option<TexelBlock> {
        let parts: Vec<&str> = name.split('_').collect();
        let (width, height, bits) = match parts[0] {
            "ASTC" => (numbers(parts[1])[0], numbers(parts[1])[1], 128),
            "BC1" | "BC4" => (4, 4, 64),
            "ETC2" => (4, 4, if parts[1].ends_with("A8") { 128 } else { 64 }),
            "EAC" => (4, 4, 64 * numbers(parts[1]).len() as u32),
            family if family.starts_with("BC") => (4, 4, 128),
            "D24" => return None,
            _ => (
                1,
                1,
                name.split_once("PACK")
                    .map_or(numbers(parts[0]).iter().sum(), |(_, bits)| numbers(bits)[0]),
            ),
        };
        Some(TexelBlock {
            width,
            height,
            bytes: bits / 8,
        })
    }

    #[test]
    fn every_block_agrees_with_the_name_of_its_format() {
        let extensions = (1_000_066_000..=1_000_066_013).chain(1_000_340_000..=1_000_340_001);
        for format in (1..=Format::ASTC_12X12_SRGB_BLOCK.0)
            .chain(extensions)
            .map(Format)
        {
            let padded_depth = TexelBlock {
                width: 1,
                height: 1,
                bytes: 4,
            };
            let expected = block_by_name(&format!("{format:?}")).unwrap_or(padded_depth);
            assert_eq!(texel_block(format), Some(expected), "{format:?}");
        }
        assert_eq!(texel_block(Format::UNDEFINED), None);
        assert_eq!(texel_block(Format::G8_B8R8_2PLANE_420_UNORM), None);
    }
}
