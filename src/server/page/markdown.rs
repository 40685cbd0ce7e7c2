//! Markdown as HTML in which nothing runs or loads.

use std::ops::Range;

use pulldown_cmark::{CodeBlockKind, Event, Options, Parser, Tag, TagEnd, html};

/// HTML in `markdown` is shown as text. An image becomes a link, and a link must be to the web. A line break
/// stays one, and marks that are more likely arithmetic or a name stay as they are.
pub fn to_html(markdown: &str) -> String {
    // For each link that is open, whether it was kept.
    let mut links = Vec::new();
    // The marks around what is at `bytes`, if they are no emphasis: `5*12*3`, `__init__`.
    let literal = |bytes: Range<usize>, length: usize| {
        let marks = &markdown[bytes.start..][..length];
        let is_inside =
            markdown[..bytes.start].ends_with(|c: char| c.is_ascii_alphanumeric() || c == ')');
        (is_inside || marks == "__").then(|| Event::Text(marks.into()))
    };
    let safe = |(event, bytes): (_, Range<usize>)| match event {
        Event::Start(Tag::Emphasis) | Event::End(TagEnd::Emphasis) => {
            literal(bytes, 1).or(Some(event))
        }
        Event::Start(Tag::Strong) | Event::End(TagEnd::Strong) => literal(bytes, 2).or(Some(event)),
        Event::Start(Tag::Strikethrough) | Event::End(TagEnd::Strikethrough)
            if !markdown[bytes.start..].starts_with("~~") =>
        {
            Some(Event::Text("~".into()))
        }
        Event::Html(text) | Event::InlineHtml(text) => Some(Event::Text(text)),
        Event::SoftBreak => Some(Event::HardBreak),
        Event::Start(Tag::HtmlBlock) => Some(Event::Start(Tag::CodeBlock(CodeBlockKind::Indented))),
        Event::End(TagEnd::HtmlBlock) => Some(Event::End(TagEnd::CodeBlock)),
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
    html::push_html(
        &mut page,
        Parser::new_ext(markdown, options).into_offset_iter().filter_map(safe),
    );
    // The page's policy allows no style in an element. Text has no `<` in it, so these are all cells.
    ["<th", "<td"].iter().fold(page, |page, cell| {
        page.replace(&format!("{cell} style=\"text-align: "), &format!("{cell} class=\""))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn markup_is_rendered_and_html_stays_text() {
        for (markdown, html) in [
            ("**a** `<b>`", "<strong>a</strong> <code>&lt;b&gt;</code>"),
            ("5*12*3, 2**3+4**2, (a)*(b)*c", "5*12*3, 2**3+4**2, (a)*(b)*c"),
            (
                "__init__ ~a~ ~~b~~ *c* 是**重点**",
                "__init__ ~a~ <del>b</del> <em>c</em> 是<strong>重点</strong>",
            ),
            ("a\nb", "a<br />\nb"),
            ("a <img src=x onerror=y>", "a &lt;img src=x onerror=y&gt;"),
            ("[a](javascript:alert(1)) [b](/metrics)", "a b"),
            ("[![a](data:x)](https://e.test/\"x)", "<a href=\"https://e.test/%22x\">a</a>"),
            ("![a](https://e.test/?secret)", "<a href=\"https://e.test/?secret\">a</a>"),
        ] {
            assert_eq!(to_html(markdown), format!("<p>{html}</p>\n"));
        }
        let block = "<pre><code>&lt;script&gt;\nalert(1)&lt;/script&gt;</code></pre>\n";
        assert_eq!(to_html("<script>\nalert(1)</script>"), block);
    }
}
