//! Spreading layers over several machines, on llama.cpp's RPC back end.

use std::{
    ffi::{CString, c_char},
    io::{self, Read, Write},
    net::{SocketAddr, TcpListener, TcpStream, ToSocketAddrs},
    sync::{Mutex, PoisonError},
    time::Duration,
};

use llama_cpp_sys_2 as sys;

use super::{device, log};
use crate::error::{Error, Result};

/// `RPC_PROTO_MAJOR_VERSION`.
const PROTOCOL: u8 = 7;
/// ggml's scheduler takes 16 back ends, and the CPU and the GPUs need some.
const MAX_WORKERS: usize = 12;
const PATIENCE: Duration = Duration::from_secs(5);

/// The workers that this process has connected to.
static WORKERS: Mutex<Vec<String>> = Mutex::new(Vec::new());

unsafe extern "C" {
    fn ggml_backend_rpc_add_server(endpoint: *const c_char) -> sys::ggml_backend_reg_t;
    fn ggml_backend_rpc_start_server(
        endpoint: *const c_char,
        cache_folder: *const c_char,
        threads: usize,
        device_count: usize,
        devices: *mut sys::ggml_backend_dev_t,
    );
}

/// The devices of `workers`, in order.
pub(super) fn connect(workers: &[String]) -> Result<Vec<sys::ggml_backend_dev_t>> {
    if workers.len() > MAX_WORKERS {
        return Err(Error::Invalid(format!("--rpc takes at most {MAX_WORKERS} workers")));
    }
    let mut known = WORKERS.lock().unwrap_or_else(PoisonError::into_inner);
    let mut addresses = Vec::new();
    let mut devices = Vec::new();
    for worker in workers {
        let unreachable = |cause: io::Error| {
            Error::Backend(format!(
                "cannot use the worker {worker}: {cause}; start `ripple-llama worker` there, or \
                 leave it out of --rpc"
            ))
        };
        let address = resolve(worker).map_err(unreachable)?;
        if addresses.contains(&address) {
            return Err(Error::Invalid(format!("--rpc names the worker {worker} twice")));
        }
        addresses.push(address);
        // A worker that already serves this process has no time for a second connection.
        if !known.contains(&address.to_string()) {
            greet(address).map_err(unreachable)?;
            known.push(address.to_string());
        }
        // SAFETY: the endpoint is a C string. Registries and their devices are never freed.
        unsafe {
            let registry = ggml_backend_rpc_add_server(endpoint(address).as_ptr());
            if registry.is_null() {
                return Err(unreachable(io::Error::other("it has no devices")));
            }
            let count = sys::ggml_backend_reg_dev_count(registry);
            devices.extend((0..count).map(|i| sys::ggml_backend_reg_dev_get(registry, i)));
        }
    }
    Ok(devices)
}

/// The IPv4 address of `host:port`; llama.cpp speaks no other.
pub fn resolve(name: &str) -> io::Result<SocketAddr> {
    name.to_socket_addrs()?
        .find(SocketAddr::is_ipv4)
        .ok_or_else(|| io::Error::other("it has no IPv4 address"))
}

fn endpoint(address: SocketAddr) -> CString {
    CString::new(address.to_string()).expect("an address has no NUL")
}

/// Says hello first, since llama.cpp aborts on a closed port and waits for ever on a silent one.
fn greet(address: SocketAddr) -> io::Result<()> {
    const HELLO: u8 = 14;
    const CAPABILITIES: usize = 24;
    let mut stream = TcpStream::connect_timeout(&address, PATIENCE)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    let size = (CAPABILITIES as u64).to_le_bytes();
    stream.write_all(&[&[HELLO][..], &size, &[0; CAPABILITIES]].concat())?;

    let mut reply = [0; 8 + 4 + CAPABILITIES];
    match stream.read_exact(&mut reply) {
        Err(e) if matches!(e.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut) => {
            Err(io::Error::other("it does not answer, and may be serving another client"))
        }
        Ok(()) if reply[..8] == (4 + CAPABILITIES as u64).to_le_bytes() && reply[8] == PROTOCOL => {
            Ok(())
        }
        _ => {
            Err(io::Error::other(format!("it does not speak llama.cpp's RPC, version {PROTOCOL}")))
        }
    }
}

/// Puts the message with which ggml aborts in the user's terms.
pub(super) fn explain_abort(message: &str) -> String {
    if !message.contains("ggml-rpc") {
        let message = message.rsplit_once("llama.cpp/").map_or(message, |(_, rest)| rest);
        return format!("llama.cpp gave up ({}); the model file may be damaged", message.trim());
    }
    // ggml does not say which worker it lost. Those that still live take a connection.
    // A process that is ending closes its connection a moment before it stops listening.
    std::thread::sleep(Duration::from_millis(200));
    let workers = WORKERS.try_lock().map(|known| known.clone()).unwrap_or_default();
    let is_gone = |worker: &&String| {
        let refused = |e: io::Error| e.kind() != io::ErrorKind::TimedOut;
        resolve(worker).and_then(|a| TcpStream::connect_timeout(&a, PATIENCE)).is_err_and(refused)
    };
    let gone: Vec<String> = workers.iter().filter(is_gone).cloned().collect();
    let lost = if gone.is_empty() { workers } else { gone }.join(" or ");
    format!("lost the worker {lost}; start it again, or leave it out of --rpc")
}

/// Lends this machine's GPUs, or else its CPU, to one client after another. Calls `ready` with the
/// address and the devices' names first, and only returns on an error.
pub fn serve(
    address: SocketAddr,
    threads: usize,
    ready: impl FnOnce(SocketAddr, &[String]),
) -> Error {
    let failed = |cause: &dyn std::fmt::Display| {
        Error::Backend(format!("cannot listen on {address}: {cause}; change --host or --port"))
    };
    // This finds a free port for port 0, and the reason for a failure, which llama.cpp keeps to itself.
    let address = match TcpListener::bind(address).and_then(|listener| listener.local_addr()) {
        Ok(address) => address,
        Err(cause) => return failed(&cause),
    };
    let mut devices = device::gpus();
    // SAFETY: devices and their names are static, and the endpoint is a C string.
    unsafe {
        if devices.is_empty() {
            devices.push(sys::ggml_backend_dev_by_type(sys::GGML_BACKEND_DEVICE_TYPE_CPU));
        }
        let name = |&device: &_| super::string(sys::ggml_backend_dev_name(device));
        ready(address, &devices.iter().map(name).collect::<Vec<_>>());
        ggml_backend_rpc_start_server(
            endpoint(address).as_ptr(),
            std::ptr::null(),
            threads,
            devices.len(),
            devices.as_mut_ptr(),
        );
    }
    failed(&log::reason())
}
