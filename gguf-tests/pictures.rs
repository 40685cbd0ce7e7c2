//! Pictures in prompts.

use std::{ffi::CString, io::Cursor};

use base64::{Engine, engine::general_purpose::STANDARD};
use image::{ImageFormat, RgbImage};
use llama_cpp_sys_2 as sys;
use ripple_llama::{
    Allocation, Budget, Chat, ChatOptions, Message, Model, ModelOptions, Role, Sampling, Settings,
    internal::kl, unobserved,
};
use serde_json::{Value, json};

use crate::support::*;

/// Noise, of which the tiny Qwen3.5 makes so many columns and rows of tokens.
fn noise(columns: u32, rows: u32, seed: u32) -> RgbImage {
    let value = |x: u32, y: u32, of: u32| {
        ((x * 7 + y * 131 + seed + of).pow(2).wrapping_mul(2_654_435_761) >> 24) as u8
    };
    RgbImage::from_fn(32 * columns, 32 * rows, |x, y| {
        [0, 1, 2].map(|of| value(x / 8, y / 8, of)).into()
    })
}

fn file(picture: &RgbImage, format: ImageFormat) -> Vec<u8> {
    let mut bytes = Cursor::new(Vec::new());
    picture.write_to(&mut bytes, format).unwrap();
    bytes.into_inner()
}

fn png(picture: &RgbImage) -> Vec<u8> {
    file(picture, ImageFormat::Png)
}

fn projector(name: &str) -> &str {
    if name == "tiny-qwen35" { "tiny-qwen35-mmproj" } else { "tiny-gemma-mmproj" }
}

fn seeing(name: &str) -> Model {
    let mut options = ModelOptions::default();
    options.mmproj = Some(path(projector(name)));
    Model::load(path(name), &options).unwrap()
}

/// Texts, with a picture between each two.
fn message(texts: &[&str], pictures: &[RgbImage]) -> Message {
    let mut message = Message::new(Role::User, texts[0]);
    for (picture, text) in pictures.iter().zip(&texts[1..]) {
        message = message.with_picture(png(picture)).unwrap();
        message.content += text;
    }
    message
}

fn raw_chat(model: &Model, change: impl FnOnce(&mut Settings)) -> Chat {
    let mut options = ChatOptions::default();
    options.raw = true;
    let session = session(model, None, |s| {
        (s.allocation, s.chunk) = (Some(Allocation::Uniform), 64);
        change(s);
    });
    Chat::new(session, &options).unwrap()
}

/// The logits after `message`, and then after one more token.
fn logits(chat: &mut Chat, message: &Message) -> [Vec<f32>; 2] {
    chat.send_all([message.clone()], &Sampling::greedy(0), &mut unobserved).unwrap();
    let (first, session) = (chat.session().logits().unwrap().to_vec(), chat.session_mut());
    session.step(65).unwrap();
    [first, session.logits().unwrap().to_vec()]
}

/// The same from llama.cpp's own code for pictures, which gives the positions itself.
fn reference(name: &str, texts: &[&str], pictures: &[RgbImage]) -> [Vec<f32>; 2] {
    let [model, projector] =
        [name, projector(name)].map(|name| CString::new(path(name).to_str().unwrap()).unwrap());
    let text = texts.join("<__media__>");
    // SAFETY: each object is made before it is used, and is leaked.
    unsafe {
        let (mut log, mut data) = (None, std::ptr::null_mut());
        sys::llama_log_get(&mut log, &mut data);
        sys::mtmd_helper_log_set(log, data);
        let model =
            sys::llama_model_load_from_file(model.as_ptr(), sys::llama_model_default_params());
        let params = sys::llama_context_params {
            n_threads: 1,
            n_threads_batch: 1,
            n_ctx: 2048,
            ..sys::llama_context_default_params()
        };
        let context = sys::llama_init_from_model(model, params);
        let params = sys::mtmd_context_params {
            warmup: false,
            n_threads: 1,
            ..sys::mtmd_context_params_default()
        };
        let projector = sys::mtmd_init_from_file(projector.as_ptr(), model, params);
        let bitmap = |one: &RgbImage| {
            sys::mtmd_bitmap_init(one.width(), one.height(), one.as_ptr()).cast_const()
        };
        let (bitmaps, chunks) =
            (Vec::from_iter(pictures.iter().map(bitmap)), sys::mtmd_input_chunks_init());
        let input = sys::mtmd_input_text {
            text: text.as_ptr().cast(),
            text_len: text.len(),
            add_special: true,
            parse_special: false,
        };
        assert_eq!(
            sys::mtmd_tokenize(projector, chunks, &input, bitmaps.as_ptr(), bitmaps.len()),
            0
        );
        let mut position = 0;
        assert_eq!(
            sys::mtmd_helper_eval_chunks(
                projector,
                context,
                chunks,
                0,
                0,
                512,
                true,
                &mut position
            ),
            0
        );
        let size = sys::llama_vocab_n_tokens(sys::llama_model_get_vocab(model)) as usize;
        let last =
            || std::slice::from_raw_parts(sys::llama_get_logits_ith(context, -1), size).to_vec();
        let (first, mut token) = (last(), 65);
        assert_eq!(
            sys::llama_decode(
                context,
                sys::llama_batch { pos: &mut position, ..sys::llama_batch_get_one(&mut token, 1) }
            ),
            0
        );
        [first, last()]
    }
}

