//! The host's copy of a device's newest rows, until they are sketched and spilled.

use std::ops::Range;

/// One head's records of consecutive tokens, as they were written.
pub struct Mirror {
    first: usize,
    records: Vec<u8>,
    record_bytes: usize,
}

impl Mirror {
    pub fn new(record_bytes: usize) -> Self {
        Self { first: 0, records: Vec::new(), record_bytes }
    }

    fn end(&self) -> usize {
        self.first + self.records.len() / self.record_bytes
    }

    pub fn has(&self, tokens: &Range<usize>) -> bool {
        self.first <= tokens.start && tokens.end <= self.end()
    }

    /// Room for the record of `token`. Unless that is the next one, all others are forgotten.
    pub fn push(&mut self, token: usize) -> &mut [u8] {
        if token != self.end() {
            self.first = token;
            self.records.clear();
        }
        let start = self.records.len();
        self.records.resize(start + self.record_bytes, 0);
        &mut self.records[start..]
    }

    /// Fills `records` with those of the tokens from `first` on, if it has them all.
    pub fn read(&self, first: usize, records: &mut [u8]) -> bool {
        let found = self.has(&(first..first + records.len() / self.record_bytes));
        if found {
            let start = (first - self.first) * self.record_bytes;
            records.copy_from_slice(&self.records[start..][..records.len()]);
        }
        found
    }

    /// Forgets all but `tokens`.
    pub fn keep(&mut self, tokens: Range<usize>) {
        let [start, end] = [tokens.start, tokens.end].map(|at| at.clamp(self.first, self.end()));
        let bytes = |token: usize| (token - self.first) * self.record_bytes;
        (self.first, self.records) = (start, self.records[bytes(start)..bytes(end)].to_vec());
    }
}

#[test]
fn it_gives_only_the_records_that_it_was_last_given() {
    let (mut mirror, mut found) = (Mirror::new(1), [0; 2]);
    (5..9).for_each(|token| mirror.push(token)[0] = token as u8);
    assert!(mirror.read(6, &mut found) && found == [6, 7]);
    mirror.keep(6..8);
    assert!(!mirror.read(5, &mut found) && !mirror.read(7, &mut found));
    mirror.push(8)[0] = 80;
    assert!(mirror.read(7, &mut found) && found == [7, 80]);
    mirror.push(7)[0] = 70;
    assert!(mirror.has(&(7..8)) && !mirror.has(&(6..8)) && !mirror.has(&(7..9)));
}
