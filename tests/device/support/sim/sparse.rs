//! Accepts sparse create-infos, which neither driver supports, by hiding their flags from it.

use erupt::vk;

pub trait Dense {
    /// The same without the sparse flags.
    fn dense(self) -> Self;
}

impl Dense for vk::ImageCreateFlags {
    fn dense(self) -> Self {
        self - (Self::SPARSE_BINDING | Self::SPARSE_RESIDENCY | Self::SPARSE_ALIASED)
    }
}

impl Dense for vk::ImageCreateInfo {
    fn dense(mut self) -> Self {
        self.flags = self.flags.dense();
        self
    }
}

impl Dense for vk::BufferCreateInfo {
    fn dense(mut self) -> Self {
        use vk::BufferCreateFlags as Flags;
        self.flags -= Flags::SPARSE_BINDING | Flags::SPARSE_RESIDENCY | Flags::SPARSE_ALIASED;
        self
    }
}
