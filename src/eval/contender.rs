//! One way to run a model, among those that an evaluation compares.

use std::{fmt, str::FromStr};

use clap::ValueEnum;

use crate::{
    cache::format::CacheType,
    engine::{Prefill, Settings},
    error::Error,
    policy::{allocation::Allocation, budget::Budget, method::Method},
};

/// `stock` or a method, with any of a cache type, an allocation, a ratio, a prefill and `no-recall`:
/// `stock:q4_0`, `ripplekv:local`, `ripplekv:1.25`, `auto:streamed`, `auto:uniform:no-recall`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Contender {
    name: String,
    /// `None` for stock llama.cpp.
    method: Option<Method>,
    allocation: Option<Allocation>,
    ratio: Option<f64>,
    no_recall: bool,
    cache_type: Option<CacheType>,
    prefill: Option<Prefill>,
}

impl Contender {
    pub fn is_stock(&self) -> bool {
        self.method.is_none()
    }

    /// Whether its budget makes no difference.
    pub fn keeps_all(&self) -> bool {
        self.method.is_none_or(|method| method == Method::Full)
    }

    /// `base`, with this contender's choices and `budget`.
    pub fn settings(&self, base: &Settings, budget: Budget) -> Settings {
        let method = self.method.unwrap_or(Method::Full);
        let own_curve = self.allocation.is_some() || self.ratio.is_some();
        Settings {
            budget,
            method,
            stock: self.method.is_none(),
            allocation: if own_curve { self.allocation } else { base.allocation },
            ratio: if own_curve { self.ratio } else { base.ratio },
            recall: if self.no_recall {
                Some(false)
            } else {
                base.recall.filter(|_| method == Method::Auto)
            },
            key_type: self.cache_type.unwrap_or(base.key_type),
            value_type: self.cache_type.unwrap_or(base.value_type),
            pack: base.pack && self.cache_type.is_none(),
            prefill: self.prefill.or(base.prefill),
            ..base.clone()
        }
    }

    /// Each contender at each budget, but those that keep all only once, with `1`.
    pub fn at_budgets(contenders: &[Self], budgets: &[Budget]) -> Vec<(Self, Budget)> {
        let (all, evicting): (Vec<&Self>, Vec<&Self>) =
            contenders.iter().partition(|c| c.keeps_all());
        let at =
            |&budget: &Budget| evicting.iter().map(move |&contender| (contender.clone(), budget));
        all.into_iter()
            .map(|c| (c.clone(), Budget::Share(1.0)))
            .chain(budgets.iter().flat_map(at))
            .collect()
    }
}

impl FromStr for Contender {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let unknown = |part: &str| {
            Error::Invalid(format!(
                "`{part}` is unknown; give stock or a --method, then any of :TYPE, :ALLOC, :RATIO, :PREFILL and :no-recall"
            ))
        };
        let mut parts = text.split(':');
        let method = match parts.next().unwrap_or_default() {
            "stock" => None,
            name => Some(Method::from_str(name, true).map_err(|_| unknown(name))?),
        };
        let mut contender = Self { name: text.into(), method, ..Self::default() };
        for part in parts {
            if part == "no-recall" {
                contender.no_recall = true;
            } else if let Ok(ratio) = part.parse() {
                contender.ratio = Some(ratio);
            } else if let Ok(cache_type) = CacheType::from_str(part, true) {
                contender.cache_type = Some(cache_type);
            } else if let Ok(prefill) = Prefill::from_str(part, true) {
                contender.prefill = Some(prefill);
            } else {
                let allocation = Allocation::from_str(part, true).map_err(|_| unknown(part))?;
                contender.allocation = Some(allocation);
            }
        }
        Ok(contender)
    }
}

impl fmt::Display for Contender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.name)
    }
}
