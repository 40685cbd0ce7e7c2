//! How much of the cache is kept.

use std::{fmt, str::FromStr};

use crate::error::Error;

/// How much of the KV cache is kept. Parses from `0.1`, `10%`, `2048` or `512MiB`.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Budget {
    /// A share, above 0 and at most 1, of what [`BudgetOf`] names.
    Share(f64),
    /// The mean number of rows in a layer.
    Rows(usize),
    /// Bytes of K and V, over all layers that have a budget.
    Bytes(u64),
}

/// What a [`Budget::Share`] is a share of.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum BudgetOf {
    /// The cache that llama.cpp would allocate for the context
    #[default]
    Context,
    /// The prompt, as in papers
    Prompt,
}

const UNITS: [(&str, u64); 12] = [
    ("b", 1),
    ("kb", 1_000),
    ("kib", 1 << 10),
    ("m", 1 << 20),
    ("mb", 1_000_000),
    ("mib", 1 << 20),
    ("g", 1 << 30),
    ("gb", 1_000_000_000),
    ("gib", 1 << 30),
    ("t", 1 << 40),
    ("tb", 1_000_000_000_000),
    ("tib", 1 << 40),
];

impl Budget {
    /// The mean rows in a layer, where a share is of `whole` rows and one token takes
    /// `token_bytes` over all layers.
    pub(crate) fn mean_rows(self, whole: usize, token_bytes: u64) -> usize {
        match self {
            // 0.29 * 100 is a hair under 29 in binary.
            Self::Share(share) => (share * whole as f64 + 1e-6) as usize,
            Self::Rows(rows) => rows,
            Self::Bytes(bytes) => (bytes / token_bytes.max(1)).try_into().unwrap_or(usize::MAX),
        }
    }

    pub(crate) fn is_valid(self) -> bool {
        match self {
            Self::Share(share) => share > 0.0 && share <= 1.0,
            Self::Rows(rows) => rows > 0,
            Self::Bytes(bytes) => bytes > 0,
        }
    }

    pub(crate) fn invalid(text: impl fmt::Display) -> Error {
        Error::Invalid(format!(
            "`{text}` is not a budget; give what to keep as a share above 0 and at most 1 (0.1 or \
             10%), as rows per layer (2048) or as bytes (512MiB)"
        ))
    }

    fn parse(text: &str) -> Option<Self> {
        let text = text.trim().to_ascii_lowercase();
        let digits = text.trim_end_matches(|c: char| c.is_ascii_alphabetic() || c == '%');
        let number: f64 = digits.trim_end().parse().ok().filter(|n: &f64| n.is_finite())?;
        match &text[digits.len()..] {
            "%" => Some(Self::Share(number / 100.0)),
            "" if number <= 1.0 => Some(Self::Share(number)),
            "" => digits.parse().ok().map(Self::Rows),
            unit => {
                let (_, size) = UNITS.iter().find(|(name, _)| *name == unit)?;
                Some(Self::Bytes((number * *size as f64) as u64))
            }
        }
    }
}

impl FromStr for Budget {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        Self::parse(text).filter(|budget| budget.is_valid()).ok_or_else(|| Self::invalid(text))
    }
}

impl fmt::Display for Budget {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Share(share) => write!(f, "{share}"),
            Self::Rows(rows) => write!(f, "{rows}"),
            Self::Bytes(bytes) => write!(f, "{bytes}B"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_parses_and_prints_back() {
        for (text, expected) in [
            ("0.1", Budget::Share(0.1)),
            (".5", Budget::Share(0.5)),
            ("1e-3", Budget::Share(0.001)),
            ("10%", Budget::Share(0.1)),
            ("1", Budget::Share(1.0)),
            ("2048", Budget::Rows(2048)),
            ("512MiB", Budget::Bytes(512 << 20)),
            ("1.5 gb", Budget::Bytes(1_500_000_000)),
        ] {
            assert_eq!(text.parse::<Budget>().unwrap(), expected, "{text}");
            assert_eq!(expected.to_string().parse::<Budget>().unwrap(), expected);
        }
    }

    #[test]
    fn nonsense_is_refused() {
        // `4k` could mean rows or bytes, which differ by thousands of times.
        for text in ["", "0", "-1", "1.5", "150%", "nan", "inf", "ten", "5 cows", "-3MiB", "4k"] {
            assert!(text.parse::<Budget>().is_err(), "{text}");
        }
    }

    #[test]
    fn a_share_rounds_down_as_in_decimal() {
        assert_eq!(Budget::Share(0.29).mean_rows(100, 1), 29);
        assert_eq!(Budget::Share(0.1).mean_rows(8192, 1), 819);
        assert_eq!(Budget::Bytes(1000).mean_rows(8192, 300), 3);
    }
}
