//! Choosing the devices that a model's tensors go to.

use std::{ffi::CString, ptr};

use llama_cpp_sys_2 as sys;

use super::{device, options::ModelOptions, rpc, string};
use crate::error::{Error, Result};

type Device = sys::ggml_backend_dev_t;

/// The lists that llama.cpp's parameters point to. Each that is not empty ends as llama.cpp expects.
pub(super) struct Offload {
    /// Empty where llama.cpp is to find the GPUs itself.
    devices: Vec<Device>,
    shares: Vec<f32>,
    overrides: Vec<sys::llama_model_tensor_buft_override>,
    _patterns: Vec<CString>,
    pub has_devices: bool,
}

// SAFETY: the pointers are to statics and to its own patterns, and nothing is written through them.
unsafe impl Send for Offload {}
// SAFETY: as above.
unsafe impl Sync for Offload {}

impl Offload {
    pub fn new(options: &ModelOptions) -> Result<Self> {
        let chosen = choose(options)?;
        let is_own_choice =
            !options.workers.is_empty() || options.devices.is_some() || options.main_gpu.is_some();
        let (mut patterns, mut overrides) = (Vec::new(), Vec::new());
        for (pattern, place) in &options.tensor_overrides {
            let pattern = CString::new(&**pattern)
                .map_err(|_| Error::Invalid("a pattern of -ot has a NUL byte".into()))?;
            let buft = buffer_type(place, &chosen)?;
            overrides
                .push(sys::llama_model_tensor_buft_override { pattern: pattern.as_ptr(), buft });
            patterns.push(pattern);
        }
        let end =
            sys::llama_model_tensor_buft_override { pattern: ptr::null(), buft: ptr::null_mut() };
        overrides.extend((!patterns.is_empty()).then_some(end));
        Ok(Self {
            has_devices: !chosen.is_empty(),
            devices: chosen
                .into_iter()
                .chain([ptr::null_mut()])
                .filter(|_| is_own_choice)
                .collect(),
            shares: shares(&options.tensor_split)?,
            overrides,
            _patterns: patterns,
        })
    }

    pub fn apply(&mut self, params: &mut sys::llama_model_params) {
        if !self.devices.is_empty() {
            params.devices = self.devices.as_mut_ptr();
        }
        if !self.shares.is_empty() {
            params.tensor_split = self.shares.as_ptr();
        }
        if !self.overrides.is_empty() {
            params.tensor_buft_overrides = self.overrides.as_ptr();
        }
    }
}

fn name(device: Device) -> String {
    // SAFETY: devices and their names are static.
    unsafe { string(sys::ggml_backend_dev_name(device)) }
}

fn names(devices: &[Device]) -> impl Iterator<Item = String> {
    devices.iter().map(|&device| name(device))
}

fn choose(options: &ModelOptions) -> Result<Vec<Device>> {
    let (gpus, workers) = (device::gpus(), rpc::connect(&options.workers)?);
    let mut chosen = [&workers[..], &gpus].concat();
    if let Some(wanted) = &options.devices {
        let all = [workers, device::all_gpus()].concat();
        chosen.clear();
        for wanted in wanted {
            let Some(&device) = all.iter().find(|&&one| name(one).eq_ignore_ascii_case(wanted))
            else {
                let choices = Vec::from_iter(names(&all).chain(["none".into()])).join(", ");
                return Err(Error::Invalid(format!(
                    "there is no device {wanted}; -dev can be: {choices}"
                )));
            };
            chosen.extend((!chosen.contains(&device)).then_some(device));
        }
    }
    let Some(index) = options.main_gpu.filter(|_| !chosen.is_empty()) else { return Ok(chosen) };
    let most = chosen.len() - 1;
    let too_high = || Error::Invalid(format!("there is no device {index}; -mg can be 0 to {most}"));
    Ok(vec![*chosen.get(index).ok_or_else(too_high)?])
}

/// That of the CPU, or of one of `devices`: no other can compute with the tensor.
fn buffer_type(place: &str, devices: &[Device]) -> Result<sys::ggml_backend_buffer_type_t> {
    if place.eq_ignore_ascii_case("CPU") {
        return Ok(device::Placement::host().raw());
    }
    let own = |&device: &Device| {
        // SAFETY: devices are static.
        let buft = unsafe { sys::ggml_backend_dev_buffer_type(device) };
        let known_as = [name(device), device::Placement(buft).name()];
        known_as.iter().any(|name| name.eq_ignore_ascii_case(place)).then_some(buft)
    };
    devices.iter().find_map(own).ok_or_else(|| {
        let choices = Vec::from_iter(names(devices).chain(["CPU".into()])).join(", ");
        Error::Invalid(format!("{place} is not a device in use; -ot can name: {choices}"))
    })
}

fn shares(given: &[f32]) -> Result<Vec<f32>> {
    // SAFETY: returns a constant.
    let (most, mut shares) = (unsafe { sys::llama_max_devices() }, given.to_vec());
    if given.len() > most || !given.iter().all(|share| (0.0..=1e9).contains(share)) {
        return Err(Error::Invalid(format!(
            "-ts takes up to {most} numbers of 0 or more, as in 3,1"
        )));
    }
    shares.resize(if given.is_empty() { 0 } else { most }, 0.0);
    Ok(shares)
}
