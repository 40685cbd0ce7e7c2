//! From a budget to the rows of each layer, and the room that is allocated for them.

use super::{Mode, Plan, QUESTION, Weights};
use crate::{
    cache::{
        graph::staging_bytes,
        recall::sketch_bytes,
        sampling::{graph::scratch_bytes, sketches},
    },
    notice::Notice,
    policy::{
        allocation,
        budget::{Budget, BudgetOf},
        fold::Fold,
        recall,
        sampling::{self, MOST_TOKENS, SIZE_STEP},
        scorers::Scorer,
        sparse::MEAN_SAMPLE,
    },
};

/// llama.cpp allocates its cache in multiples of this.
const CELL_PADDING: usize = 256;
/// The tokens between evictions while generating. With recall there is nothing to score, so they are
/// cheap, and less of the budget need be set aside for the rows that come in between.
const STEP: usize = 32;
const RECALL_STEP: usize = 8;
/// The fewest rows that a store grows by.
const LEAST_GROWTH: usize = 64;

impl Plan {
    /// The rows that llama.cpp would allocate in each layer.
    pub fn cells(&self) -> usize {
        self.context.next_multiple_of(CELL_PADDING)
    }

    /// The same for its table, which a folded text outgrows.
    pub fn table_cells(&self) -> usize {
        self.table.next_multiple_of(CELL_PADDING)
    }

    pub(super) fn follows_prompt(&self) -> bool {
        self.budget_of == BudgetOf::Prompt && matches!(self.budget, Budget::Share(_))
    }

    /// The mean rows that the user asked for.
    pub(super) fn asked_rows(&self, prompt: usize) -> usize {
        let whole = if self.follows_prompt() { prompt.min(self.context) } else { self.cells() };
        self.budget.mean_rows(whole, self.stock_bytes() as u64)
    }

    /// The same for a text that fills the context.
    pub fn mean_rows(&self) -> usize {
        self.asked_rows(self.context)
    }

    /// The mean rows that fit the bytes of those.
    fn affordable_rows(&self, prompt: usize) -> usize {
        let (asked, quantized) =
            (self.asked_rows(prompt), self.token_bytes().iter().sum::<usize>());
        if self.quantizes() {
            asked.saturating_mul(self.stock_bytes()) / quantized.max(1)
        } else {
            asked
        }
    }

    /// The tokens that sketches are allocated for in a text of `end`. It moves in steps, since the
    /// stores shrink each time that it does.
    pub fn horizon(&self, end: usize) -> usize {
        let step = CELL_PADDING.max(end.next_power_of_two() / 32);
        (end + 1).next_multiple_of(step).min(self.context)
    }

    /// The bytes of the sketches of each layer that has a budget, in a text of `end` tokens.
    pub fn sketch_bytes(&self, end: usize) -> Vec<usize> {
        let tokens = if self.mode == Mode::Recall { self.horizon(end) } else { 0 };
        self.shapes.iter().map(|&shape| sketch_bytes(shape, tokens)).collect()
    }

    /// The mean rows of the budget that recall takes: for sketches, and for the tokens that are
    /// generated between two evictions.
    fn rows_set_aside(&self, end: usize) -> usize {
        let sketches: usize = self.sketch_bytes(end).iter().sum();
        let rows =
            || sketches.div_ceil(self.token_bytes().iter().sum::<usize>().max(1)) + RECALL_STEP;
        if self.mode == Mode::Recall { rows() } else { 0 }
    }

    /// The mean rows that a layer keeps, before what the method protects is counted.
    fn kept_rows(&self, prompt: usize, end: usize) -> usize {
        let most = if let Budget::Rows(rows) = self.budget { rows } else { usize::MAX };
        recall::rows_beside_sketches(self.affordable_rows(prompt), self.rows_set_aside(end))
            .min(most)
    }

    /// The rows of each layer that has a budget, in a text of `end` tokens whose last prompt had
    /// `prompt`.
    pub fn budgets(&self, prompt: usize, end: usize) -> Vec<usize> {
        let layers = self.shapes.len();
        let Some(scorer) = self.scorer() else { return vec![self.cells(); layers] };
        let least = scorer.least_rows();
        let tokens = if self.follows_prompt() { prompt } else { self.context };
        // Of a folded text, no more than a trained context is ever in view.
        let ceiling = self.reach.fold_of(end).map_or(tokens, |fold| tokens.min(fold.start()));
        let ceiling = ceiling.max(least);
        let mean = self.kept_rows(prompt, end).clamp(least, ceiling);
        let floor = if self.mode == Mode::Recall { mean.min(recall::ROOMY_ROWS) } else { least };
        let apportion = |mean: usize| self.apportion(mean, floor, ceiling);
        // The layers with the most rows may be those whose keys are not quantized.
        let (rows, sizes) = (apportion(mean), self.token_bytes());
        let taken: usize = rows.iter().zip(&sizes).map(|(rows, bytes)| rows * bytes).sum();
        let excess = taken.div_ceil(sizes.iter().sum::<usize>().max(1)).saturating_sub(mean);
        if excess > 0 && self.quantizes() {
            apportion(mean.saturating_sub(excess).max(floor))
        } else {
            rows
        }
    }

    fn apportion(&self, mean: usize, floor: usize, ceiling: usize) -> Vec<usize> {
        let layers = self.shapes.len();
        let window = self.scorer().map_or(0, |scorer| scorer.protected.rows());
        let weights = match &self.weights {
            Weights::Uniform => vec![1.0; layers],
            Weights::Pyramid => allocation::pyramid(
                layers,
                mean,
                if self.mode == Mode::Published { window } else { floor },
            ),
            Weights::Curve(curve, sensitivities) => curve.weights(sensitivities, mean),
        };
        allocation::apportion(&weights, mean, floor, ceiling)
    }

