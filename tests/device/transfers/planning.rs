//! Random commands in long batches against a model. Synchronization validation sees each whole batch.

use erupt::vk::{self, ImageLayout};
use fastrand::Rng;
use vma_erupt::{Image, ImageRegion, Placement, Readback, SlicePool};

use super::renderer::{extent, level, paste, texture, READABLE, SAMPLED};
use crate::owned::rig::{run, Rig};
use crate::support::{assert_same_bytes, pattern, MIB};

const SIDE: u32 = 16;

fn assert_all_arrive(reads: &mut Vec<(Readback<u8>, Vec<u8>)>) {
    for (readback, expected) in reads.drain(..) {
        assert_same_bytes(&readback.wait().unwrap(), &expected);
    }
}

#[test]
fn commands_on_levels_layers_and_aliases_take_effect_in_the_order_of_the_calls() {
    let rig = Rig::discrete();
    let (mut transfer, mut random) = (rig.try_transfer(MIB).unwrap(), Rng::with_seed(1));
    let info = vk::ImageCreateInfo {
        array_layers: 2,
        ..texture(SIDE, 2)
    };
    let shared = Image::new(&rig.allocator, &info, Placement::gpu_only().aliasable()).unwrap();
    let alias = Image::new(&rig.allocator, &info, shared.alias(0)).unwrap();
    let mut bytes = rig.buffer(64, shared.alias(0));
    let mut images = [shared, alias, rig.image(&info), rig.image(&info)];
    // By image, level and layer; `None` where the contents are unknown.
    let mut model: [[[Option<Vec<u8>>; 2]; 2]; 4] = Default::default();
    let (mut reads, mut checked) = (Vec::new(), 0);
    for step in 0..4_000 {
        let which = if random.u8(..4) == 0 {
            random.usize(..2)
        } else {
            random.usize(2..4)
        };
        let (index, layer, image) = (random.u32(..2), random.u32(..2), &mut images[which]);
        let region = ImageRegion::mip(index).layers(layer..layer + 1);
        let layout = [
            SAMPLED,
            SAMPLED,
            READABLE,
            ImageLayout::TRANSFER_DST_OPTIMAL,
        ][random.usize(..4)];
        let texels = &mut model[which][index as usize][layer as usize];
        match (random.u8(..40), texels) {
            (0, _) => {
                run(&mut transfer);
                checked += reads.len();
                assert_all_arrive(&mut reads);
                continue;
            }
            (1, _) => {
                transfer.upload(&mut bytes, 0, &pattern(step, 64)).unwrap();
                reads.push((
                    transfer.read_back_later(&bytes, ..).unwrap(),
                    pattern(step, 64),
                ));
                model[..2].fill(Default::default());
                continue;
            }
            (2..14, Some(texels)) => {
                reads.push((
                    transfer.read_back_image_later(image, region).unwrap(),
                    texels.clone(),
                ));
                continue;
            }
            (14..16, Some(_)) => {
                transfer.generate_mips(image).unwrap();
                model[which][1] = Default::default();
            }
            (16..32, Some(texels)) => {
                let [x, y, side] = [0, 0, 1].map(|least| random.u32(least..=SIDE >> index >> 1));
                let (at, data) = (
                    vk::Offset3D {
                        x: x as i32,
                        y: y as i32,
                        z: 0,
                    },
                    level(step, side, 0),
                );
                transfer
                    .upload_image(image, region.area(at, extent(side, side)), &data, layout)
                    .unwrap();
                paste(texels, (x, y, side), &data);
            }
            (32..34, _) => {
                let all =
                    [0, 1].map(|index| [0, 1].map(|layer| level(2 * step + layer, SIDE, index)));
                transfer
                    .upload_image(image, ImageRegion::all(), &all.concat().concat(), layout)
                    .unwrap();
                model[which] = all.map(|layers| layers.map(Some));
            }
            (_, texels) => {
                let data = texels.insert(level(step, SIDE, index));
                transfer.upload_image(image, region, data, layout).unwrap();
            }
        }
        if which < 2 {
            model[1 - which] = Default::default();
        }
    }
    assert!(checked > 500, "{checked}");
}

#[test]
fn small_writes_and_copies_among_slices_take_effect_in_the_order_of_the_calls() {
    const SIZE: usize = 8_192;
    let rig = Rig::discrete();
    let (mut transfer, mut random) = (rig.try_transfer(MIB).unwrap(), Rng::with_seed(1));
    let usage = vk::BufferUsageFlags::VERTEX_BUFFER;
    let pool = SlicePool::new(&rig.allocator, MIB, usage, Placement::gpu_only()).unwrap();
    let mut slices = [0, 1, 2].map(|seed| {
        let (mut slice, model) = (pool.allocate(SIZE as u64).unwrap(), pattern(seed, SIZE));
        transfer.upload_slice(&mut slice, 0, &model).unwrap();
        (slice, model)
    });
    for unit in [16, 4, 1] {
        let mut reads = Vec::new();
        for step in 0..1_500 {
            random.shuffle(&mut slices);
            let [(target, model), (source, source_model), _] = &mut slices;
            let size = unit * random.usize(1..3);
            let [from, to] = [(); 2].map(|()| unit * random.usize(..(SIZE - size) / unit));
            let range = from as u64..(from + size) as u64;
            match random.u8(..10) {
                0 => reads.push((
                    transfer.read_back_later(source, range).unwrap(),
                    source_model[from..][..size].to_vec(),
                )),
                1 => {
                    transfer
                        .copy_slice(source, range, target, to as u64)
                        .unwrap();
                    model[to..][..size].copy_from_slice(&source_model[from..][..size]);
                }
                _ => {
                    model[to..][..size].copy_from_slice(&pattern(step, size));
                    transfer
                        .upload_slice(target, to as u64, &model[to..][..size])
                        .unwrap();
                }
            }
        }
        run(&mut transfer);
        assert_all_arrive(&mut reads);
        for (slice, model) in &slices {
            assert_same_bytes(&transfer.read_back_slice(slice, ..).unwrap(), model);
        }
    }
}
