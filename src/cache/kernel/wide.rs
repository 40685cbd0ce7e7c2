//! Attention for a batch of tokens, with an online softmax.

use std::ops::Range;

use super::{
    Kernel, Queries, Source,
    simd::{Floats, Job, Lanes},
    tile::{self, BLOCK, Tile},
};

/// Takes one output: the token, the query head, and its values.
pub type Emit<'a> = &'a mut dyn FnMut(usize, usize, &[f32]);

/// Attends for `range` of the queries of one KV head. They count token by token, and within a
/// token through the head's group.
pub fn attend(
    kernel: &Kernel,
    queries: Queries<'_>,
    source: Source<'_>,
    range: Range<usize>,
    emit: Emit<'_>,
) {
    kernel.isa.run(Attend { kernel, queries, source, range, emit })
}

struct Attend<'a, 'e> {
    kernel: &'a Kernel,
    queries: Queries<'a>,
    source: Source<'a>,
    range: Range<usize>,
    emit: Emit<'e>,
}

impl Job for Attend<'_, '_> {
    type Output = ();

    #[inline(always)]
    fn run<S: Lanes>(self, simd: S) {
        let Self { kernel, source, .. } = self;
        let ([key_dims, value_dims], width) = (kernel.shape.dims, Tile::<S>::WIDTH);
        let mut tiles = Tile::<S>::cover(kernel, self.queries, &source, self.range);
        let mut outputs = Floats::zeros(tiles.len() * value_dims * width);
        let [mut keys, mut values, mut weights] =
            [key_dims, value_dims, width].map(|across| Floats::zeros(BLOCK * across));

        let end = tiles[tiles.len() - 1].any_sees;
        for next in (0..end).step_by(BLOCK) {
            let block = source.rows.slice(next..end.min(next + BLOCK));
            tile::decode(simd, kernel, block, 0, &mut keys);
            tile::decode(simd, kernel, block, 1, &mut values);
            let outputs = tile::across_mut::<S>(&mut outputs).chunks_exact_mut(value_dims);
            for (tile, output) in tiles.iter_mut().zip(outputs) {
                let rows = block.len.min(tile.any_sees.saturating_sub(next));
                if rows > 0 {
                    let weights = &mut tile::across_mut::<S>(&mut weights)[..rows];
                    tile.logits(simd, kernel, &keys, next, weights);
                    let rescale = tile.absorb(simd, weights);
                    tile::product(simd, (&values, [1, value_dims]), weights, Some(rescale), output);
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
