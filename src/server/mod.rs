//! An HTTP server for one model, in OpenAI's and Anthropic's protocols, with a page for a browser.

#![allow(missing_docs)]

mod anthropic;
mod attachments;
mod connections;
mod content;
mod conversations;
mod error;
mod fields;
mod guard;
mod infill;
mod info;
mod intake;
mod job;
mod logprobs;
mod metrics;
mod native;
mod openai;
mod page;
mod reply;
mod responses;
mod routes;
mod running;
mod sampling;
mod scheduler;
mod slots;
mod tools;
mod unknown;

use std::{
    net::TcpListener,
    sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc},
    time::Duration,
};

pub use self::guard::parse_origin;
use self::{
    conversations::{Conversations, MOST_CONVERSATIONS},
    intake::Intake,
    metrics::Metrics,
    routes::routes,
    scheduler::Scheduler,
};
use crate::{
    chat::{Chat, message::Message, prompt::Prompter},
    engine::plan::Plan,
    error::Error,
    llama::{model::Model, sampling::Sampling},
};

/// How often a thread that waits looks whether it is time to stop.
const POLL: Duration = Duration::from_millis(100);

pub struct Options {
    /// The model's name in the API.
    pub model: String,
    pub api_key: Option<String>,
    /// The names that the server may be reached by, besides `localhost` and IP addresses.
    pub hosts: Vec<String>,
    /// The origins of the web pages that may use it, as [`parse_origin`] gives them.
    pub origins: Vec<String>,
    /// The requests that are answered at once, and those that may wait beyond them.
    pub parallel: usize,
    pub queue: usize,
    /// For the fields that a request leaves out.
    pub sampling: Sampling,
    /// Tells the operator.
    pub notice: fn(&str),
    /// Whether the operator hears where each prompt stopped matching.
    pub verbose: bool,
    pub must_stop: fn() -> bool,
}

/// What the model's thread and the requests share.
struct Server {
    options: Options,
    model: Model,
    plan: Plan,
    conversations: Conversations,
    intake: Intake,
    prompter: Prompter,
    /// The system prompt that the server was started with, for requests that bring none.
    system: Vec<Message>,
    queue: mpsc::Sender<scheduler::Queued>,
    metrics: Mutex<Metrics>,
    /// What the operator has been told is ignored.
    ignored: Mutex<Vec<String>>,
}

impl Server {
    fn metrics(&self) -> MutexGuard<'_, Metrics> {
        self.metrics.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub fn listen(host: &str, port: u16) -> crate::error::Result<TcpListener> {
    TcpListener::bind((host, port)).map_err(|cause| {
        Error::Backend(format!("cannot listen on {host}:{port}: {cause}; change --host or --port"))
    })
}

/// Serves until it must stop. The model runs on the calling thread, and HTTP on another.
pub fn run(listener: TcpListener, chat: Chat, options: Options) -> crate::error::Result<()> {
    let failed = |cause: std::io::Error| Error::Backend(format!("the server failed: {cause}"));
    let ((session, prompter, system), (queue, jobs)) = (chat.into_parts(), mpsc::channel());
    let session = session.into_shared(options.parallel)?;
    let plan = session.seq.plan.clone();
    let most = if plan.disk.is_some() { MOST_CONVERSATIONS } else { 2 * options.parallel };
    let server = Arc::new(Server {
        model: session.model().clone(),
        conversations: Conversations::new(most, plan.disk.clone()),
        plan,
        intake: Intake::default(),
        metrics: Mutex::default(),
        ignored: Mutex::default(),
        options,
        prompter,
        system,
        queue,
    });

    server.metrics().measure([&session].into_iter());

    // llama.cpp reads a schema by recursion, and gets the stack that a main thread has.
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime
        .enable_all()
        .max_blocking_threads(intake::LANES)
        .thread_stack_size(8 << 20)
        .build()
        .map_err(failed)?;
    listener.set_nonblocking(true).map_err(failed)?;
    let listener =
        runtime.block_on(async { tokio::net::TcpListener::from_std(listener) }).map_err(failed)?;
    let serve = connections::serve(listener, routes(&server), server.options.must_stop);
    let http = std::thread::spawn(move || runtime.block_on(serve));
    Scheduler::new(&server, session).run(jobs);
    http.join().map_err(|_| failed(std::io::Error::other("its thread panicked")))
}
