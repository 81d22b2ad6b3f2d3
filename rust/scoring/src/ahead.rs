//! Asks for memory before it is needed, so that the wait for it passes behind arithmetic.

/// Places that will soon be read or written: each an address and the bytes in a row.
#[derive(Default)]
pub struct Ahead(Vec<(usize, usize)>);

impl Ahead {
    pub fn clear(&mut self) {
        self.0.clear();
    }

    pub fn expect<T>(&mut self, values: &[T]) {
        self.0.push((values.as_ptr().addr(), size_of::<T>()));
    }

    /// Start to fetch the cache line that holds `row` of each place.
    #[inline(always)]
    pub fn fetch(&self, row: usize) {
        self.0.iter().for_each(|(start, size)| prefetch(start.wrapping_add(row * size)));
    }
}

#[cfg(target_arch = "x86_64")]
#[inline(always)]
fn prefetch(address: usize) {
    use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
    // SAFETY: every x86-64 processor has this hint, and it faults at no address.
    unsafe { _mm_prefetch::<_MM_HINT_T1>(std::ptr::without_provenance(address)) }
}

#[cfg(not(target_arch = "x86_64"))]
fn prefetch(_address: usize) {}
