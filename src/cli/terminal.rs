//! Results on stdout; notices, errors and progress on stderr; and Ctrl-C.

use std::{
    fmt,
    io::{self, IsTerminal, Write},
    ops::ControlFlow,
    sync::{
        Arc, LazyLock, Mutex,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use anyhow::Result;
use console::style;
use indicatif::{HumanDuration, ProgressBar, ProgressState, ProgressStyle};
use ripple_llama::Event;
use signal_hook::{consts, flag};

/// Whether Ctrl-C ends the process, as it does unless [`Interruptible`] work is running.
static LETHAL: LazyLock<Arc<AtomicBool>> = LazyLock::new(|| Arc::new(AtomicBool::new(true)));

/// The same for SIGTERM, which only a server waits for.
static TERM_IS_LETHAL: LazyLock<Arc<AtomicBool>> =
    LazyLock::new(|| Arc::new(AtomicBool::new(true)));

pub fn handle_signals() -> Result<()> {
    for (signal, lethal) in [(consts::SIGINT, &LETHAL), (consts::SIGTERM, &TERM_IS_LETHAL)] {
        // Process 1, as in a container, cannot die of a signal, and has to exit.
        if std::process::id() == 1 {
            flag::register_conditional_shutdown(signal, 128 + signal, Arc::clone(lethal))?;
        } else {
            flag::register_conditional_default(signal, Arc::clone(lethal))?;
        }
        flag::register(signal, Arc::clone(lethal))?;
    }
    // A file past `ulimit -f` is then an error like a full disk, and not the end of the process.
    #[cfg(unix)]
    flag::register(consts::SIGXFSZ, Arc::default())?;
    Ok(())
}

/// From now on, a first Ctrl-C or SIGTERM is only noted. Returns what tells whether one has come.
pub fn stop_gently() -> fn() -> bool {
    [&LETHAL, &TERM_IS_LETHAL].iter().for_each(|lethal| lethal.store(false, Relaxed));
    || LETHAL.load(Relaxed) || TERM_IS_LETHAL.load(Relaxed)
}

/// While this lives, the first Ctrl-C is only noted. The second still ends the process.
pub struct Interruptible;

impl Interruptible {
    pub fn begin() -> Self {
        LETHAL.store(false, Relaxed);
        Self
    }

    fn was_interrupted(&self) -> bool {
        LETHAL.load(Relaxed)
    }
}

impl Drop for Interruptible {
    fn drop(&mut self) {
        LETHAL.store(true, Relaxed);
    }
}

/// Writes to stdout at once. Unlike `print!`, it does not panic on a closed pipe.
pub fn print(text: impl fmt::Display) -> Result<()> {
    let mut out = io::stdout().lock();
    Ok(write!(out, "{text}").and_then(|()| out.flush())?)
}

pub fn print_json(value: &impl serde::Serialize) -> Result<()> {
    print(format_args!("{}\n", serde_json::to_string(value)?))
}

pub fn notice(text: &dyn fmt::Display) {
    let _ = writeln!(io::stderr(), "{}", style(text).for_stderr().dim());
}

pub fn error(text: &dyn fmt::Display) {
    let _ = writeln!(io::stderr(), "{} {text}", style("error:").for_stderr().red().bold());
}

pub fn roughly(time: Duration) -> String {
    match time.as_secs() {
        ..45 => "under a minute".into(),
        45..90 => "about a minute".into(),
        _ => format!("about {}", HumanDuration(time)),
    }
}

/// Gives a notice unless it has been given: an evaluation makes many sessions that say the same.
pub fn notices_only(event: Event<'_>) -> ControlFlow<()> {
    static GIVEN: Mutex<Vec<String>> = Mutex::new(Vec::new());
    if let (Event::Notice(text), Ok(mut given)) = (event, GIVEN.lock())
        && !given.iter().any(|given| given == text)
    {
        notice(&text);
        given.push(text.into());
    }
    ControlFlow::Continue(())
}

/// A bar with the time left. It shows only on a terminal, and goes when it is dropped.
pub fn progress_bar(label: &'static str, total: usize) -> ProgressBar {
    let style = ProgressStyle::with_template("{msg} {bar:30} {percent}%{left}");
    // Before the first step there is nothing to estimate from.
    let left = |state: &ProgressState, out: &mut dyn fmt::Write| {
        if state.pos() > 0 {
            let _ = write!(out, ", {:#} left", HumanDuration(state.eta()));
        }
    };
    let bar = ProgressBar::new(total as u64).with_message(label);
    bar.set_style(style.expect("the template is valid").with_key("left", left));
    bar.enable_steady_tick(Duration::from_secs(1));
    bar
}

/// Progress as a line now and then, for where there is no terminal to draw a bar on.
struct Ticker {
    started: Instant,
    first: usize,
    next: Duration,
}

impl Ticker {
    const PAUSE: Duration = Duration::from_secs(30);

    fn line(&mut self, done: usize, total: usize, elapsed: Duration) -> Option<String> {
        (elapsed >= self.next && done > self.first).then(|| {
            self.next = elapsed + Self::PAUSE;
            let left = elapsed.mul_f64((total - done) as f64 / (done - self.first) as f64);
            format!("{}%, {} left", 100 * done / total, roughly(left))
        })
    }
}

#[test]
fn off_a_terminal_progress_comes_twice_a_minute_with_the_time_left() {
    let mut ticker = Ticker { started: Instant::now(), first: 0, next: Ticker::PAUSE };
    let lines = [(5, 15), (10, 30), (15, 45), (90, 270)]
        .map(|(done, seconds)| ticker.line(done, 100, Duration::from_secs(seconds)));
    assert_eq!(
        lines.map(Option::unwrap_or_default),
        ["", "10%, about 5 minutes left", "", "90%, under a minute left"]
    );
}

/// Shows what the library reports while it works.
pub struct Display {
    label: &'static str,
    /// What takes its place while a document is read in parts.
    part: Option<String>,
    bar: Option<ProgressBar>,
    ticker: Option<Ticker>,
    /// Whether text goes to stdout as it comes, and whether that has left a line open.
    streams: bool,
    in_line: bool,
    /// The same for reasoning, which goes to stderr.
    in_reasoning: bool,
    interruptible: Option<Interruptible>,
    failure: Option<anyhow::Error>,
}

impl Display {
    pub fn new(label: &'static str) -> Self {
        Self {
            label,
            part: None,
            bar: None,
            ticker: None,
            streams: false,
            in_line: false,
            in_reasoning: false,
            interruptible: None,
            failure: None,
        }
    }

    /// For one answer, which Ctrl-C stops.
    pub fn for_answer(streams: bool) -> Self {
        Self { streams, interruptible: Some(Interruptible::begin()), ..Self::new("reading") }
    }

    pub fn show(&mut self, event: Event<'_>) -> ControlFlow<()> {
        let label = self.part.clone().unwrap_or_else(|| self.label.into());
        match event {
            Event::Part { subject, number, count } => {
                self.part = Some(format!("{subject} {number} of {count}"));
            }
            Event::Progress { done, total, .. } if done < total && !io::stderr().is_terminal() => {
                let new = || Ticker { started: Instant::now(), first: done, next: Ticker::PAUSE };
                let ticker = self.ticker.get_or_insert_with(new);
                if let Some(line) = ticker.line(done, total, ticker.started.elapsed()) {
                    notice(&format_args!("{label}: {line}"));
                }
            }
            // A short prompt would only make the bar flicker.
            Event::Progress { done, total, .. } if done < total && total > 256 => {
                let bar = self.bar.get_or_insert_with(|| progress_bar(self.label, total));
                bar.set_message(label);
                bar.set_position(done as u64);
            }
            Event::Progress { .. } => (self.bar, self.ticker, self.part) = (None, None, None),
            Event::Text(text) if self.streams && !text.is_empty() && self.failure.is_none() => {
                self.end_reasoning();
                self.failure = print(text).err();
                self.in_line = true;
            }
            Event::Reasoning(text) if self.streams && !text.is_empty() => {
                let _ = write!(io::stderr(), "{}", style(text).for_stderr().dim());
                self.in_reasoning = true;
            }
            Event::Notice(text) => {
                self.end_line();
                match &self.bar {
                    Some(bar) => bar.suspend(|| notice(&text)),
                    None => notice(&text),
                }
            }
            _ => {}
        }
        let stop = self.failure.is_some()
            || self.interruptible.as_ref().is_some_and(Interruptible::was_interrupted);
        if stop { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }

    /// Makes way for a notice or an error in the middle of an answer.
    pub fn end_line(&mut self) {
        self.end_reasoning();
        if std::mem::take(&mut self.in_line) {
            notice(&"");
        }
    }

    fn end_reasoning(&mut self) {
        if std::mem::take(&mut self.in_reasoning) {
            notice(&"");
        }
    }

    /// Fails if stdout did.
    pub fn finish(mut self) -> Result<()> {
        self.end_reasoning();
        self.failure.map_or(Ok(()), Err)
    }
}

/// Such as `18.7 MiB`.
pub fn bytes(count: usize) -> String {
    match count as f64 {
        count if count >= 1e9 => format!("{:.2} GiB", count / f64::from(1 << 30)),
        count if count >= 1e6 => format!("{:.1} MiB", count / f64::from(1 << 20)),
        count => format!("{:.0} KiB", count / 1024.0),
    }
}

/// Plain columns, the first to the left and the others to the right.
pub fn table(header: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    use comfy_table::{CellAlignment, Table, presets};
    let mut table = Table::new();
    table.load_style(presets::NOTHING).set_header(header).add_rows(rows);
    for (index, column) in table.column_iter_mut().enumerate() {
        column.set_padding((0, 2));
        column.set_cell_alignment(if index == 0 {
            CellAlignment::Left
        } else {
            CellAlignment::Right
        });
    }
    table.trim_fmt() + "\n"
}
