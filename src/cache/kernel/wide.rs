//! Attention for a batch of tokens, with an online softmax.

use std::ops::Range;

use super::{
    Kernel, Queries, Rows, Source,
    simd::{Floats, Job, Lanes},
    tile::{self, BLOCK, Tile},
};

/// Takes one output: the token, the query head, and its values.
pub type Emit<'a> = &'a mut dyn FnMut(usize, usize, &[f32]);

/// Rows that come before those of a [`Source`], and are in memory only a run at a time.
pub struct Earlier<'a> {
    /// Gives the records of the next run, and the number of the turn that its queries need.
    pub next: &'a mut dyn FnMut(&mut Vec<u8>) -> Option<isize>,
    /// Gives a query such a turn. The source's own is 0, which changes nothing.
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
        let ([key_dims, value_dims], width) = (kernel.shape.dims, Tile::<S>::WIDTH);
        let mut tiles = Tile::<S>::cover(kernel, queries, &source, self.range);
        let mut outputs = Floats::zeros(tiles.len() * value_dims * width);
        let [mut keys, mut values, mut weights] =
            [key_dims, value_dims, width].map(|across| Floats::zeros(BLOCK * across));

        let own = source.rows.slice(0..tiles[tiles.len() - 1].any_sees);
        let (mut records, mut turned, mut is_own) = (Vec::new(), 0, false);
        while !is_own {
            let turn = earlier.as_mut().and_then(|earlier| (earlier.next)(&mut records));
            is_own = turn.is_none();
            if let Some(earlier) = earlier.as_ref().filter(|_| turn.unwrap_or(0) != turned) {
                turned = turn.unwrap_or(0);
                for tile in &mut tiles {
                    tile.load(kernel, queries, source.head, |query| (earlier.turn)(query, turned));
                }
            }
            let run = if is_own { own } else { Rows::of_records(&records, kernel.format) };
            for next in (0..run.len).step_by(BLOCK) {
                let block = run.slice(next..run.len.min(next + BLOCK));
                tile::decode(simd, kernel, block, 0, &mut keys);
                tile::decode(simd, kernel, block, 1, &mut values);
                let outputs = tile::across_mut::<S>(&mut outputs).chunks_exact_mut(value_dims);
                for (tile, output) in tiles.iter_mut().zip(outputs) {
                    let seen = if is_own { tile.any_sees.saturating_sub(next) } else { BLOCK };
                    if seen > 0 {
                        let weights =
                            &mut tile::across_mut::<S>(&mut weights)[..block.len.min(seen)];
                        tile.logits(simd, kernel, &keys, is_own.then_some(next), weights);
                        let rescale = Some(tile.absorb(simd, weights));
                        tile::product(simd, (&values, [1, value_dims]), weights, rescale, output);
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
