//! Attention with recall, for a store that the kernel runs on.
//!
//! A token weighs the rows held, scans the sketches, and fetches and sums the values. All that is
//! one node, with a head to a thread. If the heads do not divide among the threads, a lone token takes
//! a node for each step instead, so that threads can share a head in the first two.

use std::{
    cell::RefCell,
    sync::{Arc, RwLockReadGuard},
};

use super::{
    Recall,
    head::{Arrivals, Pages, read_ahead},
};
use crate::{
    cache::{
        kernel::{
            Rows,
            ahead::NextPass,
            attended::{self, Attended, Scratch},
            lookup::Lookup,
            ops::{Builder, Parts, Step},
        },
        locks::{read, write},
    },
    llama::{tensor::Tensor, threads::Tickets},
    policy::recall::{MOST_ROWS, StandIns, faded},
};

thread_local! {
    static LOOKUPS: RefCell<Vec<Lookup>> = RefCell::default();
    static FETCHED: RefCell<(Arrivals, Attended, Vec<f32>)> = RefCell::default();
}

/// What the scan of one part of a KV head found.
#[derive(Default)]
pub struct Scanned {
    pages: Pages,
    /// For each query of the group, the estimated weight of the rows that are neither held nor wanted.
    tails: Vec<attended::Total>,
    /// `[query][dim]`: the sums of their blocks' mean values, by those weights.
    values: Vec<f32>,
}

struct Work {
    parts: Parts,
    recall: Recall,
    scanned: Scratch<Scanned>,
    decay: f32,
}

/// [`Builder::attend`], with recall. `decay` is what is left of a score after each token.
pub fn attend<'g>(
    mut builder: Builder<'_, 'g>,
    recall: &Recall,
    scanned: &Scratch<Scanned>,
    sources: [Tensor<'g>; 4],
    decay: f32,
) -> Tensor<'g> {
    let (shape, tokens) = (builder.kernel.shape, sources[0].shape()[2]);
    let count = if tokens == 1 { builder.parts_of_a_head() } else { 1 };
    let (parts, recall, scanned) = (builder.parts(count), recall.clone(), scanned.clone());
    let work = Arc::new(Work { parts, recall, scanned, decay });
    if count > 1 {
        for stage in [Work::weigh, Work::scan] {
            let work = work.clone();
            builder.step_over_parts(&sources, count, move |step, part| stage(&work, step, part));
        }
    }
    let tickets = Tickets::default();
    builder.node([shape.dims[1] * shape.heads, tokens, 1], &sources, move |node, thread| {
        // A head's rows stay in the CPU's cache from token to token. But a disk needs many reads at once.
        let share = shape.kv_heads.div_ceil(thread.count);
        let together = if work.recall.log.whole.is_cold() { share } else { 1 };
        tickets.take(thread, shape.kv_heads, together, |heads| {
            for token in 0..tokens {
                let steps = heads.clone().map(|head| Step { node, head, token });
                for step in steps.clone().filter(|_| count == 1) {
                    work.weigh(step, 0);
                    work.scan(step, 0);
                }
                // SAFETY: no other thread gets these heads.
                steps.for_each(|step| unsafe { work.finish(step, thread.count) });
            }
        });
    })
}

