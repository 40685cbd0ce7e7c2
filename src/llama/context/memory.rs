//! What llama.cpp itself remembers of a sequence: its table of cells, and the layers that it kept.

use llama_cpp_sys_2 as sys;

use super::{Context, Run};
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
    /// That, and the cells that sliding windows have passed but not yet reused. With those it can go
    /// back as far as it can now, but only a context with the same settings has room for them.
    WithPassed,
    /// The sliding-window and recurrent layers, which cannot simply be cut back.
    Forgetful,
}

impl Context {
    fn memory(&self) -> sys::llama_memory_t {
        // SAFETY: the context is live. The functions that take the result accept null.
        unsafe { sys::llama_get_memory(self.raw.as_ptr()) }
    }

    /// Whether the model remembers earlier tokens at all, which an encoder does not.
    pub fn has_memory(&self) -> bool {
        !self.memory().is_null()
    }

    /// Makes room for `runs` in the table of cells.
    pub(super) fn admit(&mut self, runs: &[Run<'_>]) {
        if self.is_shared() {
            return self.admit_shared(runs);
        }
        // Only a folded text outgrows the table, and then no layer of llama.cpp's looks back so far.
        let end = runs.iter().map(|run| run.position + run.tokens.len()).sum::<usize>();
        if let oldest @ 1.. = end.saturating_sub(self.params.tokens) {
            // SAFETY: the memory is live, and sequence 0 exists.
            unsafe { sys::llama_memory_seq_rm(self.memory(), 0, 0, oldest as i32) };
        }
    }

    /// llama.cpp wants a sequence to go on where it ended, unless it has no cells. So the table is
    /// emptied when the runs are not those of the last call, or would not fit.
    fn admit_shared(&mut self, runs: &[Run<'_>]) {
        let count: usize = runs.iter().map(|run| run.tokens.len()).sum();
        let goes_on =
            runs.iter().zip(&self.ends).all(|(run, &end)| end == 0 || end == run.position);
        if !goes_on || self.cells + count > self.params.tokens {
            // SAFETY: the memory is live.
            unsafe { sys::llama_memory_clear(self.memory(), false) };
            self.ends.fill(0);
            self.cells = 0;
        }
        runs.iter()
            .zip(&mut self.ends)
            .for_each(|(run, end)| *end = run.position + run.tokens.len());
        self.cells += count;
    }

    /// Whether some layers forget, and so need snapshots to go back.
    pub fn is_forgetful(&self) -> bool {
        self.weights.is_recurrent() || self.params.sliding_window > 0
    }

    /// Whether [`Self::truncate`] can go back to `tokens` tokens without a snapshot. `seq_rm`
    /// cannot be asked: it reports success even when a sliding window has moved on.
    pub fn can_truncate(&self, tokens: usize) -> bool {
        // SAFETY: the memory is live.
        let oldest = unsafe { sys::llama_memory_seq_pos_min(self.memory(), 0) }.max(0) as usize;
        let needed = (tokens + 1).saturating_sub(self.params.sliding_window);
        let window_is_whole = self.params.sliding_window == 0 || oldest <= needed;
        tokens == 0 || (window_is_whole && !self.weights.is_recurrent())
    }

    /// Forgets all but the first `tokens` tokens.
    pub fn truncate(&mut self, tokens: usize) -> Result<()> {
        if self.is_shared() {
            return Ok(());
        } else if tokens == 0 {
            // SAFETY: the memory is live. Unlike `seq_rm`, this also rids it of the impossible
            // positions that a damaged state can bring. The data go too, because llama.cpp resets
            // a recurrent state by multiplying it by 0, which leaves a NaN in place.
            unsafe { sys::llama_memory_clear(self.memory(), true) };
            return Ok(());
        }
        // SAFETY: the memory is live, and sequence 0 exists.
        match unsafe { sys::llama_memory_seq_rm(self.memory(), 0, tokens as i32, -1) } {
            true => Ok(()),
            false => Err(Error::Backend("llama.cpp could not roll the sequence back".into())),
        }
    }

    /// Copies llama.cpp's state out. That is never the layers that the hooks claimed.
    pub fn snapshot(&mut self, extent: Extent) -> Snapshot {
        if self.is_shared() {
            return Snapshot { tokens: 0, bytes: Vec::new() };
        }
        let (context, flags) = (self.raw.as_ptr(), extent.flags());
        // SAFETY: llama.cpp writes at most the size that it is given.
        unsafe {
            let mut bytes = vec![0; sys::llama_state_seq_get_size_ext(context, 0, flags)];
            let size = sys::llama_state_seq_get_data_ext(
                context,
                bytes.as_mut_ptr(),
                bytes.len(),
                0,
                flags,
            );
            bytes.truncate(size);
            let tokens = (sys::llama_memory_seq_pos_max(self.memory(), 0) + 1) as usize;
            Snapshot { tokens, bytes }
        }
    }

    /// Goes back to `snapshot`, which has tokens, and must be of this sequence unless it is whole.
    pub fn restore(&mut self, snapshot: &Snapshot, extent: Extent) -> Result<()> {
        if self.is_shared() {
            return Ok(());
        }
        let (context, bytes) = (self.raw.as_ptr(), &snapshot.bytes);
        log::forget();
        // SAFETY: llama.cpp reads at most the size that it is given, and catches its own errors.
        let (read, first, last) = unsafe {
            let read = sys::llama_state_seq_set_data_ext(
                context,
                bytes.as_ptr(),
                bytes.len(),
                0,
                extent.flags(),
            );
            let memory = self.memory();
            (
                read,
                sys::llama_memory_seq_pos_min(memory, 0),
                sys::llama_memory_seq_pos_max(memory, 0),
            )
        };
        if read == 0 || first < 0 || (last as usize).wrapping_add(1) != snapshot.tokens {
            return Err(Error::Backend(format!("llama.cpp refused its state: {}", log::reason())));
        }
        self.truncate(snapshot.tokens)
    }
}

impl Extent {
    fn flags(self) -> sys::llama_state_seq_flags {
        match self {
            Self::Whole => 0,
            // From `patches/0002`.
            Self::WithPassed => 1 << 16,
            // LLAMA_STATE_SEQ_FLAGS_PARTIAL_ONLY, a macro that the bindings leave out.
            Self::Forgetful => 1,
        }
    }
}
