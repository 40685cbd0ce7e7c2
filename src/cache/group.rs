//! Several sequences in one graph. They share the work on the weights, and each attends to its
//! own cache alone.

use super::Cache;
use crate::llama::{
    hooks::{Call, Hooks, Offer},
    tensor::Tensor,
};

/// The caches of a batch's tokens, one for each, in a context that exists already.
pub struct Group<'a>(pub Vec<&'a mut Cache>);

// SAFETY: a graph has only what the caches put in it, and they answer for that.
unsafe impl Hooks for Group<'_> {
    fn identify(&self, identity: &mut Vec<u64>) {
        self.0.iter().for_each(|cache| cache.identify(identity));
    }

    fn claim(&mut self, _: &Offer) -> bool {
        true
    }

    fn share(&mut self, _: usize, _: usize) -> bool {
        true
    }

    fn attend<'g>(&'g mut self, call: Call<'g>) -> Option<Tensor<'g>> {
        if call.queries.shape()[2] != self.0.len() {
            self.0.iter_mut().for_each(|cache| cache.batch.refuse_graph());
            return Some(
                call.placeholder(call.new_rows.map_or(call.queries, |[_, v]| v).shape()[0]),
            );
        }
        let mut outputs =
            self.0.iter_mut().enumerate().map(|(token, cache)| cache.attend(call.of_token(token)));
        let first = outputs.next()??;
        outputs.try_fold(first, |all, output| Some(call.graph.push(call.graph.stack(all, output?))))
    }

    fn can_reuse(&self) -> bool {
        self.0.iter().all(|cache| cache.can_reuse())
    }
}