    /// The far rows that each layer samples on a device, in a text of `end` tokens.
    pub fn sample_sizes(&self, end: usize) -> Vec<usize> {
        let mean = sampling::mean_size(end).max(2 * SIZE_STEP);
        let sizes = self.apportion(mean, mean / 2, 2 * mean).into_iter();
        sizes.map(|size| (size + SIZE_STEP / 2) / SIZE_STEP * SIZE_STEP).collect()
    }

    /// The most that a tile of a prompt's queries samples in each layer.
    pub fn tile_samples(&self) -> Vec<usize> {
        self.apportion(MEAN_SAMPLE, MEAN_SAMPLE / 2, 3 * MEAN_SAMPLE)
    }

    /// The most rows of a layer that are ever mapped.
    pub fn mapped_rows(&self) -> usize {
        self.reach.fold.map_or(self.cells(), |fold| fold.start().next_multiple_of(CELL_PADDING))
    }

    /// The bytes of each layer's sketches on its device, for `rows` mapped rows.
    pub fn device_sketch_bytes(&self, rows: usize) -> Vec<usize> {
        let bytes = |(place, &shape)| {
            let [own, shared] = sketches::bytes(shape, rows);
            // The last layer is the first to go on a device.
            own + if place + 1 == self.shapes.len() { shared } else { 0 }
        };
        self.shapes.iter().enumerate().map(bytes).collect()
    }

    /// Whether those of a text of `end` tokens exceed the budget.
    pub fn device_sketches_on_top(&self, prompt: usize, end: usize) -> bool {
        let budget = self.asked_rows(prompt).saturating_mul(self.stock_bytes());
        self.device_sketch_bytes(sampling::sketch_room(end).min(self.mapped_rows()))
            .iter()
            .sum::<usize>()
            > budget
    }

    /// The most that attending to `rows` mapped rows takes on a device, for a chunk or for a draft.
    pub fn staging_bytes(&self, rows: usize) -> usize {
        let layers = self.shapes.iter().zip(&self.formats).zip(&self.quantized_types);
        let most = layers.zip(self.sample_sizes(rows)).map(|(((&shape, format), &types), size)| {
            let staged = staging_bytes(shape, format.with_types(types), rows, self.chunk);
            staged.max(scratch_bytes(shape, rows, size, MOST_TOKENS))
        });
        most.max().unwrap_or(0)
    }

    /// The longest text that need not be quantized: no layer evicts or folds, and all fit the budget.
    pub fn plain_rows(&self, prompt: usize, end: usize) -> usize {
        let fitting = self.asked_rows(prompt).saturating_sub(self.step());
        let unfolded = self.reach.fold.map(Fold::start);
        self.budgets(prompt, end).into_iter().chain(unfolded).fold(fitting, usize::min)
    }

    /// What to say if the budget is below what the method needs.
    pub fn raised(&self, prompt: usize) -> Option<Notice> {
        let floor = self.scorer().map(Scorer::least_rows)?;
        (self.kept_rows(prompt, 0) < floor)
            .then_some(Notice::BudgetRaised { rows: floor, method: self.method })
    }

    /// What to say if a text of `end` tokens needs sketches that the budget has no room for.
    pub fn sketches_on_top(&self, prompt: usize, end: usize) -> Option<Notice> {
        let kept = self.kept_rows(prompt, end);
        (end > kept && kept + self.rows_set_aside(end) > self.affordable_rows(prompt))
            .then_some(Notice::SketchesOnTop)
    }

    /// Whether a text of `end` tokens can take the budgets of a `longer` one: its sketches must fit,
    /// and leave two thirds of the rows.
    pub fn can_plan_for(&self, prompt: usize, end: usize, longer: usize) -> bool {
        self.sketches_on_top(prompt, longer).is_none()
            && 3 * self.kept_rows(prompt, longer) >= 2 * self.kept_rows(prompt, end)
    }

    /// The rows to allocate for a layer that holds `rows` and may grow to `most`. An eighth to
    /// spare keeps both the copying and the unused rows small.
    pub fn room_to_grow(&self, rows: usize, most: usize) -> usize {
        (rows + (rows / 8).max(LEAST_GROWTH)).min(most).min(self.cells())
    }

    /// The most rows that a layer with this budget holds while a prompt is read.
    pub fn most_while_reading(&self, budget: usize) -> usize {
        self.cells().min(if self.bounded { budget + self.chunk + QUESTION } else { usize::MAX })
    }

    /// About the most that the stores and the sketches take, for a prompt that fills the context.
    pub fn peak_bytes(&self) -> usize {
        let (budgets, token_bytes) = (self.budgets(self.context, self.context), self.token_bytes());
        let layers = budgets.iter().zip(&token_bytes);
        let held: usize =
            layers.clone().map(|(&budget, bytes)| self.most_while_reading(budget) * bytes).sum();
        // The stores then shrink, one at a time, by being copied.
        let copy =
            self.scorer().and(layers.map(|(rows, bytes)| (rows + self.step()) * bytes).max());
        held + copy.unwrap_or(0) + self.sketch_bytes(self.context).iter().sum::<usize>()
    }

    /// The tokens between evictions while generating.
    pub fn step(&self) -> usize {
        if self.mode == Mode::Recall { RECALL_STEP } else { STEP }
    }
}
