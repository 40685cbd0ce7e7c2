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
    /// The model's own words, for a summary.
    said: String,
}

impl Note {
    fn of(sentence: Sentence) -> Self {
        Self { at: sentence.at.clone(), sentence: Some(sentence), said: String::new() }
    }

    /// What a list adds to its quote is looked up like one, clause by clause, since some of that is made up.
    fn of_reply(kind: Kind, reply: &str, part: &Part, documents: &[Document]) -> Vec<Self> {
        let closest = |said: &str| sentences::closest(said, part, documents);
        if kind == Kind::Summary {
            let (at, said) = (part.stretches[0].clone(), reply.trim().into());
            return vec![Self { at, sentence: closest(reply), said }];
        }
        let (quote, rest) = wording::split_quote(reply);
        let added = rest.split(['\n', ',', ';', ':', '，', '、']).filter(|_| kind == Kind::List);
        let found = |said: &str| closest(said).filter(|one| one.bears_out(said, documents));
        [quote].into_iter().chain(added).filter_map(found).map(Self::of).collect()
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

    /// The sentence of a note for a list, with a table's header, but not the file's name.
    pub fn item(&self, documents: &[Document], most: usize) -> String {
        let shown = self.shown(Kind::List, documents, most);
        let excerpt = documents[self.at.document].excerpt(shown, None);
        excerpt.split_once('\n').unwrap_or_default().1.trim().into()
    }
}

/// What is left of `notes`, with a verdict for each. If that is nothing, all stay: a model that cannot tell
/// must not make the text seem to have nothing.
pub fn sift(notes: Vec<Note>, keeps: &[bool]) -> Vec<Note> {
    let keeps_none = !keeps.contains(&true);
    notes
        .into_iter()
        .zip(keeps)
        .filter(|(_, keep)| **keep || keeps_none)
        .map(|(note, _)| note)
        .collect()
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
    let searched = searched.into_iter().map(Note::of);
    let replied =
        replies.zip(parts).flat_map(|(reply, part)| Note::of_reply(kind, reply, part, documents));
    let mut notes: Vec<Note> = Vec::new();
    for mut note in replied.chain(searched) {
        // Parts overlap, and the search finds much of what they have quoted.
        let known = || notes.iter().filter_map(|note| note.sentence.as_ref());
        note.sentence.take_if(|one| known().any(|other| other.at.overlaps(&one.at)));
        if note.sentence.is_some() || !note.said.is_empty() {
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
                "==> a, page 4 <==\nA van brought flour.\n\n",
                "==> b, line 2 <==\nOne more van came.\n\n"
            ]
        );
    }

    #[test]
    fn a_list_has_nothing_made_up_and_sifting_cannot_empty_it() {
        let documents =
            [Document::new("a", "The kiln is hot.\nA cart came.\nA van brought flour.")];
        let parts = cut(&documents, 100, str::len);
        let reply = "The kiln is hot.\"\nOthers: a cart, a zeppelin\n\nAlso a submarine.";
        let left = |keeps: &[bool]| {
            let notes =
                of_replies(Kind::List, "Van brought?", [reply].into_iter(), &parts, &documents);
            assert_eq!(notes.len(), keeps.len());
            Vec::from_iter(sift(notes, keeps).iter().map(|note| note.item(&documents, 100)))
        };
        assert_eq!(left(&[false, true, true]), ["A cart came.", "A van brought flour."]);
        assert_eq!(left(&[false; 3]), ["The kiln is hot.", "A cart came.", "A van brought flour."]);
    }
}
