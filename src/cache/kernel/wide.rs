//! Attention for a batch of tokens, with an online softmax.

use std::ops::Range;

use super::{
    Kernel, Queries, Rows, Source,
    simd::{Floats, Job, Lanes},
    tile::{self, BLOCK, Keys, Tile},
};

/// Takes one output: the token, the query head, and its values.
pub type Emit<'a> = &'a mut dyn FnMut(usize, usize, &[f32]);

/// Some rows that come before those of a [`Source`].
#[derive(Default)]
pub struct Run {
    pub records: Vec<u8>,
    /// The number of the turn that its queries need.
    pub turn: isize,
    /// In a sample, the logarithm of how many rows each stands for, in bits. Otherwise it is empty.
    pub boosts: Vec<f32>,
}

/// All such rows, which are in memory only a run at a time.
pub struct Earlier<'a> {
    /// Makes the run the next one, if there is any. It is told each query's weight for the source
    /// and the runs so far, as a logarithm in bits.
    pub next: &'a mut dyn FnMut(&mut Run, &[f32]) -> bool,
    /// Gives a query a turn. The source's own is 0, which changes nothing.
    pub turn: &'a dyn Fn(&mut [f32], isize),
}

/// Attends for `range` of the queries of one KV head. They count token by token, and within a
/// token through the head's group.
pub fn attend(
    kernel: &Kernel,
    queries: Queries<'_>,
    earlier: Option<Earlier<'_>>,
    source: Source<'_>,
    range: Range<usize>,
    emit: Emit<'_>,
) {
    kernel.isa.run(Attend { kernel, queries, earlier, source, range, emit })
}

struct Attend<'a, 'b, 'e> {
    kernel: &'a Kernel,
    queries: Queries<'a>,
    earlier: Option<Earlier<'b>>,
    source: Source<'a>,
    range: Range<usize>,
    emit: Emit<'e>,
}

impl Job for Attend<'_, '_, '_> {
    type Output = ();

    #[inline(always)]
    fn run<S: Lanes>(self, simd: S) {
        let Self { kernel, queries, mut earlier, source, .. } = self;
        let (value_dims, width) = (kernel.shape.dims[1], Tile::<S>::WIDTH);
        let mut tiles = Tile::<S>::cover(kernel, queries, &source, self.range);
        let mut outputs = Floats::zeros(tiles.len() * value_dims * width);
        let [mut values, mut weights] =
            [value_dims, width].map(|across| Floats::zeros(BLOCK * across));
        let mut keys = Keys::new(kernel);

        let own = source.rows.slice(0..tiles[tiles.len() - 1].any_sees);
        let (mut earlier_run, mut totals, mut turned) = (Run::default(), Vec::new(), 0);
        for nth in 0.. {
            let is_own = nth == 0;
            if !is_own {
                let Some(earlier) = &mut earlier else { break };
                totals.clear();
                totals.extend(tiles.iter().flat_map(Tile::log_totals));
                if !(earlier.next)(&mut earlier_run, &totals) {
                    break;
                } else if earlier_run.turn != turned {
                    turned = earlier_run.turn;
                    let turn = |query: &mut [f32]| (earlier.turn)(query, turned);
                    tiles.iter_mut().for_each(|tile| tile.load(kernel, queries, source.head, turn));
                }
            }
            let Run { records, boosts, .. } = &earlier_run;
            let run = if is_own { own } else { Rows::of_records(records, kernel.format) };
            for next in (0..run.len).step_by(BLOCK) {
                let block = run.slice(next..run.len.min(next + BLOCK));
                keys.load(simd, kernel, block);
                tile::decode(simd, kernel, block, 1, &mut values);
                let outputs = tile::across_mut::<S>(&mut outputs).chunks_exact_mut(value_dims);
                for (tile, output) in tiles.iter_mut().zip(outputs) {
                    let seen = if is_own { tile.any_sees.saturating_sub(next) } else { BLOCK };
                    if seen > 0 {
                        let weights =
                            &mut tile::across_mut::<S>(&mut weights)[..block.len.min(seen)];
                        tile.logits(simd, kernel, &keys, is_own.then_some(next), weights);
                        tile::boost(simd, weights, boosts.get(next..).unwrap_or_default());
                        let rescale = Some(tile.absorb(simd, weights));
                        tile::product::<S, false>(
                            simd,
                            (&values, [1, value_dims]),
                            weights,
                            rescale,
                            output,
                        );
                    }
                }
            }
        }

        let (group, row) = (kernel.shape.group(), &mut values[..value_dims]);
        for (tile, output) in tiles.iter().zip(outputs.chunks_exact(value_dims * width)) {
            for (lane, query) in tile.range.clone().enumerate() {
                let factor = 1.0 / tile::lanes::<S>(&tile.sum)[lane];
                for (value, sums) in row.iter_mut().zip(output.chunks_exact(width)) {
                    *value = sums[lane] * factor;
                }
                (self.emit)(query / group, source.head * group + query % group, row);
            }
        }
    }
}
