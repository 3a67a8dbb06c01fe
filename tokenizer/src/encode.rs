//! Encodes text chunk by chunk, remembering the tokens of recent chunks.

use crate::chunk_map::{ChunkMap, Key};
use crate::{merge::Merger, split::chunks};

/// The cache starts over when it holds this many chunks. Common words are back in it at once.
const MAX_CACHED_CHUNKS: usize = 100_000;
/// Longer chunks seldom recur.
const MAX_CACHED_CHUNK_BYTES: usize = 64;

/// The tokens of a cached chunk. Most have only the first.
#[derive(Clone, Copy, Default)]
struct Cached {
    first: u32,
    /// Where the others start and end in `Encoder::cached_ids`.
    rest: (u32, u32),
}

pub struct Encoder {
    merger: Merger,
    whole_chunks: ChunkMap<u32>,
    cache: ChunkMap<Cached>,
    cached_ids: Vec<u32>,
}

impl Encoder {
    pub fn new(merger: Merger) -> Self {
        Self {
            merger,
            whole_chunks: ChunkMap::default(),
            cache: ChunkMap::default(),
            cached_ids: Vec::new(),
        }
    }

    pub fn add_whole_chunk(&mut self, chunk: &[u8], id: u32) {
        self.whole_chunks
            .insert(Key::new(chunk, 0..chunk.len()), id);
    }

    pub fn encode(&mut self, text: &str) -> Vec<u32> {
        let mut ids = Vec::with_capacity(text.len() / 3);
        for chunk in chunks(text) {
            let key = Key::new(text.as_bytes(), chunk.clone());
            if let Some(&mut Cached { first, rest }) = self.cache.get_mut(key) {
                ids.push(first);
                for at in rest.0..rest.1 {
                    ids.push(self.cached_ids[at as usize]);
                }
            } else {
                self.encode_new_chunk(key, &text.as_bytes()[chunk], &mut ids);
            }
        }
        ids
    }

    #[inline(never)]
    fn encode_new_chunk(&mut self, key: Key, chunk: &[u8], ids: &mut Vec<u32>) {
        let start = ids.len();
        match self.whole_chunks.get_mut(key) {
            Some(&mut id) => ids.push(id),
            None => self.merger.merge(chunk, ids),
        }
        if chunk.len() > MAX_CACHED_CHUNK_BYTES {
            return;
        }
        if self.cache.len() == MAX_CACHED_CHUNKS {
            self.cache.clear();
            self.cached_ids.clear();
        }
        let rest_start = self.cached_ids.len() as u32;
        self.cached_ids.extend(&ids[start + 1..]);
        let (first, rest) = (ids[start], (rest_start, self.cached_ids.len() as u32));
        self.cache.insert(key, Cached { first, rest });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{byte_chunks, naive_learn, random_text, replace_pair};

    fn encoder(merges: &[[u32; 2]]) -> Encoder {
        let merges: Vec<_> = merges
            .iter()
            .zip(256..)
            .map(|(m, id)| [m[0], m[1], id])
            .collect();
        Encoder::new(Merger::new(
            std::array::from_fn(|byte| byte as u32),
            &merges,
        ))
    }

    fn naive_encode(text: &str, merges: &[[u32; 2]]) -> Vec<u32> {
        let mut chunks = byte_chunks(text);
        for (&pair, id) in merges.iter().zip(256..) {
            replace_pair(&mut chunks, pair, id);
        }
        chunks.concat()
    }

    #[test]
    fn equals_replaying_the_merges_in_order() {
        let mut rng = fastrand::Rng::with_seed(2);
        for alphabet in ["a", "ab", "aaab ", "abcé \n1", "\0\0! "] {
            let merges = naive_learn(&random_text(&mut rng, alphabet, 2000), 40);
            let mut encoder = encoder(&merges);
            for _ in 0..100 {
                let text = random_text(&mut rng, alphabet, 150);
                assert_eq!(
                    encoder.encode(&text),
                    naive_encode(&text, &merges),
                    "{text:?}"
                );
            }
        }
    }

    #[test]
    fn the_cache_is_bounded_and_right_after_starting_over() {
        let mut rng = fastrand::Rng::with_seed(3);
        let text: String = (0..MAX_CACHED_CHUNKS * 3 / 2)
            .map(|_| {
                format!(
                    " abab {}",
                    (0..6).map(|_| rng.lowercase()).collect::<String>()
                )
            })
            .collect();
        let merges = [[97, 98]];
        let mut encoder = encoder(&merges);
        assert!(encoder.encode(&text) == naive_encode(&text, &merges));
        assert!(encoder.cache.len() < MAX_CACHED_CHUNKS);
        assert!(encoder.cached_ids.len() <= 6 * encoder.cache.len());
    }
}
