//! Filling a layer's budget with a sample of all rows, drawn for the latest queries.
//!
//! A row that they attend to is sure to be held. Of the others some are, and each then stands for those that
//! were passed over. The next tokens mostly look where these did, so that tells them of their tails.

use std::ops::Range;

use crate::{
    cache::{
        kernel::{
            Queries, Rows, Source, shares,
            wide::{self, Earlier, Run},
        },
        layer::Layer,
        signals,
    },
    error::Result,
    policy::{
        Position,
        recall::{ARRIVAL, DRAW_QUERIES, PROTECTED},
        sparse::{Drawn, Rule},
    },
};

impl Layer {
    /// Holds `rows` rows from now on, drawn for at most the latest `most` tokens. The sketches and the log
    /// must be up to date. It does nothing if all rows fit, or if there is no query to go by.
    pub fn draw(&mut self, rows: usize, most: usize) -> Result<()> {
        let (end, count) = (self.index.end(), signals::queries(self, most.min(DRAW_QUERIES)));
        let can = self.is_on_kernel() && count > 0 && (PROTECTED.rows()..end).contains(&rows);
        let Some(window) = self.window.as_ref().filter(|_| can) else { return Ok(()) };
        let data = self.latest_queries(window, count);
        let (queries, far) = (window.queries(&data, count), PROTECTED.first..end - PROTECTED.last);
        let rule = Rule { threshold: 0.0, most: rows - PROTECTED.rows() };

        let mut samples: Vec<Vec<(Drawn, f32)>> = Vec::new();
        for (index, head) in self.heads().enumerate() {
            let totals = self.totals_outside(far.clone(), index, queries)?;
            let own = queries.of_group(self.kernel.shape, index, 0..totals.len()).zip(totals);
            let shares =
                shares::estimate(&self.kernel, &head.sketches, head.rotation(), far.clone(), own);
            let scored = |row: Drawn| (row, (shares[row.token - far.start] * row.factor).min(1.0));
            samples.push(rule.draw(far.start, &shares).into_iter().map(scored).collect());
        }
        let wanted = |sample: &Vec<(Drawn, f32)>| {
            let drawn = sample.iter().map(|(row, _)| row.token);
            (0..far.start).chain(drawn).chain(far.end..end).map(Position::at).collect()
        };
        self.keep(&Vec::from_iter(samples.iter().map(wanted)), end)?;

        for ((mut head, held), sample) in self.heads().zip(self.index.heads()).zip(samples) {
            for (row, at) in held.iter().enumerate() {
                let found = sample.binary_search_by_key(&at.index(), |(row, _)| row.token);
                (head.scores[row], head.stands_for[row]) =
                    found.map_or((ARRIVAL, 0.0), |at| (sample[at].1, sample[at].0.factor - 1.0));
            }
        }
        Ok(())
    }

    /// The logarithm of the weight that each of the `queries` of `head` gives the tokens that are not `far`.
    fn totals_outside(
        &self,
        far: Range<usize>,
        head: usize,
        queries: Queries<'_>,
    ) -> Result<Vec<f32>> {
        let mut records = vec![0; PROTECTED.rows() * self.record_bytes()];
        let (first, last) = records.split_at_mut(far.start * self.record_bytes());
        self.read_tokens(head, 0, first)?;
        self.read_tokens(head, far.end, last)?;
        let (source, mut totals) =
            (Source { head, rows: Rows::of_records(&records, self.format()) }, Vec::new());
        let mut next = |_: &mut Run, so_far: &[f32]| {
            totals = so_far.to_vec();
            false
        };
        let earlier = Some(Earlier { next: &mut next, turn: &|_, _| {} });
        let all = 0..queries.tokens * self.kernel.shape.group();
        wide::attend(&self.kernel, queries, earlier, source, all, &mut |_, _, _| {});
        Ok(totals)
    }
}
