//! The page's answers. Unlike the APIs, this makes room in a chat that is full, and reads long documents in
//! parts, as many at once as the server has slots.

use std::{
    convert::Infallible,
    pin::pin,
    sync::{Arc, Mutex, PoisonError},
    time::Instant,
};

use axum::{
    body::Body,
    extract::State,
    http::StatusCode,
    response::{
        IntoResponse, Response, Sse,
        sse::{Event, KeepAlive},
    },
};
use futures_util::{StreamExt, TryStreamExt, future, stream};
use serde_json::{Value, json};
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};

use super::plan::{self, Plan, Work};
use crate::{
    chat::{
        answer::Finish,
        parts::{MapReduce, Reply},
        reader::{Kind, Part},
    },
    server::{
        Server,
        error::{ApiError, Result},
        intake::read,
        job::{Job, Outcome, Progress, Update},
    },
};

/// Each event is an object with one member, which `api.js` describes.
type Events = UnboundedSender<Value>;

pub async fn answer(State(server): State<Arc<Server>>, body: Body) -> Result<Response> {
    let plan = read(server.clone(), body, plan::of_request).await?;
    let (events, sent) = unbounded_channel();
    tokio::spawn(async move {
        let work = async {
            if let Err(error) = carry_out(server, plan, &events).await {
                let _ = events.send(json!({"error": error.body()["error"]["message"]}));
            }
        };
        // A page that hangs up ends all of its jobs.
        future::select(pin!(work), pin!(events.closed())).await;
    });
    let stream = stream::unfold(sent, async |mut sent| {
        let event = Event::default().data(sent.recv().await?.to_string());
        Some((Ok::<_, Infallible>(event), sent))
    });
    Ok(Sse::new(stream).keep_alive(KeepAlive::default()).into_response())
}

async fn carry_out(server: Arc<Server>, plan: Plan, events: &Events) -> Result<()> {
    let Plan { work, sampling, dropped, mut notices } = plan;
    let (job, parts) = match work {
        Work::Whole(job) => (*job, None),
        Work::Parts(mut work) => {
            while !work.round().is_empty() {
                work = round(&server, work, events).await?;
            }
            let last = move |server: &Server| -> Result<_> {
                let (prompt, notices) = work.last(&server.prompter, &sampling)?;
                Ok((Job::aside(server, prompt)?, notices, work))
            };
            let (job, more, work) = off_thread(&server, last).await?;
            notices.extend(more);
            (job, Some(work))
        }
    };
    let each = |update: &Update| match update {
        Update::Progress(progress) => _ = events.send(json!({"progress": progress})),
        Update::Parts(parts, _) => {
            for Part { kind, text } in parts {
                let name = if *kind == Kind::Reasoning { "reasoning" } else { "text" };
                let _ = events.send(json!({name: text}));
            }
        }
        Update::Done(_) => {}
    };
    let (Reply { text, is_cut }, Outcome { timings, extras, .. }) = run(&server, job, each).await?;
    let findings = parts.map(|work| work.findings(&text));
    let end = json!({
        "cut": is_cut,
        "timings": timings,
        "parts": findings.as_ref().map(|findings| findings.parts),
        "sources": findings.map(|findings| findings.sources).or(extras.sources).unwrap_or_default(),
        "notices": Vec::from_iter(notices.iter().map(ToString::to_string)),
        "dropped": dropped,
    });
    let _ = events.send(json!({"end": end}));
    Ok(())
}

async fn round(
    server: &Arc<Server>,
    work: Box<MapReduce>,
    events: &Events,
) -> Result<Box<MapReduce>> {
    let (sizes, subject, work) = (work.round(), work.subject(), Arc::new(work));
    // For each prompt, how much of its size was there already, and how much is done.
    let (shares, started) = (Mutex::new(vec![[0; 2]; sizes.len()]), Instant::now());
    let report = |index: usize, Progress { total, cache, processed, .. }: &Progress| {
        let mut shares = shares.lock().unwrap_or_else(PoisonError::into_inner);
        shares[index] = [cache, processed].map(|tokens| sizes[index] * tokens / total);
        let [cache, processed] = [0, 1].map(|at| shares.iter().map(|share| share[at]).sum());
        let (total, time_ms) = (sizes.iter().sum(), started.elapsed().as_millis());
        let mut progress = json!(Progress { total, cache, processed, time_ms });
        let done = shares.iter().zip(&sizes).filter(|(share, size)| share[1] == **size).count();
        progress["part"] =
            json!({"subject": subject, "number": sizes.len().min(done + 1), "count": sizes.len()});
        let _ = events.send(json!({"progress": progress}));
    };
    let reply = |index: usize| {
        let (work, report) = (work.clone(), &report);
        async move {
            let job =
                move |server: &Server| Job::aside(server, work.prompt(&server.prompter, index)?);
            let each = |update: &Update| match update {
                Update::Progress(progress) if subject.is_some() => report(index, progress),
                _ => {}
            };
            Ok::<_, ApiError>(run(server, off_thread(server, job).await?, each).await?.0)
        }
    };
    let replies = stream::iter(0..sizes.len()).map(reply).buffered(server.options.parallel);
    let replies: Vec<Reply> = replies.try_collect().await?;
    let mut work = Arc::into_inner(work).expect("all prompts have been made");
    off_thread(server, move |server| Ok((work.advance(&server.prompter, &replies), work).1)).await
}

/// Has the model do `job`, and shows `each` how it goes.
async fn run(server: &Server, job: Job, each: impl Fn(&Update)) -> Result<(Reply, Outcome)> {
    let (mut updates, mut text) = (server.submit(Job { is_watched: true, ..job })?, String::new());
    while let Some(update) = updates.recv().await {
        each(&update);
        match update {
            Update::Progress(_) => {}
            Update::Parts(parts, _) => {
                text.extend(
                    parts.into_iter().filter(|part| part.kind == Kind::Text).map(|part| part.text),
                );
            }
            Update::Done(outcome) => {
                let outcome = outcome?;
                return Ok((
                    Reply { text, is_cut: matches!(outcome.finish, Finish::Length) },
                    outcome,
                ));
            }
        }
    }
    Err(ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, "the model has stopped"))
}

/// Tokenizing would keep every stream waiting.
async fn off_thread<T: Send + 'static>(
    server: &Arc<Server>,
    work: impl FnOnce(&Server) -> Result<T> + Send + 'static,
) -> Result<T> {
    let server = server.clone();
    let done = tokio::task::spawn_blocking(move || work(&server)).await;
    done.map_err(|cause| ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, cause.to_string()))?
}
