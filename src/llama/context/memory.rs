//! What llama.cpp itself remembers of a sequence: its table of cells, and the layers that it kept.

use llama_cpp_sys_2 as sys;

use super::{Context, Run, Seat};
use crate::{
    error::{Error, Result},
    llama::log,
};

/// What llama.cpp itself remembers of the sequence, as it stands after `tokens` tokens.
#[derive(Clone)]
pub struct Snapshot {
    pub tokens: usize,
    pub bytes: Vec<u8>,
}

/// How much of llama.cpp's memory a [`Snapshot`] has.
#[derive(Clone, Copy)]
pub enum Extent {
    Whole,
    /// That, and up to a batch of the cells that sliding windows have passed. With those it can go
    /// back as it can now, but only a context with the same settings has room for them.
    WithPassed,
    /// The sliding-window and recurrent layers, which cannot simply be cut back.
    Forgetful,
}

impl Context {
    fn memory(&self) -> sys::llama_memory_t {
        // SAFETY: the context is live. The functions that take the result accept null.
        unsafe { sys::llama_get_memory(self.raw()) }
    }

    /// Whether the model remembers earlier tokens at all, which an encoder does not.
    pub fn has_memory(&self) -> bool {
        !self.memory().is_null()
    }

    /// Makes room for `runs` in the table of cells.
    pub(super) fn admit(&mut self, runs: &[(Seat, Run<'_>)]) {
        if self.is_stateless() {
            return self.admit_stateless(runs.iter().map(|&(_, run)| run));
        }
        // Only a folded text outgrows the table, and then no layer of llama.cpp's looks back so far.
        for (seat, run) in runs {
            if let oldest @ 1.. =
                (run.position + run.tokens.len()).saturating_sub(self.params.tokens)
            {
                // SAFETY: the memory is live, and the sequence exists.
                unsafe {
                    sys::llama_memory_seq_rm(self.memory(), self.id(*seat), 0, oldest as i32)
                };
            }
        }
    }

    /// llama.cpp wants a sequence to go on where it ended, unless it has no cells. So the table is
    /// emptied when the runs are not those of the last call, or would not fit.
    fn admit_stateless<'a>(&mut self, runs: impl Iterator<Item = Run<'a>> + Clone) {
        let count: usize = runs.clone().map(|run| run.tokens.len()).sum();
        let goes_on =
            runs.clone().zip(&self.ends).all(|(run, &end)| end == 0 || end == run.position);
        if !goes_on || self.cells + count > self.params.tokens {
            // SAFETY: the memory is live.
            unsafe { sys::llama_memory_clear(self.memory(), false) };
            self.ends.fill(0);
            self.cells = 0;
        }
        runs.zip(&mut self.ends).for_each(|(run, end)| *end = run.position + run.tokens.len());
        self.cells += count;
    }

    /// Whether some layers forget, and so need snapshots to go back.
    pub fn is_forgetful(&self) -> bool {
        self.weights.is_recurrent() || self.params.sliding_window > 0
    }

    /// Whether [`Self::truncate`] can go back to `tokens` tokens without a snapshot. `seq_rm`
    /// cannot be asked: it reports success even when a sliding window has moved on.
    pub fn can_truncate(&self, seat: Seat, tokens: usize) -> bool {
        // SAFETY: the memory is live.
        let oldest =
            unsafe { sys::llama_memory_seq_pos_min(self.memory(), self.id(seat)) }.max(0) as usize;
        let needed = (tokens + 1).saturating_sub(self.params.sliding_window);
        let window_is_whole = self.params.sliding_window == 0 || oldest <= needed;
        tokens == 0 || (window_is_whole && !self.weights.is_recurrent())
    }

    /// The most tokens of a batch that [`Self::take_back`] can take back.
    pub fn most_taken_back(&self) -> usize {
        // SAFETY: the context is live.
        let kept_states = || unsafe { sys::llama_n_rs_seq(self.raw()) } as usize;
        if self.weights.is_recurrent() { kept_states() } else { usize::MAX }
    }

    /// [`Self::truncate`] within the last batch. Another sequence's may have overwritten what that needs.
    pub fn take_back(&mut self, seat: Seat, tokens: usize) -> Result<()> {
        let can = !self.is_forgetful() || self.last == Some(seat);
        if can { self.truncate(seat, tokens) } else { Err(cannot_go_back()) }
    }

    /// Forgets all but the first `tokens` tokens.
    pub fn truncate(&mut self, seat: Seat, tokens: usize) -> Result<()> {
        if self.is_stateless() {
            return Ok(());
        } else if tokens == 0 {
            self.forget(seat);
            return Ok(());
        }
        // SAFETY: the memory is live, and the sequence exists.
        let done =
            unsafe { sys::llama_memory_seq_rm(self.memory(), self.id(seat), tokens as i32, -1) };
        if done { Ok(()) } else { Err(cannot_go_back()) }
    }

    pub(super) fn forget(&mut self, seat: Seat) {
        // SAFETY: the memory is live, and the sequence exists.
        unsafe {
            if self.seats.len() > 1 {
                sys::llama_memory_seq_rm(self.memory(), self.id(seat), -1, -1);
            } else {
                // This also rids it of the impossible positions that a damaged file can bring. The data go
                // too, because llama.cpp resets a recurrent state by multiplying it by 0, which keeps a NaN.
                sys::llama_memory_clear(self.memory(), true);
            }
        }
    }

    /// Copies llama.cpp's state out. That is never the layers that the hooks claimed.
    pub fn snapshot(&mut self, seat: Seat, extent: Extent) -> Snapshot {
        if self.is_stateless() {
            return Snapshot { tokens: 0, bytes: Vec::new() };
        }
        let (context, id, flags) = (self.raw(), self.id(seat), self.flags(extent));
        // SAFETY: llama.cpp writes at most the size that it is given.
        unsafe {
            let mut bytes = vec![0; sys::llama_state_seq_get_size_ext(context, id, flags)];
            let size = sys::llama_state_seq_get_data_ext(
                context,
                bytes.as_mut_ptr(),
                bytes.len(),
                id,
                flags,
            );
            bytes.truncate(size);
            let tokens = (sys::llama_memory_seq_pos_max(self.memory(), id) + 1) as usize;
            Snapshot { tokens, bytes }
        }
    }

    /// Goes back to `snapshot`, which has tokens, and must be of this sequence unless it is whole.
    pub fn restore(&mut self, seat: Seat, snapshot: &Snapshot, extent: Extent) -> Result<()> {
        if self.is_stateless() {
            return Ok(());
        }
        let (context, id, bytes) = (self.raw(), self.id(seat), &snapshot.bytes);
        self.last = None;
        log::forget();
        // SAFETY: llama.cpp reads at most the size that it is given, and catches its own errors.
        let (read, first, last) = unsafe {
            let read = sys::llama_state_seq_set_data_ext(
                context,
                bytes.as_ptr(),
                bytes.len(),
                id,
                self.flags(extent),
            );
            let memory = self.memory();
            (
                read,
                sys::llama_memory_seq_pos_min(memory, id),
                sys::llama_memory_seq_pos_max(memory, id),
            )
        };
        if read == 0 || first < 0 || (last as usize).wrapping_add(1) != snapshot.tokens {
            return Err(Error::Backend(format!("llama.cpp refused its state: {}", log::reason())));
        }
        self.truncate(seat, snapshot.tokens)
    }

    fn flags(&self, extent: Extent) -> sys::llama_state_seq_flags {
        match extent {
            Extent::Whole => 0,
            // From `patches/0002`.
            Extent::WithPassed => (self.params.batch as u32) << 16,
            // LLAMA_STATE_SEQ_FLAGS_PARTIAL_ONLY, a macro that the bindings leave out.
            Extent::Forgetful => 1,
        }
    }
}

fn cannot_go_back() -> Error {
    Error::Backend("llama.cpp could not roll the sequence back".into())
}
