//! From a budget to the rows of each layer, and the room that is allocated for them.

use super::{Mode, Plan, QUESTION, Weights};
use crate::{
    cache::recall::sketch_bytes,
    notice::Notice,
    policy::{
        allocation,
        budget::{Budget, BudgetOf},
        fold::Fold,
        recall,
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
        let protected = scorer.protected.rows();
        let tokens = if self.follows_prompt() { prompt } else { self.context };
        // Of a folded text, no more than a trained context is ever in view.
        let ceiling = self.reach.fold_of(end).map_or(tokens, |fold| tokens.min(fold.start()));
        let ceiling = ceiling.max(protected);
        let mean = self.kept_rows(prompt, end).clamp(protected, ceiling);
        let floor =
            if self.mode == Mode::Recall { mean.min(recall::ROOMY_ROWS) } else { protected };
        let apportion = |mean: usize| {
            let weights = match &self.weights {
                Weights::Uniform => vec![1.0; layers],
                Weights::Pyramid => allocation::pyramid(layers, mean, floor),
                Weights::Curve(curve, sensitivities) => curve.weights(sensitivities, mean),
            };
            allocation::apportion(&weights, mean, floor, ceiling)
        };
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

    /// The longest text that need not be quantized: no layer evicts or folds, and all fit the budget.
    pub fn plain_rows(&self, prompt: usize, end: usize) -> usize {
        let fitting = self.asked_rows(prompt).saturating_sub(self.step());
        let unfolded = self.reach.fold.map(Fold::start);
        self.budgets(prompt, end).into_iter().chain(unfolded).fold(fitting, usize::min)
    }

    /// What to say if the budget is below what the method protects.
    pub fn raised(&self, prompt: usize) -> Option<Notice> {
        let floor = self.scorer()?.protected.rows();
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

    /// The tokens between evictions while generating.
    pub fn step(&self) -> usize {
        if self.mode == Mode::Recall { RECALL_STEP } else { STEP }
    }
}
