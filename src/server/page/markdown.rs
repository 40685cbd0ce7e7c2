//! Markdown as HTML in which nothing runs or loads.

use pulldown_cmark::{Event, Options, Parser, Tag, TagEnd, html};

/// HTML in `markdown` is shown as text. An image becomes a link, and a link must be to the web.
pub fn to_html(markdown: &str) -> String {
    // For each link that is open, whether it was kept.
    let mut links = Vec::new();
    let safe = |event| match event {
        Event::Html(text) | Event::InlineHtml(text) => Some(Event::Text(text)),
        Event::Start(Tag::HtmlBlock) => Some(Event::Start(Tag::Paragraph)),
        Event::End(TagEnd::HtmlBlock) => Some(Event::End(TagEnd::Paragraph)),
        Event::Start(
            Tag::Link { link_type, dest_url, title, id }
            | Tag::Image { link_type, dest_url, title, id },
        ) => {
            let is_web = ["https://", "http://"].iter().any(|scheme| dest_url.starts_with(scheme));
            links.push(is_web);
            is_web.then_some(Event::Start(Tag::Link { link_type, dest_url, title, id }))
        }
        Event::End(TagEnd::Link | TagEnd::Image) => {
            (links.pop() == Some(true)).then_some(Event::End(TagEnd::Link))
        }
        other => Some(other),
    };
    let options = Options::ENABLE_TABLES | Options::ENABLE_STRIKETHROUGH;
    let mut page = String::new();
    html::push_html(&mut page, Parser::new_ext(markdown, options).filter_map(safe));
    page
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn markup_is_rendered_and_html_stays_text() {
        for (markdown, html) in [
            ("**a** `<b>`", "<strong>a</strong> <code>&lt;b&gt;</code>"),
            ("<script>alert(1)</script>", "&lt;script&gt;alert(1)&lt;/script&gt;"),
            ("a <img src=x onerror=y>", "a &lt;img src=x onerror=y&gt;"),
            ("[a](javascript:alert(1)) [b](/metrics)", "a b"),
            ("[![a](data:x)](https://e.test/\"x)", "<a href=\"https://e.test/%22x\">a</a>"),
            ("![a](https://e.test/?secret)", "<a href=\"https://e.test/?secret\">a</a>"),
        ] {
            assert_eq!(to_html(markdown), format!("<p>{html}</p>\n"));
        }
    }
}