impl Work {
    fn weigh(&self, step: Step<'_>, part: usize) {
        let next =
            NextPass::at(read(&self.recall.heads[step.head]).sketches.bytes_from(0).as_ptr());
        self.parts.weigh(step, part, next);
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
            let mut scanned = write(&self.scanned[step.head * count + part]);
            scanned.pages =
                head.wanted(kernel, &mut lookups[..group], part, count, step.rows().pass(1));
            read_ahead(&self.recall.log, step.head, &scanned.pages);
            scanned.tails.clear();
            scanned
                .tails
                .extend(lookups[..group].iter().map(|lookup| (lookup.offset, lookup.tail)));
            scanned.values.clear();
            for lookup in &lookups[..group] {
                scanned.values.extend_from_slice(&lookup.tail_values[..kernel.shape.dims[1]]);
            }
        });
    }

    fn scanned(&self, step: Step<'_>) -> impl Iterator<Item = RwLockReadGuard<'_, Scanned>> {
        self.scanned[step.head * self.parts.count..][..self.parts.count].iter().map(read)
    }

    /// Shares a part of each query's tail among the rows held and those `fetched`. `left` gets what
    /// the weights of its scan must be multiplied by to give the other part.
    fn stand_in_for_tails(
        &self,
        step: Step<'_>,
        stands_for: &[f32],
        fetched: &mut Attended,
        left: &mut Vec<f32>,
    ) {
        left.clear();
        for query in 0..self.parts.kernel.shape.group() {
            let all = self.parts.total(step, query, Some(fetched));
            let share = |(offset, sum): attended::Total| sum * (offset - all.0).exp2() / all.1;
            let tail: f32 = self.scanned(step).map(|part| share(part.tails[query])).sum();
            let held = (0..self.parts.count)
                .map(|part| self.parts.part(step, part).stand_ins(query, all, stands_for));
            let gains = held.fold(fetched.stand_ins(query, all, &[]), StandIns::and).gains(tail);
            left.push(gains.means);
            fetched.boost(query, all, &[], gains);
            for part in 0..self.parts.count {
                self.parts.part(step, part).boost(query, all, stands_for, gains);
            }
        }
    }

    /// Adds `left` of the tail of `query`, as its blocks' mean values, to the output of rows that come to `all`.
    fn add_means(
        &self,
        step: Step<'_>,
        query: usize,
        all: attended::Total,
        left: f32,
        out: &mut [f32],
    ) {
        let mut total = 1.0;
        for part in self.scanned(step) {
            let (offset, sum) = part.tails[query];
            let factor = left * (offset - all.0).exp2() / all.1;
            let values = &part.values[query * out.len()..];
            out.iter_mut().zip(values).for_each(|(out, value)| *out += factor * value);
            total += factor * sum;
        }
        out.iter_mut().for_each(|out| *out /= total);
    }

    /// Fetches, writes the token's output, and lets the fetched rows in.
    ///
    /// # Safety
    /// This thread has the KV head to itself.
    unsafe fn finish(&self, step: Step<'_>, threads: usize) {
        let (kernel, mut head) = (&self.parts.kernel, write(&self.recall.heads[step.head]));
        let mut pages = Pages::default();
        head.mark_token(step.token);
        for part in self.scanned(step) {
            part.pages.iter().for_each(|(page, estimate)| pages.offer(page, estimate));
        }
        FETCHED.with_borrow_mut(|(arrivals, fetched, left)| {
            head.fetch(kernel.format, &self.recall.log, step.head, &pages, arrivals);
            let rows = Rows::of_records(&arrivals.records, kernel.format);
            fetched.reserve(kernel, MOST_ROWS);
            fetched.weigh(kernel, step.queries(), step.head, rows, 0, 1);
            self.stand_in_for_tails(step, &head.stands_for, fetched, left);
            fetched.add_values(kernel, rows);
            // The threads mostly take heads in turns.
            let next = step.keys_of(step.head + threads);
            for part in 0..self.parts.count {
                self.parts.part(step, part).add_values(kernel, step.rows().before(next));
            }

            let seen = step.rows().len();
            head.scores[..seen].iter_mut().for_each(|used| *used = faded(*used, self.decay));
            let complete = |query, all, out: &mut [f32]| {
                self.add_means(step, query, all, left[query], out);
                self.parts.of(step).for_each(|part| part.raise(query, all, &mut head.scores));
                fetched.raise(query, all, &mut arrivals.scores);
            };
            // SAFETY: the caller's promise.
            unsafe { self.parts.merge(step, Some(fetched), complete) };

            let (end, size) = (head.positions[seen - 1].index() + 1, kernel.format.record_bytes());
            let mut old = head.undo.as_mut().map(|undo| std::mem::take(&mut undo.records));
            head.admit(arrivals, end, |arrival, row| {
                old.iter_mut().for_each(|old| step.rows().append_record(row, kernel.format, old));
                let record = &arrivals.records[arrival * size..][..size];
                // SAFETY: the caller's promise, and this thread is done with the rows.
                unsafe { step.overwrite(kernel.format, row, record) };
            });
            head.undo.iter_mut().zip(old).for_each(|(undo, old)| undo.records = old);
        });
    }
}
