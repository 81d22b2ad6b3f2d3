//! The code of a level or a group, from its number in any width.

use std::collections::HashMap;
use std::hash::{BuildHasherDefault, Hasher};

/// In the table, a whole number that is not a key.
const ABSENT: u32 = u32::MAX - 1;
/// A table is quicker than a hash, and is used while it has at most this many cells for each key,
/// plus `SMALL_TABLE`.
const TABLE_PER_KEY: u64 = 8;
const SMALL_TABLE: u64 = 1024;

/// One folded multiplication: keys are single words that come from the model.
#[derive(Default)]
struct Fold(u64);

impl Hasher for Fold {
    fn finish(&self) -> u64 {
        self.0
    }

    fn write(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|&byte| self.write_u64(byte.into()));
    }

    fn write_u64(&mut self, word: u64) {
        let wide = u128::from(self.0 ^ word) * 0x9e37_79b9_7f4a_7c15;
        self.0 = wide as u64 ^ (wide >> 64) as u64;
    }
}

type Map = HashMap<u64, u32, BuildHasherDefault<Fold>>;

/// Whole numbers are in a table if they lie close together, else hashed like the others.
#[derive(Default)]
pub struct Lookup {
    first: i64,
    table: Vec<u32>,
    wholes: Map,
    fractions: Map,
}

impl Lookup {
    /// From pairs of a key and its code.
    pub fn new(wholes: &[(i64, u32)], fractions: &[(f64, u32)]) -> Self {
        let fractions = fractions.iter().map(|&(key, code)| (key.to_bits(), code)).collect();
        let first = wholes.iter().map(|pair| pair.0).min().unwrap_or(0);
        let reach = wholes.iter().map(|pair| pair.0.abs_diff(first)).max().unwrap_or(0);
        if reach > TABLE_PER_KEY * wholes.len() as u64 + SMALL_TABLE {
            let wholes = wholes.iter().map(|&(key, code)| (key as u64, code)).collect();
            return Self { wholes, fractions, ..Self::default() };
        }
        let mut table = vec![ABSENT; reach as usize + 1];
        for &(key, code) in wholes {
            table[key.abs_diff(first) as usize] = code;
        }
        Self { first, table, fractions, ..Self::default() }
    }

    /// The code of a whole number, if it is a key.
    #[inline]
    pub fn whole(&self, key: i64) -> Option<u32> {
        if self.table.is_empty() {
            return self.wholes.get(&(key as u64)).copied();
        }
        let place = usize::try_from(key.wrapping_sub(self.first) as u64).ok()?;
        self.table.get(place).copied().filter(|&code| code != ABSENT)
    }

    /// The code of any number, if it is a key.
    #[inline]
    pub fn number(&self, key: f64) -> Option<u32> {
        let whole = key as i64;
        if whole as f64 == key && whole != i64::MAX {
            self.whole(whole)
        } else {
            self.fractions.get(&key.to_bits()).copied()
        }
    }
}
