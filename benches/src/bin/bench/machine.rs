//! What Linux says about the machine.

fn field(file: &str, name: &str) -> Option<String> {
    let text = std::fs::read_to_string(file).ok()?;
    (text.lines()).find_map(|line| Some(line.strip_prefix(name)?.split_once(':')?.1.trim().into()))
}

pub fn cpu_name() -> String {
    field("/proc/cpuinfo", "model name").unwrap_or(std::env::consts::ARCH.into())
}

/// The bytes that can be had without swapping.
pub fn available_memory() -> Option<u64> {
    let available = field("/proc/meminfo", "MemAvailable")?;
    Some(available.strip_suffix(" kB")?.parse::<u64>().ok()? << 10)
}
