//! Far into a long prompt, a sample stands for the distant rows.

use ripple_llama::{
    Allocation, Attention, Budget, Model, ModelOptions, Prefill, Session, Settings, Token,
    internal::{kl, mean_kl},
    unobserved,
};

use crate::support::*;

/// The tokens that are read exactly, and those of a question.
const EXACT: usize = 4096;
const QUESTION: usize = 256;

/// A generated model, as if it had been trained on long texts.
fn long(name: &str, architecture: &str) -> Model {
    let mut options = ModelOptions::default();
    options.kv_overrides.push(format!("{architecture}.context_length=int:8192"));
    Model::load(path(name), &options).unwrap()
}

fn reader(model: &Model, change: impl FnOnce(&mut Settings)) -> Session {
    session(model, None, |s| {
        (s.context, s.budget, s.allocation) =
            (Some(8192), Budget::Rows(800), Some(Allocation::Uniform));
        (s.attention, s.prefill) = (Attention::Kernel, Some(Prefill::Sparse));
        change(s);
    })
}

fn after(model: &Model, text: &[Token], prefill: Option<Prefill>) -> Vec<f32> {
    read(&mut reader(model, |s| s.prefill = prefill), text)
}

#[test]
fn a_sample_keeps_a_long_prompt_near_to_an_exact_reading() {
    for (name, architecture) in
        [("llama", "llama"), ("gemma2", "gemma2"), ("gpt-oss", "gpt-oss"), ("mla", "deepseek2")]
    {
        let model = long(&format!("tiny-{name}"), architecture);
        let text = tokens(&model, 7000);
        let exact = after(&model, &text, Some(Prefill::Streamed));
        let [sparse, bounded] = [Some(Prefill::Sparse), Some(Prefill::Bounded)]
            .map(|prefill| kl(&exact, &after(&model, &text, prefill)));
        eprintln!("{name}: {sparse:.1e} when sparse, {bounded:.1e} when bounded");
        assert!(0.0 < sparse && sparse < bounded / 100.0, "{name}: {sparse}, {bounded}");
    }
}

#[test]
fn a_short_text_a_question_and_a_text_that_fits_the_budget_are_read_exactly() {
    let model = long("tiny-llama", "llama");
    let text = tokens(&model, 6000);
    let [sparse, streamed] = [Some(Prefill::Sparse), None].map(|prefill| {
        let ample = read(
            &mut reader(&model, |s| (s.prefill, s.budget) = (prefill, Budget::Rows(7000))),
            &text,
        );
        [after(&model, &text[..EXACT + QUESTION], prefill), ample]
    });
    assert!(sparse == streamed);
}

#[test]
fn a_sample_does_not_depend_on_the_threads() {
    let model = long("tiny-llama", "llama");
    let text = tokens(&model, 6000);
    let [one, two] =
        [1, 2].map(|threads| read(&mut reader(&model, |s| s.threads = Some(threads)), &text));
    assert!(one == two);
}

#[test]
fn rows_that_were_read_sparsely_serve_any_budget_but_not_the_default() {
    let (model, sandbox) = (long("tiny-llama", "llama"), Sandbox::empty());
    let text = tokens(&model, 5200);
    let reused = |rows, prefill| {
        let mut session = reader(&model, |s| {
            (s.spill_dir, s.cache_disk) = (Some(sandbox.path("cache")), 1 << 30);
            (s.budget, s.prefill) = (Budget::Rows(rows), prefill);
        });
        session.read(&text, &mut unobserved).unwrap().reused
    };
    assert_eq!(reused(800, Some(Prefill::Sparse)), 0);
    assert_eq!(reused(600, Some(Prefill::Sparse)), 5120);
    assert_eq!(reused(700, None), EXACT);
}

/// The rows held are drawn again in the course of it.
#[test]
fn a_long_answer_stays_near_to_the_full_caches_and_goes_on_the_same_after_loading() {
    let (model, sandbox) = (load("tiny-llama"), Sandbox::empty());
    let text = tokens(&model, 1600);
    let answer = |session: &mut Session, tokens: &[Token]| -> Vec<Vec<f32>> {
        let step =
            |&token: &Token| session.step(token).map(|()| session.logits().unwrap().to_vec());
        tokens.iter().map(step).collect::<Result<_, _>>().unwrap()
    };
    let new = |recall| {
        session(&model, None, |s| {
            (s.budget, s.allocation) = (Budget::Rows(200), Some(Allocation::Uniform));
            (s.attention, s.recall) = (Attention::Kernel, Some(recall));
        })
    };
    let [mut full, mut ours, mut without] = [stock(&model), new(true), new(false)];
    let [expected, found, forgetful] = [&mut full, &mut ours, &mut without].map(|session| {
        read(session, &text[..1200]);
        answer(session, &text[1200..1560]).split_off(256)
    });
    let [found, forgetful] = [found, forgetful].map(|logits| mean_kl(&expected, &logits));
    eprintln!("{found:.1e} with recall, {forgetful:.1e} without");
    assert!(found < forgetful / 2.0, "{found}, {forgetful}");

    ours.save(sandbox.path("state")).unwrap();
    let mut loaded = new(true);
    loaded.load(sandbox.path("state"), &mut unobserved).unwrap();
    assert!(read(&mut ours, &text[..1564]) == read(&mut loaded, &text[..1564]));
}
