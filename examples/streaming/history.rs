//! What happened in each frame, shown as progress and summed up at the end.

use std::fmt;

use vma_erupt::erupt::vk;
use vma_erupt::{HeapBudget, Image, MoveKind, ResidencyUpdate};

pub fn mib(bytes: u64) -> f64 {
    bytes as f64 / f64::from(1 << 20)
}

/// The bytes of textures, in one frame or in all.
#[derive(Clone, Copy, Default)]
pub struct Traffic {
    pub evicted: u64,
    pub restored: u64,
    pub compacted: u64,
    pub drawn: u64,
    pub drawn_from_card: u64,
}

impl Traffic {
    pub fn percent_on_card(&self) -> f64 {
        100.0 * self.drawn_from_card as f64 / self.drawn as f64
    }
}

pub struct Frame {
    pub heaps: Vec<HeapBudget>,
    pub traffic: Traffic,
}

pub struct History {
    planned: usize,
    pub frames: Vec<Frame>,
}

impl History {
    pub fn new(planned: u32) -> Self {
        Self {
            planned: planned as usize,
            frames: Vec::new(),
        }
    }

    /// Adds a frame, and prints a line for each tenth of the flight.
    pub fn record<'a>(
        &mut self,
        heaps: Vec<HeapBudget>,
        update: &ResidencyUpdate,
        drawn: impl Iterator<Item = &'a Image>,
    ) {
        let mut traffic = Traffic::default();
        for moved in &update.moves {
            *match moved.kind {
                MoveKind::Evicted => &mut traffic.evicted,
                MoveKind::Restored => &mut traffic.restored,
                _ => &mut traffic.compacted,
            } += moved.bytes;
        }
        for texture in drawn {
            let size = texture.allocation_info().get_size() as u64;
            let is_on_card = texture
                .allocation_info()
                .get_memory_properties()
                .contains(vk::MemoryPropertyFlags::DEVICE_LOCAL);
            traffic.drawn += size;
            traffic.drawn_from_card += if is_on_card { size } else { 0 };
        }
        self.frames.push(Frame { heaps, traffic });
        if self.frames.len() % self.planned.div_ceil(10) == 0 {
            println!(
                "frame {:3} of {}: {:3.0}% of the textures in sight are on the card, {:4.1} MiB are off it",
                self.frames.len(), self.planned, traffic.percent_on_card(), mib(update.bytes_off_device),
            );
        }
    }

    pub fn totals(&self) -> Traffic {
        let sum =
            |part: fn(&Traffic) -> u64| self.frames.iter().map(|frame| part(&frame.traffic)).sum();
        Traffic {
            evicted: sum(|one| one.evicted),
            restored: sum(|one| one.restored),
            compacted: sum(|one| one.compacted),
            drawn: sum(|one| one.drawn),
            drawn_from_card: sum(|one| one.drawn_from_card),
        }
    }
}

impl fmt::Display for History {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let all = self.totals();
        write!(
            formatter,
            "{:.1}% of the texture bytes drawn were on the card. Evicted {:.0} MiB, restored {:.0}, compacted {:.0}.",
            all.percent_on_card(), mib(all.evicted), mib(all.restored), mib(all.compacted),
        )
    }
}
