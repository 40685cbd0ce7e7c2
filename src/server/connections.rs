//! Accepting connections, up to a limit, until it is time to stop.

use std::{sync::Arc, time::Duration};

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    server::graceful::GracefulShutdown,
    service::TowerToHyperService,
};
use tokio::{net::TcpListener, sync::Semaphore, time};

use super::POLL;

/// Further ones wait to be accepted.
const MAX_CONNECTIONS: usize = 256;
/// A connection that has sent no request for this long gives up its place.
const IDLE: Duration = Duration::from_secs(30);
/// The time that clients get to hear that their answers have ended.
const FAREWELL: Duration = Duration::from_secs(3);

pub async fn serve(listener: TcpListener, router: Router, must_stop: fn() -> bool) {
    let (places, open) = (Arc::new(Semaphore::new(MAX_CONNECTIONS)), GracefulShutdown::new());
    let accept = async || {
        Some((places.clone().acquire_owned().await.ok()?, listener.accept().await.ok()?.0))
    };
    while !must_stop() {
        match time::timeout(POLL, accept()).await {
            Ok(Some((place, stream))) => {
                // Tokens are small, and should not wait for one another.
                let _ = stream.set_nodelay(true);
                let connection = http1::Builder::new()
                    .timer(TokioTimer::new())
                    .header_read_timeout(IDLE)
                    .serve_connection(
                        TokioIo::new(stream),
                        TowerToHyperService::new(router.clone()),
                    );
                let connection = open.watch(connection);
                tokio::spawn(async move { drop((connection.await, place)) });
            }
            // Such as too many open files, which passes.
            Ok(None) => time::sleep(POLL).await,
            Err(_) => {}
        }
    }
    let _ = time::timeout(FAREWELL, open.shutdown()).await;
}
