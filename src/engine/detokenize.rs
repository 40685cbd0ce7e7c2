//! Turning the bytes of tokens into text that can be shown at once: whole characters, and nothing
//! that may turn out to be a stop string.

pub struct TextStream {
    decoder: encoding_rs::Decoder,
    stops: Vec<String>,
    text: String,
    /// The bytes of `text` that have been given out.
    shown: usize,
    /// The stop string that has ended it.
    stopped: Option<String>,
}

impl TextStream {
    pub fn new(stops: Vec<String>) -> Self {
        let decoder = encoding_rs::UTF_8.new_decoder_without_bom_handling();
        Self { decoder, stops, text: String::new(), shown: 0, stopped: None }
    }

    /// Takes a token's bytes, and gives the text that is now certain.
    pub fn push(&mut self, bytes: &[u8]) -> &str {
        self.text.reserve(3 * bytes.len() + 12);
        let _ = self.decoder.decode_to_string(bytes, &mut self.text, false);
        let new = &self.text[self.shown..];
        let stops = self.stops.iter().filter(|stop| !stop.is_empty());
        if let Some((at, stop)) =
            stops.clone().filter_map(|stop| Some((new.find(stop)?, stop))).min()
        {
            self.text.truncate(self.shown + at);
            self.stopped = Some(stop.clone());
            return self.flush();
        }
        let mut starts = new.char_indices().map(|(at, _)| at);
        let doubt = starts.find(|&at| stops.clone().any(|stop| stop.starts_with(&new[at..])));
        self.show(self.shown + doubt.unwrap_or(new.len()))
    }

    /// Gives what was held back. Part of a character is dropped.
    pub fn flush(&mut self) -> &str {
        self.show(self.text.len())
    }

    fn show(&mut self, end: usize) -> &str {
        &self.text[std::mem::replace(&mut self.shown, end)..end]
    }

    pub fn stop(&self) -> Option<&str> {
        self.stopped.as_deref()
    }

    pub fn into_text(self) -> String {
        self.text
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_character_split_over_tokens_comes_out_whole() {
        let mut stream = TextStream::new(Vec::new());
        let pieces: Vec<String> = "a猫".bytes().map(|byte| stream.push(&[byte]).into()).collect();
        assert_eq!(pieces, ["a", "", "", "猫"]);
        assert_eq!(stream.push(b"\xff!\xe7"), "\u{fffd}!");
        assert_eq!(stream.flush(), "");
    }

    #[test]
    fn the_start_of_a_stop_string_is_held_back_until_it_is_known() {
        let mut stream = TextStream::new(vec!["END".into()]);
        assert_eq!(stream.push(b"an EN"), "an ");
        assert_eq!(stream.push(b"try E"), "ENtry ");
        assert_eq!(stream.push(b"ND more"), "");
        assert_eq!(stream.stop(), Some("END"));
        assert_eq!(stream.into_text(), "an ENtry ");
    }
}
