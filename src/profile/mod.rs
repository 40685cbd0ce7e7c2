//! How sensitive each layer of a model is: measuring it, and the file that keeps it.

mod bundle;
pub mod calibration;
mod file;
pub mod fit;
pub mod measure;
pub mod perturb;
pub mod places;
pub(crate) mod trial;
mod tune;

use serde::{Deserialize, Serialize};

pub use self::measure::ProfileOptions;
use crate::{
    engine::{Session, Settings, plan::Sensitivities},
    error::{Error, Result},
    llama::model::Model,
    notice::Notice,
    policy::allocation::Curve,
};

/// Below this agreement of its halves, a profile's order of layers is doubtful.
const LOW_AGREEMENT: f64 = 0.6;

/// The sensitivity of each layer of one model: how much noise in its cached values changes the
/// model's output. It is measured once, and serves every budget.
#[derive(Clone, Debug)]
pub struct Profile(Contents);

/// The fields of the file, which `docs/formats.md` describes.
#[derive(Clone, Debug, Serialize, Deserialize)]
struct Contents {
    format: String,
    version: u32,
    model: Identity,
    settings: Measured,
    agreement: Option<f64>,
    layers: Vec<LayerEntry>,
    curve: Curve,
    trials: Vec<Trial>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Identity {
    name: String,
    architecture: String,
    layers: usize,
    fingerprint: String,
    weights: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Measured {
    alpha: f32,
    passages: usize,
    prefix: usize,
    window: usize,
    seed: u64,
    calibration: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct LayerEntry {
    layer: usize,
    sensitivity: f64,
    local: f64,
}

/// How a curve did with real eviction: the mean KL, and that of each passage.
#[derive(Clone, Debug, Serialize, Deserialize)]
struct Trial {
    curve: Curve,
    kl: f64,
    passages: Vec<f64>,
}

impl Identity {
    fn of(model: &Model) -> Self {
        Self {
            name: model.name(),
            architecture: model.weights.architecture(),
            layers: model.weights.layers(),
            fingerprint: model.fingerprint.model(),
            weights: model.fingerprint.weights.clone(),
        }
    }
}

impl Profile {
    /// The sensitivity of `layer`, in nats; `None` for a layer that has no budget.
    pub fn sensitivity(&self, layer: usize) -> Option<f64> {
        self.0.layers.iter().find(|entry| entry.layer == layer).map(|entry| entry.sensitivity)
    }

    /// How alike the two halves of its texts rank the layers, from -1 to 1: Spearman's correlation.
    /// It is `None` with too few texts or layers to tell.
    pub fn agreement(&self) -> Option<f64> {
        self.0.agreement
    }

    /// The curve that `auto` uses, and how much lower its KL was than with uniform budgets.
    #[doc(hidden)]
    pub fn tuning(&self) -> (String, Option<f64>) {
        let kl =
            |curve| self.0.trials.iter().find(|trial| trial.curve == curve).map(|trial| trial.kl);
        let gain =
            kl(self.0.curve).zip(kl(tune::UNIFORM)).map(|(tuned, uniform)| 1.0 - tuned / uniform);
        (self.0.curve.to_string(), gain.filter(|gain| gain.is_finite()))
    }

    /// What the user should know of this profile when it is used with `model`.
    #[doc(hidden)]
    pub fn caveats(&self, model: &Model) -> Vec<Notice> {
        let mut caveats = Vec::new();
        if self.0.model.weights != model.fingerprint.weights {
            caveats.push(Notice::ProfileOfOtherQuantization);
        }
        // A few layers have too few orders for a correlation to say much.
        if let Some(agreement) =
            self.0.agreement.filter(|&a| a < LOW_AGREEMENT && self.0.layers.len() > 5)
        {
            caveats.push(Notice::ProfileDisagrees { agreement });
        }
        caveats
    }

    /// What sets this profile's model apart from `model`, if anything.
    fn mismatch(&self, model: &Model) -> Option<String> {
        let (theirs, ours) = (&self.0.model, Identity::of(model));
        let budgeted = model.layers.budgeted().map(|layer| layer.index);
        Some(if theirs.layers != ours.layers {
            format!(
                "was measured on a model with {} layers, but this one has {}",
                theirs.layers, ours.layers
            )
        } else if theirs.architecture != ours.architecture
            || !model.fingerprint.is_model(&theirs.fingerprint)
        {
            format!(
                "was measured on another model ({})",
                theirs.name.replace(char::is_control, " ")
            )
        } else if !budgeted.eq(self.0.layers.iter().map(|entry| entry.layer)) {
            "does not list this model's layers".into()
        } else {
            return None;
        })
    }

    fn sensitivities(&self) -> Sensitivities {
        let layers = self.0.layers.iter();
        let (output, local) = layers.map(|entry| (entry.sensitivity, entry.local)).unzip();
        Sensitivities { output, local, curve: self.0.curve }
    }
}

impl Session {
    /// An empty session. [`Settings::needs_profile`] says what `profile` is for. With recall, it fails
    /// if no spill file can be made.
    pub fn new(model: &Model, settings: &Settings, profile: Option<&Profile>) -> Result<Self> {
        let session = Self::without_disk(model, settings, profile)?;
        session.prepare_disk()?;
        Ok(session)
    }

    /// The same, but it leaves the disk alone until it reads.
    #[doc(hidden)]
    pub fn without_disk(
        model: &Model,
        settings: &Settings,
        profile: Option<&Profile>,
    ) -> Result<Self> {
        if let Some(mismatch) = profile.and_then(|profile| profile.mismatch(model)) {
            return Err(Error::Invalid(format!("the profile {mismatch}; measure this model")));
        }
        let mut session = Self::with(model, settings, profile.map(Profile::sensitivities))?;
        profile
            .iter()
            .flat_map(|profile| profile.caveats(model))
            .for_each(|notice| session.seq.notices.push(notice));
        Ok(session)
    }
}
