//! One layer's cache: its rows, which tokens they are, and its part of the log.

use std::sync::{Arc, MutexGuard};

use super::{
    batch::ROW_PADDING,
    fold::{Folding, Seen},
    format::{CacheType, Format},
    index::RowIndex,
    kernel::Kernel,
    locks::lock,
    log::{BLOCK_TOKENS, LayerLog},
    options::Options,
    recall::Recall,
    sampling::sketches::DeviceSketches,
    site::{Home, Site},
    store::{Meter, Store},
    window::Window,
};
use crate::{
    error::{Error, Result},
    llama::{device::Placement, job::Device, layers::Cached},
    policy::{Position, sampling, scorers::Signal},
};

pub struct Layer {
    /// Its number in the model.
    pub number: usize,
    /// Whether its weights are on a GPU or a worker.
    pub(super) is_offloaded: bool,
    pub(super) kernel: Kernel,
    /// For each dimension of a key, the one that RoPE turns it with.
    pub(super) partners: Vec<usize>,
    /// There if ggml can attend, score and move its rows. It does unless they are with the kernel.
    pub(super) home: Option<Home>,
    pub(super) site: Site,
    pub(super) store: Store,
    pub(super) index: RowIndex,
    /// Every row that has not been spilled is in the index's tail.
    pub(super) recall: Option<Recall>,
    /// For mapped rows: their sketches on the device, and how many far rows a token takes.
    pub(super) device_sketches: Option<DeviceSketches>,
    pub sample_size: usize,
    /// The most far rows that a tile of queries takes in a sparse reading.
    pub tile_sample: usize,
    /// There if a text can go past the trained context.
    pub(super) folding: Option<Folding>,
    pub(super) window: Option<Window>,
    /// For [`Signal::Received`]: the sums so far, `[kv head][row]`. They lack the rows and the
    /// queries of the latest tokens, until the cache counts those in.
    pub received: Option<Vec<Vec<f32>>>,
}

impl Layer {
    pub(super) fn new(
        info: &Cached,
        kernel: Kernel,
        home: Option<Home>,
        options: &Options,
        meter: Arc<Meter>,
    ) -> Result<Self> {
        let queries = match options.signal {
            Signal::Attention { queries, .. } => Some(queries),
            Signal::Received => Some(options.batch),
            Signal::None | Signal::KeyCosine | Signal::Recent => None,
        };
        let placement = home.as_ref().map_or(Placement::host(), |home| home.placement);
        let window = queries.map(|count| Window::new(placement, &kernel, count)).transpose()?;
        let kv_heads = info.shape.kv_heads;
        Ok(Self {
            number: info.index,
            is_offloaded: !info.placement.is_cpu(),
            partners: info.partners.clone(),
            site: if home.is_some() { Site::Device } else { Site::Kernel },
            home,
            store: Store::new(kernel.format, kv_heads, placement, meter),
            kernel,
            index: RowIndex::new(kv_heads),
            recall: None,
            device_sketches: None,
            sample_size: 0,
            tile_sample: 0,
            folding: None,
            window,
            received: (options.signal == Signal::Received).then(|| vec![Vec::new(); kv_heads]),
        })
    }

    pub fn index(&self) -> &RowIndex {
        &self.index
    }

    /// The rows in each head.
    pub fn len(&self) -> usize {
        self.index.len()
    }

    pub fn format(&self) -> Format {
        self.kernel.format
    }

    pub fn record_bytes(&self) -> usize {
        self.kernel.format.record_bytes()
    }

    /// The bytes of one token in all heads.
    pub fn token_bytes(&self) -> usize {
        self.record_bytes() * self.kernel.shape.kv_heads
    }

    pub(super) fn log(&self) -> Option<&LayerLog> {
        self.recall.as_ref().map(|recall| &recall.log)
    }

    /// The tokens in the log.
    pub fn spilled(&self) -> usize {
        self.log().map_or(0, |log| log.len)
    }

    /// Whether every token's row can be had, from memory or from the log.
    pub fn is_complete(&self) -> bool {
        self.spilled() + self.index.tail() >= self.index.end()
    }

    /// What computes its attention, and where.
    pub fn backend(&self) -> String {
        match self.site {
            Site::Kernel => format!("{} kernel", self.kernel.isa.name()),
            _ => format!("ggml on {}", self.placement().name()),
        }
    }

    pub fn site(&self) -> Site {
        self.site
    }

    pub fn is_on_kernel(&self) -> bool {
        self.site == Site::Kernel
    }

