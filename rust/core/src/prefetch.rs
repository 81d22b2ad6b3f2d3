//! Asks for memory before it is needed, so that the wait for it passes behind arithmetic.

/// The addresses of runs of eight-byte rows that will soon be read or written.
#[derive(Default)]
pub struct Prefetcher(Vec<usize>);

impl Prefetcher {
    /// Forget every run.
    pub fn clear(&mut self) {
        self.0.clear();
    }

    /// Narrower rows are little to wait for, and are left to the processor.
    pub fn expect<T>(&mut self, values: &[T]) {
        if size_of::<T>() == 8 {
            self.0.push(values.as_ptr().addr());
        }
    }

    /// Start to fetch the cache line that holds `row` of each run.
    #[inline(always)]
    pub fn fetch(&self, row: usize) {
        self.0.iter().for_each(|start| prefetch(start.wrapping_add(8 * row)));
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
