//! Reads GPUs from a file with one JSON object on each line.

use std::path::Path;

use erupt::vk;
use serde_json::Value;

use crate::{
    gpu::{Gpu, MAX_OBJECTS},
    layout::{Heap, MemoryType},
};

pub fn read(path: &Path) -> Result<Vec<Gpu>, String> {
    let file = path.display();
    let text =
        std::fs::read_to_string(path).map_err(|error| format!("cannot read {file}: {error}"))?;
    let mut gpus = Vec::new();
    for (line, number) in text.lines().zip(1..) {
        if !line.trim().is_empty() {
            let mut gpu = parse(line).map_err(|error| format!("{file}:{number}: {error}"))?;
            // One model appears once for each driver, and `--only` must tell them apart.
            gpu.name = format!("{} (line {number})", gpu.name);
            gpus.push(gpu);
        }
    }
    if gpus.is_empty() {
        return Err(format!("{file} holds no device"));
    }
    Ok(gpus)
}

fn parse(line: &str) -> Result<Gpu, String> {
    let device: Value = serde_json::from_str(line)
        .map_err(|error| format!("this is not JSON, from column {}", error.column()))?;
    let name = device["name"].as_str().ok_or("`name` must be a string")?;
    let device_type = match device["integrated"].as_bool() {
        Some(true) => vk::PhysicalDeviceType::INTEGRATED_GPU,
        Some(false) => vk::PhysicalDeviceType::DISCRETE_GPU,
        None => return Err("`integrated` must be true or false".into()),
    };
    let max_objects = (device["max_memory_allocation_count"].as_u64())
        .filter(|&count| count > 0)
        .ok_or("`max_memory_allocation_count` must be a positive whole number")?;
    let heaps: Vec<_> = pairs(&device, "heaps", vk::MAX_MEMORY_HEAPS)?
        .into_iter()
        .map(|[size, flags]| Heap {
            size,
            device_local: flags & u64::from(vk::MemoryHeapFlags::DEVICE_LOCAL.bits()) != 0,
        })
        .collect();
    let types = pairs(&device, "types", vk::MAX_MEMORY_TYPES)?
        .into_iter()
        .map(|[flags, heap]| memory_type(flags, heap, heaps.len()))
        .collect::<Result<_, _>>()?;
    let gpu = Gpu {
        name: name.into(),
        device_type,
        atom: power_of_two(&device, "non_coherent_atom_size")?,
        granularity: power_of_two(&device, "buffer_image_granularity")?,
        max_objects: max_objects.min(MAX_OBJECTS.into()) as u32,
        heaps,
        types,
    };
    if gpu.ordinary_types() & gpu.types_where(|it| gpu.heaps[it.heap as usize].size > 0) == 0 {
        return Err("no memory type can hold a buffer, so there is nothing to check".into());
    }
    Ok(gpu)
}

fn memory_type(flags: u64, heap: u64, heap_count: usize) -> Result<MemoryType, String> {
    if heap >= heap_count as u64 {
        return Err(format!("`types` names heap {heap}, which `heaps` lacks"));
    }
    let flags = u32::try_from(flags).map_err(|_| format!("the flags {flags} exceed 32 bits"))?;
    Ok(MemoryType {
        heap: heap as u32,
        // SAFETY: flags are a plain integer, and real drivers set bits that erupt cannot name.
        flags: unsafe { vk::MemoryPropertyFlags::from_bits_unchecked(flags) },
    })
}

fn power_of_two(device: &Value, key: &str) -> Result<u64, String> {
    (device[key].as_u64())
        .filter(|value| value.is_power_of_two() && value.ilog2() <= 30)
        .ok_or(format!("`{key}` must be a power of two, up to 1 GiB"))
}

fn pairs(device: &Value, key: &str, most: u32) -> Result<Vec<[u64; 2]>, String> {
    serde_json::from_value::<Vec<[u64; 2]>>(device[key].clone())
        .ok()
        .filter(|pairs| (1..=most as usize).contains(&pairs.len()))
        .ok_or(format!(
            "`{key}` must list 1 to {most} pairs of whole numbers"
        ))
}
