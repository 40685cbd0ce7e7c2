//! The prompt for filling in the middle of a text, laid out as llama-server does.

use serde::Deserialize;

use super::{
    Server,
    error::{ApiError, Result},
};
use crate::llama::Token;

/// What lies around the gap. All of it is text, whatever it spells.
pub struct Gap {
    pub prefix: String,
    pub suffix: String,
    pub others: Vec<File>,
}

#[derive(Deserialize)]
pub struct File {
    filename: Option<String>,
    text: String,
}

/// `field` is the one that asked for it.
pub fn tokens(server: &Server, gap: &Gap, field: &str) -> Result<Vec<Token>> {
    let vocab = server.model.vocab();
    let marks = vocab.infill().ok_or_else(|| {
        let problem = "needs a model with tokens for filling in the middle, such as Qwen2.5-Coder";
        ApiError::field(field, problem).with_code("unsupported_parameter")
    })?;
    let mut pieces =
        Vec::from_iter(marks.repository.map(|mark| (Some(mark), "myproject\n".into())));
    for File { filename, text } in &gap.others {
        let heading = match marks.file {
            Some(_) => format!("{}\n", filename.as_deref().unwrap_or("tmp")),
            None => "\n\n--- snippet ---\n\n".into(),
        };
        pieces.extend([(marks.file, heading), (None, text.clone())]);
    }
    pieces.extend(marks.file.map(|mark| (Some(mark), "filename\n".into())));
    pieces.push((Some(marks.prefix), gap.prefix.clone()));
    pieces.push((Some(marks.suffix), gap.suffix.clone()));

    server.prompter.check_size(pieces.iter().map(|(_, text)| text.as_str()))?;
    let tokens = pieces.iter().flat_map(|(mark, text)| {
        mark.iter().copied().chain(server.prompter.without_specials(text))
    });
    Ok(vocab.with_bos(tokens.chain([marks.middle]).collect()))
}
