//! Where the rows of a device's layers are, and who attends to them.

use std::sync::{Arc, Mutex};

use super::{
    graph,
    kernel::Kernel,
    options::{Attention, Mapping, Options},
    rows,
    sampling::support,
};
use crate::{
    error::Result,
    llama::{device::Placement, job::Device},
};

/// A text's rows move down this list as it grows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Site {
    /// In the device's memory, where ggml attends to all of them.
    #[default]
    Device,
    /// All in the host's memory, where the device [samples](super::sampling) them.
    Mapped,
    /// With the kernel, which holds the budget's worth and recalls the others from disk.
    Kernel,
}

/// The device of a layer that ggml attends in.
#[derive(Clone)]
pub struct Home {
    pub placement: Placement,
    pub device: Arc<Mutex<Device>>,
    /// The limits on its mapped rows, or why it can have none.
    pub mapping: std::result::Result<Mapping, String>,
}

impl Home {
    /// That of a layer on `placement`. The device is opened and tested, unless an `earlier` layer has it.
    pub fn new(
        placement: Placement,
        kernel: &Kernel,
        options: &Options,
        earlier: Option<&Self>,
    ) -> Result<Self> {
        graph::check_support(placement, kernel, options.batch)?;
        let mut home = earlier.cloned().map_or_else(|| Self::open(placement, options), Ok)?;
        home.mapping = home.mapping.and_then(|mapping| {
            support::obstacle_to_sampling(placement, kernel, mapping.rows).map_or(Ok(mapping), Err)
        });
        Ok(home)
    }

    fn open(placement: Placement, options: &Options) -> Result<Self> {
        let mut device = Device::open(placement, options.threads)?;
        rows::check(&mut device, placement)?;
        let mapping = match options.mapping {
            None => Err("nothing is recalled".into()),
            Some(_) if placement.is_cpu() && options.attention != Attention::Ggml => {
                Err("there is no GPU".into())
            }
            Some(mapping) => {
                support::obstacle_to_mapping(&mut device, placement).map_or(Ok(mapping), Err)
            }
        };
        Ok(Self { placement, device: Arc::new(Mutex::new(device)), mapping })
    }
}