    /// Where it attends.
    pub(super) fn placement(&self) -> Placement {
        self.store.placement
    }

    pub(super) fn device(&self) -> Option<MutexGuard<'_, Device>> {
        self.home.as_ref().filter(|_| !self.is_on_kernel()).map(|home| lock(&home.device))
    }

    /// The bytes of rows and sketches that are on its device.
    pub(super) fn device_bytes(&self) -> usize {
        match self.site {
            Site::Device => self.store.size(),
            _ => self.device_sketches.as_ref().map_or(0, |sketches| sketches.size),
        }
    }

    /// Moves its rows to `site`, if it has a device. Those that leave the kernel are all, in order.
    pub(super) fn relocate(&mut self, site: Site) -> Result<()> {
        let Some(home) = self.home.clone().filter(|_| self.site != site) else { return Ok(()) };
        if self.is_on_kernel() {
            self.hold_all()?;
        }
        let placement = if site == Site::Kernel { Placement::host() } else { home.placement };
        let mapping = (site == Site::Mapped).then(|| home.mapping.map_err(Error::Backend));
        let window = self.window.as_ref().map(|window| window.copy_to(placement)).transpose()?;
        self.store.relocate(placement, mapping.transpose()?, self.index.len())?;
        (self.site, self.window, self.device_sketches) = (site, window, None);
        Ok(())
    }

    /// Whether the token at `index` would attend to a sample. One with too few rows attends to all.
    pub(super) fn can_sample(&self, index: usize) -> bool {
        self.site == Site::Mapped && sampling::can_sample(index, self.sample_size)
    }

    /// The rows that flash attention is given once `tokens` more are in. At its budget a layer's
    /// length goes up and down, and the whole store is what keeps one graph in use.
    pub(super) fn attended_rows(&self, tokens: usize) -> usize {
        let capacity = self.store.capacity();
        if tokens == 1 && self.len() < self.index.end() {
            return capacity;
        } else if tokens > 1 && self.placement().takes_any_length() && !self.placement().is_cpu() {
            // A GPU's rounding depends on this number, so it must not follow from what was read before.
            return self.len() + tokens;
        }
        (self.len() + tokens).next_multiple_of(ROW_PADDING).min(capacity)
    }

    /// [`Window::to_host`] for the last `count` tokens. Any thread may call it.
    pub(super) fn latest_queries(&self, window: &Window, count: usize) -> Vec<f32> {
        let _alone = self.device();
        window.to_host(self.index.end(), count)
    }

    fn resize(&mut self, capacity: usize, rows: usize) -> Result<()> {
        let home = self.home.as_ref().filter(|_| !self.is_on_kernel());
        self.store.resize(capacity, rows, home.map(|home| lock(&home.device)).as_deref_mut())
    }

    /// Makes sure of room for `rows` rows. If that takes a new allocation, it gets `ample`.
    pub fn reserve(&mut self, rows: usize, ample: usize) -> Result<()> {
        if rows > self.store.capacity() {
            self.resize(self.store.capacity_for(rows.max(ample)), self.len())?;
        }
        self.index.reserve(self.store.capacity());
        Ok(())
    }

    /// Frees the room beyond `rows` rows.
    pub fn shrink_to(&mut self, rows: usize) -> Result<()> {
        let capacity = self.store.capacity_for(rows.max(self.len()));
        // Mapped rows take no device memory, and are slow to copy.
        let spare = if self.store.is_mapped() { capacity } else { 0 };
        if capacity + spare < self.store.capacity() {
            self.resize(capacity, self.len())?;
            self.index.shrink_to(capacity);
            self.shrink_scores();
        }
        Ok(())
    }

    /// Encodes the rows as `types` from now on. There must be no log.
    pub fn recode(&mut self, types: [CacheType; 2]) -> Result<()> {
        let (old, new) = (self.format(), self.format().with_types(types));
        let recoded = |head| old.recode(self.records(head), new);
        let heads: Vec<Vec<u8>> = (0..self.kernel.shape.kv_heads).map(recoded).collect();
        self.resize(0, 0)?;
        (self.kernel.format, self.store.format) = (new, new);
        if let Some(window) = &mut self.window {
            window.refit(self.store.placement, &self.kernel)?;
        }
        self.reserve(self.len(), 0)?;
        heads.iter().enumerate().for_each(|(head, records)| self.write_rows(head, 0, records));
        Ok(())
    }

    /// Counts in the rows that a graph has written.
    pub(super) fn append(&mut self, tokens: usize) {
        self.index.append(tokens);
        self.cover_scores();
        if let Some(window) = &mut self.window {
            window.len = window.capacity().min(window.len + tokens);
        }
    }

    /// Appends the rows that the log lacks. Nothing may be evicted before this.
    pub fn spill_rows(&mut self) -> Result<()> {
        let (end, mut records) = (self.index.end(), Vec::new());
        while self.recall.is_some() && self.spilled() < end {
            let first = self.spilled();
            let count = (end - first).min(BLOCK_TOKENS - first % BLOCK_TOKENS);
            records.resize(count * self.record_bytes(), 0);
            for head in 0..self.kernel.shape.kv_heads {
                self.read_tokens(head, first, &mut records)?;
                self.write_spilled(head, first, &records)?;
            }
            self.set_spilled(first + count);
        }
        Ok(())
    }

    /// Puts `records` in the log, if there is one, as those of the tokens from `first` on.
    pub fn write_spilled(&self, head: usize, first: usize, records: &[u8]) -> Result<()> {
        self.log().map_or(Ok(()), |log| log.write(head, first, records))
    }

    /// Declares that the log has the first `tokens` tokens.
    pub fn set_spilled(&mut self, tokens: usize) {
        if let Some(recall) = &mut self.recall {
            recall.log.len = tokens;
        }
    }

    /// Fills `records` with those of the tokens from `first` on, as they were written. The layer
    /// must be complete.
    pub fn read_tokens(&self, head: usize, first: usize, records: &mut [u8]) -> Result<()> {
        let on_disk = self.spilled().saturating_sub(first);
        let (spilled, held) =
            records.split_at_mut(records.len().min(on_disk * self.record_bytes()));
        if let Some(log) = self.log() {
            log.read(head, first, spilled)?;
        }
        if !held.is_empty() {
            self.read_rows(head, first + on_disk + self.len() - self.index.end(), held);
        }
        Ok(())
    }

    /// Fills `records` with those of the rows from `first` on.
    pub fn read_rows(&self, head: usize, first: usize, records: &mut [u8]) {
        if !records.is_empty() {
            let _alone = (self.site == Site::Device).then(|| self.device());
            self.store.read(head, first, records);
        }
    }

    /// Overwrites the rows from `first` on.
    pub fn write_rows(&mut self, head: usize, first: usize, records: &[u8]) {
        if !records.is_empty() {
            self.store.write(head, first, records);
        }
    }

    /// The records of all rows of `head`.
    pub fn records(&self, head: usize) -> Vec<u8> {
        let mut records = vec![0; self.len() * self.record_bytes()];
        self.read_rows(head, 0, &mut records);
        records
    }

    /// Takes on `index`, with nothing spilled. The rows are then to be written, unfolded.
    pub fn reset(&mut self, index: RowIndex) -> Result<()> {
        self.index = RowIndex::new(index.heads().len());
        self.forget_from(usize::MAX, 0);
        self.folding = self.folding.as_ref().map(Folding::unturned);
        self.reserve(index.len(), 0)?;
        self.index = index;
        self.cover_scores();
        Ok(())
    }

    /// Cuts the text back to `end` tokens, if their rows are simply the last ones.
    pub fn truncate(&mut self, end: usize) -> bool {
        let gone = self.index.end() - end;
        let possible = self.index.truncate(end);
        if possible {
            self.forget_from(gone, end);
        }
        possible
    }

    /// Forgets what else is known of the `gone` tokens from `end` on, whose rows have gone.
    pub(super) fn forget_from(&mut self, gone: usize, end: usize) {
        if let Some(window) = &mut self.window {
            window.len = window.len.saturating_sub(gone);
        }
        self.cut_recall(end);
        self.received.iter_mut().flatten().for_each(|sums| sums.truncate(self.index.len()));
    }

    /// The keys of the last KV head.
    pub fn seen_keys(&self) -> Vec<Seen> {
        let (format, head) = (self.format(), self.index.heads().len() - 1);
        let seen = |(at, record): (&Position, &[u8])| {
            let (token, mut key) = (at.index(), vec![0.0; format.0[0].dims]);
            format.decode(record, 0, &mut key);
            let position = self.folding.as_ref().map_or(token, |Folding { map, .. }| {
                map.fold.written_at(token).saturating_add_signed(map.shift(token))
            });
            Seen { token, position, key }
        };
        let records = self.records(head);
        self.index.heads()[head].iter().zip(records.chunks(self.record_bytes())).map(seen).collect()
    }
}
