//! The KV cache of the layers that have a budget: one store each, with its own length.
//!
//! Rows are laid out alike everywhere. What differs is who attends to them, scores them and moves
//! them: our [`kernel`] on the CPU, or ggml's own operations on any device ([`graph`]). A device's
//! rows change their [`site`] when they outgrow it.

#![allow(unsafe_code)]

mod arrangement;
pub mod batch;
mod coldness;
mod evict;
pub mod fold;
pub mod format;
pub mod graph;
pub mod group;
pub mod held;
mod hooks;
pub mod index;
mod inputs;
mod jobs;
pub mod kernel;
pub mod layer;
mod locks;
pub mod log;
pub mod options;
mod rearrange;
pub mod recall;
pub mod rounding;
mod rows;
pub mod sampling;
pub mod signals;
pub mod site;
mod store;
pub mod tap;
#[cfg(test)]
mod tests;
mod window;

use std::{
    path::Path,
    sync::{
        Arc, RwLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use self::{
    batch::Batch,
    format::{CacheType, Format},
    inputs::Inputs,
    kernel::{
        Isa, Kernel,
        attended::{Attended, Scratch},
    },
    layer::Layer,
    log::{BLOCK_TOKENS, LayerLog, Log},
    options::{Attention, Options},
    recall::{Recall, SketchFit, head::Head, kernel::Scanned},
    site::{Home, Site},
    store::Meter,
    tap::Tap,
};
use crate::{
    disk::entry::Entry,
    error::Result,
    llama::{
        device::Placement,
        layers::{Cached, Layers},
        threads::{self, Task},
    },
    policy::{
        fold::{Fold, PositionMap},
        sampling::NEAR,
    },
};

pub struct Cache {
    pub layers: Vec<Layer>,
    pub tap: Tap,
    /// There if evicted rows can be had again, or rows are stored.
    pub log: Option<Arc<Log>>,
    /// No other cache has it.
    id: u64,
    model: Arc<Layers>,
    types: [CacheType; 2],
    threads: usize,
    fold: Option<Fold>,
    meter: Arc<Meter>,
    /// What llama.cpp allocated for the layers that it kept, how much of that on devices, and what it
    /// would have for all.
    stock_bytes: usize,
    stock_device_bytes: usize,
    full_bytes: usize,
    /// One for the host, and one for each device that has a layer.
    inputs: Vec<Inputs>,
    batch: Batch,
    /// The work of the last graph's custom nodes.
    tasks: Vec<Task<'static>>,
    attended: Scratch<Attended>,
    scanned: Scratch<Scanned>,
}

impl Cache {
    pub fn new(model: &Arc<Layers>, options: &Options) -> Result<Self> {
        static CREATED: AtomicU64 = AtomicU64::new(0);
        for layer in &model.cached {
            Format::new(options.types, layer.shape)?;
        }
        let kv_heads = model.budgeted().map(|layer| layer.shape.kv_heads).max().unwrap_or(0);
        let parts = 0..kv_heads * options.threads;
        let mut cache = Self {
            layers: Vec::new(),
            tap: Tap::default(),
            log: None,
            id: CREATED.fetch_add(1, Relaxed),
            model: model.clone(),
            types: options.types,
            threads: options.threads,
            fold: options.fold,
            meter: Arc::default(),
            stock_bytes: 0,
            stock_device_bytes: 0,
            full_bytes: 0,
            inputs: vec![Inputs::new(Placement::host())],
            batch: Batch::default(),
            tasks: Vec::new(),
            attended: parts.clone().map(|_| RwLock::default()).collect(),
            scanned: parts.map(|_| RwLock::default()).collect(),
        };
        for layer in model.budgeted().filter(|_| !options.stock) {
            cache.add(layer, options)?;
        }
        Ok(cache)
    }

    fn add(&mut self, info: &Cached, options: &Options) -> Result<()> {
        let kernel = Kernel {
            isa: Isa::best_for(info.shape.dims),
            shape: info.shape,
            format: Format::new(options.types, info.shape)?,
            softmax: self.model.softmax[info.index].clone().unwrap_or_default(),
            may_round: false,
        };
        let is_on_kernel = match options.attention {
            Attention::Auto => info.placement.is_cpu() && !matches!(kernel.isa, Isa::Portable),
            chosen => chosen == Attention::Kernel,
        };
        let earlier = self.homes().find(|home| home.placement == info.placement);
        let home = (!is_on_kernel)
            .then(|| Home::new(info.placement, &kernel, options, earlier))
            .transpose()?;
        if !self.inputs.iter().any(|inputs| inputs.placement == info.placement) {
            self.inputs.push(Inputs::new(info.placement));
        }
        self.layers.push(Layer::new(info, kernel, home, options, self.meter.clone())?);
        Ok(())
    }

    fn homes(&self) -> impl Iterator<Item = &Home> {
        self.layers.iter().flat_map(|layer| &layer.home)
    }

    /// That of the rows of the layers that have a device, if any has.
    pub fn site(&self) -> Option<Site> {
        self.layers.iter().find(|layer| layer.home.is_some()).map(Layer::site)
    }

    /// Why those cannot be mapped.
    pub fn obstacle_to_mapping(&self) -> Option<&str> {
        self.homes().find_map(|home| home.mapping.as_ref().err()).map(String::as_str)
    }

    /// Moves them to `site`.
    pub fn relocate(&mut self, site: Site) -> Result<()> {
        self.layers.iter_mut().try_for_each(|layer| layer.relocate(site))
    }

    /// Runs its jobs where `other` does, so that their scratch memory exists once.
    pub fn share_devices(&mut self, other: &Self) {
        for (layer, other) in self.layers.iter_mut().zip(&other.layers) {
            layer.home.clone_from(&other.home);
        }
    }

    /// Takes on what `other` was told when the context that they share was created.
    pub fn join(&mut self, other: &Self) {
        self.full_bytes = other.full_bytes;
        (self.stock_bytes, self.stock_device_bytes) = (other.stock_bytes, other.stock_device_bytes);
        for (layer, other) in self.layers.iter_mut().zip(&other.layers) {
            layer.folding = other.folding.as_ref().map(fold::Folding::unturned);
        }
    }

    /// The bytes of K, V and sketches that are allocated now, by us and by llama.cpp.
    pub fn bytes(&self) -> usize {
        self.stock_bytes + self.meter.now()
    }

    /// The part of those that is on GPUs and workers, or stands in for that under [`Attention::Ggml`].
    pub fn device_bytes(&self) -> usize {
        self.stock_device_bytes + self.layers.iter().map(Layer::device_bytes).sum::<usize>()
    }

    pub fn peak_bytes(&self) -> usize {
        self.stock_bytes + self.meter.peak()
    }

    /// What llama.cpp would allocate on its own.
    pub fn full_bytes(&self) -> usize {
        self.full_bytes
    }

    /// The bytes of rows in the log.
    pub fn spill_bytes(&self) -> usize {
        self.layers.iter().map(|layer| layer.spilled() * layer.token_bytes()).sum()
    }

    /// Whether any layer is on a GPU or a worker.
    pub fn is_offloaded(&self) -> bool {
        self.layers.iter().any(|layer| layer.is_offloaded)
    }

    /// Whether it has layers, and our kernel attends in all of them.
    pub fn is_on_kernel(&self) -> bool {
        !self.layers.is_empty() && self.layers.iter().all(Layer::is_on_kernel)
    }

    /// The multiplications in a token's attention, if one stands for `scanned` dimensions of a sketch.
    pub fn work_of_a_token(&self, scanned: usize) -> usize {
        let work = |layer: &Layer| {
            let (shape, [key, value]) = (layer.kernel.shape, layer.kernel.shape.dims);
            let rows = if layer.site == Site::Mapped {
                layer.len().min(NEAR + layer.sample_size)
            } else {
                layer.len()
            };
            shape.heads * (rows * (key + value) + layer.sketched() * key / scanned)
        };
        self.layers.iter().map(work).sum()
    }

    /// Whether any layer lacks a token.
    pub fn has_evicted(&self) -> bool {
        self.layers.iter().any(|layer| layer.len() < layer.index().end())
    }

    /// Calls `work` on each layer, with its place among them. The kernel's layers run side by
    /// side; the others run graphs, which have the threads or a device to themselves.
    pub fn for_each(
        &mut self,
        work: impl Fn(usize, &mut Layer) -> Result<()> + Send + Sync,
    ) -> Result<()> {
        let mut on_devices = self.layers.iter_mut().enumerate().filter(|(_, l)| !l.is_on_kernel());
        on_devices.try_for_each(|(i, layer)| work(i, layer))?;
        let on_kernel = self.layers.iter_mut().enumerate().filter(|(_, l)| l.is_on_kernel());
        threads::for_each(self.threads, on_kernel, |(i, layer)| work(i, layer))
    }

    /// Whether the rows are turned for `map`.
    pub fn sees(&self, map: &PositionMap) -> bool {
        self.layers.iter().flat_map(|layer| &layer.folding).all(|folding| folding.map == *map)
    }

    /// Starts a log, with its spill file in `folder`. Every layer must have all tokens, in order.
    pub fn open_log(&mut self, folder: &Path) {
        let whole = Arc::new(Log::new(folder, self.layers.iter().map(Layer::token_bytes).sum()));
        let mut before = 0;
        for layer in &mut self.layers {
            let record_bytes = layer.record_bytes();
            let log = LayerLog { whole: whole.clone(), before, record_bytes, len: 0 };
            layer.recall = Some(Recall::new(log, layer.kernel.shape));
            layer.cover_scores();
            before += layer.token_bytes();
        }
        self.log = (before > 0).then_some(whole);
    }

    pub fn close_log(&mut self) {
        self.layers.iter_mut().for_each(Layer::drop_recall);
        // A graph that recalls holds the log open.
        self.batch.invalidate();
        self.tasks.clear();
        self.log = None;
    }

    /// Writes the contents of a stored block: the rows of `block`, and its sketches if there are any.
    pub fn write_block(
        &self,
        block: usize,
        mut out: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        for layer in &self.layers {
            let mut records = vec![0; BLOCK_TOKENS * layer.record_bytes()];
            for head in 0..layer.kernel.shape.kv_heads {
                layer.read_tokens(head, block * BLOCK_TOKENS, &mut records)?;
                out(&records)?;
            }
        }
        let heads = self.layers.iter().flat_map(Layer::heads);
        heads.map_while(|head| head.stored(block)).try_for_each(|sketches| out(&sketches))
    }

    /// The most bytes that [`Self::write_block`] writes.
    pub fn block_bytes(&self) -> usize {
        let bytes = |layer: &Layer| {
            let shape = layer.kernel.shape;
            BLOCK_TOKENS * layer.token_bytes() + shape.kv_heads * Head::stored_bytes(shape.dims)
        };
        self.layers.iter().map(bytes).sum()
    }

    /// Takes the rows of `block` from `entry` from now on.
    pub fn seal(&mut self, block: usize, entry: Arc<Entry>) {
        self.log.as_ref().expect("it has a log").seal(block, entry);
        for layer in self.layers.iter_mut().filter(|l| l.spilled() / BLOCK_TOKENS == block) {
            layer.set_spilled((block + 1) * BLOCK_TOKENS);
        }
    }

    /// Takes the first sketches from the stored blocks.
    pub fn load_sketches(&mut self, horizon: usize) {
        let mut offset = 0;
        self.layers.iter_mut().for_each(|layer| layer.load_sketches(&mut offset, horizon));
    }

    /// Brings the sketches up to date.
    pub fn sketch(&mut self, fit: SketchFit) -> Result<()> {
        let sketch = |layer: &mut Layer| layer.sketch_all(fit);
        threads::for_each(self.threads, self.layers.iter_mut(), sketch)
    }

    /// The same for the log too, after which any row but the protected ones can give way.
    pub fn flush(&mut self, fit: SketchFit) -> Result<()> {
        if self.log.is_none() {
            return Ok(());
        }
        // Sketching first takes the new keys from memory.
        let flush = |layer: &mut Layer| layer.sketch_all(fit).and_then(|()| layer.spill_rows());
        threads::for_each(self.threads, self.layers.iter_mut(), flush)
    }

    /// [`Self::seal`] for an entry that another has made. Every layer has all tokens, in order, and
    /// holds that one's rows from now on.
    pub fn replace_block(&mut self, block: usize, entry: Arc<Entry>) -> Result<()> {
        self.seal(block, entry);
        for layer in &mut self.layers {
            let mut records = vec![0; BLOCK_TOKENS * layer.record_bytes()];
            for head in 0..layer.kernel.shape.kv_heads {
                layer.read_tokens(head, block * BLOCK_TOKENS, &mut records)?;
                layer.write_rows(head, block * BLOCK_TOKENS, &records);
            }
        }
        Ok(())
    }
}

// A panic in a node clears the whole cache, so what a poisoned lock guards is never trusted.
