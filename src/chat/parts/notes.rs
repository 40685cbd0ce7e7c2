//! From the replies about each part to notes. A quote gives way to the document's own words.

use std::ops::Range;

use super::{
    cut::{Part, Stretch},
    sentences::{self, Sentence},
    wording::{self, Kind},
};
use crate::text::Document;

/// The sentences that are added for having the question's words. A small model overlooks even those.
const SEARCHED_FOR_FACT: usize = 2;
const SEARCHED_FOR_LIST: usize = 8;

/// What is known of one place.
pub struct Note {
    at: Stretch,
    /// The one that it rests on, if that has been found.
    pub sentence: Option<Sentence>,
    /// The model's own words.
    said: String,
}

impl Note {
    fn new(kind: Kind, reply: &str, part: &Part, documents: &[Document]) -> Self {
        let (quote, said) = match kind {
            Kind::Fact => (wording::split_quote(reply).0, ""),
            Kind::List => wording::split_quote(reply),
            Kind::Summary => (reply, reply.trim()),
        };
        let is_borne_out =
            |one: &Sentence| kind == Kind::Summary || one.bears_out(quote, documents);
        let sentence = sentences::closest(quote, part, documents).filter(is_borne_out);
        let quoted = sentence.as_ref().filter(|_| kind != Kind::Summary);
        let at = quoted.map_or(&part.stretches[0], |one| &one.at).clone();
        Self { at, sentence, said: said.into() }
    }

    /// Under its place, with up to `most` bytes of the document.
    pub fn text(&self, kind: Kind, documents: &[Document], most: usize) -> String {
        let (document, shown) = (&documents[self.at.document], self.shown(kind, documents, most));
        let excerpt = document.excerpt(shown, Some(self.at.bytes.start));
        if self.said.is_empty() {
            excerpt
        } else {
            format!("{}\n{}\n\n", excerpt.trim_end(), self.said)
        }
    }

    /// One line may be as long as a part.
    fn shown(&self, kind: Kind, documents: &[Document], most: usize) -> Range<usize> {
        let shown = match (&self.sentence, kind) {
            (Some(one), Kind::Fact) => one.passage.clone(),
            (Some(one), Kind::List) => one.at.bytes.clone(),
            _ => 0..0,
        };
        if shown.len() <= most {
            return shown;
        }
        let from = shown.start.max(self.at.bytes.start.saturating_sub(most / 4));
        let text = documents[self.at.document].text();
        text.floor_char_boundary(from)..text.floor_char_boundary(shown.end.min(from + most))
    }

    /// Those of a note for a list: its sentence, and each line that the model has added.
    pub fn items(&self, documents: &[Document], most: usize) -> Vec<String> {
        let shown = self.shown(Kind::List, documents, most);
        // With a table's header, but not the file's name.
        let excerpt = documents[self.at.document].excerpt(shown, None);
        let sentence = excerpt.split_once('\n').filter(|_| self.sentence.is_some());
        sentence.map(|(_, text)| text).into_iter().chain(self.lines()).map(String::from).collect()
    }

    fn lines(&self) -> impl Iterator<Item = &str> {
        self.said.lines().filter(|line| !line.trim().is_empty())
    }

    fn is_empty(&self) -> bool {
        self.sentence.is_none() && self.said.is_empty()
    }
}

/// What is left of `notes`, with a verdict for each of their [items](Note::items). If that is nothing, all
/// stay: a model that cannot tell must not make the text seem to have nothing.
pub fn sift(mut notes: Vec<Note>, keeps: &[bool]) -> Vec<Note> {
    if keeps.contains(&true) {
        let mut keeps = keeps.iter();
        for note in &mut notes {
            note.sentence.take_if(|_| keeps.next() == Some(&false));
            let lines = note.lines().filter(|_| keeps.next() != Some(&false));
            note.said = Vec::from_iter(lines).join("\n");
        }
        notes.retain(|note| !note.is_empty());
    }
    notes
}

/// Those of a reply for each of the `parts`, and of a search for `question`, in the order of the text.
pub fn of_replies<'a>(
    kind: Kind,
    question: &str,
    replies: impl Iterator<Item = &'a str>,
    parts: &[Part],
    documents: &[Document],
) -> Vec<Note> {
    let searched = match kind {
        Kind::Fact => sentences::search(question, parts, documents, SEARCHED_FOR_FACT),
        Kind::List => sentences::search(question, parts, documents, SEARCHED_FOR_LIST),
        Kind::Summary => Vec::new(),
    };
    let searched = searched.into_iter().map(|one| Note {
        at: one.at.clone(),
        sentence: Some(one),
        said: String::new(),
    });
    let replied = replies.zip(parts).map(|(reply, part)| Note::new(kind, reply, part, documents));
    let mut notes: Vec<Note> = Vec::new();
    for mut note in replied.chain(searched) {
        // Parts overlap, and the search finds much of what they have quoted.
        let known = || notes.iter().filter_map(|note| note.sentence.as_ref());
        note.sentence.take_if(|one| known().any(|other| other.at.overlaps(&one.at)));
        if !note.is_empty() {
            notes.push(note);
        }
    }
    notes.sort_by_key(|note| (note.at.document, note.at.bytes.start));
    notes
}

/// The one note that `reply` makes of `notes`. Of passages, that is the one that it has quoted.
pub fn collapse(kind: Kind, notes: &[String], reply: &str) -> String {
    let found = |note: &&String| sentences::found(wording::split_quote(reply).0, note);
    match kind {
        Kind::Fact => {
            notes.iter().max_by(|a, b| found(a).total_cmp(&found(b))).cloned().unwrap_or_default()
        }
        _ => format!("{}\n{}\n\n", notes[0].lines().next().unwrap_or_default(), reply.trim()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::chat::parts::cut::cut;

    #[test]
    fn notes_have_the_documents_words_once_and_in_its_order() {
        let texts = [
            "[page 4]\nA van brought flour.\nThe kiln is hot.",
            "Nothing happened.\nOne more van came.",
        ];
        let documents = [Document::new("a", texts[0]), Document::new("b", texts[1])];
        let parts = cut(&documents, 64, str::len);
        let replies =
            ["a van brought the flour.\"\n\nNo others.", "Two zebras were playing quidditch.\""];
        let notes =
            of_replies(Kind::List, "Van came, flour?", replies.into_iter(), &parts, &documents);
        assert_eq!(
            Vec::from_iter(notes.iter().map(|note| note.text(Kind::List, &documents, 100))),
            [
                "==> a, page 4 <==\nA van brought flour.\nNo others.\n\n",
                "==> b, line 2 <==\nOne more van came.\n\n"
            ]
        );
    }

    #[test]
    fn each_item_of_a_list_is_sifted_alone_and_not_all_can_go() {
        let documents = [Document::new("a", "The kiln is hot.\nA van brought flour.")];
        let parts = cut(&documents, 64, str::len);
        let reply = "The kiln is hot.\"\n- a cart\n\nThat is all.";
        let left = |keeps: &[bool]| {
            let notes =
                of_replies(Kind::List, "Van brought?", [reply].into_iter(), &parts, &documents);
            let items = sift(notes, keeps).into_iter().flat_map(|note| note.items(&documents, 100));
            Vec::from_iter(items.map(|item| item.trim().to_owned()))
        };
        assert_eq!(left(&[false, true, false, true]), ["- a cart", "A van brought flour."]);
        assert_eq!(
            left(&[false; 4]),
            ["The kiln is hot.", "- a cart", "That is all.", "A van brought flour."]
        );
    }
}
