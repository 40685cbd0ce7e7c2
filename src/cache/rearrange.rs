//! Changing which tokens a layer holds: moving the rows that stay, and recalling the others.

use super::{
    graph,
    index::{Origin, RowIndex},
    layer::Layer,
};
use crate::{error::Result, policy::Position};

impl Layer {
    /// Holds `wanted` of the text's first `end` tokens from now on: as many positions for each
    /// head, in the order of the text. Those that are not held are recalled from the spill file.
    /// If that fails, the layer is as it was.
    pub fn keep(&mut self, wanted: &[Vec<Position>], end: usize) -> Result<()> {
        self.count_received()?;
        self.rearrange(self.index.arrange(wanted, end))
    }

    pub(super) fn rearrange(
        &mut self,
        (index, origins): (RowIndex, Vec<Vec<Origin>>),
    ) -> Result<()> {
        let (recalled, end) = (self.fetch(&origins)?, index.end());
        self.reserve(index.len(), 0)?;
        if origins.iter().flatten().any(|origin| matches!(origin, Origin::Row(_))) {
            self.move_rows(&origins)?;
        }
        for (head, first, records) in recalled {
            self.store.write(head, first, &records);
        }
        for (sums, origins) in self.received.iter_mut().flatten().zip(&origins) {
            let sum =
                |origin: &Origin| if let Origin::Row(row) = *origin { sums[row] } else { 0.0 };
            *sums = origins.iter().map(sum).collect();
        }
        self.move_uses(&origins);
        let gone = self.index.end() - end;
        self.index = index;
        self.index.reserve(self.store.capacity());
        self.forget_from(gone, end);
        Ok(())
    }

    /// Reads the rows that come from the spill file, as runs: a head, a first row, and records.
    fn fetch(&self, origins: &[Vec<Origin>]) -> Result<Vec<(usize, usize, Vec<u8>)>> {
        let spilled =
            |origin: &Origin| if let Origin::Spill(at) = *origin { Some(at.index()) } else { None };
        let (size, mut runs) = (self.record_bytes(), Vec::new());
        for (head, origins) in origins.iter().enumerate() {
            let mut row = 0;
            for run in origins.chunk_by(|a, b| spilled(a).is_some() == spilled(b).is_some()) {
                let tokens: Vec<usize> = run.iter().map_while(spilled).collect();
                let mut records = Vec::with_capacity(tokens.len() * size);
                for span in tokens.chunk_by(|a, b| a + 1 == *b) {
                    let start = records.len();
                    records.resize(start + span.len() * size, 0);
                    self.read_tokens(head, span[0], &mut records[start..])?;
                }
                for (record, &index) in records.chunks_exact_mut(size).zip(&tokens) {
                    self.folding
                        .iter()
                        .for_each(|folding| folding.place(self.format(), record, index));
                }
                runs.extend((!records.is_empty()).then_some((head, row, records)));
                row += run.len();
            }
        }
        Ok(runs)
    }

    fn move_rows(&mut self, origins: &[Vec<Origin>]) -> Result<()> {
        let rows = (self.store.tensors(), self.len());
        match self
            .device()
            .map(|mut device| graph::move_rows(&mut device, rows, origins))
            .transpose()?
        {
            Some(true) => {}
            None => self.store.move_on_host(origins),
            Some(false) => {
                let size = self.record_bytes();
                for (head, origins) in origins.iter().enumerate() {
                    let old = self.records(head);
                    let row =
                        |origin: &Origin| if let Origin::Row(row) = *origin { row } else { 0 };
                    let new: Vec<&[u8]> =
                        origins.iter().map(|o| &old[row(o) * size..][..size]).collect();
                    self.store.write(head, 0, &new.concat());
                }
            }
        }
        Ok(())
    }
}
