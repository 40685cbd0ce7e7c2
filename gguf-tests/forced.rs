//! Text that a grammar forces comes in the tokenizer's own tokens, and no choice is lost by that.

use std::collections::HashSet;

use ripple_llama::{Model, Sampling, Token, unobserved};

use crate::support::*;

/// The model would go on with a digit, so it has to be held to each of these words.
const PROMPT: &str = "1, 2, 3, 4, 5, 6, 7, 8,\n";
const WORDS: &str = "insurance policy number";

fn answer(model: &Model, rules: &str, change: impl Fn(&mut Sampling)) -> (String, Vec<Token>) {
    let (mut session, prompt) = (stock(model), model.tokenize(PROMPT));
    let mut sampling = Sampling::greedy(40);
    sampling.grammar = Some(format!("root ::= {rules}"));
    change(&mut sampling);
    let text = session.complete(&prompt, &sampling, &mut unobserved).unwrap().text;
    (text, session.tokens()[prompt.len()..].to_vec())
}

fn tokens_of(model: &Model, text: &str) -> Vec<Token> {
    model.tokenize(&format!("{PROMPT}{text}")).split_off(model.tokenize(PROMPT).len())
}

#[test]
fn forced_words_are_cut_as_the_tokenizer_cuts_them() {
    for model in ["smollm2", "gemma3"].map(load) {
        for text in [format!("{WORDS}:"), "Größe der Straße:".to_owned()] {
            let expected = (text.clone(), tokens_of(&model, &text));
            assert_eq!(answer(&model, &format!("\"{text}\""), |_| {}), expected);
        }
    }
}

#[test]
fn words_that_begin_alike_can_each_be_chosen() {
    let model = load("smollm2");
    let at_random = |seed| {
        answer(&model, r#"("number" | "numbat" | "numb") ":""#, |sampling| {
            (sampling.temperature, sampling.seed) = (100.0, Some(seed));
            (sampling.top_k, sampling.top_p, sampling.min_p) = (0, 1.0, 0.0);
        })
    };
    let texts: HashSet<String> = (0..24).map(|seed| at_random(seed).0).collect();
    assert_eq!(texts, ["number:", "numbat:", "numb:"].map(String::from).into());
}

#[test]
fn a_banned_token_stays_out_of_forced_words() {
    let model = load("smollm2");
    let banned = tokens_of(&model, " policy")[0];
    let ban = |sampling: &mut Sampling| sampling.logit_bias = vec![(banned, f32::NEG_INFINITY)];
    let (text, tokens) = answer(&model, &format!("\"{WORDS}\""), ban);
    assert!(text == WORDS && !tokens.contains(&banned), "{text} as {tokens:?}");
}

#[test]
fn a_string_that_the_model_did_not_expect_starts_with_no_stray_mark() {
    let model = load("smollm2-360m");
    // The model wants a number or a word, and so writes the space alone or is overruled at it.
    for prompt in
        ["Q: What is 2+2?\nA:", "The flight is number 5185.\nFlight number:", "1, 2, 3, 4,\n"]
    {
        for space in ["\" \"", "\"\""] {
            let mut sampling = Sampling::greedy(4);
            sampling.grammar = Some(format!(r#"root ::= {space} "\"" [^"]* "\"""#));
            let (mut session, prompt) = (stock(&model), model.tokenize(prompt));
            let text = session.complete(&prompt, &sampling, &mut unobserved).unwrap().text;
            let quote = &text[..=text.find('"').unwrap()];
            assert_eq!(session.tokens()[prompt.len()..][..1], model.tokenize(quote), "{text:?}");
        }
    }
}