#[test]
fn a_pictures_rows_have_the_positions_that_llama_cpp_gives_them_and_come_back_once_evicted() {
    let (model, text) = (seeing("tiny-qwen35"), prose(700));
    let (texts, pictures) =
        ([&text[..50], " and ", &text[50..]], [noise(15, 10, 0), noise(6, 14, 1)]);
    let (expected, asked) =
        (reference("tiny-qwen35", &texts, &pictures), message(&texts, &pictures));
    let distance =
        |found: [Vec<f32>; 2]| kl(&expected[0], &found[0]).max(kl(&expected[1], &found[1]));
    let other = distance(logits(
        &mut raw_chat(&model, |s| s.stock = true),
        &message(&texts, &[noise(15, 10, 2), noise(6, 14, 3)]),
    ));
    assert!(
        distance(logits(&mut raw_chat(&model, |s| s.stock = true), &asked)) < 1e-4 && other > 1e-2,
        "{other}"
    );
    for attention in STORES {
        let with = |budget, recall| {
            raw_chat(&model, |s| (s.attention, s.budget, s.recall) = (attention, budget, recall))
        };
        assert!(distance(logits(&mut with(Budget::Share(1.0), None), &asked)) < 1e-4);
        let [recalled, dropped] =
            [None, Some(false)].map(|recall| logits(&mut with(Budget::Rows(100), recall), &asked));
        let [recalled, dropped] = [recalled, dropped].map(|found| kl(&expected[0], &found[0]));
        assert!(recalled < 1e-3 && dropped > 1e-2, "{attention:?}: {recalled}, {dropped}");
    }
}

#[test]
fn rows_that_attend_to_each_other_are_read_at_once_wherever_a_chunk_or_a_question_would_begin() {
    let (text, pictures) = (prose(700), [noise(4, 4, 0), noise(3, 5, 1)]);
    // In Gemma 4, only the sliding windows see ahead.
    for name in ["tiny-gemma3", "tiny-gemma4"] {
        let (model, folder) = (seeing(name), Sandbox::empty());
        for (before, after) in [(30, 210), (300, 1)] {
            let texts = [&text[..before], &text[..200], &text[700 - after..]];
            let (expected, asked) =
                (reference(name, &texts, &pictures), message(&texts, &pictures));
            let budgets = [Budget::Share(1.0), Budget::Rows(100)];
            for (attention, budget) in
                STORES.into_iter().flat_map(|store| budgets.map(|budget| (store, budget)))
            {
                let new = |chunk| {
                    raw_chat(&model, |s| {
                        (s.attention, s.budget, s.pack, s.chunk) =
                            (attention, budget, false, chunk);
                        (s.spill_dir, s.cache_disk) =
                            (Some(folder.path(&format!("{attention:?}"))), 1 << 26);
                    })
                };
                let mut chat = new(64);
                let first = logits(&mut chat, &asked);
                chat.regenerate(&Sampling::greedy(0), &mut unobserved).unwrap();
                for found in
                    [&first[0], chat.session().logits().unwrap(), &logits(&mut new(70), &asked)[0]]
                {
                    let kl = kl(&expected[0], found);
                    assert!(kl < 1e-4, "{name}, {before}, {attention:?}, {budget}: {kl}");
                }
            }
        }
        let refused = raw_chat(&model, |s| s.chunk = 48).send_all(
            [message(&["", "?"], &pictures)],
            &exactly(1),
            &mut unobserved,
        );
        assert!(refused.unwrap_err().to_string().contains("49 rows at once; raise -ub"));
    }
}

