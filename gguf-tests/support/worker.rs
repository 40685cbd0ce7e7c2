//! Workers on loopback, and a relay that counts what goes to one.

use std::{
    io::{Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    sync::{Arc, Mutex},
    thread,
};

use ripple_llama::{Model, ModelOptions};

use super::{Listening, Sandbox, path};

pub fn worker() -> Listening {
    Listening::start(&Sandbox::with("tiny-llama"), "worker -t 1")
}

pub fn spread(name: &str, workers: Vec<String>, layers: Option<usize>) -> Model {
    let mut options = ModelOptions::default();
    (options.workers, options.gpu_layers) = (workers, layers);
    Model::load(path(name), &options).unwrap()
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Wire {
    /// Both ways.
    pub bytes: usize,
    pub uploads: usize,
    pub downloads: usize,
    /// Those that were sent whole.
    pub graphs: usize,
}

/// Counts for any number of relays.
#[derive(Default)]
pub struct Meter(Arc<Mutex<Wire>>);

impl Meter {
    /// What has passed since the last call.
    pub fn take(&self) -> Wire {
        std::mem::take(&mut self.0.lock().unwrap())
    }

    /// The address of a relay to `worker`.
    pub fn relay(&self, worker: &Listening) -> String {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let (target, wire) = (worker.address.clone(), self.0.clone());
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let worker = TcpStream::connect(&target).unwrap();
                for (from, to, is_request) in [(&client, &worker, true), (&worker, &client, false)]
                {
                    let ([from, to], wire) =
                        ([from, to].map(|s| s.try_clone().unwrap()), wire.clone());
                    thread::spawn(move || {
                        to.set_nodelay(true).unwrap();
                        while pass_message(&from, &to, is_request, &wire).is_ok() {}
                        let _ = to.shutdown(Shutdown::Both);
                    });
                }
            }
        });
        address
    }
}

/// A message is its length and its bytes. A request has a command before those.
fn pass_message(
    mut from: &TcpStream,
    mut to: &TcpStream,
    is_request: bool,
    wire: &Mutex<Wire>,
) -> std::io::Result<()> {
    const SET_TENSOR: u8 = 6;
    const GET_TENSOR: u8 = 8;
    const GRAPH_COMPUTE: u8 = 10;
    let mut message = vec![0; usize::from(is_request) + 8];
    from.read_exact(&mut message)?;
    from.take(u64::from_le_bytes(*message.last_chunk().unwrap())).read_to_end(&mut message)?;
    let mut wire = wire.lock().unwrap();
    wire.bytes += message.len();
    wire.uploads += usize::from(is_request && message[0] == SET_TENSOR);
    wire.downloads += usize::from(is_request && message[0] == GET_TENSOR);
    wire.graphs += usize::from(is_request && message[0] == GRAPH_COMPUTE);
    drop(wire);
    to.write_all(&message)
}
