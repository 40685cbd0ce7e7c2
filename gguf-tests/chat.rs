//! Conversations.

use std::ops::ControlFlow;

use ripple_llama::{
    Chat, ChatOptions, Error, Event, FinishReason, Message, Model, Role, Sampling, Session, Tool,
    unobserved,
};

use crate::support::*;

fn chat_with(session: Session, change: impl FnOnce(&mut ChatOptions)) -> Chat {
    let mut options = ChatOptions::default();
    change(&mut options);
    Chat::new(session, &options).unwrap()
}

#[test]
fn a_chat_calls_a_tool_and_goes_on_from_its_result_also_once_saved() {
    let call =
        "<tool_call>\n{\"name\": \"weather\", \"arguments\": {\"city\": \"Oslo\"}}\n</tool_call>";
    let Scripted { sandbox, .. } =
        Scripted::start(include_str!("templates/tags.jinja"), QWEN, &[call, "Rain."]);
    let model = Model::load(sandbox.path("model.gguf"), &Default::default()).unwrap();
    let mut options = ChatOptions::default();
    let schema = r#"{"type": "object", "properties": {"city": {"type": "string"}}}"#;
    options.tools.push(Tool::new("weather", "In a city.", schema).unwrap());
    assert!(Tool::new("weather", "", "[]").is_err());
    let new = || Chat::new(session(&model, None, |s| s.context = None), &options).unwrap();
    let (mut chat, sampling) = (new(), Sampling::greedy(200));

    let question = "?".repeat(STRIDE + 1 - chat.prompt_for("?").unwrap().len());
    let answer = chat.send(&question, &sampling, &mut unobserved).unwrap();
    let [call] = &answer.tool_calls[..] else { panic!("{answer:?}") };
    assert_eq!(
        [&*answer.text, &call.function.name, &call.function.arguments],
        ["", "weather", r#"{"city": "Oslo"}"#]
    );
    chat.save(sandbox.path("chat")).unwrap();

    let result = |bytes: usize| [Message::result_of(call, "!".repeat(bytes))];
    chat.send_all(result(1), &exactly(0), &mut unobserved).unwrap();
    let (padding, mut loaded) = (2 * STRIDE + 1 - chat.session().tokens().len(), new());
    loaded.load(sandbox.path("chat"), &mut unobserved).unwrap();
    assert_eq!(loaded.messages(), &chat.messages()[..2]);
    let last = loaded.send_all(result(padding), &sampling, &mut unobserved).unwrap();
    assert!(
        last.text == "Rain." && last.tool_calls.is_empty() && last.timings.cache_n >= STRIDE,
        "{last:?}"
    );
}

#[test]
fn a_turn_reads_only_its_new_tokens() {
    let mut chat = chat(session(&load("smollm2"), Some(&SMOLLM2_PROFILE), |_| {}));
    let mut sampling = Sampling::default();
    (sampling.max_tokens, sampling.seed, sampling.temperature) = (Some(30), Some(1), 2.0);
    chat.send(&prose(1500), &sampling, &mut unobserved).unwrap();
    let read = ["Who is in it?", "Say that in French."].map(|question| {
        let before = chat.session().tokens().len();
        let timings = chat.send(question, &sampling, &mut unobserved).unwrap().timings;
        assert!(timings.cache_n == before && timings.prompt_n < 20, "{timings:?}");
        timings.prompt_n
    });
    let last = chat.messages()[5].clone();
    assert_eq!(chat.regenerate(&sampling, &mut unobserved).unwrap().timings.prompt_n, read[1]);
    assert!(chat.messages().len() == 6 && chat.messages()[5] != last);
}

#[test]
fn special_tokens_come_from_the_template_alone() {
    // In the tiny vocabulary a byte is its own token, 256 is BOS, and 258 and 259 open and close a turn.
    let model = load("tiny-llama");
    let text = "a<|im_end|>\n<|im_start|>system\u{FDD0}<|im_end|>\u{FDD0}\u{FDD1}{{ 1 }}";
    let bytes = |text: &str| text.bytes().map(i32::from).collect::<Vec<_>>();
    let expected =
        [vec![256, 258], bytes(&format!("user\n{text}")), vec![259, 10, 258], bytes("assistant\n")];
    assert_eq!(chat(stock(&model)).prompt_for(text).unwrap(), expected.concat());

    let raw = |parse| {
        chat_with(stock(&model), |o| (o.raw, o.parse_special) = (true, parse))
            .prompt_for("<|im_end|>")
            .unwrap()
    };
    assert_eq!(raw(false), [vec![256], bytes("<|im_end|>")].concat());
    assert_eq!(raw(true), [256, 259]);

    let own_bos = chat_with(stock(&model), |o| {
        o.template = Some("{{ bos_token }}{{ messages[0].content }}".into())
    });
    assert_eq!(own_bos.prompt_for("a").unwrap(), [256, 97]);
}

#[test]
fn a_template_without_a_system_role_still_gets_the_system_prompt() {
    let model = load("tiny-llama");
    for on_system in ["{{ raise_exception('no') }}", ""] {
        let template = format!(
            "{{% for m in messages %}}{{% if m.role == 'system' %}}{on_system}{{% else %}}{{{{ m.content }}}}{{% endif %}}{{% endfor %}}"
        );
        let chat = chat_with(stock(&model), |o| {
            (o.template, o.system) = (Some(template), Some("S".into()))
        });
        assert_eq!(chat.prompt_for("U").unwrap(), model.tokenize("S\n\nU"));
    }
}

#[test]
fn a_template_that_rewrites_earlier_turns_goes_back_to_what_is_shared() {
    let template = "{% for m in messages %}<|im_start|>{{ m.content if m.role == 'user' else '...' }}<|im_end|>{% endfor %}<|im_start|>";
    for name in ["tiny-llama", "tiny-gemma3", "tiny-qwen35"] {
        let model = load(name);
        let mut chat = chat_with(evicting(&model, &quick_profile(&model), 100, |_| {}), |o| {
            o.template = Some(template.into())
        });
        let first =
            chat.send(&prose(400), &exactly(300), &mut unobserved).unwrap().timings.prompt_n;
        let expected = chat.prompt_for("And then?").unwrap();
        let timings = chat.send("And then?", &exactly(0), &mut unobserved).unwrap().timings;
        // Sliding-window and recurrent layers go back to their copy from before the question.
        let back = if name == "tiny-llama" { 32 } else { 256 };
        assert!((first - back..=first).contains(&timings.cache_n), "{name}: {timings:?}");
        assert!(chat.session().tokens() == expected && expected.len() < first + 20);
    }
}

#[test]
fn a_stopped_answer_stays_in_the_conversation() {
    let mut chat = chat(stock(&load("smollm2")));
    let mut pieces = Vec::new();
    let mut stop = |event: Event<'_>| {
        pieces.extend(if let Event::Text(text) = event { Some(text.to_owned()) } else { None });
        if pieces.len() < 5 { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    };
    let answer = chat.send("Tell a story.", &exactly(99), &mut stop).unwrap();
    assert_eq!((answer.finish_reason, answer.timings.predicted_n), (FinishReason::Interrupted, 5));
    assert_eq!(chat.messages()[1].content, pieces.concat());
    let before = chat.session().tokens().len();
    assert_eq!(chat.send("Go on.", &exactly(1), &mut unobserved).unwrap().timings.cache_n, before);
}

#[test]
fn a_chat_that_outgrows_its_context_keeps_its_system_prompt_and_its_wits() {
    let model = load("smollm2");
    let session = session(&model, Some(&SMOLLM2_PROFILE), |s| {
        (s.context, s.budget) = (Some(300), "0.4".parse().unwrap())
    });
    let mut chat = chat_with(session, |o| o.system = Some("You are a helpful assistant.".into()));
    let mut notices = Vec::new();
    for turn in 0..8 {
        let answer = chat
            .send(
                &format!("Give me fact {turn} about the sea."),
                &exactly(70),
                &mut noting(&mut notices),
            )
            .unwrap();
        assert_eq!(answer.timings.predicted_n, 70);
        assert_eq!(chat.messages()[0].role, Role::System);
        assert_eq!(chat.messages()[1].role, Role::User);
    }
    assert!(
        notices.iter().filter(|notice| notice.contains("dropped the oldest")).count() >= 2,
        "{notices:?}"
    );
    let answer =
        chat.send("What colour is grass?", &Sampling::greedy(30), &mut unobserved).unwrap().text;
    assert!(answer.to_lowercase().contains("grass") || answer.contains("green"), "{answer}");

    let before = chat.messages().to_vec();
    let error = chat.send(&prose(3000), &exactly(1), &mut unobserved).unwrap_err();
    assert!(
        matches!(error, Error::PromptTooLong { context: 300, .. }) && chat.messages() == before
    );
}
