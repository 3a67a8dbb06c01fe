//! A hash map keyed by chunks. Nearly all are short, and those are hashed and compared as integers.

use rustc_hash::FxHashMap;
use std::ops::Range;

/// Up to 15 bytes, then zeros, then the length in the last byte.
pub type Packed = u128;
const PACKED_BYTES: usize = size_of::<Packed>();

/// `MASKS[n]` keeps the first `n` bytes; WebAssembly has no 128-bit shift.
const MASKS: [Packed; PACKED_BYTES] = {
    let mut masks = [0; PACKED_BYTES];
    let mut length = 0;
    while length < PACKED_BYTES {
        masks[length] = (1 << (8 * length)) - 1;
        length += 1;
    }
    masks
};

#[derive(Clone, Copy)]
pub enum Key<'a> {
    Short(Packed),
    Long(&'a [u8]),
}

impl<'a> Key<'a> {
    /// The key of `text[chunk]`. With the text around it at hand, one load fetches the chunk.
    #[inline(always)]
    pub fn new(text: &'a [u8], chunk: Range<usize>) -> Self {
        let length = chunk.end - chunk.start;
        if length >= PACKED_BYTES {
            return Key::Long(&text[chunk]);
        }
        let window = text[chunk.start..]
            .first_chunk()
            .copied()
            .unwrap_or_else(|| {
                let mut padded = [0; PACKED_BYTES];
                padded[..length].copy_from_slice(&text[chunk]);
                padded
            });
        Key::Short(Packed::from_le_bytes(window) & MASKS[length] | (length as Packed) << 120)
    }
}

#[derive(Default)]
pub struct ChunkMap<V> {
    short: FxHashMap<Packed, V>,
    long: FxHashMap<Box<[u8]>, V>,
}

impl<V> ChunkMap<V> {
    #[inline(always)]
    pub fn get_mut(&mut self, key: Key) -> Option<&mut V> {
        match key {
            Key::Short(packed) => self.short.get_mut(&packed),
            Key::Long(bytes) => self.long.get_mut(bytes),
        }
    }

    pub fn insert(&mut self, key: Key, value: V) {
        match key {
            Key::Short(packed) => self.short.insert(packed, value),
            Key::Long(bytes) => self.long.insert(bytes.into(), value),
        };
    }

    pub fn len(&self) -> usize {
        self.short.len() + self.long.len()
    }

    pub fn clear(&mut self) {
        self.short.clear();
        self.long.clear();
    }

    pub fn for_each(self, mut visit: impl FnMut(&[u8], V)) {
        for (packed, value) in self.short {
            let [bytes @ .., length] = packed.to_le_bytes();
            visit(&bytes[..length as usize], value);
        }
        for (bytes, value) in self.long {
            visit(&bytes, value);
        }
    }
}
