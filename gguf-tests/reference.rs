//! Against results from elsewhere: kvpress, a float32 prototype, and transformers.

use std::fs;

use ripple_llama::{
    Budget, BudgetOf, Method, Token,
    internal::{Template, TemplateInputs, mean_kl, spearman},
};

use crate::support::*;

#[test]
#[ignore = "needs RIPPLE_LLAMA_DATA"]
fn the_published_methods_keep_the_rows_that_kvpress_keeps() {
    let reference = json(data("reference/kvpress-smollm2.json"));
    let model = smollm2_f16();
    let [prompt, tail]: [Vec<Token>; 2] = ["prompt", "tail"].map(|key| parse(&reference[key]));
    assert_eq!(model.tokenize(reference["prompt_text"].as_str().unwrap()), prompt);
    let run = |method, attention| {
        let mut session = session(&model, None, |s| {
            (s.method, s.attention) = (method, attention);
            (s.budget, s.budget_of) = (Budget::Share(0.25), BudgetOf::Prompt);
        });
        read(&mut session, &prompt);
        (session.kept(), session.feed(&tail).unwrap())
    };

    let (_, full) = run(Method::Full, STORES[0]);
    for (logits, top) in full.iter().zip(parse::<Vec<Vec<(usize, f32)>>>(&reference["full"]["top"]))
    {
        let total = logits.iter().map(|&logit| f64::from(logit).exp()).sum::<f64>().ln() as f32;
        assert!(
            top.iter().all(|&(token, expected)| (logits[token] - total - expected).abs() < 0.1)
        );
    }
    for (key, method) in [
        ("snapkv", Method::SnapKv),
        ("streaming", Method::StreamingLlm),
        ("h2o", Method::H2o),
        ("tova", Method::Tova),
        ("keydiff", Method::KeyDiff),
    ] {
        for attention in STORES {
            let (kept, logits) = run(method, attention);
            let same = overlap(&parse::<Vec<_>>(&reference[key]["kept"]), &kept);
            let kl = mean_kl(&full, &logits) / reference[key]["kl"].as_f64().unwrap();
            eprintln!("{method} on {attention:?}: {same:.4} of the positions, {kl:.3} of the KL");
            assert!(
                same >= 0.98 && (kl - 1.0).abs() < 0.1,
                "{method} on {attention:?}: {same}, {kl}"
            );
        }
    }
}

#[test]
#[ignore = "needs RIPPLE_LLAMA_DATA"]
fn the_default_profile_ranks_layers_as_real_damage_does() {
    let reference = json(data("reference/layers-smollm2.json"));
    let ours: Vec<f64> = (0..30).map(|layer| SMOLLM2_PROFILE.sensitivity(layer).unwrap()).collect();
    let correlation = spearman(&ours, &parse::<Vec<f64>>(&reference["damage"])).unwrap();
    eprintln!("Spearman {correlation:.3}");
    assert!(correlation >= 0.8, "{correlation}");
}

#[test]
#[ignore = "needs RIPPLE_LLAMA_DATA"]
fn templates_render_as_transformers_renders_them() {
    let folder = data("templates");
    let list = |folder| fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    assert_eq!(list(folder.clone()).count(), 12);
    for model in list(folder) {
        let config = json(model.join("tokenizer_config.json"));
        let source = fs::read_to_string(model.join("chat_template.jinja"))
            .unwrap_or_else(|_| parse(&config["chat_template"]));
        let clock = json(model.join("meta.json"))["clock_unix_secs"].as_i64().unwrap_or(0);
        let ends = ["bos_token", "eos_token"].map(|name| {
            config[name].get("content").unwrap_or(&config[name]).as_str().unwrap_or_default()
        });
        let template = Template::new(&source, ends).unwrap();
        // The cases were made in UTC, and llama.cpp tells the local time.
        let clock = chrono::DateTime::from_timestamp(clock, 0).unwrap().naive_utc();
        let clock = clock.and_local_timezone(chrono::Local).unwrap().timestamp();
        for case in list(model.join("cases")) {
            let mut variables = json(&case)["input"].as_object().unwrap().clone();
            let mut take = |name| variables.remove(name).unwrap_or_default();
            let mut inputs = TemplateInputs::new(take("messages"), clock);
            inputs.tools = take("tools").as_array().cloned().unwrap_or_default();
            inputs.add_generation_prompt = take("add_generation_prompt") == true;
            inputs.variables = variables;
            let expected =
                model.join("expected").join(case.with_extension("txt").file_name().unwrap());
            assert_eq!(
                template.apply(&inputs).unwrap().0.prompt,
                fs::read_to_string(expected).unwrap(),
                "{case:?}"
            );
        }
    }
}
