//! The mip levels and layers of an image that have never had contents.

/// One flag for each subresource, layer by layer within each level. Nothing can be reading a blank
/// one, so any queue may fill it.
#[derive(Debug, Clone)]
pub(crate) struct Blank {
    flags: Box<[bool]>,
    count: usize,
    /// Whether a loader gave them their layout, so that the renderer's family may not own them.
    pub is_unowned: bool,
}

impl Blank {
    pub fn all(count: usize, is_unowned: bool) -> Self {
        Self {
            flags: vec![true; count].into(),
            count,
            is_unowned,
        }
    }

    pub fn contains(&self, index: usize) -> bool {
        self.flags[index]
    }

    /// Returns what is left, if anything is.
    pub fn without(mut self: Box<Self>, indices: impl Iterator<Item = usize>) -> Option<Box<Self>> {
        for index in indices {
            self.count -= usize::from(std::mem::take(&mut self.flags[index]));
        }
        (self.count > 0).then_some(self)
    }
}
