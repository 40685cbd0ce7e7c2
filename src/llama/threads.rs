//! Running Rust on ggml's threads. They spin between graphs, so threads of our own would have to
//! fight them for the cores.

use std::{
    ffi::{c_int, c_void},
    ops::Range,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{
        Mutex, PoisonError,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
};

use llama_cpp_sys_2 as sys;

use super::{graph::Graph, tensor::Tensor};
use crate::error::{Error, Result};

/// One of the threads that run a node.
#[derive(Clone, Copy)]
pub struct Thread {
    pub index: usize,
    pub count: usize,
}

/// Hands out the items of a node's work to its threads, as they become free.
#[derive(Default)]
pub struct Tickets {
    next: AtomicUsize,
    finished: AtomicUsize,
}

impl Tickets {
    /// Calls `work` on runs of up to `size` of the `total` items, which no other thread gets. Each
    /// thread calls this once in each run of the node.
    pub fn take(&self, thread: Thread, total: usize, size: usize, work: impl Fn(Range<usize>)) {
        let firsts = std::iter::repeat_with(|| self.next.fetch_add(size, SeqCst));
        firsts.take_while(|&first| first < total).for_each(|at| work(at..total.min(at + size)));
        if self.finished.fetch_add(1, SeqCst) + 1 == thread.count {
            self.next.store(0, SeqCst);
            self.finished.store(0, SeqCst);
        }
    }
}

type Work<'a> = dyn Fn(Tensor<'_>, Thread) -> Result<()> + Send + Sync + 'a;

struct Shared<'a> {
    work: Box<Work<'a>>,
    failure: Mutex<Option<Error>>,
}

/// The work of a custom node: every thread calls it with the node's tensor.
pub struct Task<'a>(std::sync::Arc<Shared<'a>>);

impl<'a> Task<'a> {
    pub fn new(work: impl Fn(Tensor<'_>, Thread) -> Result<()> + Send + Sync + 'a) -> Self {
        Self(Shared { work: Box::new(work), failure: Mutex::new(None) }.into())
    }

    /// How the last run went. A node cannot fail its graph, so this must be asked afterwards.
    pub fn outcome(&self) -> Result<()> {
        self.0.failure.lock().unwrap_or_else(PoisonError::into_inner).take().map_or(Ok(()), Err)
    }

    /// The function and the user data for ggml. They hold until the task is dropped, even if it moves.
    pub(super) fn entry(&self) -> (sys::ggml_custom_op_t, *mut c_void) {
        unsafe extern "C" fn run(
            node: *mut sys::ggml_tensor,
            i: c_int,
            n: c_int,
            data: *mut c_void,
        ) {
            // SAFETY: `data` is the task's, which outlives its graph, and `node` is being computed.
            let (shared, node) = unsafe { (&*data.cast::<Shared>(), Tensor::from_raw(node)) };
            let thread = Thread { index: i as usize, count: n as usize };
            let work = || node.map_or(Ok(()), |node| (shared.work)(node, thread));
            if let Err(error) = without_unwinding(work).and_then(|result| result) {
                *shared.failure.lock().unwrap_or_else(PoisonError::into_inner) = Some(error);
            }
        }
        (Some(run), std::sync::Arc::as_ptr(&self.0).cast_mut().cast())
    }
}

/// Runs Rust that C++ called, which a panic must not unwind into.
pub(super) fn without_unwinding<T>(work: impl FnOnce() -> T) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work))
        .map_err(|_| Error::Backend("ripple-llama panicked; please report this as a bug".into()))
}

/// Calls `work` on each item, on up to `threads` threads. `work` must not run a graph.
pub fn for_each<T>(
    threads: usize,
    items: impl Iterator<Item = T> + Send,
    work: impl Fn(T) -> Result<()> + Send + Sync,
) -> Result<()> {
    let items = Mutex::new(items);
    let next = || items.lock().unwrap_or_else(PoisonError::into_inner).next();
    let task = Task::new(|_, _| std::iter::from_fn(next).try_for_each(&work));
    let mut arena = Graph::arena(1);
    let graph = Graph::new(&mut arena);
    // SAFETY: the graph runs here and now, while `task` is alive. Its one node needs no work
    // memory, and nothing looks at that node's data.
    let status = unsafe {
        graph.push(graph.custom([1; 3], &[], &task));
        let mut plan = sys::ggml_graph_plan(graph.raw(), threads as c_int, std::ptr::null_mut());
        sys::ggml_graph_compute(graph.raw(), &mut plan)
    };
    match status {
        sys::GGML_STATUS_SUCCESS => task.outcome(),
        _ => Err(Error::Backend("ggml could not start its threads; lower -t".into())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tickets_give_each_item_to_one_thread_in_every_run() {
        let (tickets, taken) = (Tickets::default(), Mutex::new(Vec::new()));
        for _ in 0..20 {
            let take = |index: usize| {
                let thread = Thread { index, count: 3 };
                tickets.take(thread, 50, index + 1, |items| taken.lock().unwrap().extend(items));
            };
            std::thread::scope(|scope| (0..3).for_each(|i| drop(scope.spawn(move || take(i)))));
            let mut taken = std::mem::take(&mut *taken.lock().unwrap());
            taken.sort_unstable();
            assert_eq!(taken, Vec::from_iter(0..50));
        }
    }

    #[test]
    fn every_item_is_visited_once_and_a_panic_becomes_an_error() {
        super::super::init();
        let mut counts = [0; 100];
        let visit = |count: &mut i32| {
            *count += 1;
            Ok(())
        };
        for_each(3, counts.iter_mut(), visit).unwrap();
        assert_eq!(counts, [1; 100]);
        assert!(for_each(2, 0..4, |_| panic!("expected")).is_err());
    }
}
