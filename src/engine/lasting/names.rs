//! The names of a text's entries in the lasting cache. Each is a hash of all that the entry follows from,
//! so a text finds its entries without their holding any of it.

use std::collections::HashSet;

use sha2::{Digest, Sha256};

use crate::{
    cache::log::BLOCK_TOKENS,
    disk::entry::Name,
    engine::{plan::Plan, saved::header::ENGINE, sequence::Sequence},
    llama::{Token, model::Model},
    policy::{fold::Fold, sparse},
};

/// Changes when the contents of an entry do.
const VERSION: u32 = 1;

#[derive(Clone, Copy)]
pub enum Kind {
    /// The rows of the last [`BLOCK_TOKENS`] tokens, and their sketches.
    Block,
    /// The rows after the last whole block, and all that does not follow from rows.
    Checkpoint,
    /// For a whole prompt, where its question began.
    Question,
    /// For the rows of one tile of a picture alone, their embeddings.
    Tile,
}

pub struct Names<'a> {
    tokens: &'a [Token],
    pub quantized: bool,
    /// For each block, a hash of all before it.
    chain: Vec<[u8; 32]>,
    /// The same of all else that rows depend on, unless they are exact.
    policy: [u8; 32],
    /// No token past this is.
    unfolded: usize,
    /// Whether rows may have been read sparsely, far enough into the text.
    is_sparse: bool,
}

/// An entry that a text has in the lasting cache.
#[derive(Clone, Copy)]
pub struct Found {
    pub name: Name,
    pub is_exact: bool,
}

impl<'a> Names<'a> {
    /// For `tokens` as `seq` would read them, into rows that are `quantized` or not.
    pub fn new(seq: &Sequence, tokens: &'a [Token], quantized: bool) -> Self {
        Self::by_plan(&seq.model, &seq.plan, &seq.salt, tokens, quantized)
    }

    pub fn by_plan(
        model: &Model,
        plan: &Plan,
        salt: &str,
        tokens: &'a [Token],
        quantized: bool,
    ) -> Self {
        let types: Vec<_> =
            (0..plan.quantized_types.len()).map(|place| plan.row_types(place, quantized)).collect();
        let weights = (model.weights_fingerprint(), model.fingerprint.files);
        let long_rope = model.uses_long_rope(plan.table_cells());
        // llama.cpp rotates quantized rows, unless this tells it not to.
        let unrotated = std::env::var("LLAMA_ATTN_ROT_DISABLE").ok();
        let root = serde_json::json!([
            VERSION, ENGINE, weights, plan.types, types, long_rope, unrotated, salt
        ]);
        let mut chain: Vec<[u8; 32]> = vec![Sha256::digest(root.to_string()).into()];
        for block in tokens.chunks_exact(BLOCK_TOKENS) {
            chain.push(after(&chain[chain.len() - 1], block).finalize().into());
        }
        let policy = Sha256::digest(plan.policy()).into();
        Self {
            tokens,
            quantized,
            chain,
            policy,
            is_sparse: plan.is_sparse && quantized == plan.quantizes(),
            unfolded: plan.reach.fold.map_or(usize::MAX, Fold::start),
        }
    }

    /// That of an entry for the first `end` tokens. One that is not exact serves only the same policy,
    /// and one that may have been read sparsely only those who read so.
    pub fn of(&self, kind: Kind, end: usize, is_exact: bool) -> Name {
        let open = &self.tokens[end - end % BLOCK_TOKENS..end];
        let hash = after(&self.chain[end / BLOCK_TOKENS], open).chain_update([kind as u8]);
        let (policy, is_sparse) =
            (if is_exact { [0; 32] } else { self.policy }, self.is_sparse && end > sparse::EXACT);
        let hash = hash.chain_update(policy.map(|byte| byte ^ u8::from(is_sparse))).finalize();
        Name::from_le_bytes(bytemuck::pod_read_unaligned(&hash[..size_of::<Name>()]))
    }

    /// An exact block is better than our policy's. Our policy's checkpoint is the better, for the rows it holds.
    pub fn find(&self, stored: &HashSet<Name>, kind: Kind, end: usize) -> Option<Found> {
        let order = if matches!(kind, Kind::Block) { [true, false] } else { [false, true] };
        let possible = order.into_iter().filter(|&is_exact| !is_exact || end <= self.unfolded);
        let mut found =
            possible.map(|is_exact| Found { name: self.of(kind, end, is_exact), is_exact });
        found.find(|found| stored.contains(&found.name))
    }
}

fn after(before: &[u8; 32], tokens: &[Token]) -> Sha256 {
    Sha256::new().chain_update(before).chain_update(bytemuck::cast_slice::<Token, u8>(tokens))
}
