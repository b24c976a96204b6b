//! The options that the `bench` program passes on to its workers.

use crate::{resources::MAX_SIZE, Result};

const SCALES: std::ops::RangeInclusive<f64> = 0.01..=100.0;

/// What varies a row's work, equally for every contender.
#[derive(Clone, Copy)]
pub struct Settings {
    /// Decides every random choice.
    pub seed: u64,
    /// Multiplies the numbers of resources.
    pub count_scale: f64,
    /// Multiplies their sizes.
    pub size_scale: f64,
    /// The device is of Vulkan 1.`minor_version`.
    pub minor_version: u32,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            seed: 1,
            count_scale: 1.0,
            size_scale: 1.0,
            minor_version: 3,
        }
    }
}

impl Settings {
    /// Returns whether `option` is a setting, and if so takes its value from `words`.
    pub fn accept<'a>(
        &mut self,
        option: &str,
        words: &mut impl Iterator<Item = &'a str>,
    ) -> Result<bool> {
        let scale = |word: Option<&str>| {
            let scale = word.and_then(|word| word.parse().ok());
            let (least, most) = SCALES.into_inner();
            (scale.filter(|scale| SCALES.contains(scale)))
                .ok_or(format!("{option} takes a number from {least} to {most}"))
        };
        match option {
            "--seed" => {
                let seed = words.next().and_then(|word| word.parse().ok());
                self.seed = seed.ok_or("--seed takes a whole number")?;
            }
            "--count-scale" => self.count_scale = scale(words.next())?,
            "--size-scale" => self.size_scale = scale(words.next())?,
            "--vulkan" => {
                let minor = (words.next()).and_then(|word| word.strip_prefix("1.")?.parse().ok());
                self.minor_version = (minor.filter(|&minor| minor <= 3))
                    .ok_or("--vulkan takes 1.0, 1.1, 1.2 or 1.3")?;
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    /// The command line that gives these settings.
    pub fn arguments(&self) -> Vec<String> {
        let options = [
            ("--seed", self.seed.to_string()),
            ("--count-scale", self.count_scale.to_string()),
            ("--size-scale", self.size_scale.to_string()),
            ("--vulkan", format!("1.{}", self.minor_version)),
        ];
        (options.into_iter())
            .flat_map(|(option, value)| [option.to_owned(), value])
            .collect()
    }

    /// Scales a number of resources. A lone one stays alone, since that is its row's point.
    pub fn count(&self, count: u32) -> u32 {
        match count {
            1 => 1,
            _ => ((f64::from(count) * self.count_scale).round() as u32).max(1),
        }
    }

    /// Scales a size, within what the driver can create.
    pub fn size(&self, bytes: u64) -> u64 {
        ((bytes as f64 * self.size_scale).round() as u64).clamp(1, MAX_SIZE)
    }
}
