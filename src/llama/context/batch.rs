//! The tokens of one call, as llama.cpp wants them.

use std::ptr;

use llama_cpp_sys_2 as sys;

use crate::llama::Token;

/// The tokens of a batch that get logits.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Outputs {
    Last,
    All,
}

/// What the model is given for the tokens of a [`Run`].
#[derive(Clone, Copy, Default)]
pub enum Input<'a> {
    #[default]
    Tokens,
    /// Those, and for each the hidden state of the one before it. That is what an MTP head takes.
    WithStates(&'a [f32]),
    /// In their place, the embeddings of a picture's rows. Under M-RoPE each has four positions of its own.
    Picture { embeddings: &'a [f32], positions: &'a [[i32; 4]], is_causal: bool },
}

impl Input<'_> {
    pub fn is_causal(self) -> bool {
        !matches!(self, Self::Picture { is_causal: false, .. })
    }
}

/// The tokens that one sequence adds to a batch, after the `position` tokens that it has.
#[derive(Clone, Copy, Default)]
pub struct Run<'a> {
    pub position: usize,
    /// The position that RoPE gives the first of them in the layers that the hooks claim.
    pub written_at: usize,
    /// How far M-RoPE lags behind `position`, since pictures take fewer positions than rows.
    pub lag: usize,
    pub tokens: &'a [Token],
    /// Only a run that has its batch to itself has more than tokens.
    pub input: Input<'a>,
}

/// The arrays of a `llama_batch`, which are kept so that a token allocates nothing.
#[derive(Default)]
pub(super) struct Batch {
    tokens: Vec<Token>,
    positions: Vec<i32>,
    ones: Vec<i32>,
    ids: Vec<i32>,
    sequences: Vec<*mut i32>,
    outputs: Vec<i8>,
    /// M-RoPE's four lists, if they are not those of `positions`.
    pub rope: Vec<i32>,
}

impl Batch {
    /// Lays out `runs`, each with the id of its sequence. The result points into `self` and the runs.
    /// A vector of their input is to have `width` floats.
    pub fn fill<'a>(
        &mut self,
        runs: impl Iterator<Item = (i32, Run<'a>)> + Clone,
        outputs: Outputs,
        width: usize,
    ) -> sys::llama_batch {
        self.tokens.clear();
        self.positions.clear();
        self.ids.clear();
        self.outputs.clear();
        let mut input = Input::Tokens;
        for (id, run) in runs.clone() {
            let count = run.tokens.len();
            self.tokens.extend(run.tokens);
            self.positions.extend((run.position..).take(count).map(|position| position as i32));
            self.ids.resize(self.tokens.len(), id);
            let wants = |nth| i8::from(outputs == Outputs::All || nth == count);
            self.outputs.extend((1..=count).map(wants));
            input = run.input;
        }
        let count = self.tokens.len();
        self.ones.resize(count, 1);
        self.sequences.clear();
        self.sequences.extend(self.ids.iter_mut().map(ptr::from_mut));
        self.fill_rope(runs.map(|(_, run)| run), input);

        let (token, vectors) = match input {
            Input::Tokens => (self.tokens.as_mut_ptr(), None),
            Input::WithStates(states) => (self.tokens.as_mut_ptr(), Some(states)),
            Input::Picture { embeddings, .. } => {
                // llama.cpp reads as many lists as the model has. Its cells stay one for each position.
                (0..3).for_each(|_| self.positions.extend_from_within(..count));
                (ptr::null_mut(), Some(embeddings))
            }
        };
        assert!(vectors.is_none_or(|vectors| vectors.len() == count * width));
        sys::llama_batch {
            n_tokens: count as i32,
            token,
            embd: vectors.map_or(ptr::null_mut(), |vectors| vectors.as_ptr().cast_mut()),
            pos: self.positions.as_mut_ptr(),
            n_seq_id: self.ones.as_mut_ptr(),
            seq_id: self.sequences.as_mut_ptr(),
            logits: self.outputs.as_mut_ptr(),
        }
    }

    fn fill_rope<'a>(&mut self, runs: impl Iterator<Item = Run<'a>> + Clone, input: Input<'_>) {
        let count = self.tokens.len();
        self.rope.clear();
        if let Input::Picture { positions: positions @ [_, ..], .. } = input {
            assert_eq!(positions.len(), count);
            self.rope.extend((0..4).flat_map(|list| positions.iter().map(move |all| all[list])));
        } else if runs.clone().any(|run| run.lag > 0) {
            let of_run = |run: Run<'_>| (run.position - run.lag..).take(run.tokens.len());
            self.rope.extend(runs.flat_map(of_run).map(|position| position as i32));
            (0..2).for_each(|_| self.rope.extend_from_within(..count));
            self.rope.resize(4 * count, 0);
        }
    }

    pub fn len(&self) -> usize {
        self.tokens.len()
    }

    /// The tokens that get logits.
    pub fn wanted(&self) -> usize {
        self.outputs.iter().filter(|&&flag| flag != 0).count()
    }
}
