//! A plain buffer that is borrowed mutably. Nothing else can reach its state, so that needs no lock.

use super::{binding::Binding, memory::State, owned::Owned, tracking::Tracking, Buffer};
use crate::Allocator;
use std::sync::Arc;

pub(crate) struct Exclusive<'a>(&'a mut State);

impl<'a> Exclusive<'a> {
    /// `None` unless the buffer is plain and belongs to `allocator`.
    #[inline]
    pub fn of(buffer: &'a mut Buffer, allocator: &Arc<Allocator>) -> Option<Self> {
        match &mut buffer.owned {
            Owned::Plain(plain) if Arc::ptr_eq(&plain.allocator, allocator) => {
                Some(Self(plain.state_mut()))
            }
            _ => None,
        }
    }

    #[inline]
    pub fn tracking(&mut self) -> &mut Tracking {
        &mut self.0.tracking
    }

    #[inline]
    pub fn binding(&self) -> Binding {
        self.0.contents.binding(self.0.contents.member(0))
    }

    /// Notes a write to bytes before `end`. It has no aliases that could mind.
    #[inline]
    pub fn note_write(&mut self, end: u64) {
        self.0.tracking.note_written_up_to(end);
        self.0.version += 1;
    }
}
