//! Applies merges to one chunk: the earliest merge first, and the leftmost among equals.
//! A heap over a linked list makes that O(n log n), however long the chunk.

use rustc_hash::FxHashMap;
use std::{cmp::Reverse, collections::BinaryHeap};

/// As a link, no neighbour; as a rank, no merge.
const NONE: u32 = u32::MAX;

/// A token, kept at the position of its first byte.
#[derive(Clone, Copy)]
struct Node {
    id: u32,
    previous: u32,
    next: u32,
    /// Of the merge with the next token. A queued merge of another rank is out of date.
    rank: u32,
}

pub struct Merger {
    byte_ids: [u32; 256],
    ranks: FxHashMap<(u32, u32), u32>,
    /// The id that each rank makes.
    results: Vec<u32>,
    nodes: Vec<Node>,
    /// Rank in the high half and position in the low, so one comparison orders both.
    queue: BinaryHeap<Reverse<u64>>,
}

impl Merger {
    /// Each merge is `[left, right, result]`.
    pub fn new(byte_ids: [u32; 256], merges: &[[u32; 3]]) -> Self {
        Self {
            byte_ids,
            ranks: merges.iter().map(|m| (m[0], m[1])).zip(0..).collect(),
            results: merges.iter().map(|m| m[2]).collect(),
            nodes: Vec::new(),
            queue: BinaryHeap::new(),
        }
    }

    /// Appends the tokens of a chunk, which is not empty, to `ids`.
    pub fn merge(&mut self, chunk: &[u8], ids: &mut Vec<u32>) {
        let length = chunk.len() as u32;
        self.nodes.clear();
        self.nodes.extend((0..length).map(|at| Node {
            id: self.byte_ids[chunk[at as usize] as usize],
            previous: at.checked_sub(1).unwrap_or(NONE),
            next: if at + 1 < length { at + 1 } else { NONE },
            rank: NONE,
        }));
        for at in 0..length {
            self.queue_merge(at);
        }
        while let Some(Reverse(entry)) = self.queue.pop() {
            let (rank, at) = ((entry >> 32) as u32, entry as u32);
            if self.node(at).rank == rank {
                self.absorb_next(at);
            }
        }
        let mut at = 0;
        while at != NONE {
            ids.push(self.node(at).id);
            at = self.node(at).next;
        }
    }

    fn absorb_next(&mut self, at: u32) {
        let left = *self.node(at);
        let after = self.node(left.next).next;
        self.node(left.next).rank = NONE;
        self.node(at).id = self.results[left.rank as usize];
        self.node(at).next = after;
        if after != NONE {
            self.node(after).previous = at;
        }
        self.queue_merge(at);
        if left.previous != NONE {
            self.queue_merge(left.previous);
        }
    }

    fn queue_merge(&mut self, at: u32) {
        let left = *self.node(at);
        let right = self.nodes.get(left.next as usize);
        let rank = right.and_then(|right| self.ranks.get(&(left.id, right.id)).copied());
        self.node(at).rank = rank.unwrap_or(NONE);
        if let Some(rank) = rank {
            self.queue
                .push(Reverse(u64::from(rank) << 32 | u64::from(at)));
        }
    }

    fn node(&mut self, at: u32) -> &mut Node {
        &mut self.nodes[at as usize]
    }
}
