//! Attention with recall, for a store that the kernel runs on.
//!
//! A token attends to the rows held, scans the sketches, and attends to what that fetches. One
//! token takes a node for each of these steps, so that threads can share a head in the first two.
//! A batch goes token by token within one node, with a head to a thread.

use std::{cell::RefCell, sync::Arc};

use super::{
    Recall,
    head::{Arrivals, Pages},
};
use crate::{
    cache::{
        kernel::{
            Rows,
            attended::{self, Attended, Scratch},
            ops::{self, Builder, Parts, Step},
            scan::Lookup,
        },
        read, write,
    },
    llama::tensor::Tensor,
    policy::recall::{MOST_ROWS, faded},
};

thread_local! {
    static LOOKUPS: RefCell<Vec<Lookup>> = RefCell::default();
    static FETCHED: RefCell<(Arrivals, Attended)> = RefCell::default();
}

struct Work {
    parts: Parts,
    recall: Recall,
    wanted: Scratch<Pages>,
    decay: f32,
}

/// [`Builder::attend`], with recall. `decay` is what is left of a use after each token.
pub fn attend<'g>(
    mut builder: Builder<'_, 'g>,
    (recall, wanted): (&Recall, &Scratch<Pages>),
    sources: [Tensor<'g>; 4],
    decay: f32,
) -> Tensor<'g> {
    let (shape, tokens) = (builder.kernel.shape, sources[0].shape()[2]);
    let count = if tokens == 1 { builder.parts_of_a_head() } else { 1 };
    let (parts, recall, wanted) = (builder.parts(count), recall.clone(), wanted.clone());
    let work = Arc::new(Work { parts, recall, wanted, decay });
    if tokens == 1 {
        for stage in [Work::attend, Work::scan] {
            let work = work.clone();
            builder.step_over_parts(&sources, count, move |step, part| stage(&work, step, part));
        }
    }
    builder.node([shape.dims[1] * shape.heads, tokens, 1], &sources, move |node, thread| {
        for head in ops::share(shape.kv_heads, thread) {
            for step in (0..tokens).map(|token| Step { node, head, token }) {
                if tokens > 1 {
                    work.attend(step, 0);
                    work.scan(step, 0);
                }
                // SAFETY: the threads' shares do not overlap.
                unsafe { work.finish(step) };
            }
        }
    })
}

impl Work {
    fn attend(&self, step: Step<'_>, part: usize) {
        self.parts.attend(step, part);
    }

    fn scan(&self, step: Step<'_>, part: usize) {
        let (kernel, head) = (&self.parts.kernel, read(&self.recall.heads[step.head]));
        let (group, count) = (kernel.shape.group(), self.parts.count);
        LOOKUPS.with_borrow_mut(|lookups| {
            lookups.resize_with(group.max(lookups.len()), Lookup::default);
            for (index, lookup) in lookups[..group].iter_mut().enumerate() {
                let query = step.queries().get(0, step.head * group + index, kernel.shape.dims[0]);
                lookup.set(kernel, head.rotation(), query);
                lookup.offset = attended::log(self.parts.total(step, index, None));
            }
            *write(&self.wanted[step.head * count + part]) =
                head.wanted(kernel, &lookups[..group], (part, count));
        });
    }

    /// Fetches, writes the token's output, and lets the fetched rows in.
    ///
    /// # Safety
    /// This thread has the KV head to itself.
    unsafe fn finish(&self, step: Step<'_>) {
        let (kernel, mut head) = (&self.parts.kernel, write(&self.recall.heads[step.head]));
        let mut pages = Pages::default();
        for part in &self.wanted[step.head * self.parts.count..][..self.parts.count] {
            read(part).iter().for_each(|(page, estimate)| pages.offer(page, estimate));
        }
        FETCHED.with_borrow_mut(|(arrivals, fetched)| {
            head.fetch((&self.recall.spill, step.head), &pages, arrivals);
            let rows = Rows::of_records(&arrivals.records, kernel.format);
            fetched.reserve(kernel, MOST_ROWS);
            fetched.set(kernel, step.queries(), (step.head, rows), (0, 1));

            let seen = step.rows().len();
            head.uses[..seen].iter_mut().for_each(|used| *used = faded(*used, self.decay));
            let count_use = |query, all| {
                self.parts.of(step).for_each(|part| part.raise(query, all, &mut head.uses));
                fetched.raise(query, all, &mut arrivals.uses);
            };
            // SAFETY: the caller's promise.
            unsafe { self.parts.merge(step, Some(fetched), count_use) };

            let (end, size) = (head.positions[seen - 1].index() + 1, kernel.format.record_bytes());
            head.admit(arrivals, end, |arrival, row| {
                let record = &arrivals.records[arrival * size..][..size];
                // SAFETY: the caller's promise, and this thread is done with the rows.
                unsafe { step.overwrite(kernel.format, row, record) };
                true
            });
        });
    }
}
