//! The routes that need no more of the model than its description and its tokenizer.

use serde_json::{Value, json};

use super::{
    Server,
    error::{ApiError, Result},
    fields::Fields,
    reply,
};
use crate::{
    cache::log::{BLOCK_TOKENS, check_room},
    engine::plan::Mode,
    llama::Token,
};

pub fn model(server: &Server) -> Value {
    json!({
        "id": server.options.model, "object": "model", "created": reply::now(), "owned_by": "ripple-llama",
        "meta": {"n_ctx": server.plan.reach.limit, "n_ctx_train": server.model.context_length()},
    })
}

/// The part of llama-server's `/props` that has a meaning here.
pub fn props(server: &Server) -> Value {
    let (vocab, sampling) = (server.model.vocab(), &server.options.sampling);
    let spelling =
        |token: Option<Token>| token.map(|token| vocab.spelling(token)).unwrap_or_default();
    let params = json!({
        "n_predict": sampling.max_tokens.map_or(json!(-1), Value::from), "temperature": sampling.temperature,
        "top_k": sampling.top_k, "top_p": sampling.top_p, "min_p": sampling.min_p,
        "repeat_penalty": sampling.repeat_penalty, "frequency_penalty": sampling.frequency_penalty,
        "presence_penalty": sampling.presence_penalty,
    });
    json!({
        "default_generation_settings": {"n_ctx": server.plan.reach.limit, "params": params},
        "n_ctx_train": server.model.context_length(),
        "total_slots": server.options.parallel,
        "sources": server.plan.can_tally(),
        "model_alias": server.options.model,
        "model_path": server.model.path().to_string_lossy(),
        "chat_template": server.prompter.source().unwrap_or_default(),
        "bos_token": spelling(vocab.bos()),
        "eos_token": spelling(vocab.eos()),
        "modalities": {"vision": server.model.has_projector(), "audio": false},
        "build_info": concat!("ripple-llama ", env!("CARGO_PKG_VERSION")),
    })
}

pub fn metrics(server: &Server) -> String {
    let disk = server.plan.disk.as_ref();
    let (known, stored) =
        disk.map_or((0, 0), |disk| (server.conversations.all().len(), disk.bytes()));
    server.metrics().text(known, stored)
}

/// It is not well while the disk has no room for a spill file.
pub fn health(server: &Server) -> Result<Value> {
    // The cause names a folder, and this route needs no key.
    let failed = |_| {
        let message = "the disk of the spill file is full, or cannot be written";
        ApiError::new(axum::http::StatusCode::SERVICE_UNAVAILABLE, message)
    };
    let plan = &server.plan;
    if plan.mode == Mode::Recall {
        check_room(&plan.spill_folder, BLOCK_TOKENS * plan.spilled_bytes()).map_err(failed)?;
    }
    Ok(json!({"status": "ok"}))
}

pub fn tokenize(server: &Server, mut fields: Fields) -> Result<Value> {
    let (vocab, text) = (server.model.vocab(), fields.require::<String>("content")?);
    let mut tokens = match fields.take("parse_special")? {
        Some(false) => vocab.plain(&text),
        _ => server.prompter.with_specials(&text),
    };
    if fields.take("add_special")? == Some(true) {
        tokens = vocab.with_bos(tokens);
    }
    let with_piece = |&token: &Token| {
        let piece = String::from_utf8(vocab.spelled(token));
        json!({"id": token, "piece": piece.map_or_else(|bytes| json!(bytes.as_bytes()), Value::String)})
    };
    Ok(match fields.take("with_pieces")? {
        Some(true) => json!({"tokens": tokens.iter().map(with_piece).collect::<Value>()}),
        _ => json!({"tokens": tokens}),
    })
}

pub fn detokenize(server: &Server, mut fields: Fields) -> Result<Value> {
    let (vocab, tokens) = (server.model.vocab(), fields.require::<Vec<Token>>("tokens")?);
    if let Some(token) = tokens.iter().find(|&&token| !vocab.contains(token)) {
        return Err(ApiError::field(
            "tokens",
            format!("has {token}, which is not a token of this model"),
        ));
    }
    let bytes: Vec<u8> = tokens.into_iter().flat_map(|token| vocab.spelled(token)).collect();
    Ok(json!({"content": String::from_utf8_lossy(&bytes)}))
}