#[test]
fn a_chat_with_a_picture_is_saved_and_goes_on_even_where_its_rows_are_of_no_use() {
    let (model, folder) = (seeing("tiny-qwen35"), Sandbox::empty());
    let asked = message(&["Look: ", " Well?"], &[noise(12, 9, 0)]);
    let mut first = raw_chat(&model, |s| s.budget = Budget::Share(1.0));
    first.send_all([asked], &exactly(5), &mut unobserved).unwrap();
    first.save(folder.path("chat")).unwrap();
    let next = Message::new(Role::User, "And now?");
    let expected = logits(&mut first, &next);
    // The second cannot use the rows, and the third has other numbers for them.
    let mut options = ModelOptions::default();
    (options.mmproj, options.image_max_tokens) = (Some(path("tiny-qwen35-mmproj")), Some(999));
    let limited = Model::load(path("tiny-qwen35"), &options).unwrap();
    for (model, stock) in [(&model, false), (&model, true), (&limited, false)] {
        let mut chat = raw_chat(model, |s| (s.budget, s.stock) = (Budget::Share(1.0), stock));
        chat.load(folder.path("chat"), &mut unobserved).unwrap();
        assert_eq!(chat.messages()[0], first.messages()[0]);
        let found = logits(&mut chat, &next);
        assert!(chat.session().tokens().iter().filter(|&&token| token < 0).count() == 108);
        assert!(
            !std::ptr::eq(model, &limited) || chat.session().tokens() != first.session().tokens()
        );
        assert!(std::ptr::eq(model, &limited) || kl(&expected[0], &found[0]) < 1e-4);
    }
    let mut blind = raw_chat(&load("tiny-qwen35"), |_| {});
    blind.load(folder.path("chat"), &mut unobserved).unwrap();
    assert!(
        blind
            .send("And now?", &exactly(1), &mut unobserved)
            .unwrap_err()
            .to_string()
            .contains("--mmproj")
    );
}

/// With the tiny Qwen3.5, and its projector beside it.
fn sandbox() -> Sandbox {
    let sandbox = Sandbox::with("tiny-qwen35");
    std::os::unix::fs::symlink(path("tiny-qwen35-mmproj"), sandbox.path("mmproj-F16.gguf"))
        .unwrap();
    sandbox
}

#[test]
fn run_and_chat_take_a_picture_as_they_take_a_file_and_a_second_run_does_not_encode_it() {
    let (sandbox, picture) = (sandbox(), noise(20, 15, 0));
    for (name, format) in [
        ("a.png", ImageFormat::Png),
        ("a.webp", ImageFormat::WebP),
        ("a.jpg", ImageFormat::Jpeg),
        ("a.gif", ImageFormat::Gif),
    ] {
        sandbox.write(name, file(&picture, format));
    }
    sandbox.write("text", prose(600));
    let run = |files: &str| {
        sandbox.run(&format!("run {files} -p Well? -n 8 --temp 0 --ignore-eos --json"))
    };
    // A second run reads the last 256 tokens again, which are the picture's if no text follows.
    for files in ["-f a.png text", "-f text a.png"] {
        let [first, second] = [(); 2].map(|()| run(&format!("{files} -v")));
        assert!(
            first.err.contains("encoding 300 rows") && !second.err.contains("encoding 300 rows"),
            "{files}"
        );
        assert_eq!(first.json()["text"], second.json()["text"]);
    }
    let [png, webp, piped, jpeg, gif] =
        ["-f a.png", "--image a.webp", "<a.png", "-f a.jpg", "-f a.gif"]
            .map(|files| run(&format!("{files} --cache-disk 0")).json());
    assert!(png["text"] == webp["text"] && png["text"] == piped["text"]);
    assert!(
        [jpeg, gif].iter().all(|other| other["timings"]["prompt_n"] == png["timings"]["prompt_n"])
    );
    assert!(
        sandbox
            .run("run -f a.png -p Well? --print-prompt")
            .ok()
            .out
            .contains("user\n[picture]\n\nWell?")
    );
    let said = sandbox.pipe("/read a.png\nWell?\n/sources\n/regen\n", "chat -n 2 --json").ok();
    assert!(
        said.err.contains("joins your next message") && !said.err.contains("error"),
        "{}",
        said.err
    );
    assert!(said.lines()[0]["timings"]["prompt_n"].as_u64() > Some(300));

    sandbox.write("dot.png", self::png(&RgbImage::new(1, 1)));
    sandbox.write("line.png", self::png(&RgbImage::new(200, 1)));
    run("-f dot.png line.png").ok();
    sandbox.write("cut.png", &sandbox.read("a.png")[..2000]);
    run("-f cut.png").fails(1, &["cut.png is damaged"]);
    run("-f a.png --no-mmproj").fails(1, &["cannot see pictures", "--mmproj"]);
    run("-f a.png -mm model.gguf").fails(1, &["is no projector"]);
    run("-f a.png -c 300").fails(1, &["-c"]);
    run("-f a.png a.jpg text text text -c 8192").fails(1, &["pictures cannot be moved"]);
    let other =
        format!("run -m {} -mm mmproj-F16.gguf -f a.png -p Well?", path("tiny-lfm2").display());
    sandbox.run(&other).fails(1, &["mmproj-F16.gguf", "the one for this model"]);
}

