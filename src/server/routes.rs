//! Which path leads where.

use std::sync::Arc;

use axum::{
    Json, Router,
    extract::State,
    http::{StatusCode, Uri},
    middleware,
    response::Response,
    routing::{MethodRouter, get, post},
};
use serde_json::{Value, json};

use super::{
    Server, anthropic,
    error::{ApiError, Result},
    fields::Fields,
    guard, info,
    intake::read,
    job::Update,
    native, openai, page,
    reply::{self, Reply, Request},
    responses,
};

pub(super) fn routes(server: &Arc<Server>) -> Router {
    let model = info::model(server);
    let with_or_without_v1 = Router::new()
        .route("/chat/completions", queued(openai::chat))
        .route("/responses", queued(responses::parse))
        .route("/messages", queued(anthropic::messages))
        .route("/messages/count_tokens", at_once(anthropic::count_tokens))
        .route("/models", get(Json(json!({"object": "list", "data": [model]}))))
        .route("/models/{*id}", get(Json(model)))
        .route("/health", get(async |server: State<Arc<Server>>| info::health(&server).map(Json)));
    page::routes()
        .merge(with_or_without_v1.clone())
        .nest("/v1", with_or_without_v1)
        .route("/v1/completions", queued(openai::text))
        // As in llama-server, this one is not OpenAI's without `/v1`.
        .route("/completions", queued(native::completion))
        .route("/completion", queued(native::completion))
        .route("/infill", queued(native::infill))
        .route("/apply-template", at_once(openai::apply_template))
        .route("/tokenize", at_once(info::tokenize))
        .route("/detokenize", at_once(info::detokenize))
        .route("/props", get(Json(info::props(server))))
        .route("/metrics", get(async |server: State<Arc<Server>>| info::metrics(&server)))
        .fallback(async |uri: Uri| absent(uri.path()))
        .method_not_allowed_fallback(async || {
            ApiError::new(StatusCode::METHOD_NOT_ALLOWED, "this route takes another method")
        })
        .layer(middleware::from_fn_with_state(server.clone(), guard::check_key))
        .layer(guard::cors(&server.options.origins))
        .layer(middleware::from_fn_with_state(server.clone(), guard::check_source))
        .with_state(server.clone())
}

/// A 404, and not a 501, which clients would try again.
fn absent(path: &str) -> ApiError {
    let way_out = match path.strip_prefix("/v1").unwrap_or(path) {
        "/embedding" | "/embeddings" | "/rerank" | "/reranking" | "/api/embed"
        | "/api/embeddings" => {
            ": this server only generates text; run llama-server for embeddings and reranking"
        }
        path if path.starts_with("/api/") => {
            ": this server does not speak Ollama's API; set the client to OpenAI's, under /v1"
        }
        _ => "",
    };
    ApiError::new(StatusCode::NOT_FOUND, format!("there is no route {path}{way_out}"))
}

/// A route that does not wait for the model.
pub(super) fn at_once(answer: fn(&Server, Fields) -> Result<Value>) -> MethodRouter<Arc<Server>> {
    post(async move |State(server), body| {
        read(server, body, move |server, body| answer(server, Fields::of_body(body)?))
            .await
            .map(Json)
    })
}

/// One that does. A stream has its status at once, however long it then waits.
fn queued<R: Reply>(parse: fn(&Server, Fields) -> Result<Request<R>>) -> MethodRouter<Arc<Server>> {
    post(async move |State(server): State<Arc<Server>>, body| -> Result<Response> {
        let parse = move |server: &Server, body: &[u8]| parse(server, Fields::of_body(body)?);
        let Request { job, reply, stream } =
            read(server.clone(), body, parse).await.map_err(R::word)?;
        let updates = match job {
            Ok(job) => server.submit(job)?,
            Err(error) => {
                let (client, updates) = tokio::sync::mpsc::unbounded_channel();
                let _ = client.send(Update::Done(Err(error)));
                updates
            }
        };
        if stream {
            Ok(reply::streamed(reply, updates))
        } else {
            reply::whole(reply, updates).await
        }
    })
}
