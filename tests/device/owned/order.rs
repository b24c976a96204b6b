//! The order of recorded commands, where a software driver would forgive a wrong one: its layout
//! transitions write nothing, while a GPU's may rewrite the whole image.

use erupt::vk::ImageLayout;
use vma_erupt::{Image, ImageRegion, Placement};

use super::barriers::{watching, Seen};
use super::rig::{rgba, run};

#[test]
fn an_image_reaches_its_final_layout_before_an_alias_is_written() {
    watching(|rig, take| {
        let mut transfer = rig.transfer();
        let mut image =
            Image::new(&rig.allocator, &rgba(4), Placement::gpu_only().aliasable()).unwrap();
        let mut buffer = rig.buffer(64, image.alias(0));
        let (target, sampled) = (
            ImageLayout::TRANSFER_DST_OPTIMAL,
            ImageLayout::SHADER_READ_ONLY_OPTIMAL,
        );
        transfer
            .upload_image(&mut image, ImageRegion::all(), &[1_u8; 64], sampled)
            .unwrap();
        transfer.upload(&mut buffer, 0, &[2_u8; 64]).unwrap();
        run(&mut transfer);

        let transitions = |Seen {
                               images,
                               copies_before,
                               ..
                           }| {
            images
                .into_iter()
                .map(move |one| (one.old_layout, one.new_layout, copies_before))
        };
        let seen = Vec::from_iter(take().into_iter().flat_map(transitions));
        assert_eq!(
            seen,
            [(ImageLayout::UNDEFINED, target, 0), (target, sampled, 0)]
        );
        assert_eq!(rig.device_bytes(&buffer), [2; 64]);
    });
}
