//! A write through one alias, as the images on the same bytes see it.

use erupt::vk::ImageLayout;
use vma_erupt::{Buffer, Image, ImageRegion, Placement, Transfer};

use super::rig::{rgba, run, Rig};

const HALF: u64 = 1 << 16;

fn fill(transfer: &mut Transfer, image: &mut Image) {
    let region = ImageRegion::all();
    transfer
        .upload_image(image, region, &[7u32; 16], ImageLayout::GENERAL)
        .unwrap();
    run(transfer);
}

#[test]
fn each_kind_of_write_leaves_only_the_images_that_it_touches_undefined() {
    let rig = Rig::discrete();
    let mut heap = rig.buffer(2 * HALF, Placement::staging().aliasable());
    let image_at = |offset| Image::new(&rig.allocator, &rgba(4), heap.alias(offset)).unwrap();
    let (mut low, mut twin, mut high) = (image_at(0), image_at(0), image_at(HALF));
    let (source, mut transfer) = (rig.buffer(4, Placement::gpu_only()), rig.transfer());
    fill(&mut transfer, &mut high);

    type Write<'a> = &'a mut dyn FnMut(&mut Transfer, &mut Buffer);
    let writes: [Write; 5] = [
        &mut |_, heap| heap.write(0, &[1u32]).unwrap(),
        &mut |_, heap| heap.map::<u32>(..4).unwrap().fill(1),
        &mut |transfer, heap| transfer.upload(heap, 0, &[1u32]).unwrap(),
        &mut |transfer, heap| transfer.copy(&source, .., heap, 0).unwrap(),
        &mut |transfer, _| fill(transfer, &mut twin),
    ];
    for write in writes {
        fill(&mut transfer, &mut low);
        drop(heap.map::<u32>(..).unwrap());
        assert_eq!(
            low.layout(),
            ImageLayout::GENERAL,
            "reading changes nothing"
        );
        write(&mut transfer, &mut heap);
        assert_eq!(
            (low.layout(), high.layout()),
            (ImageLayout::UNDEFINED, ImageLayout::GENERAL)
        );
    }
    let kept = transfer.read_back_image::<u32>(&high, ImageRegion::all());
    assert_eq!(kept.unwrap(), [7; 16]);
}
