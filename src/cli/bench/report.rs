//! The benchmark's tables, and its picture.

use ripple_llama::eval::{
    bench::{LIMIT_TOKENS, Ratios, Row},
    summary::Spread,
};

use crate::cli::{
    svg::Panel,
    terminal::{self, bytes},
};

const MIB: f64 = (1 << 20) as f64;

pub fn spread(Spread { median, min, max }: Spread, unit: f64, ratio: String) -> String {
    let decimals = usize::from(median / unit < 100.0);
    let [median, min, max] = [median, min, max].map(|value| value / unit);
    format!("{median:.decimals$} ({min:.decimals$}-{max:.decimals$}){ratio}")
}

pub fn table(rows: &[Row]) -> String {
    let cells = |row: &Row| {
        let ratio = |field: fn(&Ratios) -> f64| {
            row.ratio_to_stock
                .as_ref()
                .map_or_else(String::new, |all| format!(" {:5.2}x", field(all)))
        };
        vec![
            row.name.clone(),
            spread(row.prompt_per_second, 1.0, ratio(|all| all.prompt_per_second)),
            spread(row.predicted_per_second, 1.0, ratio(|all| all.predicted_per_second)),
            bytes(row.bytes) + &ratio(|all| all.bytes),
            bytes(row.peak_bytes),
            spread(row.peak_rss, MIB, ratio(|all| all.peak_rss)),
            format!("{:.1}", row.seconds.median),
            format!("{:.2}", row.follow_up_seconds.median),
            match row.spill_bytes {
                0 => "-".into(),
                all => format!("{:.1}%", 100.0 * row.follow_up_read_bytes as f64 / all as f64),
            },
        ]
    };
    let first = format!("{} tokens", rows[0].tokens);
    let header = [
        &first,
        "prefill t/s",
        "decode t/s",
        "KV cache",
        "peak KV",
        "peak RSS MiB",
        "total s",
        "follow-up s",
        "of spill read",
    ];
    let table = terminal::table(&header, rows.iter().map(cells));
    if rows[0].ratio_to_stock.is_none() {
        return format!("\n{table}");
    }
    let (ours, limit) = (&rows[1], &rows[rows.len() - 1]);
    format!(
        "\n{table}the limit is stock after {LIMIT_TOKENS} tokens; {} ({}) decodes at {:.2} of it\n",
        ours.name,
        ours.backend,
        ours.predicted_per_second.median / limit.predicted_per_second.median
    )
}

/// Those of `--drafts` and `--cold`; nothing if there are none.
pub fn answers(rows: &[Row]) -> String {
    let mut lines = Vec::new();
    for row in rows {
        for same_work in row.answers.chunk_by(|a, b| a.work == b.work) {
            let plain = &same_work[0];
            lines.extend(same_work.iter().map(|answer| {
                let speed = answer.predicted_per_second;
                vec![
                    format!("{}, {:?}, {:?}", row.name, answer.work, answer.variant).to_lowercase(),
                    spread(speed, 1.0, String::new()),
                    format!("{:.2}", speed.median / plain.predicted_per_second.median),
                    answer.of_limit.map_or("-".into(), |ratio| format!("{:.2}", ratio.median)),
                    format!("{} of {}", answer.draft_n_accepted, answer.draft_n),
                    format!("{:.0}", answer.reads_per_token),
                    if answer.text == plain.text { "yes" } else { "no" }.into(),
                ]
            }));
        }
    }
    let header = [
        "answer",
        "decode t/s",
        "of plain",
        "of the limit",
        "right guesses",
        "reads a token",
        "same text",
    ];
    if lines.is_empty() {
        String::new()
    } else {
        format!("\n{}", terminal::table(&header, lines.into_iter()))
    }
}

/// What is on GPUs and workers, and what it took to generate `tokens` there; nothing if there are none.
pub fn transfers(rows: &[Row], tokens: u32) -> String {
    if rows.iter().all(|row| row.counts.uploads == 0) {
        return String::new();
    }
    let mean = |total: usize| format!("{:.1}", total as f64 / f64::from(tokens));
    let cells = |Row { name, counts, device_bytes, .. }: &Row| {
        vec![
            name.clone(),
            mean(counts.uploads),
            bytes(counts.uploaded_bytes / tokens as usize),
            mean(counts.downloads),
            bytes(counts.downloaded_bytes / tokens as usize),
            mean(counts.splits),
            counts.graphs.to_string(),
            bytes(*device_bytes),
        ]
    };
    let header = [
        "for a token",
        "uploads",
        "uploaded",
        "downloads",
        "downloaded",
        "graph splits",
        "graphs built in all",
        "KV on devices",
    ];
    format!("\n{}", terminal::table(&header, rows.iter().map(cells)))
}

pub fn panels(rows: &[Row]) -> [Panel; 3] {
    let panel = |label: &str, value: fn(&Row) -> f64| {
        Panel::lines(
            "tokens in the prompt",
            label,
            rows.iter().map(|row| (row.name.clone(), Some(row.tokens as f64), value(row))),
        )
    };
    [
        panel("decode, tokens/s", |row| row.predicted_per_second.median),
        panel("prefill, tokens/s", |row| row.prompt_per_second.median),
        panel("peak RSS, MiB", |row| row.peak_rss.median / MIB),
    ]
}
