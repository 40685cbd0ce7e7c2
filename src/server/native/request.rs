//! Reading a request for `/completion` or `/infill`.

use serde::Deserialize;

use super::reply::Completion;
use crate::{
    llama::Token,
    server::{
        Server,
        error::Result,
        fields::Fields,
        infill::{self, File, Gap},
        job::Job,
        logprobs::MAX_TOP,
        reply::Request,
        sampling,
    },
};

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a string, or a list of tokens and strings")]
enum Prompt {
    Text(String),
    Pieces(Vec<Piece>),
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Piece {
    Token(Token),
    Text(String),
}

/// What shapes the reply.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Asked {
    stream: bool,
    n_probs: usize,
    return_tokens: bool,
    return_progress: bool,
}

pub fn completion(server: &Server, mut fields: Fields) -> Result<Request<Completion>> {
    let (vocab, prompter) = (server.model.vocab(), &server.prompter);
    let pieces = match fields.require("prompt")? {
        Prompt::Text(text) => vec![Piece::Text(text)],
        Prompt::Pieces(pieces) => pieces,
    };
    let texts = pieces.iter().filter_map(|piece| match piece {
        Piece::Text(text) => Some(text.as_str()),
        Piece::Token(_) => None,
    });
    if pieces.len() > 1 && texts.clone().count() == pieces.len() {
        return Err(fields.error("prompt", "has several prompts; send a request for each"));
    }
    prompter.check_size(texts)?;
    let mut tokens = Vec::new();
    for piece in &pieces {
        match *piece {
            Piece::Text(ref text) => tokens.extend(prompter.with_specials(text)),
            Piece::Token(token) if vocab.contains(token) => tokens.push(token),
            Piece::Token(token) => {
                let problem = format!("has {token}, which is not a token of this model");
                return Err(fields.error("prompt", problem));
            }
        }
    }
    let starts_with_text = matches!(pieces.first(), Some(Piece::Text(_)));
    finish(server, if starts_with_text { vocab.with_bos(tokens) } else { tokens }, fields)
}

pub fn infill(server: &Server, mut fields: Fields) -> Result<Request<Completion>> {
    let prefix: String = fields.require("input_prefix")?;
    let gap = Gap {
        prefix: prefix + &fields.take::<String>("prompt")?.unwrap_or_default(),
        suffix: fields.require("input_suffix")?,
        others: fields.take::<Vec<File>>("input_extra")?.unwrap_or_default(),
    };
    finish(server, infill::tokens(server, &gap, "input_suffix")?, fields)
}

fn finish(server: &Server, tokens: Vec<Token>, mut fields: Fields) -> Result<Request<Completion>> {
    let sampling = sampling::parse(&mut fields, &server.options.sampling)?;
    let mut job = Job::of_tokens(server, tokens, sampling, &mut fields)?;
    let Asked { stream, n_probs, return_tokens, return_progress } = fields.parse()?;
    if n_probs > MAX_TOP {
        return Err(fields.error("n_probs", format!("must be from 0 to {MAX_TOP}")));
    }
    job.logprobs = (n_probs > 0 || return_tokens).then_some(n_probs);
    server.check_rest(&fields)?;
    let reply = Completion::new(&server.options.model, n_probs > 0, return_progress);
    Ok(Request { job: Ok(job), reply, stream })
}
