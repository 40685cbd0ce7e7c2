//! Loading a model so that it leaves room on the GPUs for the cache that its profile will shape.

use std::path::Path;

use super::Profile;
use crate::{
    engine::{Settings, fit::demand},
    error::Result,
    llama::{model::Model, options::ModelOptions},
};

/// What a model is loaded for.
pub struct Workload<'a> {
    /// Those of each session.
    pub settings: Settings,
    /// Whether a model that cannot have a budget is to get llama.cpp's own cache.
    pub may_be_stock: bool,
    /// The sessions that there can be at one time.
    pub sessions: usize,
    /// The profile that the user named.
    pub profile: Option<&'a Path>,
}

/// Unless `options` gives a number of layers, offloads what fits with `margin` bytes to spare on each
/// device. A fault in the workload is left for the session to report.
pub fn load_for(
    path: &Path,
    options: &ModelOptions,
    workload: &Workload<'_>,
    margin: usize,
) -> Result<Model> {
    Model::load_to_fit(path, options, |model| {
        let profile = match workload.profile {
            Some(path) => Profile::load(path, model).ok(),
            None => Profile::find(model).ok().flatten(),
        };
        let mut settings = workload.settings.clone();
        settings.stock |= workload.may_be_stock && model.obstacle().is_some();
        if profile.is_none() && settings.needs_profile() {
            settings = settings.with_even_budgets();
        }
        let sensitivities = profile.as_ref().map(Profile::sensitivities);
        demand(model, &settings, sensitivities, workload.sessions, margin).ok()
    })
}
