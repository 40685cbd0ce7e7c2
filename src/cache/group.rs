//! Several sequences in one graph. They share the work on the weights, and each attends to its
//! own cache alone.

use super::Cache;
use crate::llama::{
    hooks::{Call, Hooks, Offer},
    tensor::Tensor,
};

/// The caches of a batch's tokens, one for each, in a context that exists already, or takes the place of one.
pub struct Group<'a>(pub Vec<&'a mut Cache>);

// SAFETY: a graph has only what the caches put in it, and they answer for that.
unsafe impl Hooks for Group<'_> {
    fn identify(&self, identity: &mut Vec<u64>) {
        self.0.iter().for_each(|cache| cache.identify(identity));
    }

    fn claim(&mut self, offer: &Offer) -> bool {
        self.0[0].place(offer.layer as usize).is_some()
    }

    fn share(&mut self, layer: usize, _: usize) -> bool {
        self.0[0].place(layer).is_some()
    }

    fn attend<'g>(&'g mut self, call: Call<'g>) -> Option<Tensor<'g>> {
        let dims = self.0[0].layers[self.0[0].place(call.layer)?].kernel.shape.dims[1];
        if call.queries.shape()[2] != self.0.len() {
            self.0.iter_mut().for_each(|cache| cache.batch.refuse_graph());
            return Some(call.placeholder(dims));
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
