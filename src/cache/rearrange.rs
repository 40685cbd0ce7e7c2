//! Changing which tokens a layer holds: moving the rows that stay, and recalling the others.

use super::{
    Cache,
    arrangement::{Arrangement, Change, Origin},
    jobs,
    layer::Layer,
    rows,
    store::Edits,
};
use crate::{error::Result, llama::threads, policy::Position};

impl Cache {
    /// Takes out of each layer the rows that `choose` gives for it and its place: as many for each
    /// head, in order, with all that have tokens from `end` on. The layers choose side by side, and
    /// then each device moves the rows of all of its own.
    pub fn evict(
        &mut self,
        end: usize,
        choose: impl Fn(usize, &mut Layer) -> Option<Vec<Vec<usize>>> + Send + Sync,
    ) -> Result<()> {
        self.count_received()?;
        let mut waiting: Vec<Option<(Arrangement, Edits)>> = Vec::new();
        waiting.resize_with(self.layers.len(), || None);
        let layers = self.layers.iter_mut().zip(&mut waiting).enumerate();
        threads::for_each(self.threads, layers, |(place, (layer, waiting))| {
            let Some(gone) = choose(place, layer) else { return Ok(()) };
            let changes = gone.into_iter().map(|gone| Change { gone, fetched: Vec::new() });
            let arrangement = Arrangement::after(&layer.index, &Vec::from_iter(changes), end);
            if layer.device.is_none() {
                return layer.rearrange(&arrangement);
            }
            let edits = layer.edits_for(&arrangement)?;
            *waiting = Some((arrangement, edits));
            Ok(())
        })?;

        let layers = self.layers.iter().zip(waiting).enumerate();
        let mut moved = Vec::new();
        let outcome = jobs::run(
            layers.filter_map(|(place, (layer, waiting))| Some((layer, (place, waiting?)))),
            |job, layer, (_, (_, edits))| rows::edit(job, layer.store.tensors(), edits),
            |(place, (arrangement, _)), (), _| moved.push((place, arrangement)),
        );
        moved.into_iter().for_each(|(place, arrangement)| self.layers[place].adopt(&arrangement));
        outcome
    }
}

impl Layer {
    /// Holds `wanted` of the text's first `end` tokens from now on: as many positions for each
    /// head, in the order of the text. Those that are not held are recalled from the spill file.
    /// If that fails, the layer is as it was.
    pub fn keep(&mut self, wanted: &[Vec<Position>], end: usize) -> Result<()> {
        let heads = self.index.heads().iter().zip(wanted);
        let changes: Vec<_> = heads.map(|(held, wanted)| Change::between(held, wanted)).collect();
        self.rearrange(&Arrangement::after(&self.index, &changes, end))
    }

    pub(super) fn rearrange(&mut self, arrangement: &Arrangement) -> Result<()> {
        self.reserve(arrangement.len, 0)?;
        self.edit(&self.edits_for(arrangement)?)?;
        self.adopt(arrangement);
        Ok(())
    }

    pub(super) fn edit(&mut self, edits: &Edits) -> Result<()> {
        if edits.is_empty() {
            return Ok(());
        } else if self.device.is_none() {
            self.store.edit_on_host(edits);
            return Ok(());
        }
        jobs::run(
            [(&*self, ())],
            |job, layer, ()| rows::edit(job, layer.store.tensors(), edits),
            |(), (), _| {},
        )
    }

    /// What puts the rows where `arrangement` has them. It reads those that come from the spill file.
    fn edits_for(&self, arrangement: &Arrangement) -> Result<Edits> {
        let (size, mut edits, mut records) = (self.record_bytes(), Edits::default(), Vec::new());
        for (head, moves) in arrangement.moves.iter().enumerate() {
            let mut recalled = Vec::new();
            for &(row, origin) in moves {
                match origin {
                    Origin::Row(from) => {
                        edits.from.push(self.store.number(head, from));
                        edits.to.push(self.store.number(head, row));
                    }
                    Origin::Spill(at) => recalled.push((at.index(), self.store.number(head, row))),
                }
            }
            for span in recalled.chunk_by(|a, b| a.0 + 1 == b.0) {
                records.resize(span.len() * size, 0);
                self.read_tokens(head, span[0].0, &mut records)?;
                for (record, &(token, row)) in records.chunks_exact_mut(size).zip(span) {
                    self.folding
                        .iter()
                        .for_each(|folding| folding.place(self.format(), record, token));
                    edits.overwrite(row, self.format(), record);
                }
            }
        }
        Ok(edits)
    }

    /// Takes on an arrangement that the rows are in already.
    fn adopt(&mut self, arrangement: &Arrangement) {
        for (head, sums) in self.received.iter_mut().flatten().enumerate() {
            arrangement.apply(head, sums, |_| 0.0);
        }
        self.move_uses(arrangement);
        let gone = self.index.end() - arrangement.end;
        self.index.adopt(arrangement);
        self.index.reserve(self.store.capacity());
        self.forget_from(gone, arrangement.end);
    }
}
