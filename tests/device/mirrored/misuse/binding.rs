//! Binding to memory that does not fit.

use std::ptr;

use erupt::vk;

use super::super::rig::*;
use super::Watched;
use crate::support::{Dedicated, Resource};

#[test]
fn a_resource_must_not_be_null() {
    let rig = Watched::on(LARGE_DISCRETE);
    let (buffer, image) = (vk::Buffer::default(), vk::Image::default());
    let allocation = rig.raw(4096, &gpu_only());
    rig.refuses("is null", || {
        rig.allocate_memory_for_buffer(buffer, &gpu_only())
    });
    rig.refuses("is null", || {
        rig.allocate_memory_for_image(image, &gpu_only())
    });
    rig.refuses("is null", || rig.bind_buffer_memory(buffer, &allocation));
    rig.refuses("is null", || rig.bind_image_memory(image, &allocation));
}

#[test]
fn the_memory_must_be_large_enough_aligned_and_of_an_allowed_type() {
    let rig = Watched::on(LARGE_DISCRETE);
    rig.gpu.sim.restrict_memory_types(0b0110);
    let (buffer, image) = (rig.unbound_buffer(2048), rig.unbound_image(32));
    rig.gpu.sim.restrict_memory_types(u32::MAX);

    let (small, wrong_type) = (rig.raw(2047, &gpu_only()), rig.raw(8192, &in_type(3, NONE)));
    for (allocation, why) in [
        (small, "allocation of 2047 bytes"),
        (wrong_type, "is in type 3"),
    ] {
        rig.refuses(why, || rig.bind_buffer_memory(buffer, &allocation));
        rig.refuses(why, || rig.bind_image_memory(image, &allocation));
    }
    let roomy = rig.raw(8192, &gpu_only());
    for (offset, why) in [
        (1, "alignment"),
        (7168, "do not fit"),
        (u64::MAX, "do not fit"),
    ] {
        // SAFETY: there is no chain.
        unsafe {
            rig.refuses(why, || {
                rig.bind_buffer_memory2(buffer, &roomy, offset, ptr::null())
            });
            rig.refuses(why, || {
                rig.bind_image_memory2(image, &roomy, offset, ptr::null())
            });
        }
    }
    rig.bind_buffer_memory(buffer, &roomy).unwrap();
    assert_eq!(rig.gpu.sim.binding(Resource::Image(image)), None);
}

#[test]
fn dedicated_memory_and_its_resource_go_only_with_each_other() {
    let rig = Watched::on(LARGE_DISCRETE);
    let stranger = rig.unbound_buffer(64);
    rig.gpu.sim.set_dedicated(Dedicated::Required);
    let (_, dedicated) = rig.buffer(4096, &gpu_only());
    let demanding = rig.unbound_buffer(64);
    rig.gpu.sim.set_dedicated(Dedicated::Indifferent);
    rig.refuses("is dedicated to", || {
        rig.bind_buffer_memory(stranger, &dedicated)
    });

    for flags in [NONE, DEDICATED] {
        let anonymous = rig.raw(4096, &in_type(1, flags));
        rig.refuses("requires dedicated", || {
            rig.bind_buffer_memory(demanding, &anonymous)
        });
    }
}

#[test]
fn a_pool_must_have_a_type_that_the_resource_allows() {
    let rig = Watched::on(LARGE_DISCRETE);
    let pool = rig.create_pool(&pool_info(1, 0, 0)).unwrap();
    rig.gpu.sim.restrict_memory_types(0b100);
    let why = "the pool has memory type 1, but the resource allows only the memory type bits 0b100";
    rig.refuses(why, || {
        rig.create_buffer(&buffer_info(64), &in_pool(&pool, NONE))
    });
    rig.refuses(why, || {
        rig.create_image(&image_info(4), &in_pool(&pool, DEDICATED))
    });
}
