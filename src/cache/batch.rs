//! The tokens of one graph, and whether the last graph can run them.

/// Flash attention's fast paths want the rows in multiples of this.
pub const ROW_PADDING: usize = 256;

/// What tokens see of the rows that are not held.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum AttentionMode {
    /// None.
    #[default]
    Held,
    /// All, as they are streamed from the log.
    Streamed,
    /// Those near them, and a sample of the others that a tile of them shares.
    Sparse,
    /// Those that they look for.
    Recalled,
}

/// The tokens that are being run.
#[derive(Default)]
pub struct Batch {
    /// 0 outside a call of llama.cpp's, when graphs are only built to be measured.
    pub tokens: usize,
    pub mode: AttentionMode,
    /// Whether each attends to the later ones too, as a picture's rows may.
    pub sees_ahead: bool,
    /// Whether they sample the rows that are mapped, in the layers that have enough.
    pub samples: bool,
    /// Whether the heads have noted what recall changes, so that it can be taken back.
    pub has_undo_logs: bool,
    /// Whether llama.cpp built a graph for other tokens than these.
    pub mismatch: bool,
    /// All that a graph for this batch would have built in, and what the last graph has.
    pub needs: Vec<usize>,
    built: Vec<usize>,
}

impl Batch {
    pub fn fits_last_graph(&self) -> bool {
        self.tokens > 0 && self.needs == self.built
    }

    pub fn invalidate(&mut self) {
        self.built.clear();
    }

    /// Notes that a graph is being built for other tokens than these.
    pub fn refuse_graph(&mut self) {
        self.mismatch = true;
        self.invalidate();
    }

    pub fn note_graph(&mut self) {
        self.built.clone_from(&self.needs);
    }
}
