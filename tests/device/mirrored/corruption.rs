//! The guard bytes of the `detect-corruption` feature.

use erupt::vk;

use super::rig::*;

const EVERY_TYPE: vk::MemoryPropertyFlags = vk::MemoryPropertyFlags::all();
const NOT_PRESENT: vk::Result = vk::Result::ERROR_FEATURE_NOT_PRESENT;

#[test]
#[cfg(not(feature = "detect-corruption"))]
fn without_the_feature_the_error_names_it() {
    let rig = Rig::on(LARGE_DISCRETE);
    let pool = rig.create_pool(&pool_info(2, 0, 0)).unwrap();
    rig.raw(64, &in_pool(&pool, NONE));
    assert_failed(
        rig.check_corruption(EVERY_TYPE),
        NOT_PRESENT,
        "detect-corruption",
    );
    assert_failed(
        rig.check_pool_corruption(&pool),
        NOT_PRESENT,
        "detect-corruption",
    );
}

#[cfg(feature = "detect-corruption")]
mod guarded {
    use vma_erupt::{Allocation, AllocatorPoolCreateFlags, AllocatorPoolCreateInfo};

    use super::*;
    use crate::support::{Logs, KIB};

    const DAMAGED: vk::Result = vk::Result::ERROR_VALIDATION_FAILED_EXT;

    fn overrun_by_one_byte(rig: &Rig, allocation: &Allocation) {
        let (memory, offset) = rig.place(allocation);
        let end = offset + rig.info(allocation).get_size() as u64;
        rig.gpu.sim.write_memory(memory, end, &[0]);
    }

    #[test]
    fn an_overrun_of_one_byte_is_found_named_and_logged_on_free() {
        let (rig, logs) = (Rig::on(LARGE_DISCRETE), Logs::capture());
        for size in [1, 1001, 1024, 300 * KIB] {
            let allocation = rig.raw(size, &cpu_only());
            rig.set_allocation_name(&allocation, "victim").unwrap();
            rig.stamp(&allocation, size);
            rig.check_corruption(EVERY_TYPE).unwrap();

            overrun_by_one_byte(&rig, &allocation);
            let text = format!("\"victim\" of {size} bytes");
            assert_failed(rig.check_corruption(EVERY_TYPE), DAMAGED, &text);
            rig.free_memory(&allocation);
            assert!(matches!(&logs.take_errors()[..], [line] if line.contains(&text)));
            rig.check_corruption(EVERY_TYPE).unwrap();
        }
    }

    #[test]
    fn only_the_types_and_pools_asked_about_are_checked() {
        let rig = Rig::on(LARGE_DISCRETE);
        let types = vk::MemoryPropertyFlags::from_bits_truncate;
        let [hidden, intact, damaged] =
            [1, 3, 3].map(|index| rig.create_pool(&pool_info(index, 0, 0)).unwrap());
        rig.raw(64, &in_pool(&intact, NONE));
        overrun_by_one_byte(&rig, &rig.raw(64, &in_pool(&damaged, NONE)));

        rig.check_pool_corruption(&intact).unwrap();
        rig.check_corruption(types(1 << 2)).unwrap();
        assert_failed(rig.check_pool_corruption(&damaged), DAMAGED, "64 bytes");
        assert_failed(rig.check_corruption(types(1 << 3)), DAMAGED, "64 bytes");
        assert_failed(
            rig.check_pool_corruption(&hidden),
            NOT_PRESENT,
            "HOST_COHERENT",
        );
        assert_failed(
            rig.check_corruption(types(1 << 1)),
            NOT_PRESENT,
            "HOST_COHERENT",
        );
    }

    #[test]
    #[allow(deprecated)]
    fn honest_use_raises_no_alarm() {
        let (rig, logs) = (
            Rig::on(crate::support::Layout::DISCRETE_REBAR_AMD),
            Logs::capture(),
        );
        let linear = rig.create_pool(&AllocatorPoolCreateInfo {
            flags: AllocatorPoolCreateFlags::LINEAR_ALGORITHM,
            ..pool_info(1, 64 * KIB, 0)
        });
        let pools = [
            linear.unwrap(),
            rig.create_pool(&pool_info(1, 64 * KIB, 0)).unwrap(),
        ];
        let infos = [
            cpu_only(),
            in_type(1, DEDICATED),
            in_pool(&pools[0], NONE),
            in_pool(&pools[1], NONE),
        ];
        let (mut rng, mut live) = (fastrand::Rng::with_seed(9), Vec::new());
        for step in 0..4000 {
            let request = needs(rng.u64(1..3000), 1 << rng.u32(..8));
            let (allocation, _) = rig
                .allocate_memory(&request, &infos[rng.usize(..4)])
                .unwrap();
            rig.stamp(&allocation, step);
            live.push(allocation);
            if live.len() > 200 {
                rig.free_memory(&live.swap_remove(rng.usize(..200)));
            }
            if step % 500 == 499 {
                assert!(rig.defragment(&live, None).unwrap().0.allocations_moved > 0);
                rig.check_corruption(EVERY_TYPE).unwrap();
            }
        }
        assert_eq!(logs.take_errors(), [""; 0]);
    }

    #[test]
    #[allow(deprecated)]
    fn damage_is_not_lost_when_an_allocation_moves() {
        let (rig, logs) = (Rig::on(LARGE_DISCRETE), Logs::capture());
        let [first, before, after] = [(); 3].map(|()| rig.raw(KIB, &cpu_only()));
        rig.free_memory(&first);
        overrun_by_one_byte(&rig, &before);
        assert_eq!(rig.defragment(&[before], None).unwrap().1, [true]);
        assert!(matches!(&logs.take_errors()[..], [line] if line.contains("wrote past the end")));

        assert_eq!(rig.defragment(&[after], None).unwrap().1, [true]);
        rig.check_corruption(EVERY_TYPE).unwrap();
        overrun_by_one_byte(&rig, &after);
        assert_failed(rig.check_corruption(EVERY_TYPE), DAMAGED, "1024 bytes");
    }
}
