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

#[test]
fn a_write_leaves_an_image_of_another_tiling_on_its_granularity_page_undefined() {
    let rig = Rig::discrete();
    let page = rig.layout.unwrap().buffer_image_granularity;
    let mut heap = rig.buffer(4 * page, Placement::staging().aliasable());
    let image_at = |offset| Image::new(&rig.allocator, &rgba(4), heap.alias(offset)).unwrap();
    let (mut image, mut neighbour) = (image_at(page), image_at(page + 512));
    let mut near = rig.buffer(256, heap.alias(page + 256));
    let (source, mut transfer) = (rig.buffer(4, Placement::gpu_only()), rig.transfer());

    fill(&mut transfer, &mut image);
    fill(&mut transfer, &mut neighbour);
    heap.write(page - 4, &[1u32]).unwrap();
    heap.write(2 * page, &[1u32]).unwrap();
    assert_eq!(
        [image.layout(), neighbour.layout()],
        [ImageLayout::GENERAL; 2],
        "the same tiling, and other pages, do no harm"
    );

    type Write<'a> = &'a dyn Fn(&mut Transfer, &mut Buffer);
    let writes: [Write; 4] = [
        &|_, near| near.write(0, &[1u32]).unwrap(),
        &|_, near| near.map::<u32>(..4).unwrap().fill(1),
        &|transfer, near| transfer.upload(near, 0, &[1u32]).unwrap(),
        &|transfer, near| transfer.copy(&source, .., near, 0).unwrap(),
    ];
    for write in writes {
        fill(&mut transfer, &mut image);
        write(&mut transfer, &mut near);
        assert_eq!(image.layout(), ImageLayout::UNDEFINED);
    }
}
