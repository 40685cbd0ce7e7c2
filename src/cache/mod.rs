//! The KV cache of the layers that have a budget: one store each, with its own length.
//!
//! Rows are laid out alike everywhere. What differs is who attends to them, scores them and moves
//! them: our [`kernel`] on the CPU, or ggml's own operations on any device ([`graph`]).

#![allow(unsafe_code)]

mod arrangement;
pub mod batch;
pub mod fold;
pub mod format;
pub mod graph;
pub mod group;
mod hooks;
pub mod index;
mod inputs;
mod jobs;
pub mod kernel;
pub mod layer;
mod rearrange;
pub mod recall;
mod rounding;
mod rows;
mod signals;
pub mod spill;
mod store;
pub mod tap;
#[cfg(test)]
mod tests;
mod window;

use std::{
    path::Path,
    sync::{
        Arc, Mutex, MutexGuard, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard,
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
    recall::{Recall, Scanned},
    spill::Spill,
    store::Meter,
    tap::Tap,
};
use crate::{
    error::{Error, Result},
    llama::{
        job::Device,
        layers::{Cached, Layers},
        threads::{self, Task},
    },
    policy::{fold::Fold, scorers::Signal},
};

/// What computes the attention of the layers that have a budget.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
#[non_exhaustive]
pub enum Attention {
    /// The kernel where it can run, and ggml elsewhere
    #[default]
    Auto,
    /// Our own, for CPUs with AVX2, AVX-512 or NEON
    Kernel,
    /// ggml's flash attention, on any device
    Ggml,
}

#[derive(Clone)]
pub struct Options {
    /// Claim no layer, and only count what llama.cpp allocates.
    pub stock: bool,
    pub attention: Attention,
    pub types: [CacheType; 2],
    pub signal: Signal,
    /// The most tokens in one graph.
    pub batch: usize,
    pub threads: usize,
    /// How a text past the trained context is folded, if there can be one.
    pub fold: Option<Fold>,
}

pub struct Cache {
    pub layers: Vec<Layer>,
    pub tap: Tap,
    /// No other cache has it.
    id: u64,
    model: Arc<Layers>,
    types: [CacheType; 2],
    threads: usize,
    fold: Option<Fold>,
    meter: Arc<Meter>,
    /// What llama.cpp allocated for the layers that it kept, and would have for all.
    stock_bytes: usize,
    full_bytes: usize,
    /// One for each device that has a layer.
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
            Format::new(options.types, layer.shape.dims)?;
        }
        let kv_heads = model.budgeted().map(|layer| layer.shape.kv_heads).max().unwrap_or(0);
        let parts = 0..kv_heads * options.threads;
        let mut cache = Self {
            layers: Vec::new(),
            tap: Tap::default(),
            id: CREATED.fetch_add(1, Relaxed),
            model: model.clone(),
            types: options.types,
            threads: options.threads,
            fold: options.fold,
            meter: Arc::default(),
            stock_bytes: 0,
            full_bytes: 0,
            inputs: Vec::new(),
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
            format: Format::new(options.types, info.shape.dims)?,
            softmax: self.model.softmax[info.index].clone().unwrap_or_default(),
        };
        let kernel_fits = info.placement.is_cpu() && !matches!(kernel.isa, Isa::Portable);
        if options.attention == Attention::Kernel && !kernel_fits {
            return Err(Error::Unsupported(format!(
                "the kernel cannot run layer {} on {}: it needs this machine's CPU, with NEON, or \
                 with AVX2 and a head size that is a multiple of 8; use --attention auto",
                info.index,
                info.placement.name()
            )));
        }
        let device = if kernel_fits && options.attention != Attention::Ggml {
            None
        } else {
            graph::check_support(info.placement, &kernel, options.batch)?;
            let same = self.layers.iter().filter(|layer| layer.placement == info.placement);
            match same.filter_map(|layer| layer.device.clone()).next() {
                Some(device) => Some(device),
                None => {
                    let mut device = Device::open(info.placement, options.threads)?;
                    rows::check(&mut device, info.placement)?;
                    Some(Arc::new(Mutex::new(device)))
                }
            }
        };
        if !self.inputs.iter().any(|inputs| inputs.placement == info.placement) {
            self.inputs.push(Inputs::new(info.placement));
        }
        self.layers.push(Layer::new(info, kernel, device, options, self.meter.clone())?);
        Ok(())
    }

    /// Runs its jobs where `other` does, so that their scratch memory exists once.
    pub fn share_devices(&mut self, other: &Self) {
        for (layer, other) in self.layers.iter_mut().zip(&other.layers) {
            layer.device.clone_from(&other.device);
        }
    }

    /// Takes on what `other` was told when the context that they share was created.
    pub fn join(&mut self, other: &Self) {
        self.full_bytes = other.full_bytes;
        for (layer, other) in self.layers.iter_mut().zip(&other.layers) {
            layer.folding = other.folding.as_ref().map(fold::Folding::unturned);
        }
    }

    /// The bytes of K, V and sketches that are allocated now, by us and by llama.cpp.
    pub fn bytes(&self) -> usize {
        self.stock_bytes + self.meter.now()
    }

    pub fn peak_bytes(&self) -> usize {
        self.stock_bytes + self.meter.peak()
    }

    /// What llama.cpp would allocate on its own.
    pub fn full_bytes(&self) -> usize {
        self.full_bytes
    }

    /// The bytes of rows in the spill file.
    pub fn spill_bytes(&self) -> usize {
        self.layers.iter().map(|layer| layer.spilled() * layer.token_bytes()).sum()
    }

    /// The spill file, as the first layer has it.
    pub fn spill(&self) -> Option<&Spill> {
        self.layers.first().and_then(Layer::spill)
    }

    /// Whether evicted rows can be had again.
    pub fn has_spill(&self) -> bool {
        self.layers.iter().any(|layer| layer.recall.is_some())
    }

    /// Whether any layer is on a GPU or a worker.
    pub fn is_offloaded(&self) -> bool {
        self.layers.iter().any(|layer| !layer.placement.is_cpu())
    }

    /// Whether it has layers, and our kernel attends in all of them.
    pub fn is_on_kernel(&self) -> bool {
        !self.layers.is_empty() && self.layers.iter().all(|layer| layer.device.is_none())
    }

    /// The multiplications in a token's attention, if one stands for `scanned` dimensions of a sketch.
    pub fn work_of_a_token(&self, scanned: usize) -> usize {
        let work = |layer: &Layer| {
            let (shape, [key, value]) = (layer.kernel.shape, layer.kernel.shape.dims);
            shape.heads * (layer.len() * (key + value) + layer.sketched() * key / scanned)
        };
        self.layers.iter().map(work).sum()
    }

    /// Whether any layer lacks a token.
    pub fn has_evicted(&self) -> bool {
        self.layers.iter().any(|layer| layer.len() < layer.index().end())
    }

    /// Starts a spill file in `folder`. Every layer must have all tokens, in order.
    pub fn open_spill(&mut self, folder: &Path) -> Result<()> {
        let size = |layer: &Layer| (layer.index().heads().len(), layer.record_bytes());
        let spills = Spill::create(folder, &self.layers.iter().map(size).collect::<Vec<_>>())?;
        for (layer, spill) in self.layers.iter_mut().zip(spills) {
            layer.recall = Some(Recall::new(spill, layer.kernel.shape, layer.record_bytes()));
            layer.cover_uses();
        }
        Ok(())
    }

    pub fn close_spill(&mut self) {
        self.layers.iter_mut().for_each(Layer::drop_recall);
        // A graph that recalls holds the file open.
        self.batch.invalidate();
        self.tasks.clear();
    }

    /// Calls `work` on each layer, with its place among them. The kernel's layers run side by
    /// side; the others run graphs, which have the threads or a device to themselves.
    pub fn for_each(
        &mut self,
        work: impl Fn(usize, &mut Layer) -> Result<()> + Send + Sync,
    ) -> Result<()> {
        let mut on_devices = self.layers.iter_mut().enumerate().filter(|(_, l)| l.device.is_some());
        on_devices.try_for_each(|(i, layer)| work(i, layer))?;
        let on_kernel = self.layers.iter_mut().enumerate().filter(|(_, l)| l.device.is_none());
        threads::for_each(self.threads, on_kernel, |(i, layer)| work(i, layer))
    }
}

// A panic in a node clears the whole cache, so what a poisoned lock guards is never trusted.
fn read<T>(lock: &RwLock<T>) -> RwLockReadGuard<'_, T> {
    lock.read().unwrap_or_else(PoisonError::into_inner)
}

fn lock<T>(lock: &Mutex<T>) -> MutexGuard<'_, T> {
    lock.lock().unwrap_or_else(PoisonError::into_inner)
}

fn write<T>(lock: &RwLock<T>) -> RwLockWriteGuard<'_, T> {
    lock.write().unwrap_or_else(PoisonError::into_inner)
}
