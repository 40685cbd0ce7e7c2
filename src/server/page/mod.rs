//! The page at `/`. Its files are built in, and its routes are for it alone.

mod answer;
mod markdown;
mod plan;

use std::{path::Path, sync::Arc};

use axum::{
    Json, Router,
    extract::State,
    http::header,
    routing::{get, post},
};
use serde_json::{Value, json};

use super::{
    Server,
    error::{ApiError, Result},
    fields::Fields,
    intake::read,
    routes::at_once,
};
use crate::documents::{self, ReadAs};

macro_rules! script {
    ($name:literal) => {
        (concat!("/page/", $name), "text/javascript; charset=utf-8", include_str!($name))
    };
}

const FILES: [(&str, &str, &str); 12] = [
    ("/", "text/html; charset=utf-8", include_str!("index.html")),
    ("/page/style.css", "text/css; charset=utf-8", include_str!("style.css")),
    script!("api.js"),
    script!("app.js"),
    script!("chat.js"),
    script!("dom.js"),
    script!("effects.js"),
    script!("export.js"),
    script!("state.js"),
    script!("storage.js"),
    script!("turns.js"),
    script!("view.js"),
];
/// Even HTML that got into the page could run nothing, and load nothing.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; \
    img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

pub fn is_file(path: &str) -> bool {
    FILES.iter().any(|(ours, ..)| *ours == path)
}

pub fn routes() -> Router<Arc<Server>> {
    let add = |router: Router<_>, (path, kind, text)| {
        let headers = [
            (header::CONTENT_TYPE, kind),
            (header::CONTENT_SECURITY_POLICY, POLICY),
            (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (header::CACHE_CONTROL, "no-cache"),
        ];
        router.route(path, get((headers, text)))
    };
    let text = post(async |State(server), body| read(server, body, document).await.map(Json));
    FILES
        .into_iter()
        .fold(Router::new(), add)
        .route("/page/answer", post(answer::answer))
        .route("/page/markdown", at_once(html))
        .route("/page/text", text)
}

fn html(_: &Server, mut fields: Fields) -> Result<Value> {
    Ok(fields.require::<Vec<String>>("texts")?.iter().map(|text| markdown::to_html(text)).collect())
}

/// An attached file, read as `-f` reads one.
fn document(_: &Server, bytes: &[u8]) -> Result<Value> {
    let refused = |error: crate::error::Error| {
        ApiError::new(axum::http::StatusCode::BAD_REQUEST, error.to_string())
    };
    let text =
        documents::read_stream(bytes, Path::new("the file"), ReadAs::Document).map_err(refused)?;
    Ok(json!({"text": text.content, "notice": text.notices.join(". ")}))
}