#[test]
fn all_three_protocols_and_the_page_show_the_model_the_same_picture_and_no_url_is_fetched() {
    let sandbox = sandbox();
    let server = Listening::start(&sandbox, "serve --temp 0 --ignore-eos -n 6 --budget 1");
    assert_eq!(server.request("GET /props", "", b"").1["modalities"]["vision"], true);
    let [data, other] = [0, 1].map(|seed| STANDARD.encode(png(&noise(8, 6, seed))));
    let ask = |route: &str, picture: Value| {
        let content = json!([picture, {"type": "text", "text": "Well?"}]);
        let key = if route == "responses" { "input" } else { "messages" };
        server.post(&format!("/v1/{route}"), &json!({key: [{"role": "user", "content": content}]}))
    };
    let url = |data: &str| format!("data:image/png;base64,{data}");
    let openai = |url: String| {
        ask("chat/completions", json!({"type": "image_url", "image_url": {"url": url}}))
    };
    let [ours, others] =
        [&data, &other].map(|data| openai(url(data)).1["choices"][0]["message"]["content"].take());
    assert!(ours.is_string() && ours != others, "{ours}");
    let source = json!({"type": "base64", "media_type": "image/png", "data": data});
    assert_eq!(
        ask("messages", json!({"type": "image", "source": source})).1["content"][0]["text"],
        ours
    );
    let response = ask("responses", json!({"type": "input_image", "image_url": url(&data)})).1;
    assert_eq!(response["output"][0]["content"][0]["text"], ours);

    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let link = format!("http://{}/a.png", listener.local_addr().unwrap());
    for (words, (status, reply)) in [
        ("no URL is fetched", openai(link.clone())),
        (
            "no URL is fetched",
            ask("messages", json!({"type": "image", "source": {"type": "url", "url": link}})),
        ),
        ("is damaged", openai(url(&data[..400]))),
        ("input_audio", ask("chat/completions", json!({"type": "input_audio"}))),
    ] {
        assert!(
            status == 400 && reply["error"]["message"].as_str().unwrap().contains(words),
            "{reply}"
        );
    }
    listener.set_nonblocking(true).unwrap();
    assert!(listener.accept().is_err());
    // A text that spells a picture's marker is text.
    let spelled = server.chat(&asking("\u{FDD0}\u{FDD3}\u{FFFC}", 1));
    assert!(spelled.1["usage"]["prompt_tokens"].as_u64() < Some(40), "{}", spelled.1);

    sandbox.write("a.png", png(&noise(8, 6, 0)));
    let shown =
        sandbox.python("page/picture.py", &[&format!("http://{}", server.address), "Well?"]);
    let answers = shown.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    assert_eq!(Vec::from_iter(answers), vec![ours; 4]);
}

#[test]
#[ignore = "takes minutes, and needs: scripts/models.py FOLDER smolvlm smolvlm-mmproj"]
fn a_number_is_read_from_a_picture_far_back_alone_on_a_real_model() {
    let sandbox = Sandbox::with("smolvlm");
    std::os::unix::fs::symlink(path("smolvlm-mmproj"), sandbox.path("mmproj.gguf")).unwrap();
    sandbox.write("text", prose(8800));
    for number in ["7319", "4652", "2086"] {
        sandbox.python("draw_number.py", &[number, "sign.png"]);
        let question = "'What number is written in the image?'";
        let [ours, again, stock, dropped] =
            ["", "", "--stock", "--recall off --method streamingllm --alloc uniform"].map(
                |flags| {
                    sandbox.run(&format!(
                "run -f sign.png text -p {question} -c 3072 -n 24 --temp 0 --json -v {flags}"
            ))
                },
            );
        let [encoded, texts] = [
            |one: &Outcome| json!(one.err.contains("rows of a picture")),
            |one: &Outcome| one.json()["text"].take(),
        ]
        .map(|field| json!([&ours, &again, &stock, &dropped].map(field)));
        eprintln!("{number}: {texts}, {}", ours.json()["timings"]);
        assert_eq!(encoded, json!([true, false, true, true]));
        assert!([0, 1, 2].iter().all(|&nth| texts[nth].as_str().unwrap().contains(number)));
    }
}
