//! Sparse resources are not simulated. They can be created, without the driver seeing their flags,
//! but not bound.

use erupt::vk;

pub fn hide_features(features: &mut vk::PhysicalDeviceFeatures) {
    features.sparse_binding = vk::FALSE;
    features.sparse_residency_buffer = vk::FALSE;
    features.sparse_residency_image2_d = vk::FALSE;
    features.sparse_residency_image3_d = vk::FALSE;
    features.sparse_residency2_samples = vk::FALSE;
    features.sparse_residency4_samples = vk::FALSE;
    features.sparse_residency8_samples = vk::FALSE;
    features.sparse_residency16_samples = vk::FALSE;
    features.sparse_residency_aliased = vk::FALSE;
}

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
