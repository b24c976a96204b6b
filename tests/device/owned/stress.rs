//! Many threads on one allocator, one pool and one aliased buffer. The sanitizers run this.

use std::sync::Mutex;
use std::thread;

use erupt::vk;
use vma_erupt::{Buffer, ErrorKind, FrameArena, ImageRegion, Placement, Pool, Transfer};

use super::rig::{rgba, Rig, NON_COHERENT};
use crate::support::{assert_same_bytes, pattern, Gpu, Layout, KIB, MIB};

const THREADS: u64 = 4;

struct Shared<'a> {
    rig: &'a Rig,
    pool: Pool,
    /// The lock also stands for the queue.
    transfer: Mutex<Transfer>,
    /// Every writer fills all of it with one value.
    contested: Buffer,
    /// Buffers on their way to another thread, with the seed of their bytes.
    passed: Mutex<Vec<(Buffer, u64)>>,
}

impl Shared<'_> {
    fn produce(&self, random: &mut fastrand::Rng) {
        let placement = match random.u8(..5) {
            0 => Placement::gpu_only(),
            1 => Placement::gpu_only().pool(&self.pool),
            2 => Placement::readback().dedicated(),
            3 => Placement::dynamic().name("dynamic"),
            _ => Placement::staging(),
        };
        let (size, seed) = (random.u64(1..24 * KIB), random.u64(..));
        let (mut buffer, data) = (
            self.rig.buffer(size, placement),
            pattern(seed, size as usize),
        );
        if buffer.is_mappable() && random.bool() {
            buffer.write(0, &data).unwrap();
        } else {
            let mut transfer = self.transfer.lock().unwrap();
            transfer.upload(&mut buffer, 0, &data).unwrap();
            transfer.submit().unwrap();
        }
        let mut passed = self.passed.lock().unwrap();
        // Otherwise it is dropped, perhaps while the GPU is writing it.
        if passed.len() < 32 {
            passed.push((buffer, seed));
        }
    }

    fn consume(&self) {
        let Some((buffer, seed)) = self.passed.lock().unwrap().pop() else {
            return;
        };
        let bytes = match buffer.is_mappable() {
            true => buffer.read(..),
            false => self.transfer.lock().unwrap().read_back(&buffer, ..),
        };
        assert_same_bytes(&bytes.unwrap(), &pattern(seed, buffer.size() as usize));
    }

    fn contest(&self, value: u8) {
        let mut alias = self.rig.buffer(KIB, self.contested.alias(0));
        alias.set_name(format!("contested by {value}"));
        let assert_whole = |bytes: &[u8]| assert!(bytes.iter().all(|&byte| byte == bytes[0]));
        let outcome = match value % 4 {
            0 => alias.write(0, &[value; KIB as usize]),
            1 => self.contested.read(..).map(|bytes| assert_whole(&bytes)),
            2 => alias.map(..).map(|mut bytes| {
                assert_whole(&bytes);
                bytes.fill(value);
            }),
            _ => {
                let mut transfer = self.transfer.lock().unwrap();
                let source = self.rig.buffer(KIB, Placement::gpu_only());
                self.rig.device_write(&source, 0, &[value; KIB as usize]);
                let copied = transfer.copy(&source, .., &mut alias, 0);
                transfer.submit().and(copied)
            }
        };
        if let Err(error) = outcome {
            let is_busy =
                |reason: &str| reason.contains("guard") || reason.contains("not submitted");
            assert!(
                matches!(error.kind(), ErrorKind::Config(reason) if is_busy(reason)),
                "{error}"
            );
        }
    }

    fn image(&self, seed: u64) {
        let (mut image, texels) = (self.rig.image(&rgba(16)), pattern(seed, 1024));
        let mut transfer = self.transfer.lock().unwrap();
        transfer
            .upload_image(
                &mut image,
                ImageRegion::all(),
                &texels,
                vk::ImageLayout::GENERAL,
            )
            .unwrap();
        assert_same_bytes(
            &transfer
                .read_back_image(&image, ImageRegion::all())
                .unwrap(),
            &texels,
        );
    }

    fn arena(&self, seed: u64) {
        let arena =
            FrameArena::new(&self.rig.allocator, KIB, vk::BufferUsageFlags::INDEX_BUFFER).unwrap();
        let data = pattern(seed, 3000);
        let slices: Vec<_> = data
            .chunks(300)
            .map(|chunk| &*arena.push(chunk).unwrap().data)
            .collect();
        assert_same_bytes(&slices.concat(), &data);
    }

    fn work(&self, seed: u64, operations: u64) {
        let mut random = fastrand::Rng::with_seed(seed);
        for _ in 0..operations {
            match random.u8(..16) {
                0..5 => self.produce(&mut random),
                5..9 => self.consume(),
                9 => self.image(random.u64(..)),
                10 => self.arena(random.u64(..)),
                _ => self.contest(random.u8(..)),
            }
        }
    }
}

#[test]
fn stress_owned_resources_from_many_threads() {
    let operations: u64 =
        std::env::var("VMA_ERUPT_OPERATIONS").map_or(4000, |text| text.parse().unwrap());
    for layout in [Layout::DISCRETE_SMALL_BAR, NON_COHERENT] {
        let rig = Rig::new(Gpu::simulated(layout));
        let pool = Pool::for_buffers(&rig.allocator, Default::default(), Placement::gpu_only());
        let mut contested = rig.buffer(KIB, Placement::readback().aliasable());
        contested.map::<u8>(..).unwrap().fill(0);
        let shared = Shared {
            rig: &rig,
            pool: pool.block_size(MIB / 8).build().unwrap(),
            transfer: Mutex::new(rig.transfer()),
            contested,
            passed: Mutex::default(),
        };
        thread::scope(|scope| {
            for seed in 0..THREADS {
                let shared = &shared;
                scope.spawn(move || shared.work(seed, operations.div_ceil(2 * THREADS)));
            }
        });
        drop(shared);
        assert_eq!(rig.allocation_count(), 0);
    }
}
