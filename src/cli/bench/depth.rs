//! `bench --depth`: speed far into a text, beside stock llama.cpp with each type of cache.

use anyhow::Result;
use ripple_llama::{
    Drafting, Error, Model, Session, Settings, Token,
    eval::{
        Contender,
        bench::depth::{self, PROMPT, Speeds},
        summary::Spread,
    },
    internal,
};
use serde::Serialize;
use serde_json::json;

use super::{Args, report::spread};
use crate::cli::{
    setup,
    terminal::{self, Display},
};

#[derive(Serialize)]
struct Row {
    name: String,
    depth: usize,
    #[serde(flatten)]
    speeds: Speeds<Spread>,
}

pub fn main(args: &Args, model: &Model, text: &str) -> Result<()> {
    let text = model.tokenize(text);
    if text.is_empty() {
        return Err(Error::Invalid("the text is empty; give one with -f, or none".into()).into());
    }
    let mut rows = Vec::new();
    for &depth in &args.depth {
        rows.extend(at_depth(args, model, &text, depth as usize)?);
    }
    let (name, threads) = (model.name(), args.session.settings().thread_count());
    if args.json {
        return terminal::print_json(&json!({
            "model": name, "threads": threads, "prompt": PROMPT, "generated": args.predict, "results": rows,
        }));
    }
    terminal::print(format_args!(
        "{name}, {threads} threads, {PROMPT} tokens read and {} generated; {}\n",
        args.predict,
        args.runs()
    ))?;
    rows.chunk_by(|a, b| a.depth == b.depth).try_for_each(|rows| terminal::print(table(rows)))?;
    terminal::print("the limit is stock on an empty cache\n")
}

fn at_depth(args: &Args, model: &Model, text: &[Token], depth: usize) -> Result<Vec<Row>> {
    let (mut ours, needed) =
        (args.session.settings(), depth::context(depth, args.predict as usize));
    if *ours.context.get_or_insert(needed) < needed {
        let problem = format!("this benchmark needs a context of {needed}");
        return Err(Error::Invalid(format!("{problem}; raise -c, or lower --depth")).into());
    }
    ours.drafting = Drafting::None;
    let stock: Contender = "stock".parse()?;
    let mut limit = stock.settings(&ours, ours.budget);
    let named = |one: &Contender| (one.to_string(), one.settings(&ours, ours.budget));
    let mut contenders: Vec<_> = [&stock].into_iter().chain(&args.beside).map(named).collect();
    contenders.retain(|(name, settings)| {
        let check = Session::check(model, settings);
        !(args.no_stock && settings.stock)
            && check
                .map_err(|error| terminal::notice(&format_args!("{name} is left out: {error}")))
                .is_ok()
    });
    if args.session.budget.cache.cache_disk.is_none() && !ours.stock {
        ours.cache_disk = internal::DEFAULT_CACHE_DISK;
    }
    contenders.insert(0, (format!("{} {}", ours.method, ours.budget), ours));

    let (named, all) =
        (args.session.budget.cache.profile.as_deref(), contenders.iter().map(|one| &one.1));
    let profile = setup::profile(model, &args.session.model, named, all)?;
    limit.context = Some(depth::context(0, args.predict as usize).min(needed));
    let mut limit = Session::new(model, &limit, None)?;
    let text: Vec<Token> = text.iter().copied().cycle().take(needed).collect();
    // One at a time, so that this needs no more memory than the full cache does.
    let measure = |(name, settings): (String, Settings)| -> Result<Row> {
        let mut session = setup::announced(model, &settings, profile.as_ref())?;
        let mut run = |_| {
            let mut display = Display::new("reading");
            depth::run(&mut session, &mut limit, &text, depth, &mut |event| display.show(event))
        };
        let runs = (0..args.repetitions).map(&mut run).collect::<Result<Vec<_>, _>>()?;
        Ok(Row { name, depth, speeds: Speeds::of(&runs) })
    };
    contenders.into_iter().map(measure).collect()
}

fn table(rows: &[Row]) -> String {
    let cells = |Row { name, speeds, .. }: &Row| {
        vec![
            name.clone(),
            spread(speeds.prompt_per_second, 1.0, String::new()),
            format!("{:.2}", speeds.prompt_of_limit.median),
            spread(speeds.predicted_per_second, 1.0, String::new()),
            format!("{:.2}", speeds.predicted_of_limit.median),
            speeds.question_seconds.map_or("-".into(), |time| format!("{:.1}", time.median)),
            terminal::bytes(speeds.bytes),
        ]
    };
    let first = format!("after {} tokens", rows[0].depth);
    let header = [
        &first,
        "prefill t/s",
        "of the limit",
        "decode t/s",
        "of the limit",
        "question s",
        "KV cache",
    ];
    format!("\n{}", terminal::table(&header, rows.iter().map(cells)))
}
