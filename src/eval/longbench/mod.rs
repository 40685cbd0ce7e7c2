//! LongBench (Bai et al., 2023): the paper's 16 tasks, by the official protocol.

mod answer;
mod data;
mod journal;
mod metrics;
mod tasks;

pub use answer::{Protocol, answer};
pub use data::{Dataset, Row};
pub use journal::{Journal, Key};
pub use metrics::Metric;
pub use tasks::{CATEGORIES, TASKS, Task};
