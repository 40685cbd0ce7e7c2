//! Changing which tokens a layer holds: moving the rows that stay, and recalling the others.

use super::{
    Cache,
    index::{Origin, RowIndex},
    jobs,
    layer::Layer,
    rows,
    store::Edits,
};
use crate::{error::Result, llama::threads, policy::Position};

/// A layer's next index, and where each of its rows comes from.
type Arrangement = (RowIndex, Vec<Vec<Origin>>);

impl Cache {
    /// Lets each layer hold what `choose` gives for it and its place: some of the tokens before
    /// `end` that it holds, as for [`Layer::keep`]. The layers choose side by side, and then each
    /// device moves the rows of all of its own.
    pub fn keep(
        &mut self,
        end: usize,
        choose: impl Fn(usize, &mut Layer) -> Option<Vec<Vec<Position>>> + Send + Sync,
    ) -> Result<()> {
        self.count_received()?;
        let mut waiting: Vec<Option<(Arrangement, Edits)>> = Vec::new();
        waiting.resize_with(self.layers.len(), || None);
        let layers = self.layers.iter_mut().zip(&mut waiting).enumerate();
        threads::for_each(self.threads, layers, |(place, (layer, waiting))| {
            let Some(wanted) = choose(place, layer) else { return Ok(()) };
            let arrangement = layer.index.arrange(&wanted, end);
            if layer.device.is_none() {
                return layer.rearrange(arrangement);
            }
            let edits = layer.edits_for(&arrangement.1)?;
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
        moved.into_iter().for_each(|(place, arrangement)| self.layers[place].adopt(arrangement));
        outcome
    }
}

impl Layer {
    /// Holds `wanted` of the text's first `end` tokens from now on: as many positions for each
    /// head, in the order of the text. Those that are not held are recalled from the spill file.
    /// If that fails, the layer is as it was.
    pub fn keep(&mut self, wanted: &[Vec<Position>], end: usize) -> Result<()> {
        self.rearrange(self.index.arrange(wanted, end))
    }

    pub(super) fn rearrange(&mut self, arrangement: Arrangement) -> Result<()> {
        self.reserve(arrangement.0.len(), 0)?;
        self.edit(&self.edits_for(&arrangement.1)?)?;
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

    /// What puts the rows where `origins` has them. It reads those that come from the spill file.
    fn edits_for(&self, origins: &[Vec<Origin>]) -> Result<Edits> {
        let (size, mut edits, mut records) = (self.record_bytes(), Edits::default(), Vec::new());
        for (head, origins) in origins.iter().enumerate() {
            let mut recalled = Vec::new();
            for (row, origin) in origins.iter().enumerate() {
                match *origin {
                    Origin::Row(from) if from == row => {}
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
    fn adopt(&mut self, (index, origins): Arrangement) {
        for (sums, origins) in self.received.iter_mut().flatten().zip(&origins) {
            let sum =
                |origin: &Origin| if let Origin::Row(row) = *origin { sums[row] } else { 0.0 };
            *sums = origins.iter().map(sum).collect();
        }
        self.move_uses(&origins);
        let (gone, end) = (self.index.end() - index.end(), index.end());
        self.index = index;
        self.index.reserve(self.store.capacity());
        self.forget_from(gone, end);
    }
}
