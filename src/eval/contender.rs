//! One way to run a model, among those that an evaluation compares.

use std::{fmt, str::FromStr};

use clap::ValueEnum;

use crate::{
    engine::Settings,
    error::Error,
    policy::{allocation::Allocation, budget::Budget, method::Method},
};

/// `stock`, or a method with any of an allocation, a ratio and `no-recall`: `ripplekv:local`,
/// `ripplekv:1.25`, `auto:uniform:no-recall`.
#[derive(Clone, Debug, PartialEq)]
pub struct Contender {
    name: String,
    /// `None` for stock llama.cpp.
    method: Option<Method>,
    allocation: Option<Allocation>,
    ratio: Option<f64>,
    no_recall: bool,
}

impl Contender {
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
                "`{part}` is unknown; give stock or a --method, then any of :ALLOC, :RATIO and :no-recall"
            ))
        };
        let mut parts = text.split(':');
        let method = match parts.next().unwrap_or_default() {
            "stock" => None,
            name => Some(Method::from_str(name, true).map_err(|_| unknown(name))?),
        };
        let mut contender =
            Self { name: text.into(), method, allocation: None, ratio: None, no_recall: false };
        for part in parts {
            match (part, part.parse()) {
                ("no-recall", _) => contender.no_recall = true,
                (_, Ok(ratio)) => contender.ratio = Some(ratio),
                _ => {
                    contender.allocation =
                        Some(Allocation::from_str(part, true).map_err(|_| unknown(part))?)
                }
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
