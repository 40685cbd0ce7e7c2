//! Right answers by the length of the text and the depth of the fact in it.

use std::path::Path;

use anyhow::Result;

use crate::cli::svg::{self, Grid};

/// The bands that depths are counted in.
const BANDS: usize = 5;

/// A grid for each way to run the model, in the order in which they were added.
#[derive(Default)]
pub struct Depths(Vec<Grid>);

impl Depths {
    /// Counts in what the `entry`th way to run the model answered on texts of `tokens`: each fact's
    /// depth from 0 to 1, and whether it was found.
    pub fn add(
        &mut self,
        entry: usize,
        name: String,
        tokens: usize,
        marks: impl Iterator<Item = (f64, bool)>,
    ) {
        if self.0.len() == entry {
            let band =
                |band: usize| format!("{}-{}%", band * 100 / BANDS, (band + 1) * 100 / BANDS);
            let labels = ["tokens in the text", "depth of the fact"].map(String::from);
            self.0.push(Grid {
                title: String::new(),
                labels,
                rows: (0..BANDS).map(band).collect(),
                columns: Vec::new(),
            });
        }
        let mut counts = vec![(0, 0); BANDS];
        for (depth, right) in marks {
            let (found, asked) = &mut counts[((depth * BANDS as f64) as usize).min(BANDS - 1)];
            (*found, *asked) = (*found + usize::from(right), *asked + 1);
        }
        // Lengths come in order, so this is the name that it has on the longest.
        self.0[entry].title = name;
        self.0[entry].columns.push((tokens.to_string(), counts));
    }

    pub fn draw(&self, path: &Path, model: &str) -> Result<()> {
        svg::write(path, &format!("{model}: right answers"), &self.0)
    }
}
