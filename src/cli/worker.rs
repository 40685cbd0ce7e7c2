//! `worker`: lend this machine's devices.

use std::env::var_os;

use anyhow::Result;
use clap::ArgMatches;
use ripple_llama::{Error, Settings, internal};

use super::terminal;

#[derive(clap::Args)]
pub struct Args {
    /// The address to listen on. The protocol has no authentication
    #[arg(short = 'H', long, default_value = "127.0.0.1")]
    host: String,
    /// The port; 0 takes a free one
    #[arg(short, long, default_value_t = 50052)]
    port: u16,
    /// CPU threads [default: one for each core]
    #[arg(short, long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=512))]
    threads: Option<u16>,
}

pub fn main(args: &Args) -> Result<()> {
    let address = internal::resolve(&format!("{}:{}", args.host, args.port)).map_err(|cause| {
        Error::Invalid(format!("cannot listen on {}: {cause}; change --host", args.host))
    })?;
    warning(address).inspect(|warning| terminal::notice(warning));
    let threads = args.threads.map_or_else(|| Settings::default().thread_count(), usize::from);
    let ready = |address, devices: &[String]| {
        terminal::notice(&format_args!("lending {}; listening on {address}", devices.join(", ")));
    };
    Err(internal::serve_worker(address, threads, ready).into())
}

/// After each graph, GCC's OpenMP has its idle threads spin for milliseconds. A worker and its client take
/// turns at every layer, so on shared cores each would spin through the other's turn. OpenMP reads the
/// setting before `main`.
pub fn spin_briefly(matches: &ArgMatches) {
    if let Some((name, inner)) = matches.subcommand() {
        let takes_turns = name == "worker" || inner.try_contains_id("rpc").unwrap_or(false);
        let is_set =
            ["GOMP_SPINCOUNT", "OMP_WAIT_POLICY"].iter().any(|name| var_os(name).is_some());
        if takes_turns && !is_set {
            internal::restart_with("GOMP_SPINCOUNT", "10000");
        }
        spin_briefly(inner);
    }
}

fn warning(address: std::net::SocketAddr) -> Option<String> {
    (!address.ip().is_loopback()).then(|| {
        format!(
            "warning: the RPC protocol has no authentication or encryption, and anyone who can \
             reach {address} can take over this process; use it on a trusted network only"
        )
    })
}

#[test]
fn only_loopback_goes_without_a_warning() {
    assert_eq!(warning(([127, 0, 0, 1], 1).into()), None);
    assert!(warning(([0, 0, 0, 0], 1).into()).unwrap().contains("no authentication"));
}
