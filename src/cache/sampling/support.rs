//! Finding out whether a device can sample its rows from the host's memory.

use super::{
    graph::{Sampler, lengths},
    sketches::{Sketched, describe},
};
use crate::{
    cache::kernel::Kernel,
    llama::{
        device::Placement,
        graph::Graph,
        job::{Device, Job},
        mapped::{self, Mapped},
        tensor::{F32, I32},
    },
    policy::sampling::{MOST_TOKENS, mean_size},
};

/// Why `device` cannot read and write rows in the host's memory.
pub fn obstacle_to_mapping(device: &mut Device, placement: Placement) -> Option<String> {
    const ROWS: [[f32; 4]; 2] = [[1.0, 2.0, 3.0, 4.0], [5.0, 6.0, 7.0, 8.0]];
    let mut round_trip = || {
        let memory = Mapped::new(placement, [(F32, [4, 2, 1])], usize::MAX)?;
        let ([rows], [on_host], mut arena) =
            (memory.tensors(), memory.host_tensors(), Job::arena());
        on_host.write(0, &ROWS[0]);
        let mut job = Job::new(&mut arena, placement);
        let (g, sent) = (job.graph, job.send(F32, [4, 1, 1], &ROWS[1]));
        let [first, second] = [0, 1].map(|row: i32| job.send(I32, [1; 3], &[row]));
        g.push(g.set_rows(rows, sent, second));
        let found = job.receive(g.get_rows(rows, first));
        let has_read = device.run(job)?.is_some_and(|all| all[found] == ROWS[0].map(f32::to_bits));
        crate::Result::Ok(has_read && on_host.to_vec() == ROWS.as_flattened())
    };
    mapped::obstacle(placement).or_else(|| match round_trip() {
        Ok(true) => None,
        Ok(false) => Some(format!("{} misreads the host's memory", placement.name())),
        Err(error) => Some(error.to_string()),
    })
}

/// Why the device of `placement` cannot sample for `kernel`, in a text of up to `rows` tokens.
pub fn obstacle_to_sampling(placement: Placement, kernel: &Kernel, rows: usize) -> Option<String> {
    let (shape, mut arena) = (kernel.shape, Graph::arena(256));
    let g = Graph::new(&mut arena);
    let leaf = |(kind, shape)| g.leaf(kind, shape);
    let (own, shared) = describe(shape, rows);
    let sketched = Sketched::new(own.map(leaf), shared.map(leaf));
    let encodings = kernel.format.0.map(|encoding| encoding.padded());
    let lengths = lengths(MOST_TOKENS, shape.kv_heads, sketched.means.shape()[1]);
    let sampler = Sampler {
        graph: g,
        kernel,
        // How many rows it can address is found out as they are allocated.
        store: encodings.map(|e| g.leaf(e.cache_type.kind(), [e.dims, 1, shape.kv_heads])),
        sketched,
        lists: lengths.map(|length| g.leaf(I32, [length, 1, 1])),
        sinks: (!kernel.softmax.sinks.is_empty()).then(|| g.leaf(F32, [shape.heads, 1, 1])),
        size: mean_size(rows).min(rows),
    };
    g.push(sampler.attend(g.leaf(F32, [shape.dims[0], shape.heads, MOST_TOKENS])));
    placement.lacks(g).map(|operation| format!("{} cannot run {operation}", placement.name()))
}
