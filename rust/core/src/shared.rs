//! A column that may be owned or borrowed from the caller, and is as quick to read as a slice.

use std::ops::Deref;
use std::sync::Arc;

/// A slice, with whatever keeps it alive.
#[derive(Clone)]
pub struct Shared<T> {
    values: *const [T],
    _owner: Arc<dyn Send + Sync>,
}

// SAFETY: the values are only read, and their owner may itself be sent and shared.
unsafe impl<T: Sync> Send for Shared<T> {}
unsafe impl<T: Sync> Sync for Shared<T> {}

impl<T> Shared<T> {
    /// # Safety
    ///
    /// `values` must stay where they are, unchanged, for as long as `owner` lives.
    pub unsafe fn borrowed(values: &[T], owner: Arc<dyn Send + Sync>) -> Self {
        Self { values, _owner: owner }
    }
}

impl<T: Send + Sync + 'static> From<Vec<T>> for Shared<T> {
    fn from(values: Vec<T>) -> Self {
        let owner = Arc::new(values);
        // SAFETY: nothing else can reach the vector.
        unsafe { Self::borrowed(&owner, owner.clone()) }
    }
}

impl<T> Deref for Shared<T> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        // SAFETY: the owner is alive, as `borrowed` requires.
        unsafe { &*self.values }
    }
}
