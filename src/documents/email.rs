//! Email: the headers that a reader sees, the body, and each attachment as a document.

use std::sync::LazyLock;

use mail_parser::{
    Address, Message, MessageParser, MimeHeaders, PartType, mailbox::mbox::MessageIterator,
};
use regex::bytes::RegexSet;

use super::{Parsed, ReadAs, Text, check_size, damaged, html, text::marker};

/// Messages within messages.
const MAX_DEPTH: usize = 10;

/// A sender's address, and a header that only a mail program writes. A note or a log may start with either.
static HEADERS: LazyLock<RegexSet> = LazyLock::new(|| {
    let among_headers = |line| format!(r"(?i-u)^(From .*\n)?([\w-]+:.*\n([ \t].*\n)*)*{line}");
    let lines = [r"From:(.*\n[ \t])*.*@", "(MIME-Version|Message-ID|Return-Path):"];
    RegexSet::new(lines.map(among_headers)).expect("it is valid")
});

pub fn is_message(bytes: &[u8]) -> bool {
    HEADERS.matches(bytes).matched_all()
}

pub fn read(bytes: &[u8]) -> Parsed<Text> {
    if !bytes.starts_with(b"From ") {
        return message(bytes, 0);
    }
    let mut all = Text::default();
    for one in MessageIterator::new(bytes) {
        all.join(message(one.map_err(damaged)?.contents(), 0)?);
    }
    Ok(all)
}

fn message(bytes: &[u8], depth: usize) -> Parsed<Text> {
    let parsed = MessageParser::default().parse(bytes).filter(|_| depth < MAX_DEPTH);
    let message = parsed.ok_or_else(|| damaged("it is no email, or is nested too deeply"))?;
    let mut text = Text::from(headers(&message));
    // Where there is HTML too, the plain form has often lost its tables.
    for part in message.html_bodies() {
        match &part.body {
            PartType::Html(page) => text.join(html::to_text(page)?.into()),
            PartType::Text(body) => text.join(body.to_string().into()),
            _ => {}
        }
        text.notices.extend(
            part.is_encoding_problem.then(|| "has a body that is not validly encoded".into()),
        );
    }
    for (part, number) in message.attachments().zip(1..) {
        let name = part
            .attachment_name()
            .map_or_else(|| format!("{number}"), |name| name.replace(char::is_control, " "));
        let read = match &part.body {
            _ if part.is_encoding_problem => Err(damaged("it is not validly encoded")),
            PartType::Html(page) => html::to_text(page).map(Text::from),
            _ if part.is_message() || is_message(part.contents()) => {
                self::message(part.contents(), depth + 1)
            }
            _ => super::parse(part.contents(), ReadAs::Document),
        };
        let Text { content, notices, .. } = read.unwrap_or_else(|problem| Text {
            notices: vec![problem],
            ..String::from("(not read)").into()
        });
        text.notices.extend(
            notices.iter().map(|notice| format!("has an attachment, {name}, that {notice}")),
        );
        text.content += &format!("\n{}{content}", marker("attachment", name));
        check_size(text.content.len())?;
    }
    Ok(text)
}

fn headers(message: &Message<'_>) -> String {
    let people = |address: &Address<'_>| {
        let each = address.iter().map(|one| {
            [one.name(), one.address()].into_iter().flatten().collect::<Vec<_>>().join(" ")
        });
        each.collect::<Vec<_>>().join(", ")
    };
    let shown = [
        ("From", message.from().map(people)),
        ("To", message.to().map(people)),
        ("Cc", message.cc().map(people)),
        ("Date", message.date().map(|date| date.to_rfc822())),
        ("Subject", message.subject().map(str::to_owned)),
    ];
    shown.into_iter().filter_map(|(name, value)| Some(format!("{name}: {}\n", value?))).collect()
}
