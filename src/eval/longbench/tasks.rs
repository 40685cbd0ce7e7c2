//! The 16 English and code tasks of LongBench that the paper reports.

use super::metrics::Metric;

/// How one of LongBench's data sets is prompted and scored.
#[derive(Debug, PartialEq, Eq)]
pub struct Task {
    /// LongBench's name for it.
    pub name: &'static str,
    /// One of [`CATEGORIES`].
    pub category: &'static str,
    /// What compares a prediction with an answer.
    pub metric: Metric,
    /// Whether the prompt is a chat message, and not a text to continue.
    pub chat_template: bool,
    /// Whether only the first line is scored, as a model goes on to invent more examples.
    pub first_line_only: bool,
}

const SINGLE_DOCUMENT: &str = "single-document QA";
const MULTI_DOCUMENT: &str = "multi-document QA";
const SUMMARIZATION: &str = "summarization";
const FEW_SHOT: &str = "few-shot";
const SYNTHETIC: &str = "synthetic";
const CODE: &str = "code";

/// The paper's groups of tasks, in its order.
pub const CATEGORIES: [&str; 6] =
    [SINGLE_DOCUMENT, MULTI_DOCUMENT, SUMMARIZATION, FEW_SHOT, SYNTHETIC, CODE];

/// Every task, in the order of [`CATEGORIES`].
pub static TASKS: [Task; 16] = [
    Task::chat("narrativeqa", SINGLE_DOCUMENT, Metric::F1),
    Task::chat("qasper", SINGLE_DOCUMENT, Metric::F1),
    Task::chat("multifieldqa_en", SINGLE_DOCUMENT, Metric::F1),
    Task::chat("hotpotqa", MULTI_DOCUMENT, Metric::F1),
    Task::chat("2wikimqa", MULTI_DOCUMENT, Metric::F1),
    Task::chat("musique", MULTI_DOCUMENT, Metric::F1),
    Task::chat("gov_report", SUMMARIZATION, Metric::RougeL),
    Task::chat("qmsum", SUMMARIZATION, Metric::RougeL),
    Task::chat("multi_news", SUMMARIZATION, Metric::RougeL),
    Task::few_shot("trec", Metric::Class),
    Task::few_shot("triviaqa", Metric::F1),
    Task::few_shot("samsum", Metric::RougeL),
    Task::chat("passage_count", SYNTHETIC, Metric::Count),
    Task::chat("passage_retrieval_en", SYNTHETIC, Metric::Retrieval),
    Task::code("lcc"),
    Task::code("repobench-p"),
];

impl Task {
    const fn chat(name: &'static str, category: &'static str, metric: Metric) -> Self {
        Self { name, category, metric, chat_template: true, first_line_only: false }
    }

    const fn few_shot(name: &'static str, metric: Metric) -> Self {
        Self { name, category: FEW_SHOT, metric, chat_template: false, first_line_only: true }
    }

    const fn code(name: &'static str) -> Self {
        Self { chat_template: false, ..Self::chat(name, CODE, Metric::Code) }
    }

    /// The task called `name`, with or without the `_e` of LongBench-E.
    pub fn named(name: &str) -> Option<&'static Task> {
        let name = name.strip_suffix("_e").unwrap_or(name);
        TASKS.iter().find(|task| task.name == name)
    }

    /// The score of a raw prediction against the best of `answers`, from 0 to 1.
    pub fn score(&self, prediction: &str, answers: &[String], classes: &[String]) -> f64 {
        let scored = if self.first_line_only { first_line(prediction) } else { prediction };
        answers.iter().map(|answer| self.metric.score(scored, answer, classes)).fold(0.0, f64::max)
    }
}

fn first_line(text: &str) -> &str {
    text.split('\n').find(|line| !line.is_empty()).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tasks_come_in_the_order_of_their_categories() {
        let groups = TASKS.chunk_by(|a, b| a.category == b.category);
        assert_eq!(groups.map(|group| group[0].category).collect::<Vec<_>>(), CATEGORIES);
    }

    #[test]
    fn few_shot_and_code_prompts_have_no_chat_template() {
        let plain: Vec<_> = TASKS.iter().filter(|t| !t.chat_template).map(|t| t.name).collect();
        assert_eq!(plain, ["trec", "triviaqa", "samsum", "lcc", "repobench-p"]);
    }

    #[test]
    fn longbench_e_names_the_same_tasks() {
        for task in &TASKS {
            assert_eq!(Task::named(task.name), Some(task));
            assert_eq!(Task::named(&format!("{}_e", task.name)), Some(task));
        }
        assert_eq!(Task::named("multifieldqa_zh"), None);
    }

    #[test]
    fn a_row_scores_its_best_answer_and_a_few_shot_row_its_first_line() {
        let answers = ["Bergen", "Oslo", "Oslo fjord"].map(String::from);
        let score = |name, answers| {
            Task::named(name).unwrap().score("\n\nOslo\nNext question", answers, &[])
        };
        assert_eq!(score("triviaqa", &answers), 1.0);
        // P = 1/3 and R = 1.
        assert_eq!(score("hotpotqa", &answers), 0.5);
        assert_eq!(score("hotpotqa", &[]), 0.0);
    }
}
